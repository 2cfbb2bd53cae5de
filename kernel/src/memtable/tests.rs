//! The memtable against a `BTreeMap`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::{Memtable, MemtableCursor};
use crate::entry::{Cursor, Entry, Found, Kind, MAX_TREE_KEY_BYTES};
use crate::env::Env;
use crate::ids::Seq;
use crate::testing::awkward_key;

/// A key with its value, or with `None` to delete it.
type Write = (Vec<u8>, Option<Vec<u8>>);
type Place = (Vec<u8>, Reverse<Seq>);

fn entry<'a>(key: &'a [u8], seq: Seq, value: Option<&'a [u8]>) -> Entry<'a> {
    let kind = value.map_or(Kind::Delete, |_| Kind::Put);
    let value = value.unwrap_or_default();
    Entry {
        key,
        seq,
        kind,
        value,
    }
}

/// A memtable, and what it should hold.
struct Pair {
    memtable: Arc<Memtable>,
    model: BTreeMap<Place, Option<Vec<u8>>>,
}

impl Pair {
    fn new(capacity_bytes: u64) -> Pair {
        Pair {
            memtable: Arc::new(Memtable::new(&Env::memory(), capacity_bytes)),
            model: BTreeMap::new(),
        }
    }

    fn insert(&mut self, writes: &[Write]) {
        let numbered = writes.iter().zip((self.model.len() as u64 + 1..).map(Seq));
        let entries = numbered
            .clone()
            .map(|((key, value), seq)| entry(key, seq, value.as_deref()));
        self.memtable.insert_all(entries);
        for ((key, value), seq) in numbered {
            self.model
                .insert((key.clone(), Reverse(seq)), value.clone());
        }
    }

    fn check_get(&self, key: &[u8], at: Seq) {
        let first = self.model.range((key.to_vec(), Reverse(at))..).next();
        let expected = first
            .filter(|(place, _)| place.0 == key)
            .map(|(place, value)| Found {
                seq: place.1.0,
                value: value.as_deref().map(Into::into),
            });
        assert_eq!(self.memtable.get(key, at), expected);
    }

    /// Walks from `from` to the end, inserting one of `meanwhile` after each step.
    fn check_walk(&mut self, from: &[u8], backward: bool, meanwhile: &[Write]) {
        let mut cursor = MemtableCursor::new(self.memtable.clone());
        assert_eq!(cursor.entry(), None);
        let seek = if backward {
            Cursor::seek_before
        } else {
            Cursor::seek
        };
        let step = if backward { Cursor::prev } else { Cursor::next };
        let at = self.memtable.max_seq();
        let mut meanwhile = meanwhile.chunks(1);
        let mut seen: Vec<Place> = Vec::new();
        seek(&mut cursor, from).unwrap();
        while let Some(found) = cursor.entry() {
            let place = (found.key.to_vec(), Reverse(found.seq));
            assert_eq!(
                found,
                entry(found.key, found.seq, self.model[&place].as_deref())
            );
            assert!(seen.last().is_none_or(|last| if backward {
                *last > place
            } else {
                *last < place
            }));
            seen.push(place);
            self.insert(meanwhile.next().unwrap_or_default());
            step(&mut cursor).unwrap();
        }
        if backward {
            seen.reverse();
        }
        let is_old = |place: &&Place| place.1.0 <= at;
        let in_range = |place: &&Place| (&place.0[..] < from) == backward;
        let expected = self.model.keys().filter(in_range).filter(is_old);
        assert!(seen.iter().filter(is_old).eq(expected));
    }

    fn check_everything(&mut self) {
        for (key, Reverse(seq)) in self.model.keys() {
            self.check_get(key, *seq);
            self.check_get(key, Seq(seq.0 - 1));
        }
        self.check_walk(b"", false, &[]);
        self.check_walk(&[0xFF; 20], true, &[]);
        let deletes = self.model.values().filter(|value| value.is_none());
        assert_eq!(self.memtable.deletes(), deletes.count() as u64);
        assert_eq!(self.memtable.max_seq(), Seq(self.model.len() as u64));
        assert_eq!(self.memtable.is_empty(), self.model.is_empty());
    }
}

fn writes() -> impl Strategy<Value = Vec<Write>> {
    let value = proptest::option::weighted(0.8, vec(any::<u8>(), 0..4));
    vec((awkward_key(), value), 0..80)
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn reads_agree_with_a_map(
        capacity_bytes in select(&[0, 300, 32 << 10, 4 << 20, u64::MAX][..]),
        rounds in vec((writes(), awkward_key(), any::<bool>(), writes()), 0..8),
    ) {
        let mut pair = Pair::new(capacity_bytes);
        for (batch, key, backward, meanwhile) in rounds {
            pair.insert(&batch);
            pair.check_get(&key, Seq::MAX);
            pair.check_walk(&key, backward, &meanwhile);
        }
        pair.check_everything();
    }
}

#[test]
fn deep_trees_hold_keys_of_every_pattern() {
    let patterns: [fn(u32) -> Vec<u8>; 5] = [
        |n| n.to_be_bytes().to_vec(),
        |n| (!n).to_be_bytes().to_vec(),
        |n| n.wrapping_mul(0x9E37_79B9).to_be_bytes().to_vec(),
        |n| format!("{}/a/long/path/that/many/share/{n}", n % 3).into_bytes(),
        |_| b"hot".to_vec(),
    ];
    for pattern in patterns {
        for capacity_bytes in [1 << 10, 1 << 20] {
            let writes: Vec<Write> = (0..6000).map(|n| (pattern(n), Some(vec![7]))).collect();
            let mut pair = Pair::new(capacity_bytes);
            pair.insert(&writes);
            pair.check_everything();
        }
    }
}

#[test]
fn long_keys_and_values_come_back_whole_and_are_counted() {
    let mut pair = Pair::new(1 << 10);
    let mut payload_bytes = 0;
    for key_bytes in [0, 254, 255, 256, MAX_TREE_KEY_BYTES] {
        for value_bytes in [0, 65_534, 65_535, 65_536, 1 << 20] {
            let value = (0..value_bytes).map(|n| (n % 251) as u8).collect();
            pair.insert(&[(vec![1; key_bytes], Some(value))]);
            payload_bytes += (key_bytes + value_bytes) as u64;
        }
    }
    pair.check_everything();
    let heap_bytes = pair.memtable.heap_bytes();
    assert!((payload_bytes..payload_bytes + (300 << 10)).contains(&heap_bytes));
}

#[test]
fn a_few_small_entries_take_under_a_kibibyte_at_any_capacity() {
    for capacity_bytes in [1 << 10, 64 << 20] {
        let mut pair = Pair::new(capacity_bytes);
        for number in 0..7 {
            pair.insert(&[(vec![number; 10], Some(vec![0; 20]))]);
        }
        assert!((7 * 30..1024).contains(&pair.memtable.heap_bytes()));
    }
}

#[test]
fn range_deletes_are_kept_apart() {
    let memtable = Arc::new(Memtable::new(&Env::memory(), 1 << 10));
    assert_eq!(memtable.with_range_deletes(|all| all.len()), None);
    let delete = Entry {
        kind: Kind::DeleteRange,
        ..entry(b"a", Seq(3), Some(&[b'z'; 500]))
    };
    memtable.insert_all([delete].into_iter());

    let covers = memtable.with_range_deletes(|all| all.covering(b"m", Seq(2), Seq(3)).is_some());
    assert_eq!(covers, Some(true));
    assert!(!memtable.is_empty() && memtable.heap_bytes() > 500);
    assert_eq!((memtable.max_seq(), memtable.deletes()), (Seq(3), 0));
    assert_eq!(memtable.get(b"a", Seq::MAX), None);
    let mut cursor = MemtableCursor::new(memtable);
    cursor.seek(b"").unwrap();
    assert_eq!(cursor.entry(), None);
}

#[test]
fn a_reader_finds_all_that_a_running_writer_has_finished() {
    const ENTRIES: u64 = 20_000;
    let key = |seq: u64| seq.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes();
    let env = Env::memory();
    let memtable = Arc::new(Memtable::new(&env, 4 << 20));
    let shared = memtable.clone();
    let reader = env.spawn("reader", move || {
        let mut cursor = MemtableCursor::new(shared.clone());
        let mut at = Seq::ZERO;
        while at.0 < ENTRIES {
            at = shared.max_seq();
            assert_eq!(shared.get(&key(at.0), at).is_some(), at > Seq::ZERO);
            let mut visible = 0;
            cursor.seek(b"").unwrap();
            while let Some(found) = cursor.entry() {
                assert_eq!(found.key, key(found.seq.0));
                visible += u64::from(found.seq <= at);
                cursor.next().unwrap();
            }
            assert_eq!(visible, at.0);
        }
    });
    for seq in 1..=ENTRIES {
        memtable.insert_all([entry(&key(seq), Seq(seq), None)].into_iter());
    }
    reader.unwrap().join().unwrap();
}
