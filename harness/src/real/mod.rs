//! Checks on real Linux filesystems, in case the kernel and the simulator share a wrong belief
//! about disks.
//!
//! A seed fixes the commits and the aim of each cut. Threads and the filesystem keep their own
//! time, so unlike a simulated run, a real one does not repeat exactly.

mod calls;
mod life;
pub mod load;
mod model;
mod reachability;
mod scratch;
mod summary;
mod sys;
mod trial;
mod way_out;
mod witness;
mod writer;

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;
use stormkeel_crashtest::{Invariant, Random, Sabotage, Violation};

pub use life::WRITER_COMMAND;
pub use scratch::{Filesystem, Privilege};
pub use summary::Summary;
pub use writer::be_the_writer;

use model::Comparison;
use scratch::Scratch;
use summary::{Control, Cuts, Failure, Full};
use trial::Trial;
use way_out::WayOut;
use witness::Work;

const CUTS_PER_DATABASE: u64 = 10;
const CONTROL_CUTS: u64 = 10;
const FILLS: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Check {
    /// Cut the power under a writer; no promise may break
    Cuts,
    /// The same without syncs of the log; data must be lost
    Control,
    /// Fill the disk under a writer
    Full,
    /// Open, delete and write again on a disk with nothing free
    WayOut,
    /// Compare the simulated disk with the real one
    Model,
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// What to do on each filesystem.
pub struct Plan<'a> {
    pub checks: &'a [Check],
    pub seed: u64,
    pub cuts: u64,
    pub sabotage: Option<Sabotage>,
    /// Once this is set, no further cut or fill begins.
    pub stop: &'a AtomicBool,
    /// Hears of each cut or fill as it begins, with how many of its check have gone before.
    pub progress: &'a dyn Fn(Filesystem, Check, u64),
}

impl Plan<'_> {
    pub fn run(&self, filesystem: Filesystem, privilege: &Privilege) -> Result<Summary> {
        let mut runner = Runner {
            plan: self,
            filesystem,
            scratch: Scratch::new(filesystem, privilege)?,
            failures: Vec::new(),
        };
        let wants = |check| self.checks.contains(&check);
        Ok(Summary {
            filesystem,
            cuts: wants(Check::Cuts).then(|| runner.cuts()).transpose()?,
            control: wants(Check::Control)
                .then(|| runner.control())
                .transpose()?,
            full: wants(Check::Full).then(|| runner.full()).transpose()?,
            way_out: wants(Check::WayOut).then(|| runner.way_out()).transpose()?,
            model: wants(Check::Model).then(|| runner.model()).transpose()?,
            failures: runner.failures,
        })
    }

    /// Whether to go on to another round of a check that has had `done` of `total`.
    fn goes_on(&self, filesystem: Filesystem, check: Check, done: u64, total: u64) -> bool {
        (self.progress)(filesystem, check, done);
        done < total && !self.stop.load(Ordering::Relaxed)
    }
}

struct Runner<'a> {
    plan: &'a Plan<'a>,
    filesystem: Filesystem,
    scratch: Scratch,
    failures: Vec<Failure>,
}

impl Runner<'_> {
    fn random(&self, check: Check) -> Random {
        Random::new(self.plan.seed, &format!("{check} on {}", self.filesystem))
    }

    fn fail(&mut self, check: Check, message: impl ToString) {
        let message = message.to_string();
        self.failures.push(Failure { check, message });
    }

    fn cuts(&mut self) -> Result<Cuts> {
        let (plan, filesystem, mut tally) = (self.plan, self.filesystem, Cuts::default());
        let mut random = self.random(Check::Cuts);
        let goes_on = |done| plan.goes_on(filesystem, Check::Cuts, done, plan.cuts);
        while goes_on(tally.cuts) {
            let (scratch, work) = (&mut self.scratch, &mut tally.work);
            let mut trial = Trial::new(scratch, work, random.number(), plan.sabotage)?;
            let last = tally.cuts + CUTS_PER_DATABASE;
            let mut result = Ok(());
            while result.is_ok() && tally.cuts < last && goes_on(tally.cuts) {
                tally.cuts += 1;
                result = if random.one_in(4) {
                    let was_opening = trial.cut_opening();
                    was_opening.map(|it| tally.while_opening += u64::from(it))
                } else {
                    trial.cut_commits()
                };
            }
            if let Some(violation) = finding(result.and_then(|()| trial.finish()))? {
                self.fail(Check::Cuts, violation);
            }
        }
        Ok(tally)
    }

    fn control(&mut self) -> Result<Control> {
        let (plan, mut tally) = (self.plan, Control::default());
        let (mut random, mut work) = (self.random(Check::Control), Work::default());
        while plan.goes_on(self.filesystem, Check::Control, tally.cuts, CONTROL_CUTS) {
            let sabotage = Some(Sabotage::SkipWalSync);
            let mut trial = Trial::new(&mut self.scratch, &mut work, random.number(), sabotage)?;
            tally.cuts += 1;
            // Only what shows after the cut counts as caught.
            if let Some(violation) = finding(trial.cut_commits())? {
                self.fail(Check::Control, violation);
            } else if let Some(violation) = finding(trial.finish())? {
                match violation.invariant {
                    Invariant::Live | Invariant::NoPanic => self.fail(Check::Control, violation),
                    _ => tally.caught += 1,
                }
            }
        }
        if tally.cuts == CONTROL_CUTS && tally.caught == 0 {
            let message = "nothing was lost without syncs, so cuts on this system show nothing";
            self.fail(Check::Control, message);
        }
        Ok(tally)
    }

    fn full(&mut self) -> Result<Full> {
        let (plan, mut tally) = (self.plan, Full::default());
        let (mut random, mut work) = (self.random(Check::Full), Work::default());
        while plan.goes_on(self.filesystem, Check::Full, tally.fills, FILLS) {
            let seed = random.number();
            let mut trial = Trial::new(&mut self.scratch, &mut work, seed, plan.sabotage)?;
            tally.fills += 1;
            let result = trial.fill().and_then(|error| {
                tally.error = error;
                trial.cut_commits()?;
                trial.finish()
            });
            if let Some(violation) = finding(result)? {
                self.fail(Check::Full, violation);
            }
        }
        Ok(tally)
    }

    /// Once with a clean close on the full disk, and once with a power cut.
    fn way_out(&mut self) -> Result<Vec<WayOut>> {
        let (plan, mut rounds) = (self.plan, Vec::new());
        let (mut random, mut done) = (self.random(Check::WayOut), 0);
        while plan.goes_on(self.filesystem, Check::WayOut, done, 2) {
            let round = way_out::take(&mut self.scratch, random.number(), done == 1);
            if let Some(violation) = finding(round.map(|round| rounds.push(round)))? {
                self.fail(Check::WayOut, violation);
            }
            done += 1;
        }
        Ok(rounds)
    }

    fn model(&mut self) -> Result<Comparison> {
        let (plan, mut tally) = (self.plan, Comparison::default());
        let (mut random, mut rounds) = (self.random(Check::Model), 0);
        while plan.goes_on(self.filesystem, Check::Model, rounds, plan.cuts) {
            rounds += 1;
            for objection in model::compare(&mut self.scratch, random.number(), &mut tally)? {
                self.fail(Check::Model, objection);
            }
        }
        Ok(tally)
    }
}

/// Tells a broken invariant from a failure to run.
fn finding(result: Result<()>) -> Result<Option<Violation>> {
    result.err().map(anyhow::Error::downcast).transpose()
}
