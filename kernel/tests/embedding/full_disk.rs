//! A full disk has a way out from inside, whether or not it tells how full it is.

use std::io::ErrorKind;
use std::time::Duration;

use stormkeel::{Builder, Db, Durability};

use crate::disk::{Disk, Report};
use crate::support::{Outcome, count, eventually};

const DISK_BYTES: u64 = 12 << 20;
const VALUE_BYTES: usize = 4096;
const REPORTS: [Report; 3] = [Report::Truth, Report::Nothing, Report::Plenty];

fn builder(disk: &Disk) -> Builder {
    disk.builder().idle_after(Duration::from_millis(100))
}

/// Keys that follow each other lie far apart.
fn key(number: u64) -> [u8; 8] {
    number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes()
}

fn put(db: &Db, number: u64) -> stormkeel::Result<()> {
    let mut batch = db.batch();
    batch.put(
        &db.default_keyspace(),
        key(number),
        [number as u8; VALUE_BYTES],
    );
    batch.set_durability(Durability::Buffered);
    batch.commit().map(drop)
}

/// Puts from `first` on until three in a row are refused, and returns the first of those.
fn fill(db: &Db, first: u64) -> u64 {
    let fits = |number: u64| {
        let tried = put(db, number);
        let kind = tried.as_ref().err().map(stormkeel::Error::io_kind);
        assert!(
            matches!(kind, None | Some(Some(ErrorKind::StorageFull))),
            "{tried:?}"
        );
        tried.is_ok()
    };
    (first..)
        .find(|&number| !(0..3).any(|_| fits(number)))
        .unwrap()
}

#[test]
fn a_database_fills_its_disk_and_deletes_make_room_again() -> Outcome {
    for report in REPORTS {
        let disk = Disk::new(DISK_BYTES, report);
        let mut settings = builder(&disk);
        if report != Report::Truth {
            // The kernel cannot size these to a disk that does not tell its size.
            settings = settings.memtable_bytes(512 << 10).segment_bytes(256 << 10);
        }
        let db = settings.clone().open()?;
        let stored = fill(&db, 0);
        let share = (stored * VALUE_BYTES as u64) as f64 / DISK_BYTES as f64;
        assert!(share > 0.85, "{report:?}: {share}");
        assert!(
            db.health().is_err_and(|cause| cause.is_full()),
            "{report:?}"
        );
        assert!(db.stats()?.errors.refused_commits > 0);
        assert_eq!(count(&db) as u64, stored);
        db.close()?;

        let db = settings.open()?;
        (0..stored)
            .step_by(2)
            .try_for_each(|number| db.delete(key(number)))?;
        let more = fill(&db, stored) - stored;
        assert!(more > stored * 4 / 10, "{report:?}: {more} after {stored}");
        assert_eq!(count(&db) as u64, stored / 2 + more);
        assert!(db.verify()?.damage.is_empty());
    }
    Ok(())
}

#[test]
fn at_zero_bytes_free_a_database_opens_deletes_and_gives_its_room_back() -> Outcome {
    for report in REPORTS {
        for (is_flushed, is_reopened) in
            [(false, false), (false, true), (true, false), (true, true)]
        {
            let disk = Disk::new(1 << 40, report);
            let mut db = builder(&disk).open()?;
            (0..1000).try_for_each(|number| put(&db, number))?;
            if is_flushed {
                db.checkpoint()?;
            }
            if is_reopened {
                db.close()?;
                disk.fill_up();
                db = builder(&disk).open()?;
            } else {
                disk.fill_up();
            }
            let full_bytes = disk.used_bytes();
            let case = format!("{report:?}, flushed {is_flushed}, reopened {is_reopened}");

            // The scan keeps the segments that it started with.
            for entry in db.iter().skip(100) {
                db.delete(entry?.0)
                    .map_err(|error| format!("{case}: {error}"))?;
            }
            eventually(&case, || {
                disk.used_bytes() < full_bytes / 2 && db.health().is_ok()
            });
            for number in 1000..1500 {
                match report {
                    Report::Truth => put(&db, number)?,
                    // With no figure to plan on, a compaction may fill the disk for a moment.
                    _ => eventually(&case, || put(&db, number).is_ok()),
                }
            }
            assert_eq!(count(&db), 600, "{case}");
        }
    }
    Ok(())
}

#[test]
fn writes_work_again_by_themselves_once_another_program_lets_go() -> Outcome {
    for report in REPORTS {
        let disk = Disk::new(1 << 40, report);
        let db = builder(&disk).open()?;
        (0..100).try_for_each(|number| put(&db, number))?;
        disk.fill_up();
        let stored = fill(&db, 100);
        assert!(db.get(key(stored))?.is_none());

        disk.set_capacity(1 << 40);
        eventually("health", || db.health().is_ok());
        put(&db, stored + 1)?;
        db.close()?;
        let db = builder(&disk).open()?;
        assert!(db.get(key(stored))?.is_none());
        assert_eq!(count(&db) as u64, stored + 1);
    }
    Ok(())
}

#[test]
fn a_cache_under_fast_writes_stays_within_its_limit_and_is_never_refused() -> Outcome {
    let disk = Disk::roomy();
    let db = builder(&disk).max_disk_bytes(DISK_BYTES).open()?;
    let keys = DISK_BYTES / 2 / VALUE_BYTES as u64;
    (0..5 * keys).try_for_each(|number| put(&db, u64::from_le_bytes(key(number)) % keys))?;
    assert!(disk.peak_bytes() <= DISK_BYTES);
    eventually("the figure", || {
        db.stats().unwrap().disk_bytes == disk.used_bytes()
    });
    Ok(())
}

#[test]
fn a_database_past_its_limit_takes_only_deletes_until_it_is_under() -> Outcome {
    let disk = Disk::roomy();
    let db = builder(&disk).open()?;
    (0..1000).try_for_each(|number| put(&db, number))?;
    db.close()?;

    let db = builder(&disk).max_disk_bytes(2 << 20).open()?;
    let refusal = put(&db, 1000).unwrap_err();
    assert!(refusal.is_full() && refusal.to_string().contains("max_disk_bytes"));
    (100..1000).try_for_each(|number| db.delete(key(number)))?;
    eventually("room", || put(&db, 1000).is_ok());
    fill(&db, 1001);
    assert!(disk.used_bytes() <= 2 << 20);
    Ok(())
}

#[test]
fn a_commit_that_is_merely_too_large_leaves_the_database_well() -> Outcome {
    let disk = Disk::new(4 << 20, Report::Truth);
    let db = builder(&disk).open()?;
    assert!(db.put("large", vec![1; 5 << 20]).unwrap_err().is_full());
    db.health()?;
    db.put("small", "fits")?;
    assert!(disk.peak_bytes() < 256 << 10);
    Ok(())
}

#[test]
fn a_small_database_stays_small() -> Outcome {
    let disk = Disk::roomy();
    let db = builder(&disk).open()?;
    db.put("key", "value")?;
    db.close()?;
    assert!(disk.peak_bytes() < 128 << 10, "{:?}", disk.files());
    Ok(())
}
