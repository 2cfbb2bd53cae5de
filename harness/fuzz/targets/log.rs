//! Opens a database in which the fuzzer has written a log.
#![no_main]

use stormkeel_fuzz::Kind;

libfuzzer_sys::fuzz_target!(
    init: stormkeel_fuzz::sow("log", Kind::Log.seeds()),
    |input: &[u8]| Kind::Log.run(input)
);
