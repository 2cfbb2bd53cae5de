//! Opens a database in which the fuzzer has written a checkpoint.
#![no_main]

use stormkeel_fuzz::Kind;

libfuzzer_sys::fuzz_target!(
    init: stormkeel_fuzz::sow("checkpoint", Kind::Checkpoint.seeds()),
    |input: &[u8]| Kind::Checkpoint.run(input)
);
