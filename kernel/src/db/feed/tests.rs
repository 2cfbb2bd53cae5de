//! Who holds the log, and what a subscription reads.

use super::Subscription;
use crate::db::commit::Durability;
use crate::db::options::Options;
use crate::db::testing::Rig;
use crate::env::Env;
use crate::error::Error;
use crate::ids::{LogOffset, Seq};

/// Commits, and flushes so that recovery has no need of that commit's log. Returns its end.
fn end_a_log(rig: &Rig) -> LogOffset {
    rig.put("key", "value");
    rig.flush();
    rig.versions.durable()
}

fn with_cap(feed_cap_bytes: u64) -> Rig {
    let options = Options {
        feed_cap_bytes,
        feed_keep_bytes: 0,
        ..Options::default()
    };
    Rig::open(&Env::memory(), options)
}

#[test]
fn a_hold_keeps_the_log_until_it_moves_on() {
    let rig = with_cap(1 << 20);
    let hold = rig.retention.hold(LogOffset::ZERO).unwrap();
    let first_end = end_a_log(&rig);
    end_a_log(&rig);
    assert_eq!(rig.retention.offsets().start, LogOffset::ZERO);
    assert!(!rig.retention.can_release());

    hold.move_to(first_end);
    assert!(rig.retention.can_release());
    end_a_log(&rig);
    assert_eq!(rig.retention.offsets().start, first_end);
    let refused = rig.retention.hold(LogOffset::ZERO).err();
    assert!(matches!(refused, Some(Error::FeedExpired { oldest, .. }) if oldest == first_end));
}

#[test]
fn the_cap_ends_a_feeds_hold_and_not_a_pin() {
    let rig = with_cap(1);
    let feed = rig.retention.hold(LogOffset::ZERO).unwrap();
    let pin = rig.retention.pin();
    end_a_log(&rig);
    end_a_log(&rig);
    assert!(feed.check_reach(LogOffset::ZERO).is_ok());

    drop(pin);
    end_a_log(&rig);
    assert!(feed.check_reach(LogOffset::ZERO).is_err());
}

#[test]
fn a_cursor_holds_its_old_offset_until_its_move_is_durable() {
    let rig = with_cap(1 << 20);
    (rig.retention).hold_for_cursors(vec![("c".into(), LogOffset::ZERO)]);
    let end = end_a_log(&rig);
    let to = |offset| vec![("c".to_owned(), Some(offset))];
    let past_the_end = to(LogOffset(end.0 + 1));
    assert!(
        rig.retention
            .admit_cursor_moves(&past_the_end, end)
            .is_err()
    );

    rig.retention.admit_cursor_moves(&to(end), end).unwrap();
    rig.retention.confirm_cursor_moves();
    assert!(!rig.retention.can_release());
    rig.retention.settle_cursor_moves();
    assert!(rig.retention.can_release());
}

#[test]
fn a_subscription_reads_across_logs_and_stops_at_what_is_durable() {
    let rig = with_cap(1 << 20);
    let from = LogOffset::ZERO;
    let mut feed = Subscription::new(&rig.context, &rig.versions, &rig.retention, from).unwrap();
    let mut read_on = || {
        let commits = std::iter::from_fn(|| feed.next().unwrap());
        Vec::from_iter(commits.map(|commit| commit.seq()))
    };
    end_a_log(&rig);
    rig.put("a", "synced");
    let mut buffered = rig.putting("b", "buffered");
    buffered.set_durability(Durability::Buffered);
    rig.queue.commit(buffered).unwrap();
    assert_eq!(read_on(), [Seq(1), Seq(2)]);

    rig.put("c", "synced");
    assert_eq!(read_on(), [Seq(3), Seq(4)]);
}

#[test]
fn an_empty_log_is_let_go_of_like_any_other() {
    let env = Env::memory();
    Rig::open(&env, Options::default()).put("key", "value");
    // The second recovery has no tail to copy, so the log that it starts stays empty.
    drop(Rig::open(&env, Options::default()));
    let rig = Rig::open(&env, Options::default());
    rig.flush();
    assert_eq!(rig.versions.current().logs().len(), 1);
}
