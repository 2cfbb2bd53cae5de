//! The indexer with more rivals than the simulated workload has, and at the edge of the feed.

use stormkeel::env::Env;
use stormkeel_stores::ledger::Submission;

use super::*;

/// Enough agents and values to overflow the runners-up of each kind of ranking, and to drain them.
#[test]
fn winners_equal_fresh_resolutions_through_any_change() {
    let db = Db::in_memory().unwrap();
    let refusal = Ledger::builder(&db).index_batch(0).open().unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "the index_batch is 0, and must be at least 1"
    );
    let ledger = Ledger::builder(&db).index_batch(7).open().unwrap();
    let mut state = 1_u64;
    let mut below = |count: u64| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 33) % count
    };
    let mut hashes = vec![say(&ledger, 0, "0", 0)];
    ledger.add_epoch("0", at(0), None).unwrap();

    for step in 0..1200 {
        let (epoch, agent) = (step / 300, below(40) as u8);
        let time = step / 4 + below(50) as i64;
        match below(8) {
            0 => drop(
                ledger
                    .set_trust(key(agent).agent(), below(5) as f64 / 4.0)
                    .unwrap(),
            ),
            1..=3 => {
                let on = hashes[below(hashes.len() as u64) as usize];
                vote(&ledger, agent % 3, on, below(7) as f64 - 3.0, time);
            }
            _ => {
                let value = below(3).min(1) * below(30);
                let claim = claim(&value.to_string(), time);
                let epoch = match below(4) {
                    0 => String::new(),
                    _ => epoch.to_string(),
                };
                let assertion = claim.epoch(epoch).sign(&key(agent)).unwrap();
                hashes.push(ledger.submit(&assertion).unwrap().hash());
            }
        }
        if step % 300 == 299 {
            let (old, new) = (epoch.to_string(), (epoch + 1).to_string());
            ledger.add_epoch(&new, at(time), Some(&old)).unwrap();
        }
        if step % 50 == 49 {
            assert_whole(&ledger);
            for &lens in StandardLens::ALL {
                assert!(winner(&ledger, topic(), lens).is_some());
            }
        }
    }
}

#[test]
fn a_write_logs_no_more_among_many_rivals_than_among_few() {
    let ledger = open();
    let logged_by_next = |time: i64| {
        ledger.catch_up().unwrap();
        let committed = || ledger.db().stats().unwrap().totals.committed_bytes;
        let before = committed();
        say(&ledger, time as u8 % 4, "v", time);
        ledger.catch_up().unwrap();
        committed() - before
    };
    let among_few = (0..16).map(logged_by_next).max().unwrap();
    let mut many = Submission::new();
    for time in 16..1000 {
        many.submit(&signed(time as u8 % 4, "v", time)).unwrap();
    }
    ledger.commit(&many).unwrap();
    assert!(logged_by_next(1000) <= among_few);
}

fn with_small_cap() -> Db {
    let builder = Db::builder("/db").env(Env::memory());
    builder
        .memtable_bytes(16 << 10)
        .feed_cap_bytes(64 << 10)
        .open()
        .unwrap()
}

#[test]
fn writers_are_held_back_before_the_cap() {
    let db = with_small_cap();
    let ledger = Ledger::open(&db).unwrap();
    let value = "x".repeat(5000);
    let mut last = None;
    for time in 0..30 {
        let hash = say(&ledger, 1, &value, time);
        // One such write is a sixteenth of the cap, so the next has waited for the indexer.
        if let Some(last) = last.replace(hash) {
            assert!(
                ledger
                    .history("s", "p")
                    .any(|one| one.unwrap().hash() == last)
            );
        }
    }
}

#[test]
fn an_indexer_that_the_cap_has_passed_finds_its_work_in_the_records() {
    let db = with_small_cap();
    let ledger = Ledger::open(&db).unwrap();
    say(&ledger, 1, "seen", 1);
    ledger.catch_up().unwrap();
    drop(ledger);

    // As a crash leaves it: a record and its stamp, which no indexer has seen.
    let (missed, records) = (
        signed(2, "missed", 2),
        db.keyspace("ledger.records").unwrap(),
    );
    let key = [b"a", &missed.hash().as_bytes()[..]].concat();
    records.put(key, missed.to_bytes()).unwrap();
    records.put("z", [0; 16]).unwrap();
    let cursor = db.cursor("ledger.indexer").unwrap().unwrap();
    while db.feed_offsets().start <= cursor {
        db.put("noise", [0; 8192]).unwrap();
        db.checkpoint().unwrap();
    }

    let ledger = Ledger::open(&db).unwrap();
    assert_eq!(
        winner(&ledger, topic(), StandardLens::Recency).unwrap(),
        "missed"
    );
    assert_whole(&ledger);
}
