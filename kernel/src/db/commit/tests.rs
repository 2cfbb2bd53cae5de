//! Groups through the leader, and the policy by itself.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::policy::Policy;
use super::{Durability, Reads, Request};
use crate::db::keys::Prefix;
use crate::db::options::Options;
use crate::db::testing::Rig;
use crate::error::Error;
use crate::ids::{LogOffset, Seq};

/// A put of `key` that needs the keys from `a` to `c` unchanged since now.
fn transaction(rig: &Rig, key: &str) -> Request {
    let mut request = rig.putting(key, "in a transaction");
    let since = rig.versions.current().visible();
    request.require(Reads::new(since, vec![Prefix::DEFAULT.range(&("a".."c"))]));
    request
}

#[test]
fn a_group_is_numbered_in_order_and_shares_one_sync() {
    let rig = Rig::new();
    let tickets = ["1", "2", "3"].map(|value| rig.queue.submit(rig.putting("a", value)));
    assert_eq!(rig.get("a"), None);
    rig.queue.drain().unwrap();

    let receipts = tickets.map(|ticket| ticket.wait().unwrap());
    assert_eq!(receipts.map(|receipt| receipt.seq().0), [1, 2, 3]);
    assert_eq!(receipts[2].offset(), Some(rig.versions.durable()));
    assert_eq!(rig.context.metrics.syncs.get(), 1);
    assert_eq!(rig.get("a").as_deref(), Some("3"));
}

#[test]
fn a_conflict_inside_a_group_refuses_that_member_alone() {
    let rig = Rig::new();
    let requests = [
        rig.putting("c", "just outside what was read"),
        transaction(&rig, "b"),
        transaction(&rig, "x"),
        rig.putting("y", "after the refusal"),
    ];
    let tickets = requests.map(|request| rig.queue.submit(request));
    rig.queue.drain().unwrap();

    let [_, first, second, last] = tickets.map(|ticket| ticket.wait());
    assert_eq!(first.unwrap().seq(), Seq(2));
    assert!(matches!(second, Err(Error::Conflict)));
    assert_eq!(last.unwrap().seq(), Seq(3));
    assert_eq!(rig.get("x"), None);
}

#[test]
fn a_buffered_move_of_a_cursor_settles_with_the_next_sync() {
    let rig = Rig::new();
    let mut request = rig.request(|request, _| request.move_cursor("c", Some(LogOffset::ZERO)));
    request.set_durability(Durability::Buffered);
    let moved = rig.queue.commit(request).unwrap();
    assert!(Some(rig.versions.durable()) < moved.offset());
    assert_eq!(rig.cursors.settled.load(Relaxed), 0);

    rig.put("a", "1");
    assert_eq!(rig.cursors.settled.load(Relaxed), 1);
}

#[test]
fn a_halt_refuses_the_commits_that_were_waiting() {
    let rig = Rig::new();
    let ticket = rig.queue.submit(rig.putting("a", "1"));
    rig.context.health.halt(Error::invalid("the cause"));
    assert!(rig.queue.drain().is_err());
    assert!(matches!(ticket.wait(), Err(Error::Halted { .. })));
    assert_eq!(rig.context.metrics.log_bytes.get(), 0);
}

#[test]
fn a_close_finishes_the_waiting_commits_and_takes_no_more() {
    let rig = Rig::new();
    let ticket = rig.queue.submit(rig.putting("a", "1"));
    rig.queue.close().unwrap();
    assert_eq!(ticket.wait().unwrap().seq(), Seq(1));
    let refused = rig.queue.commit(rig.putting("b", "1"));
    assert!(matches!(refused, Err(Error::Closed)));
}

#[test]
fn the_time_to_a_sync_counts_from_the_first_unsynced_commit() {
    let second = Duration::from_secs(1);
    let options = Options {
        sync_interval: 10 * second,
        ..Options::default()
    };
    let mut policy = Policy::new(LogOffset::ZERO, 1, 0, Duration::ZERO);
    assert_eq!(policy.sync_due(&options), None);
    policy.committed(1, second);
    policy.committed(1, 5 * second);
    assert_eq!(policy.sync_due(&options), Some(11 * second));
    assert_eq!(policy.voucher_due(&options), None);

    policy.synced();
    assert_eq!(policy.sync_due(&options), None);
    assert!(policy.voucher_due(&options).is_some());
}

#[test]
fn writers_are_slowed_more_as_level_0_fills() {
    let mut policy = Policy::new(LogOffset::ZERO, 1, 0, Duration::ZERO);
    let mut delay = |segments| policy.slow_down(&Options::default(), segments, 1 << 20);
    assert_eq!(delay(7), None);
    let delays = [8, 10, 12].map(|segments| delay(segments).unwrap());
    assert!(delays.is_sorted_by(|shorter, longer| shorter < longer));
}

#[test]
fn writers_wait_for_range_deletes_that_compaction_has_not_applied() {
    let options = Options {
        memtable_bytes: 256 << 10,
        level0_segments: 64,
        ..Options::default()
    };
    let rig = Rig::open(&crate::env::Env::memory(), options);
    rig.put("a", "under every range");
    rig.put("z", "under every range");
    rig.flush();
    let mut most_bytes = 0;
    for number in 0..1000 {
        let bound = |end: char| format!("m{number:01000}{end}");
        let range = bound('a')..bound('b');
        let request = rig.request(|request, keyspace| request.delete_range(keyspace, &range));
        rig.queue.commit(request).unwrap();
        most_bytes = most_bytes.max(rig.versions.current().levels().range_deletes.heap_bytes());
    }
    // The limit, and a flush that comes on top of it. All of them take 2 MB.
    assert!((256 << 10..600 << 10).contains(&most_bytes), "{most_bytes}");
}
