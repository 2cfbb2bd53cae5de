//! Versions, checkpoints and the removal of files, in that order.

use crate::checkpoint::Checkpoint;
use crate::db::testing::{DIR, Rig};
use crate::ids::Seq;

#[test]
fn a_version_stays_as_it_was_when_another_takes_its_place() {
    let rig = Rig::new();
    rig.put("a", "1");
    let before = rig.versions.current();
    rig.queue.freeze().unwrap();
    let frozen = rig.versions.current();
    rig.scheduler.flush_through(Seq(1)).unwrap();
    let flushed = rig.versions.current();

    let shapes = [before, frozen, flushed].map(|version| {
        let segments = version.levels().files().count();
        (version.memtables().count(), segments, version.flushed_seq())
    });
    assert_eq!(shapes, [(1, 0, Seq(0)), (2, 0, Seq(0)), (1, 1, Seq(1))]);
}

#[test]
fn the_checkpoint_on_disk_names_what_the_version_has() {
    let rig = Rig::new();
    for key in ["a", "b"] {
        rig.put(key, "1");
        rig.flush();
        let stored = Checkpoint::read(&rig.context.env, DIR.as_ref()).unwrap();
        let version = rig.versions.current();
        assert_eq!(stored.segments.len(), rig.segments().len());
        assert_eq!(stored.logs, version.logs());
        assert_eq!(stored.replay_from, rig.versions.durable());
        assert!(rig.versions.is_published());
    }
    rig.put("c", "1");
    assert!(!rig.versions.is_published());
}

#[test]
fn a_replaced_segment_goes_only_with_the_last_version_that_has_it() {
    let rig = Rig::new();
    rig.put("a", "1");
    rig.flush();
    let (held, replaced) = (rig.versions.current(), rig.segments().remove(0));
    rig.compact();
    assert!(!rig.segments().contains(&replaced));
    assert!(rig.versions.obsolete_files().remove_unused(true).unwrap());
    assert!(rig.exists(&replaced));

    drop(held);
    assert!(!rig.versions.obsolete_files().remove_unused(true).unwrap());
    assert!(!rig.exists(&replaced));
}

#[test]
fn snapshots_at_one_number_are_counted_apart() {
    let rig = Rig::new();
    let snapshots = rig.versions.snapshots();
    rig.put("a", "1");
    let early = [(); 2].map(|()| snapshots.register(&rig.versions.current()).0);
    rig.put("a", "2");
    let late = snapshots.register(&rig.versions.current()).0;

    snapshots.release(early[0]);
    assert_eq!(snapshots.list(), [Seq(1), Seq(2)]);
    snapshots.release(early[1]);
    assert_eq!(snapshots.oldest(), late);
    snapshots.release(late);
    assert_eq!(snapshots.oldest(), Seq::MAX);
}

#[test]
#[should_panic(expected = "a visible commit is hidden again")]
fn what_is_visible_stays_visible() {
    let rig = Rig::new();
    rig.put("a", "1");
    let visible = rig.versions.current().visible_counter();
    visible.advance(Seq(0), rig.versions.durable());
}
