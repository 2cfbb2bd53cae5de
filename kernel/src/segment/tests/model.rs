//! Intact segments answer as a `BTreeMap` does.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::codec::Decoder;
use crate::entry::MAX_TREE_KEY_BYTES;
use crate::ids::NUMBER_LIMIT;

/// Few letters and long shared starts, so that keys repeat, extend each other and tie in heads.
fn key() -> impl Strategy<Value = Vec<u8>> {
    let start = select(vec![&b""[..], b"a", b"a long start that many keys share"]);
    let rest = vec(select(&[0, b'a', 0xFF][..]), 0..7);
    (start, rest).prop_map(|(start, rest)| [start, &rest].concat())
}

fn model() -> impl Strategy<Value = Model> {
    let seq = prop_oneof![9 => 0..300u64, 1 => 0..crate::ids::NUMBER_LIMIT]
        .prop_map(|seq| Reverse(Seq(seq)));
    let value = prop_oneof![20 => vec(0..2u8, 0..12), 1 => vec(0..2u8, 0..400)];
    let body = prop_oneof![
        6 => (Just(Kind::Put), value),
        2 => Just((Kind::Delete, Vec::new())),
        1 => (Just(Kind::DeleteRange), key()),
    ];
    vec(((key(), seq), body), 0..300).prop_map(Model::from_iter)
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn a_run_answers_as_the_model_does(
        model in model(),
        probes in vec((key(), 0..330u64), 12),
        keys_per_segment in 1..200usize,
        block_bytes in select(&[1, 16, 100, 1024][..]),
        compression in select(&[Compression::None, Compression::Lz4][..]),
        capacity_bytes in select(&[0, 3_000, 1 << 20][..]),
        fill_cache: bool,
    ) {
        let (env, rows) = (env(), listed(&model));
        let keys: Vec<&[Owned]> = rows.chunk_by(|left, right| left.0 == right.0).collect();
        let shares: Vec<_> = keys.chunks(keys_per_segment).map(<[_]>::concat).collect();
        let metas: Vec<Meta> = (0..).zip(&shares)
            .map(|(id, share)| write(&env, id, share, block_bytes, compression))
            .collect();

        for mode in MODES {
            let cache = Cache::new(&env, capacity_bytes, 2, mode);
            let run: Arc<[_]> = metas.iter().map(|meta| open(&cache, meta)).collect();
            let mut cursor = RunCursor::new(run.clone(), fill_cache);
            prop_assert_eq!(cursor.entry(), None);
            for (key, _) in &probes {
                let (before, from) = rows.split_at(rows.partition_point(|row| row.0 < *key));
                prop_assert_eq!(scan_from(&mut cursor, key)?, from);
                prop_assert_eq!(scan_before(&mut cursor, key)?, before);
            }
            for (segment, share) in run.iter().zip(&shares) {
                let stored = share.iter().map(|row| (&row.0, row.1));
                for (key, at) in stored.chain(probes.iter().map(|(key, at)| (key, Seq(*at)))) {
                    prop_assert_eq!(get(segment, key, at)?, expected_get(share, key, at));
                }
            }
            prop_assert!(cache.stats().bytes <= capacity_bytes);
            prop_assert!(cache.stats().open_files <= 2);
        }

        let cache = Cache::new(&env, 0, 2, MAPPED);
        for (meta, share) in metas.iter().zip(&shares) {
            prop_assert!(reports(&open(&cache, meta)).is_empty());
            prop_assert_eq!(&read_meta(&env, &path_of(meta.id.0))?, meta);
            let remains = salvaged(&env, &path_of(meta.id.0));
            prop_assert_eq!((&remains.rows, remains.gaps.len()), (share, 0));
        }
    }
}

#[test]
fn the_description_counts_what_was_added_and_round_trips() {
    let row = |key: &str, seq, kind| (key.into(), Seq(seq), kind, Vec::new());
    let rows = [
        row("a", 7, Kind::Delete),
        row("a", 3, Kind::Put),
        row("a", 2, Kind::Put),
        row("aa", 4, Kind::Put),
        row("b", 9, Kind::Put),
    ];
    let env = env();
    let meta = write(&env, 1, &rows, 16, Compression::Lz4);
    assert_eq!((meta.entries, meta.deletes, meta.shadowed), (5, 1, 2));
    assert_eq!((meta.min_seq, meta.max_seq), (Seq(2), Seq(9)));
    assert_eq!([&meta.first_key, &meta.last_key], [b"a", b"b"]);
    assert_eq!(meta.file_bytes, file_bytes(&env, &path_of(1)).len() as u64);

    let mut bytes = Vec::new();
    meta.encode(&mut bytes);
    assert_eq!(Meta::decode(&mut Decoder::new(&bytes)), Some(meta));
    for cut in 0..bytes.len() {
        assert_eq!(Meta::decode(&mut Decoder::new(&bytes[..cut])), None);
    }
}

#[test]
fn no_entries_the_longest_keys_large_values_and_many_parts_all_work() {
    let long = |last: u8| [vec![7; MAX_TREE_KEY_BYTES - 1], vec![last]].concat();
    let extremes = vec![
        (Vec::new(), Seq(1), Kind::Put, Vec::new()),
        (long(0), Seq(NUMBER_LIMIT - 1), Kind::Put, vec![1; 5 << 20]),
        (long(0), Seq::ZERO, Kind::Put, vec![2; 70_000]),
        (long(1), Seq(4), Kind::Delete, Vec::new()),
    ];
    for rows in [Vec::new(), extremes, numbered(3_000, 20)] {
        for (mode, compression) in MODES.into_iter().zip([Compression::Lz4, Compression::None]) {
            let env = env();
            let meta = write(&env, 1, &rows, 16, compression);
            let segment = open(&Cache::new(&env, 1 << 20, 2, mode), &meta);
            assert!(scan_from(&mut cursor_over(&segment), b"").unwrap() == rows);
            assert!(scan_before(&mut cursor_over(&segment), b"z").unwrap() == rows);
            let keys = rows.iter().map(|row| (&row.0[..], row.1));
            for (key, at) in keys.chain([(&b""[..], Seq::MAX)]) {
                assert!(get(&segment, key, at).unwrap() == expected_get(&rows, key, at));
            }
            assert!(reports(&segment).is_empty());
        }
    }
}

#[test]
fn entries_out_of_order_or_too_large_are_refused() {
    let options = WriterOptions {
        block_bytes: 16,
        compression: Compression::None,
    };
    let entry = |key, seq| Entry {
        key,
        seq: Seq(seq),
        kind: Kind::Put,
        value: b"",
    };
    let too_long = vec![b'z'; MAX_TREE_KEY_BYTES + 1];
    for bad in [
        entry(b"m", 9),
        entry(b"mm", 5),
        entry(b"mm", 6),
        entry(&too_long, 1),
    ] {
        let mut writer = Writer::create(&env(), &path_of(1), SegmentId(1), options).unwrap();
        writer.add(entry(b"mm", 5)).unwrap();
        assert!(matches!(writer.add(bad), Err(Error::Invalid { .. })));
    }
}

/// If this fails, the format has changed, and files that exist can no longer be read.
#[test]
fn the_bytes_of_a_small_segment_never_change() {
    let rows = [
        (b"a longer key".to_vec(), Seq(5), Kind::Delete, Vec::new()),
        (b"ab".to_vec(), Seq(7), Kind::Put, b"one".to_vec()),
    ];
    let env = env();
    write(&env, 1, &rows, 1024, Compression::None);
    let bytes = file_bytes(&env, &path_of(1));
    let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let expected = concat!(
        "534b45454c534547010000000000000084b262a6010101010101010101000000000000008b653e89",
        "d9000000b1fcca87ca6d23e50211010501610b01000c0c02206c6f6e676572206b6579626f6e6503",
        "0200006cddeaf4ec7315b40000020020000000000010000080000000000000000040200020002000",
        "000000040000000800000000000000008000040000000500000000000000004000000874000000a1",
        "6a831b7d625a4b0101112803616200000000000027bd000000c7f1816a5310192701111100036162",
        "00000000000020b54c0000001a00000046010000e39d939c3a61b2fc010101010101010101280100",
        "00000000001b0201000c61206c6f6e676572206b65790261620507000101010101010101b5000000",
        "00000000d80000000000000019b340e3",
    );
    assert_eq!(hex, expected);
}

#[test]
fn bytes_between_follows_the_share_of_keys() {
    let (env, rows) = (env(), numbered(4_000, 100));
    let meta = write(&env, 1, &rows, 1024, Compression::None);
    let segment = open(&Cache::new(&env, 0, 2, MAPPED), &meta);
    let between = |start: &[u8], end: &[u8]| segment.bytes_between(start, end).unwrap();
    assert_eq!(between(b"", b"z"), meta.file_bytes);
    assert_eq!((between(b"a", b"b"), between(b"y", b"z")), (0, 0));
    assert!(between(&rows[1_000].0, &rows[2_000].0).abs_diff(meta.file_bytes / 4) < 5_000);
}
