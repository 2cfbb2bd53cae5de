//! The order of compactions, and jobs that their callers run.

use super::demand::Demand;
use crate::compaction::Goal;
use crate::db::commit::Upkeep;
use crate::db::testing::Rig;
use crate::error::Error;
use crate::ids::{SegmentId, Seq};

#[test]
fn a_request_takes_turns_with_the_work_that_keeps_writers_going() {
    let mut demand = Demand::default();
    demand.set_idle(true);
    let id = demand.request(Seq(7));
    let goals = [10, 11, 12, 13].map(|next_file| demand.next_goal(SegmentId(next_file)));
    let full = Goal::Full {
        seq: Seq(7),
        first_new: SegmentId(10),
    };
    let turns = [(full, Some(id)), (Goal::KeepUp, None)];
    assert_eq!(goals[..], turns.repeat(2));

    demand.remove(id);
    assert_eq!(demand.next_goal(SegmentId(14)), (Goal::Tidy, None));
}

#[test]
fn requests_are_served_oldest_first() {
    let mut demand = Demand::default();
    let [first, second] = [Seq(1), Seq(2)].map(|seq| demand.request(seq));
    let served = |demand: &mut Demand| (0..2).find_map(|_| demand.next_goal(SegmentId(1)).1);
    assert_eq!(served(&mut demand), Some(first));
    demand.remove(first);
    assert!(!demand.is_pending(first) && demand.is_pending(second));
    assert_eq!(served(&mut demand), Some(second));
}

#[test]
fn a_writer_that_waits_for_room_makes_it_when_no_task_does() {
    let rig = Rig::new();
    for round in 0..6 {
        rig.put("key", &round.to_string());
        rig.queue.freeze().unwrap();
        rig.scheduler.wait_for_flush().unwrap();
    }
    assert_eq!(rig.versions.level0_segments(), 6);
    rig.scheduler.wait_for_level0(4).unwrap();
    assert!(rig.versions.level0_segments() < 4);
    assert_eq!(rig.get("key").as_deref(), Some("5"));
}

#[test]
fn no_job_starts_after_a_close_but_the_flush_that_was_due() {
    let rig = Rig::new();
    rig.put("key", "value");
    rig.queue.freeze().unwrap();
    rig.context.health.close();
    assert!(matches!(rig.scheduler.wait_for_flush(), Err(Error::Closed)));
    assert!(rig.segments().is_empty());

    rig.scheduler.finish().unwrap();
    assert_eq!(rig.segments().len(), 1);
}
