//! A typed put takes what reads back, and nothing else.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;
use stormkeel::typed::{Codec, decode_key, encode_key, encode_value};
use stormkeel::{Db, Error};

use crate::support::Outcome;

const CODECS: [Codec; 2] = [Codec::Compact, Codec::Cbor];

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Tagged {
    Circle { radius: u8 },
    Ring { inner: Box<Tagged> },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(u8),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flat {
    #[serde(flatten)]
    rest: BTreeMap<String, u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Sparse {
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<u8>,
    count: u8,
    items: Vec<u8>,
}

fn sparse(note: Option<u8>, count: u8, items: &[u8]) -> Sparse {
    let items = items.to_vec();
    Sparse { note, count, items }
}

#[track_caller]
fn check_taken<V: Debug + PartialEq + Serialize + DeserializeOwned>(codec: Codec, value: &V) {
    let db = Db::in_memory().unwrap();
    let table = db.default_keyspace().typed_with::<u8, V>(codec).clone();
    table.put(1, value).unwrap();
    assert_eq!(table.get(1).unwrap().as_ref(), Some(value));
    assert_eq!(&table.iter().next().unwrap().unwrap().1, value);
}

#[track_caller]
fn check_refused<V: Serialize + DeserializeOwned>(codec: Codec, value: &V, words: &str) {
    let db = Db::in_memory().unwrap();
    let table = db.default_keyspace().typed_with::<u8, V>(codec);
    let mut batch = db.batch();
    for ending in [table.put(1, value), table.put_in(&mut batch, 1, value)] {
        let error = ending.unwrap_err();
        assert!(matches!(error, Error::Invalid { .. }), "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
    batch.commit().unwrap();
    assert_eq!(db.iter().count(), 0);
}

#[test]
fn what_the_compact_codec_cannot_read_is_refused_and_cbor_takes_it() {
    #[track_caller]
    fn check<V: Debug + PartialEq + Serialize + DeserializeOwned>(value: V, words: &str) {
        check_refused(Codec::Compact, &value, words);
        check_taken(Codec::Cbor, &value);
    }
    check(json!({ "a": [1, -2.5, null, "x"] }), "describes itself");
    check(Tagged::Circle { radius: 1 }, "describes itself");
    check(Untagged::Number(1), "describes itself");
    let rest = BTreeMap::from([("k".repeat(5000), 1)]);
    check(Flat { rest }, "`flatten`");
    check(sparse(None, 9, &[]), "`skip_serializing_if`");
    // The bytes of these two decode, as other values.
    check(sparse(None, 0, &[0]), "`skip_serializing_if`");
    check(sparse(None, 1, &[5, 0]), "`skip_serializing_if`");
}

#[test]
fn what_reads_back_is_taken() {
    fn lent_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
        <&str>::deserialize(deserializer).map(str::to_owned)
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Unusual {
        #[serde(deserialize_with = "lent_text")]
        text: String,
        #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
        never: Option<u8>,
        map: HashMap<u16, Option<Option<()>>>,
    }
    let unusual = Unusual {
        text: "text".into(),
        never: None,
        map: (0..300).map(|key| (key, Some(None))).collect(),
    };
    check_taken(Codec::Compact, &unusual);
    for codec in CODECS {
        check_taken(codec, &sparse(Some(1), 2, &[3]));
        check_taken(codec, &Vec::<serde_json::Value>::new());
        check_taken(codec, &(u128::MAX, i128::MIN, 'é', 1.5_f32, ()));
        assert!(codec.encode(&f64::NAN).is_ok());
    }
}

#[test]
fn cbor_refuses_a_some_that_it_would_lose() {
    fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<u8>>, D::Error> {
        Option::deserialize(from).map(Some)
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Patch {
        #[serde(deserialize_with = "present")]
        field: Option<Option<u8>>,
    }
    check_refused(Codec::Cbor, &vec![Some(None::<u8>)], "would become `None`");
    check_taken(Codec::Cbor, &Patch { field: Some(None) });
}

#[test]
fn under_cbor_a_struct_gains_and_loses_fields() -> Outcome {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Old {
        count: u8,
        items: Vec<u8>,
    }
    let keyspace = Db::in_memory()?.default_keyspace();
    let old = keyspace.typed_with::<u8, Old>(Codec::Cbor);
    let new = keyspace.typed_with::<u8, Sparse>(Codec::Cbor);
    let items = vec![2];
    old.put(0, &Old { count: 1, items })?;
    new.put(1, &sparse(Some(3), 1, &[2]))?;
    assert_eq!(new.get(0)?, Some(sparse(None, 1, &[2])));
    assert_eq!(old.get(1)?, old.get(0)?);
    let stored = keyspace.get([0])?.unwrap();
    assert_eq!(stored, b"\xa2\x65count\x01\x65items\x81\x02"[..]);
    Ok(())
}

#[test]
fn a_key_that_no_scan_could_read_is_refused_and_a_stored_one_is_still_found() -> Outcome {
    let table = Db::in_memory()?.default_keyspace().typed::<Untagged, u8>();
    let key = Untagged::Number(1);
    let error = table.put(&key, &7).unwrap_err().to_string();
    assert!(error.contains("cannot be a key"), "{error}");

    table.raw().put(encode_key(&key)?, [7])?;
    assert_eq!(table.get(&key)?, Some(7));
    table.delete(&key)?;
    assert_eq!(table.get(&key)?, None);
    Ok(())
}

/// Its drop recurses too, so the tests take each one apart with `length`.
#[derive(Serialize, Deserialize)]
struct List {
    next: Option<Box<List>>,
}

impl List {
    fn new(length: usize) -> List {
        let link = |next, _| List {
            next: Some(Box::new(next)),
        };
        (0..length).fold(List { next: None }, link)
    }

    fn length(mut self) -> usize {
        let mut length = 0;
        while let Some(next) = self.next.take() {
            (self, length) = (*next, length + 1);
        }
        length
    }
}

fn on_small_stack(test: fn() -> stormkeel::Result<()>) -> Outcome {
    let thread = std::thread::Builder::new().stack_size(256 << 10);
    Ok(thread.spawn(test)?.join().unwrap()?)
}

#[test]
fn deep_values_and_keys_are_written_and_read_on_a_small_stack() -> Outcome {
    const LENGTH: usize = 100_000;
    on_small_stack(|| {
        let keyspace = Db::in_memory()?.default_keyspace();
        let (list, stored) = (List::new(LENGTH), [vec![1; LENGTH], vec![0]].concat());
        for codec in CODECS {
            let table = keyspace.typed_with::<u8, List>(codec);
            table.put(0, &list)?;
            assert_eq!(table.get(0)?.unwrap().length(), LENGTH);
            // Here the codec has a deep value to drop.
            let longer = [&keyspace.get([0])?.unwrap()[..], &[0]].concat();
            assert!(codec.decode::<List>(&longer).is_err());
        }
        assert!(encode_value(&list)? == stored);
        assert!(matches!(encode_key(&list), Err(Error::TooLarge { .. })));
        list.length();

        let key = List::new(60_000);
        keyspace.typed::<List, u8>().put(&key, &1)?;
        assert_eq!(
            decode_key::<List>(&encode_key(&key)?)?.length(),
            key.length()
        );
        Ok(())
    })
}

#[test]
fn a_deep_value_that_serde_buffers_is_written_on_a_small_stack() -> Outcome {
    on_small_stack(|| {
        let wrap = |inner, _| Tagged::Ring {
            inner: Box::new(inner),
        };
        let rings = (0..1000).fold(Tagged::Circle { radius: 1 }, wrap);
        assert!(Codec::Cbor.decode::<Tagged>(&Codec::Cbor.encode(&rings)?)? == rings);
        Ok(())
    })
}
