//! What the unit tests share.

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
