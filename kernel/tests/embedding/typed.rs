//! Typed keys keep their order, and the stored bytes never change.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde::{Deserialize, Serialize};
use stormkeel::typed::{decode_key, decode_value, encode_key, encode_value};
use stormkeel::{Db, Error};

use crate::support::Outcome;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Id(i64);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Key {
    Unit,
    Newtype(Id),
    Text(String, Vec<u8>, bool),
    Small { first: Option<i8>, second: char },
    Signed(i16, i32, i128),
    Unsigned(u16, u32, u64, u128),
}

fn keys() -> impl Strategy<Value = Key> {
    let bytes = prop::collection::vec(prop::sample::select(&[0, 1, 255][..]), 0..3);
    prop_oneof![
        Just(Key::Unit),
        any::<i64>().prop_map(|id| Key::Newtype(Id(id))),
        ("[\\x00\\x01é]{0,3}", bytes, any::<bool>()).prop_map(|(a, b, c)| Key::Text(a, b, c)),
        any::<(Option<i8>, char)>().prop_map(|(first, second)| Key::Small { first, second }),
        (-1..1_i16, -1..1, any::<i128>()).prop_map(|(a, b, c)| Key::Signed(a, b, c)),
        (255..257_u16, 255..257_u32, 255..257_u64, any::<u128>())
            .prop_map(|(a, b, c, d)| Key::Unsigned(a, b, c, d)),
    ]
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn order_and_round_trips(mut keys in prop::collection::vec(keys(), 0..60)) {
        let mut encoded: Vec<_> = keys.iter().map(|key| encode_key(key).unwrap()).collect();
        encoded.sort();
        keys.sort();
        let decoded: Vec<Key> = encoded.iter().map(|bytes| decode_key(bytes).unwrap()).collect();
        prop_assert_eq!(&decoded, &keys);
        prop_assert_eq!(decode_value::<Vec<Key>>(&encode_value(&keys)?)?, keys);
    }

    #[test]
    fn floats_sort_totally(a in prop::num::f64::ANY, b in prop::num::f64::ANY) {
        prop_assert_eq!(encode_key(&a)?.cmp(&encode_key(&b)?), a.total_cmp(&b));
        prop_assert_eq!(decode_key::<f64>(&encode_key(&a)?)?.to_bits(), a.to_bits());
    }

    #[test]
    fn only_canonical_bytes_decode(bytes in prop::collection::vec(0..3_u8, 0..6)) {
        if let Ok(key) = decode_key::<(Option<bool>, String)>(&bytes) {
            prop_assert_eq!(encode_key(&key)?, bytes);
        }
    }
}

#[test]
fn golden_bytes() -> Outcome {
    let sample = (
        300_u16,
        -2_i32,
        "a\0",
        Some('é'),
        1_f32,
        vec![7_u8],
        Key::Unit,
    );
    assert_eq!(
        encode_key(&sample)?,
        b"\x01\x2c\x7f\xff\xff\xfea\0\xff\0\0\x01\0\0\0\xe9\xbf\x80\0\0\x01\x07\0\0\0\0\0"
    );
    assert_eq!(
        encode_value(&sample)?,
        b"\xfb\x2c\x01\x03\x02a\0\x01\xc3\xa9\0\0\x80\x3f\x01\x07\0"
    );
    Ok(())
}

#[test]
fn a_false_length_is_refused_and_a_dense_value_is_not() -> Outcome {
    for bytes in [&b"\xfc\0\0\0\x08"[..], b"\xfd\0\0\0\0\0\0\0\x7f"] {
        let error = decode_value::<String>(bytes).unwrap_err();
        assert!(error.to_string().contains("states a length"), "{error}");
    }
    for count in [4090, 4093, 5000] {
        let dense = vec![0_u128; count];
        assert_eq!(decode_value::<Vec<u128>>(&encode_value(&dense)?)?, dense);
    }
    Ok(())
}

#[test]
fn batches_snapshots_prefixes_and_wrong_types() -> Outcome {
    let db = Db::in_memory()?;
    let table = db.keyspace("table")?.typed::<(String, i32), u8>();
    let mut batch = db.batch();
    for name in ["a", "a\0", "ab"] {
        table.put_in(&mut batch, (name, -1), &9)?;
    }
    batch.commit()?;
    let snapshot = db.snapshot();
    table.delete_range(..("ab", -1))?;
    assert_eq!(table.iter().count(), 1);
    assert_eq!(table.prefix_in(&snapshot, ("a",))?.count(), 1);
    assert_eq!(table.get_in(&snapshot, ("a\0", -1))?, Some(9));

    let wrong = table.raw().typed::<(String, i32), bool>();
    assert!(matches!(
        wrong.get(("ab", -1)),
        Err(Error::Decode { what: "value", .. })
    ));
    Ok(())
}

#[test]
fn typed_ranges_reach_into_transactions_and_snapshots() -> Outcome {
    let db = Db::in_memory()?;
    let squares = db.keyspace("squares")?.typed::<i32, i32>();
    for number in -3..=3 {
        squares.put(number, &(number * number))?;
    }
    let before = db.snapshot();
    let mut transaction = db.transaction();
    squares.delete_range_in(&mut transaction, -1..2)?;

    let left: Result<Vec<_>, _> = squares.range_in(&transaction, -2..=2)?.collect();
    assert_eq!(left?, [(-2, 4), (2, 4)]);
    transaction.commit()?;
    assert_eq!(squares.iter().count(), 4);
    assert_eq!(squares.range_in(&before, -2..=2)?.count(), 5);
    Ok(())
}
