//! Repeats, refusals, quotas and handles.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use stormkeel::env::{Clock, Env};
use stormkeel_stores::ledger::{Error, Quota, Reader, Submission};

use super::*;

#[test]
fn a_repeat_writes_nothing_and_spends_nothing() {
    let ledger = open();
    let agent = key(1).agent();
    ledger.set_quota(agent, Some(Quota::total(1))).unwrap();
    let first = ledger.submit(&signed(1, "v", 1)).unwrap();
    ledger.wait_indexed(&first).unwrap();
    let before = ledger.db().snapshot().seq();

    let again = ledger.submit(&signed(1, "v", 1)).unwrap();
    ledger.wait_indexed(&again).unwrap();
    assert_eq!((again.hash(), again.changed()), (first.hash(), 0));
    assert_refused(
        ledger.submit(&signed(1, "w", 1)),
        "spent its quota of 1 record",
    );
    assert_eq!(ledger.db().snapshot().seq(), before);

    ledger.set_quota(agent, Some(Quota::total(2))).unwrap();
    vote(&ledger, 1, first.hash(), 1.0, 1);
    assert_refused(ledger.submit(&signed(1, "w", 1)), "spent its quota");
    ledger.set_quota(agent, None).unwrap();
    say(&ledger, 1, "w", 1);
}

#[test]
fn one_refused_entry_refuses_the_whole_submission() {
    let ledger = open();
    let nothing = signed(1, "never submitted", 1).hash();
    let stray = Vote::sign(nothing, 1.0, at(1), &key(1)).unwrap();
    let mut submission = Submission::new();
    submission.submit(&signed(1, "v", 1)).unwrap();
    submission.vote(&stray).unwrap();

    assert!(matches!(
        ledger.commit(&submission),
        Err(Error::Entry { index: 1, .. })
    ));
    assert!(matches!(
        ledger.vote(&stray),
        Err(Error::UnknownAssertion { .. })
    ));
    assert_eq!(ledger.assertions().count(), 0);
}

#[test]
fn threads_cannot_overspend_a_quota() {
    let ledger = open();
    ledger
        .set_quota(key(1).agent(), Some(Quota::total(50)))
        .unwrap();
    let tasks = Vec::from_iter((0..8).map(|thread| {
        let own = ledger.clone();
        let submit = move || {
            for time in 0..20 {
                let ending = own.submit(&signed(1, "v", thread / 2 * 100 + time));
                assert!(matches!(ending, Ok(_) | Err(Error::QuotaSpent { .. })));
            }
        };
        ledger.db().env().spawn("submitter", submit).unwrap()
    }));
    tasks.into_iter().for_each(|task| task.join().unwrap());
    assert_eq!(ledger.assertions().count(), 50);
    assert_whole(&ledger);
}

struct Calendar(Env, AtomicU64);

impl Clock for Calendar {
    fn now(&self) -> Duration {
        self.0.now()
    }

    fn wall(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.1.load(Relaxed))
    }
}

#[test]
fn a_quota_comes_back_with_each_period() {
    let os = Env::memory();
    let calendar = Arc::new(Calendar(os.clone(), 60.into()));
    let (fs, entropy, tasks) = (os.fs().clone(), os.entropy().clone(), os.tasks().clone());
    let env = Env::new(fs, calendar.clone(), entropy, tasks);
    let ledger = Ledger::open(&Db::builder("/db").env(env).open().unwrap()).unwrap();
    let quota = Quota::per_period(1, NonZeroU32::new(60).unwrap());
    ledger.set_quota(key(1).agent(), Some(quota)).unwrap();

    say(&ledger, 1, "v", 1);
    calendar.1.store(119, Relaxed);
    assert_refused(
        ledger.submit(&signed(1, "v", i64::from(i32::MAX))),
        "in each 60 seconds",
    );
    calendar.1.store(120, Relaxed);
    assert_eq!(ledger.quota(key(1).agent()).unwrap().unwrap().spent, 0);
    say(&ledger, 1, "v", 2);
}

#[test]
fn there_is_one_writer_and_any_number_of_readers() {
    let env = Env::memory();
    let builder = || Db::builder("/db").env(env.clone());
    let db = builder().open().unwrap();
    assert!(matches!(Reader::open(&db), Err(Error::NoLedger)));
    let ledger = Ledger::open(&db).unwrap();
    assert!(matches!(Ledger::open(&db), Err(Error::AlreadyOpen)));
    say(&ledger, 1, "v", 1);
    ledger.catch_up().unwrap();

    let follower = builder().read_only(true).open().unwrap();
    let reading = Ledger::open(&follower).unwrap();
    let found = reading.winner(topic(), StandardLens::Votes).unwrap();
    assert_eq!(found, Some(signed(1, "v", 1)));
    assert_refused(reading.submit(&signed(1, "w", 2)), "read-only");
    assert_refused(Ledger::builder(&follower).audit(true).open(), "read-only");

    db.close().unwrap();
    assert_refused(ledger.submit(&signed(1, "w", 2)), "closed");
    assert_refused(ledger.rebuild_indexes(), "closed");
}
