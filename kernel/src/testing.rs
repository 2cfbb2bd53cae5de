//! What the unit tests share.

use proptest::collection::vec;
use proptest::sample::select;
use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed};

/// Quick, and the same on every run.
pub(crate) fn seeded() -> Config {
    Config {
        cases: 96,
        rng_seed: RngSeed::Fixed(0x5EED),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Keys that often tie, are prefixes of each other, end in zeros or share a long start.
pub(crate) fn awkward_key() -> impl Strategy<Value = Vec<u8>> {
    let stem_bytes = select(&[0, 0, 0, 3, 7, 14, 16, 40, 253][..]);
    let tail = vec(select(&[0, 0, 1, b'k', 0xFF][..]), 0..7);
    (stem_bytes, tail).prop_map(|(stem_bytes, tail)| [vec![b'k'; stem_bytes], tail].concat())
}
