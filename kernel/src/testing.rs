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

/// Describes a segment of `entries` puts of 100 bytes, with keys of one byte. A higher id is newer.
pub(crate) fn meta(id: u64, [first, last]: [u8; 2], entries: u64) -> crate::segment::Meta {
    use crate::ids::{Salt, SegmentId, Seq};
    crate::segment::Meta {
        id: SegmentId(id),
        salt: Salt(id),
        file_bytes: entries * 100,
        raw_bytes: entries * 100,
        entries,
        deletes: 0,
        shadowed: 0,
        first_key: vec![first],
        last_key: vec![last],
        min_seq: Seq(id * 10),
        max_seq: Seq(id * 10 + 9),
        compression: crate::segment::Compression::None,
    }
}
