//! Reads a trace that the fuzzer has written. One that is accepted must survive being saved.
#![no_main]

use std::fs;
use std::path::Path;

use stormkeel_harness::{Kv, OnKernel, Result, Trace, TraceFile};

libfuzzer_sys::fuzz_target!(
    init: stormkeel_fuzz::sow("trace", seeds()),
    |input: &[u8]| run(input)
);

fn seeds() -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../corpus/traces");
    let entries = fs::read_dir(folder).unwrap();
    let mut paths = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
    paths.retain(|path| read(path).is_ok());
    paths.sort();
    paths.iter().map(|path| fs::read(path).unwrap()).collect()
}

fn read(path: &Path) -> Result<Trace<OnKernel<Kv>>> {
    TraceFile::read(path)?.parse(&OnKernel(Kv))
}

fn run(input: &[u8]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, input).unwrap();
    if let Ok(trace) = read(file.path()) {
        trace.save(&file).unwrap();
        let again = read(file.path()).expect("a saved trace is refused");
        assert_eq!(format!("{trace:?}"), format!("{again:?}"));
    }
}
