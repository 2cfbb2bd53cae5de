//! One writer against readers, under the interleavings and weak orderings that loom explores.
//! The simulator runs on one thread, so it cannot show a missing `Release` or `Acquire`.
//!
//! `.ci/loom` runs these. A reader must find every entry up to the `max_seq` that it has seen.

use std::ops::RangeInclusive;
use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::thread;

use super::{Memtable, MemtableCursor};
use crate::entry::{Cursor, Entry, Kind};
use crate::env::Env;
use crate::ids::Seq;

/// Gives the narrowest nodes, and a filter that is built with the second record.
const CAPACITY_BYTES: u64 = 32 << 10;
/// The most times that one run takes the processor from a thread that could go on.
const PREEMPTIONS: usize = 3;

/// A memtable, and the entries that it is going to get. The first has sequence number 1.
struct Model {
    memtable: Arc<Memtable>,
    entries: Vec<(Kind, [u8; 1])>,
    /// Loom cannot see the arena's plain bytes, so a cell stands for each record. It is written
    /// when the record is, and read when the record is, and loom reports a race between the two.
    records: Vec<UnsafeCell<()>>,
}

impl Model {
    fn new(entries: impl IntoIterator<Item = (Kind, u8)>) -> Model {
        let entries = Vec::from_iter(entries.into_iter().map(|(kind, key)| (kind, [key])));
        Model {
            memtable: Arc::new(Memtable::new(&Env::memory(), CAPACITY_BYTES)),
            records: entries.iter().map(|_| UnsafeCell::new(())).collect(),
            entries,
        }
    }

    fn of_puts(keys: impl IntoIterator<Item = u8>) -> Model {
        Model::new(keys.into_iter().map(|key| (Kind::Put, key)))
    }

    fn entry(&self, seq: u64) -> Entry<'_> {
        let (kind, key) = &self.entries[seq as usize - 1];
        let value: &[u8] = match kind {
            Kind::Put => key,
            Kind::Delete => &[],
            Kind::DeleteRange => &[u8::MAX],
        };
        Entry {
            key,
            seq: Seq(seq),
            kind: *kind,
            value,
        }
    }

    fn insert(&self, seqs: RangeInclusive<u64>) {
        self.memtable.insert_all(seqs.map(|seq| {
            self.records[seq as usize - 1].with_mut(|_| ());
            self.entry(seq)
        }));
    }

    fn note_read(&self, seq: Seq) {
        self.records[seq.0 as usize - 1].with(|_| ());
    }

    /// A get finds the newest version at or below the `max_seq` that was seen before it.
    fn check_get(&self, key: u8) {
        let at = self.memtable.max_seq();
        let expected = (1..=at.0).rfind(|&seq| self.entry(seq).key == [key]);
        let found = self.memtable.get(&[key], at);
        assert_eq!(found.as_ref().map(|found| found.seq.0), expected);
        if let Some(found) = found {
            self.note_read(found.seq);
            let value = found.value.as_deref().unwrap_or_default();
            assert_eq!(value, self.entry(found.seq.0).value);
        }
    }

    /// A walk is in strict order, has all that was visible before it, and invents nothing.
    fn check_walk(&self, backward: bool) {
        let at = self.memtable.max_seq();
        let mut cursor = MemtableCursor::new(self.memtable.clone());
        let mut walked = Vec::new();
        match backward {
            true => cursor.seek_before(&[u8::MAX]).unwrap(),
            false => cursor.seek(&[]).unwrap(),
        }
        while let Some(entry) = cursor.entry() {
            self.note_read(entry.seq);
            let written = self.entry(entry.seq.0);
            assert_eq!((entry.key, entry.value), (written.key, written.value));
            walked.push((entry.key[0], entry.seq));
            match backward {
                true => cursor.prev().unwrap(),
                false => cursor.next().unwrap(),
            }
        }
        if backward {
            walked.reverse();
        }
        assert!(walked.is_sorted_by(|left, right| (left.0, right.1) < (right.0, left.1)));
        let visible = walked.iter().filter(|(_, seq)| *seq <= at);
        assert_eq!(visible.count() as u64, at.0);
    }

    fn tree_height(&self) -> usize {
        let mut height = 0;
        self.memtable.with_tree(|tree| height = tree.height());
        height
    }
}

/// Runs `writer` beside each of `readers`, on a new model for each execution.
fn explore(model: fn() -> Model, writer: fn(&Model), readers: &'static [fn(&Model)]) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(PREEMPTIONS + 1 - readers.len());
    builder.check(move || {
        #[expect(clippy::arc_with_non_send_sync, reason = "loom runs on one thread")]
        let model = Arc::new(model());
        let spawn = |body: fn(&Model)| {
            let model = model.clone();
            thread::spawn(move || body(&model))
        };
        let mut threads = Vec::from_iter(readers.iter().copied().map(spawn));
        threads.push(spawn(writer));
        for thread in threads {
            thread.join().unwrap();
        }
    });
}

#[test]
fn a_get_races_the_first_insert() {
    explore(
        || Model::of_puts([7]),
        |model| model.insert(1..=1),
        &[|model| model.check_get(7)],
    );
}

#[test]
fn gets_race_the_building_of_the_filter() {
    explore(
        || {
            let model = Model::of_puts([1, 2]);
            model.insert(1..=1);
            assert!(model.memtable.filter.get().is_none());
            model
        },
        |model| {
            model.insert(2..=2);
            assert!(model.memtable.filter.get().is_some());
        },
        &[|model| {
            model.check_get(1);
            model.check_get(2);
        }],
    );
}

#[test]
fn gets_race_additions_to_the_filter() {
    explore(
        || {
            let puts = [1, 2, 3].map(|key| (Kind::Put, key));
            let model = Model::new(puts.into_iter().chain([(Kind::Delete, 3)]));
            model.insert(1..=2);
            assert!(model.memtable.filter.get().is_some());
            model
        },
        |model| {
            model.insert(3..=3);
            model.insert(4..=4);
        },
        &[|model| model.check_get(3)],
    );
}

/// Seven leaves under one branch, so that the next split of a leaf splits the branch too.
fn about_to_split() -> Model {
    let model = Model::of_puts((0..45).map(|key| 2 * key).chain([29, 31, 33, 61, 30, 1]));
    model.insert(1..=45);
    assert_eq!(model.tree_height(), 1);
    model
}

/// The first batch leaves its records waiting, so a cursor may be the one that splits the nodes.
fn split_nodes(model: &Model) {
    model.insert(46..=48);
    model.insert(49..=51);
    assert_eq!(model.tree_height(), 2);
}

#[test]
fn a_forward_walk_races_splits() {
    explore(about_to_split, split_nodes, &[|it| it.check_walk(false)]);
}

#[test]
fn a_backward_walk_races_splits() {
    explore(about_to_split, split_nodes, &[|it| it.check_walk(true)]);
}

#[test]
fn a_get_races_splits_and_a_cursor() {
    explore(
        about_to_split,
        |model| model.insert(46..=51),
        &[|it| it.check_get(30), |it| it.check_walk(false)],
    );
}

#[test]
fn a_reader_races_the_first_range_delete() {
    explore(
        || Model::new([(Kind::DeleteRange, 0), (Kind::Delete, 1)]),
        |model| model.insert(1..=2),
        &[|Model { memtable, .. }| {
            let is_visible = memtable.max_seq() == Seq(2);
            let range_deletes = memtable.with_range_deletes(|all| all.len());
            assert_ne!(range_deletes, Some(0));
            if is_visible {
                assert_eq!((range_deletes, memtable.deletes()), (Some(1), 1));
                assert!(!memtable.is_empty() && memtable.heap_bytes() > 0);
            }
        }],
    );
}
