//! Reads a trace that the fuzzer has written. One that is accepted must survive being saved.
#![no_main]

use std::fs;
use std::path::Path;

use stormkeel_harness::built_in::Trace;

libfuzzer_sys::fuzz_target!(
    init: stormkeel_fuzz::sow("trace", seeds()),
    |input: &[u8]| run(input)
);

fn seeds() -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../corpus/traces");
    let entries = fs::read_dir(folder).unwrap();
    let mut paths = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
    paths.sort();
    paths.iter().map(|path| fs::read(path).unwrap()).collect()
}

fn run(input: &[u8]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, input).unwrap();
    let save = |trace: Trace| {
        trace.save(&file).unwrap();
        fs::read(&file).unwrap()
    };
    if let Ok(trace) = Trace::read(&file) {
        let saved = save(trace);
        let again = Trace::read(&file).expect("a saved trace is refused");
        assert_eq!(saved, save(again));
    }
}
