//! Repair, after the kernel has reported damage. It works on copies of the disk, and is held against
//! a copy on which the rot is undone: only what its report gives up may differ, and only
//! where the rot has reached.

mod losses;
#[cfg(test)]
mod tests;
mod truth;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use stormkeel::env::{Fs, OpenMode};
use stormkeel::{Builder, Db, RepairReport};
use stormkeel_crashtest::internal::{Injury, Life, mend_copy};
use stormkeel_crashtest::{Invariant, Random, Violation};
use stormkeel_sim::{CallKind, CrashImage, Disk, Effect, Fault, FaultKind, Moment, Trigger};

use super::journal::{is_in_header, log_offset, log_position, log_start};
use super::lives::{IMPLIED_OPEN, Process};
use super::{Excuse, Store};
use crate::workloads::lock;
use losses::{Admitted, Case, Harm};
use truth::{Contents, read_log};

/// A log from some position on, which was given up and is still there.
struct Abandoned {
    path: PathBuf,
    from: u64,
}

impl<S: Store> Process<S> {
    pub fn check_repair(self: &Rc<Self>) {
        let life = self.run.start("repair");
        let (process, own_life) = (self.clone(), life.clone());
        let task = life
            .process()
            .spawn("repair", move || process.repair_copies(&own_life, &[]));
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

    /// The copies lack what is in `without`.
    fn repair_copies(&self, life: &Life, without: &[Abandoned]) -> Result<(), Violation> {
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
        let damaged = self.run.machine().disk().fork();
        damaged.restore_power(&CrashImage::keep_all());
        let mended = damaged.fork();
        mend_copy(&mended, &self.run.injuries()).expect("rot can be undone on a copy");
        for Abandoned { path, from } in without {
            for copy in [&damaged, &mended] {
                let fs = copy.driver_mount();
                let removed = match *from {
                    0 => fs.remove_file(path),
                    from => (fs.open(path, OpenMode::ReadWrite))
                        .and_then(|file| file.set_size(from).and_then(|()| file.sync_data())),
                };
                removed.expect("both copies have the file");
            }
        }
        let untorn = mended.fork();
        let rewritten = lock(&self.journal).rewrite(&untorn);
        rewritten.expect("a copy with no faults can be written");

        let db = open_with_all_logs(on(&mended)).map_err(failed("an open with the rot undone"))?;
        let whole = Contents::read(&db).map_err(failed("reading with the rot undone"))?;
        // An open also removes the logs that it has replaced, which no earlier open could do without.
        let mut strays = db.recovery_report().removed_files.clone();
        drop(db);
        strays.retain(|path| {
            let without = untorn.fork();
            without.driver_mount().remove_file(path).is_ok()
                && on(&without).read_only(true).open().is_ok()
        });
        let written = open_with_all_logs(on(&untorn)).and_then(|db| read_log(&db));
        let mut behind_tear = written.map_err(failed("reading the log as it was written"))?;
        behind_tear.retain(|commit| commit.seq > whole.last_seq);

        let repaired = damaged.fork();
        let report = on(&repaired).repair().map_err(failed("repair"))?;
        let admitted = Admitted::of(&report);
        let mut harm = self.harm(&damaged, &strays, report.rebuilt_checkpoint);
        if report.rebuilt_checkpoint {
            harm.unnoticed = self.held_by_missing_segments(&damaged, on)?;
        }
        let check = |disk: &Disk| {
            let case = Case {
                whole: &whole,
                behind_tear: &behind_tear,
                harm: &harm,
                admitted: &admitted,
                found: &read_repaired(disk, on)?,
            };
            case.judge().map_err(|mut violation| {
                violation.found += &format!(", after\n{report}");
                violation
            })
        };
        let verdict = check(&repaired);
        if verdict.is_err() && report.rebuilt_checkpoint && without.is_empty() {
            let abandoned = self.abandoned_logs(&damaged, &strays);
            if !abandoned.is_empty() {
                // They must be the only cause: the same repair has to be right without them.
                self.excuses.count(Excuse::RepairStrayFile);
                return self.repair_copies(life, &abandoned);
            }
        }
        for excuse in verdict? {
            self.excuses.count(excuse);
        }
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
        // A rename is how it takes effect. One with no checkpoint has made another before.
        let rename = Trigger::nth(calls % 2)
            .call(CallKind::Rename)
            .suffix("CHECKPOINT");
        let trigger = random.pick(&[
            Trigger::nth(calls * 8),
            Trigger::nth(calls / 8).call(call),
            rename.moment(Moment::After),
        ]);
        damaged.arm(Fault::new(effect, trigger));
        let has_finished = on(&damaged).repair().is_ok();
        if !damaged.disarm().is_empty() {
            return Ok(());
        }
        if !damaged.has_power() {
            damaged.restore_power(&damaged.pending().draw(random.number()));
        }
        if !has_finished {
            self.run.mark("repair.crashed");
            let second = on(&damaged).repair().map_err(failed("a second repair"))?;
            if report.saved_as.is_some() && second.saved_as.is_none() {
                check_report_is_found(&damaged, &second)?;
            }
        }
        check(&damaged).map(drop)
    }

    /// The logs that a recovery began and never published, where rot has taken the header of the
    /// log that a later recovery started in their place. Nothing then tells them from live logs.
    /// Likewise the end of a log that a resume gave up, where the log that it started is lost.
    fn abandoned_logs(&self, disk: &Disk, strays: &[PathBuf]) -> Vec<Abandoned> {
        let mut injuries = self.run.injuries();
        injuries.retain(|injury| {
            let has_lost_header = injury.kind == FaultKind::MissingFile
                || injury.changed().any(|at| is_in_header(at as u64));
            let is_live_log = injury.has_suffix("wal") && !strays.contains(&injury.path);
            is_live_log && has_lost_header && injury.is_present(disk)
        });
        let is_abandoned = |path: &&PathBuf| {
            let start = disk.read(path).ok().and_then(|bytes| log_start(&bytes));
            let starts_alike = |live: &Injury| log_start(live.before()) == start;
            path.extension().is_some_and(|ending| ending == "wal")
                && start.is_some()
                && injuries.iter().any(starts_alike)
        };
        let whole = strays.iter().filter(is_abandoned).cloned();
        let ends = disk.files().into_iter().filter_map(|(path, _)| {
            let is_log = path.extension().is_some_and(|ending| ending == "wal");
            let is_live = is_log && !strays.contains(&path);
            let bytes = disk.read(&path).ok().filter(|_| is_live)?;
            let start = log_start(&bytes)?;
            let later = injuries.iter().filter(|lost| lost.path > path);
            let end = later.filter_map(|lost| log_start(lost.before())).min()?;
            let from = log_position(start, end)?;
            let has_more = bytes.get(from as usize..)?.iter().any(|&byte| byte != 0);
            has_more.then_some(Abandoned { path, from })
        });
        whole
            .map(|path| Abandoned { path, from: 0 })
            .chain(ends)
            .collect()
    }

    /// The ranges of the segments that are missing from `disk`, by the checkpoint that it has lost.
    fn held_by_missing_segments(
        &self,
        disk: &Disk,
        on: impl Fn(&Disk) -> Builder,
    ) -> Result<Admitted, Violation> {
        let (mut missing, others): (Vec<_>, Vec<_>) = (self.run.injuries().into_iter())
            .partition(|injury| injury.kind == FaultKind::MissingFile && injury.has_suffix("seg"));
        missing.retain(|injury| injury.is_present(disk));
        if missing.is_empty() {
            return Ok(Admitted::default());
        }
        let copy = disk.fork();
        mend_copy(&copy, &others).expect("rot can be undone on a copy");
        let report = on(&copy).repair();
        report
            .map(|report| Admitted::of(&report))
            .map_err(failed("repair of missing segments"))
    }

    /// What the rot on `disk` has reached. With the checkpoint, a repair has each log's salt.
    fn harm(&self, disk: &Disk, strays: &[PathBuf], lost_checkpoint: bool) -> Harm {
        let mut harm = Harm {
            has_strays: !strays.is_empty(),
            ..Harm::default()
        };
        let lower = |from: &mut Option<u64>, offset: u64| {
            *from = Some(from.map_or(offset, |from| from.min(offset)));
        };
        for injury in self.run.injuries() {
            if !injury.is_present(disk) {
                continue;
            }
            harm.files.push(injury.path.clone());
            if !injury.has_suffix("wal") || (strays.contains(&injury.path) && !lost_checkpoint) {
                continue;
            }
            let offset = |position: u64| log_offset(&injury, position);
            let (header, records): (Vec<_>, Vec<_>) = (injury.changed().map(|at| at as u64))
                .partition(|&position| is_in_header(position));
            if lost_checkpoint && !header.is_empty() {
                (harm.log_offsets).push(offset(0)..offset(injury.before().len() as u64));
            }
            let stretches = records.chunk_by(|at, next| at + 1 == *next);
            let stretches = stretches.map(|run| offset(run[0])..offset(run[run.len() - 1] + 1));
            harm.log_offsets.extend(stretches);

            // A misdirected write strikes twice, and only the first place need stop a reader.
            let passes_for_torn = lost_checkpoint
                || (injury.recent && injury.kind == FaultKind::MisdirectedWrite)
                || (injury.recent && !self.stops_reader(&injury));
            if passes_for_torn {
                lower(&mut harm.blind_from, offset(injury.offset));
            }
            if passes_for_torn || injury.kind == FaultKind::UnreadableSector {
                lower(&mut harm.tail_from, offset(injury.offset));
            }
        }
        harm
    }
}

fn failed(what: &str) -> impl FnOnce(stormkeel::Error) -> Violation {
    let expected = format!("{what} to succeed");
    |error| Violation::new(Invariant::Opens, expected, error.to_string())
}

/// Roomy, so that no log is let go before it is read.
fn open_with_all_logs(builder: Builder) -> stormkeel::Result<Db> {
    builder.feed_keep_bytes(u64::MAX / 2).open()
}

/// Cuts the power, and reads a repaired database, which must be free of damage.
fn read_repaired(disk: &Disk, on: impl Fn(&Disk) -> Builder) -> Result<Contents, Violation> {
    disk.restore_power(&disk.pending().lose_all());
    let db = open_with_all_logs(on(disk)).map_err(failed("an open after repair"))?;
    let verified = db.verify().map_err(failed("verify after repair"))?;
    if let Some(damage) = verified.damage.first() {
        let (expected, found) = ("no damage after repair", damage.to_string());
        return Err(Violation::new(Invariant::Honest, expected, found));
    }
    Contents::read(&db).map_err(failed("reading after repair"))
}

/// A repair that took effect and was then cut short has told nobody what it gave up.
fn check_report_is_found(disk: &Disk, second: &RepairReport) -> Result<(), Violation> {
    // A report ends by saying where it is saved.
    let is_whole = |path: &PathBuf| {
        let ending = format!("{}\n", path.display());
        (disk.read(path)).is_ok_and(|bytes| bytes.ends_with(ending.as_bytes()))
    };
    if second.earlier_reports.iter().any(is_whole) {
        return Ok(());
    }
    let expected = "a second repair to point to the report of the first";
    Err(Violation::new(
        Invariant::Honest,
        expected,
        second.to_string(),
    ))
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
