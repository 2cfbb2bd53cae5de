//! Repair, after the kernel has reported damage. It works on copies of the disk, and is held against
//! a copy on which the rot is undone: only what its report gives up may differ.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use stormkeel::env::Fs;
use stormkeel::{Db, RepairReport, Result};
use stormkeel_sim::{CallKind, CrashImage, Disk, Effect, Fault, Trigger};

use super::Store;
use super::lives::{IMPLIED_OPEN, Process};
use super::truth::{Truth, entries, names};
use crate::invariant::{Invariant, Violation};
use crate::random::Random;
use crate::run::{Life, mend_copy};

impl<S: Store> Process<S> {
    pub fn check_repair(self: &Rc<Self>) {
        let life = self.run.start("repair");
        let (process, own_life) = (self.clone(), life.clone());
        let task = life
            .process()
            .spawn("repair", move || process.repair_copies(&own_life));
        if let Some(Err(violation)) = task.join() {
            self.fail(violation, IMPLIED_OPEN);
        }
    }

    /// Checks that with the checkpoint lost, repair will not go on without the log's own directory.
    pub fn check_log_directory_is_remembered(&self) {
        if self.plan.settings.log_directory.is_none() {
            return;
        }
        let copy = self.run.machine().disk().fork();
        copy.restore_power(&copy.pending().lose_all());
        let checkpoint = self.directory().join("CHECKPOINT");
        if copy.driver_mount().remove_file(&checkpoint).is_err() {
            return;
        }
        let env = self
            .life
            .env()
            .clone()
            .with_fs(Arc::new(copy.mount("repair")));
        let mut builder = Db::builder(self.directory()).env(env);
        if let Some(cold) = &self.plan.settings.cold_directory {
            builder = builder.cold_dir(cold);
        }
        if let Ok(report) = self.tuning.apply(builder).repair() {
            let expected = "repair to ask for the log's directory";
            let found = format!("it went on without the log:\n{report}");
            self.fail(
                Violation::new(Invariant::Honest, expected, found),
                IMPLIED_OPEN,
            );
        }
    }

    fn repair_copies(&self, life: &Life) -> Result<(), Violation> {
        let on = |disk: &Disk| {
            let env = life.env().clone().with_fs(Arc::new(disk.mount("repair")));
            // A lost checkpoint takes with it where the cold directory is.
            let cold = self.plan.settings.cold_directory.as_ref();
            let files = disk.files();
            match cold.filter(|cold| files.iter().any(|(path, _)| path.starts_with(cold))) {
                Some(cold) => self.builder().env(env).cold_dir(cold),
                None => self.builder().env(env),
            }
        };
        let failed = |what: &str| {
            let expected = format!("{what} to succeed");
            move |error: stormkeel::Error| {
                Violation::new(Invariant::Opens, expected, error.to_string())
            }
        };
        let damaged = self.run.machine().disk().fork();
        damaged.restore_power(&CrashImage::keep_all());
        let whole = damaged.fork();
        if mend_copy(&whole, &self.run.injuries()).is_err() {
            return Ok(());
        }
        let mut truth = Truth::read(on(&whole)).map_err(failed("an open with the rot undone"))?;

        let repaired = damaged.fork();
        let report = on(&repaired).repair().map_err(failed("repair"))?;
        truth
            .go_past_the_tear(&report, || on(&repaired.fork()))
            .map_err(failed("the feed after repair"))?;
        let blind = self.excuses.log_has_rotted();
        let check = |disk: &Disk| {
            disk.restore_power(&disk.pending().lose_all());
            let db = on(disk).open().map_err(failed("an open after repair"))?;
            let verified = db.verify().map_err(failed("verify after repair"))?;
            if let Some(damage) = verified.damage.first() {
                return Err(Violation::new(
                    Invariant::Honest,
                    "no damage after repair",
                    format!("{damage:?}"),
                ));
            }
            let found = entries(&db).map_err(failed("reading after repair"))?;
            // Rot in the blind spot costs a tail that nothing can report.
            let end = report.commits_end_at;
            let end = end.unwrap_or(db.recovery_report().last_seq).get();
            let names = names(&db).map_err(failed("reading after repair"))?;
            truth.compare(&found, &names, &report, blind.then_some(end))
        };
        check(&repaired)?;
        check_set_aside(&repaired, &report)?;
        self.run.mark("repair.checked");
        if !report.lost_keys.is_empty() {
            self.run.mark("repair.lost_keys");
        }
        if !report.lost_commits.is_empty() {
            self.run.mark("repair.lost_commits");
        }

        // Once more, cut short. The second try must end where the first repair did.
        let mut random = Random::new(self.run.machine().digest(), "repair");
        let effect = random.pick(&[
            Effect::PowerCut,
            Effect::PowerCut,
            Effect::Kill,
            Effect::Eio,
        ]);
        let calls = random.scaled(1..=63);
        let call = random.pick(&[CallKind::SyncData, CallKind::SyncDir]);
        let trigger = random.pick(&[Trigger::nth(calls * 8), Trigger::nth(calls / 8).call(call)]);
        damaged.arm(Fault::new(effect, trigger));
        if on(&damaged).repair().is_ok() {
            return Ok(());
        }
        if !damaged.has_power() {
            damaged.restore_power(&damaged.pending().draw(random.number()));
        }
        self.run.mark("repair.crashed");
        on(&damaged).repair().map_err(failed("a second repair"))?;
        check(&damaged)
    }
}

/// The originals and the report are all that is left of what a repair gave up.
fn check_set_aside(disk: &Disk, report: &RepairReport) -> Result<(), Violation> {
    let text = format!("{report}\n");
    let is_saved = |path: &&PathBuf| disk.read(path).is_ok_and(|bytes| bytes == text.as_bytes());
    let unsaved = report.saved_as.iter().find(|path| !is_saved(path));
    let gone = report
        .set_aside
        .iter()
        .find(|path| disk.inode(path).is_err());
    match unsaved.or(gone) {
        None => Ok(()),
        Some(path) => Err(Violation::new(
            Invariant::Durable,
            "what repair set aside to outlast a power cut",
            format!("{} did not", path.display()),
        )),
    }
}
