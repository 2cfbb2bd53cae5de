//! Opens a database in which the fuzzer has written a segment.
#![no_main]

use stormkeel_fuzz::Kind;

libfuzzer_sys::fuzz_target!(
    init: stormkeel_fuzz::sow("segment", Kind::Segment.seeds()),
    |input: &[u8]| Kind::Segment.run(input)
);
