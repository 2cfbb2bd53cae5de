use std::sync::Arc;

use super::*;
use crate::entry::{Entry, Kind};
use crate::env::Env;
use crate::ids::Seq;
use crate::levels::{Change, Levels, Placed, run_of};
use crate::range_deletes::{RangeDelete, RangeDeletes};
use crate::segment::{Cache, Meta, Segment};
use crate::testing::meta;

fn placed(level: usize, meta: Meta) -> Placed {
    let cache = Cache::new(&Env::memory(), 0, 2, 0);
    let segment = Arc::new(Segment::new(cache, "/unused".into(), meta));
    Placed {
        level,
        in_cold_dir: false,
        swept: Seq(0),
        segment,
    }
}

/// Checks the job that is picked, written as input ids and the output level.
#[track_caller]
fn check(segments: Vec<(usize, Meta)>, goal: Goal, oldest_snapshot: Seq, expected: &str) {
    let added = segments
        .into_iter()
        .map(|(level, meta)| placed(level, meta))
        .collect();
    let levels = Levels::default().apply(
        Change {
            added,
            ..Change::default()
        },
        Seq::MAX,
    );
    let shape = Shape {
        memtable_bytes: 1000,
        segment_bytes: 1000,
        level_ratio: 4,
        level0_segments: 2,
        hot_bytes: u64::MAX,
    };
    let picker = Picker {
        levels: &levels,
        shape,
        goal,
        oldest_snapshot,
        covered_bytes: &|_, _| 0,
    };
    let ids = |all: &[Placed]| all.iter().map(|one| one.meta().id.0).collect::<Vec<_>>();
    let found = match picker.pick() {
        None => "nothing".to_owned(),
        Some(Job::Merge {
            level,
            upper,
            lower,
            ..
        }) => format!("{:?} + {:?} into {level}", ids(&upper), ids(&lower)),
        Some(Job::Split {
            segments, level, ..
        }) => format!("split {:?} into {level}", ids(&segments)),
        Some(Job::Move { segment, level }) => format!("move {} to {level}", segment.meta().id.0),
        Some(Job::Discard(all)) => format!("discard {:?}", ids(&all)),
    };
    assert_eq!(found, expected);
}

#[test]
fn level0_goes_down_when_full_or_idle() {
    let bottom = || (6, meta(1, [0, 9], 10));
    let top = |id| (0, meta(id, [0, 9], 10));
    check(vec![bottom(), top(2)], Goal::KeepUp, Seq::MAX, "nothing");
    check(
        vec![bottom(), top(2)],
        Goal::Tidy,
        Seq::MAX,
        "[2] + [1] into 6",
    );
    check(
        vec![bottom(), top(2), top(3)],
        Goal::KeepUp,
        Seq::MAX,
        "[3, 2] + [1] into 6",
    );
}

#[test]
fn appends_move_down_unwritten() {
    let segments = vec![
        (6, meta(1, [0, 3], 10)),
        (0, meta(2, [4, 5], 10)),
        (0, meta(3, [6, 7], 10)),
    ];
    check(segments, Goal::KeepUp, Seq::MAX, "move 2 to 6");
}

#[test]
fn a_large_bottom_gets_a_level_above_it_and_crumbs_gather_in_level0() {
    let bottom = || (6, meta(1, [0, 9], 100));
    let top = |id, entries| (0, meta(id, [0, 9], entries));
    check(
        vec![bottom(), top(2, 10), top(3, 10)],
        Goal::KeepUp,
        Seq::MAX,
        "move 2 to 5",
    );
    let middle = (5, meta(2, [0, 9], 20));
    check(
        vec![bottom(), middle, top(3, 1), top(4, 1)],
        Goal::KeepUp,
        Seq::MAX,
        "[4, 3] + [] into 0",
    );
}

#[test]
fn deletes_go_down_once_no_snapshot_is_older() {
    let segments = || {
        vec![
            (6, meta(1, [0, 9], 10)),
            (
                0,
                Meta {
                    deletes: 5,
                    ..meta(2, [0, 9], 5)
                },
            ),
        ]
    };
    check(segments(), Goal::KeepUp, Seq(20), "nothing");
    check(segments(), Goal::KeepUp, Seq::MAX, "[2] + [1] into 6");
}

/// The sequence numbers that the filter keeps of these versions of the key `[5]`.
fn kept(
    versions: &[(u64, Kind)],
    snapshots: &[u64],
    range_delete: Option<u64>,
    below: bool,
) -> Vec<u64> {
    let snapshots: Vec<Seq> = snapshots.iter().copied().map(Seq).collect();
    let delete = |seq| RangeDelete {
        start: [0][..].into(),
        end: [9][..].into(),
        seq: Seq(seq),
    };
    let deletes: RangeDeletes = range_delete.map(delete).into_iter().collect();
    let below = [run_of(&[placed(
        6,
        meta(0, if below { [0, 9] } else { [6, 9] }, 1),
    )])];
    let mut filter = GarbageFilter::new(&snapshots, &deletes, &below);
    let entry = |&(seq, kind)| Entry {
        key: &[5],
        seq: Seq(seq),
        kind,
        value: &[],
    };
    versions
        .iter()
        .map(entry)
        .filter(|entry| filter.keeps(entry))
        .map(|entry| entry.seq.0)
        .collect()
}

#[test]
fn the_filter_keeps_what_some_reader_can_see() {
    use Kind::{Delete, Put};
    let puts = [(30, Put), (20, Put), (10, Put)];
    assert_eq!(kept(&puts, &[], None, false), [30]);
    assert_eq!(kept(&puts, &[20], None, false), [30, 20]);
    assert_eq!(kept(&puts, &[5, 19], None, false), [30, 10]);
    assert_eq!(kept(&puts, &[], Some(35), false), [0; 0]);
    assert_eq!(kept(&puts, &[22], Some(35), false), [20]);

    let deleted = [(30, Delete), (20, Put)];
    assert_eq!(kept(&deleted, &[], None, false), [0; 0]);
    assert_eq!(kept(&deleted, &[], None, true), [30]);
    assert_eq!(kept(&deleted, &[25], None, false), [30, 20]);
}
