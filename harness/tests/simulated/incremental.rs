//! Whichever file call of a backup, a prune or a restore fails, the other backups stay whole.

use stormkeel::env::Env;
use stormkeel::{BackupOptions, Backups, Result};
use stormkeel_sim::{Disk, Effect, Random};

use crate::history::{History, contents, reopened};
use crate::{at_each_call, builder, run};

const EFFECTS: [Effect; 3] = [Effect::PowerCut, Effect::Kill, Effect::Eio];

fn backups(env: &Env) -> Backups {
    Backups::at("/far").env(env.clone())
}

fn back_up(env: &Env) -> Result<()> {
    let db = builder(env, "/db").read_only(true).open()?;
    let options = BackupOptions::new().incremental(true);
    db.backup_with("/far", options).map(drop)
}

/// Has `work` meet each fault at each call, on a disk with backups 1 and 2 and a database that has
/// moved on. Then `must_stay` and whatever else is listed restore, before and after more work.
fn sweep(work: fn(&Env) -> Result<()>, must_stay: &'static [u64], listed_if_done: &'static [u64]) {
    let disk = Disk::default();
    let states = run(&disk, 0, |env| {
        let (mut history, mut random) = (History::default(), Random::new(5, "commits"));
        Vec::from_iter((1..=3).map(|round| {
            let db = builder(env, "/db").open().unwrap();
            history.commit(&db, &mut random, 12);
            db.checkpoint().unwrap();
            history.commit(&db, &mut random, 3);
            let state = contents(&db);
            drop(db);
            if round < 3 {
                back_up(env).unwrap();
            }
            state
        }))
    });
    let check = |disk: &Disk| {
        let states = states.clone();
        run(&disk.fork(), 0, move |env| {
            let listing = backups(env).list().unwrap();
            assert_eq!(backups(env).verify().unwrap().damage, []);
            if let Ok(state) = reopened(env, "/restored") {
                assert!(state == states[0] || state.is_empty());
            }
            let ids = Vec::from_iter(listing.backups.iter().map(|info| info.id));
            for &id in &ids {
                let dest = format!("/check{id}");
                backups(env).restore(id, &dest).unwrap();
                assert!(reopened(env, &dest).unwrap() == states[id.min(3) as usize - 1]);
            }
            assert!(must_stay.iter().all(|id| ids.contains(id)), "{ids:?}");
            ids
        })
    };
    for effect in EFFECTS {
        let calls = at_each_call(&disk, effect, work, |disk, outcome| {
            if outcome.is_ok() {
                disk.restore_power(&disk.pending().lose_all());
                assert_eq!(check(disk), listed_if_done);
                return;
            }
            check(disk);
            run(disk, 1, back_up).unwrap();
            disk.restore_power(&disk.pending().lose_all());
            check(disk);
        });
        assert!(calls > 15, "{calls}");
    }
}

#[test]
fn a_backup_that_is_cut_short_harms_no_earlier_one() {
    sweep(back_up, &[1, 2], &[1, 2, 3]);
}

#[test]
fn a_prune_that_is_cut_short_harms_none_that_it_keeps() {
    sweep(|env| backups(env).prune(1).map(drop), &[2], &[2]);
}

#[test]
fn a_removal_that_is_cut_short_harms_no_other() {
    sweep(|env| backups(env).remove(2).map(drop), &[1], &[1]);
}

#[test]
fn a_restore_that_is_cut_short_is_whole_or_does_not_open() {
    let restore = |env: &Env| backups(env).restore(1, "/restored").map(drop);
    sweep(restore, &[1, 2], &[1, 2]);
}
