//! Every `transact` ends, after few runs of its body, and no body stops other writers for good.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use stormkeel::{Db, Error, Keyspace, Result, Transaction};

use crate::support::{Outcome, count, fill, key, submit};

/// Two ordinary runs, one with a pause, and room for pauses that lapse on a busy machine.
const MOST_RUNS: u32 = 6;

/// Moves the first job to `claimed`. Returns how often the body ran.
fn claim(jobs: &Keyspace, claimed: &Keyspace) -> Result<Option<u32>> {
    let mut runs = 0;
    jobs.db().transact(|transaction| {
        runs += 1;
        let Some((job, _)) = transaction.iter(jobs).next().transpose()? else {
            return Ok(None);
        };
        assert!(transaction.get(claimed, &job)?.is_none());
        transaction.delete(jobs, &job);
        transaction.put(claimed, &job, "");
        Ok(Some(runs))
    })
}

#[test]
fn four_thousand_claims_by_64_workers_all_succeed() -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = Db::open(&dir)?;
    let (jobs, claimed) = (db.default_keyspace(), db.keyspace("claimed")?);
    fill(&jobs, 0..4000, 8)?;
    let work = || Vec::from_iter(std::iter::from_fn(|| claim(&jobs, &claimed).unwrap()));
    let runs: Vec<u32> = thread::scope(|scope| {
        let workers = Vec::from_iter((0..64).map(|_| scope.spawn(work)));
        workers
            .into_iter()
            .flat_map(|one| one.join().unwrap())
            .collect()
    });
    assert_eq!(
        (runs.len(), count(&db), claimed.iter().count()),
        (4000, 0, 4000)
    );
    let (most, all) = (runs.iter().max().unwrap(), runs.iter().sum::<u32>());
    println!("{all} runs, and at most {most} for one claim");
    assert!(*most <= MOST_RUNS, "{most} runs");
    Ok(())
}

/// Runs `work` while two threads keep writing key 0, one by commits and one by tickets if asked.
fn beside_writers<T>(db: &Db, has_tickets: bool, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        for by_ticket in [false, has_tickets] {
            scope.spawn(move || {
                while !is_over.load(SeqCst) {
                    match by_ticket {
                        true => drop(submit(db, 0).wait().unwrap()),
                        false => db.put(key(0), "plain").unwrap(),
                    }
                }
            });
        }
        let _stop = Stop(is_over);
        work()
    })
}

/// Reads key 0, gives the writers time to change it, and writes.
fn slow_body(db: &Db, transaction: &mut Transaction) -> Result<()> {
    transaction.get(&db.default_keyspace(), key(0))?;
    thread::sleep(std::time::Duration::from_millis(3));
    transaction.put(&db.default_keyspace(), key(1), "done");
    Ok(())
}

#[test]
fn a_stream_of_plain_writes_starves_no_transaction() -> Outcome {
    for commits_inside in [false, true] {
        let db = Db::in_memory()?;
        beside_writers(&db, !commits_inside, || {
            for _ in 0..20 {
                let mut runs = 0;
                db.transact(|transaction| {
                    runs += 1;
                    slow_body(&db, transaction)?;
                    if commits_inside {
                        db.put("aside", "")?;
                        db.default_keyspace()
                            .compare_and_swap("aside", Some(b""), None)?
                            .unwrap();
                    }
                    Ok::<_, Error>(())
                })
                .unwrap();
                assert!(runs <= MOST_RUNS, "{runs} runs");
            }
        });
    }
    Ok(())
}

/// Runs `inside` in the third run of a body, after making the first two conflict.
fn in_a_pause(db: &Db, mut inside: impl FnMut() -> Result<()>) -> Result<u32> {
    let (keys, mut runs) = (db.default_keyspace(), 0);
    db.transact(|transaction| {
        runs += 1;
        transaction.get(&keys, "read")?;
        transaction.put(&keys, "written", "");
        match runs {
            1 | 2 => db.put("read", "")?,
            3 => inside()?,
            _ => {}
        }
        Ok(runs)
    })
}

#[test]
fn a_body_may_make_any_call() -> Outcome {
    let db = Db::in_memory()?;
    assert_eq!(in_a_pause(&db, || submit(&db, 0).wait().map(drop))?, 3);
    assert_eq!(in_a_pause(&db, || db.keyspace("new").map(drop))?, 3);
    assert_eq!(in_a_pause(&db, || db.compact())?, 3);
    assert_eq!(in_a_pause(&db, || in_a_pause(&db, || Ok(())).map(drop))?, 4);
    assert!(matches!(in_a_pause(&db, || db.close()), Err(Error::Closed)));
    Ok(())
}

#[test]
fn a_body_that_waits_for_a_writer_or_panics_lets_writers_go_on() -> Outcome {
    let db = Db::in_memory()?;
    let from_another_thread = || thread::scope(|scope| scope.spawn(|| db.put("read", "")).join());
    assert_eq!(in_a_pause(&db, || from_another_thread().unwrap())?, 4);

    let panics = || in_a_pause(&db, || panic!("on purpose"));
    assert!(thread::scope(|scope| scope.spawn(panics).join()).is_err());
    Ok(db.put("after", "")?)
}

#[test]
fn a_commit_from_a_body_stays_behind_an_earlier_ticket() -> Outcome {
    let db = Db::in_memory()?;
    in_a_pause(&db, || {
        let earlier = thread::scope(|scope| scope.spawn(|| submit(&db, 0)).join().unwrap());
        db.put(key(0), "later")?;
        earlier.wait().map(drop)
    })?;
    assert_eq!(db.get(key(0))?.unwrap(), "later");
    Ok(())
}

#[test]
fn a_body_that_always_spoils_its_own_read_gets_the_conflict() -> Outcome {
    let db = Db::in_memory()?;
    let (keys, mut runs) = (db.default_keyspace(), 0);
    let ending = db.transact(|transaction| {
        runs += 1;
        transaction.get(&keys, "read")?;
        transaction.put(&keys, "written", "");
        db.put("read", "")
    });
    assert!(matches!(ending, Err(Error::Conflict)));
    assert_eq!((runs, db.get("written")?), (200, None));
    Ok(())
}
