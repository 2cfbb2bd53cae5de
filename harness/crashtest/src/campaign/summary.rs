//! What a campaign has found. Apart from `seconds`, it does not depend on the order in which the
//! seeds finish.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::counts::{add_counts, write_counts};
use crate::digest::Digest;
use crate::failure::{Failure, unlisted};
use crate::random::mix;
use crate::record::{Finding, Record, Scope, owned};
use crate::run::{Evidence, Outcome};
use crate::sabotage::{Mistake, Sabotage};

/// The short form names this many of the paths that were never reached.
const UNREACHED_NAMED: usize = 3;

/// The totals of a run over many seeds. It prints as the `stormkeel run` command does, and with
/// `{:#}` as `stormkeel run --verbose` does.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The workload's name.
    pub(crate) workload: String,
    /// The mistake that was made on its behalf.
    pub sabotage: Option<Sabotage>,
    /// How many seeds ran to their end or to a failure.
    pub seeds: u64,
    /// How many operations were begun.
    pub operations: u64,
    /// How many recoveries from a crash were checked.
    pub recoveries: u64,
    /// Wall-clock time, without that spent on shrinking.
    pub seconds: f64,
    /// The faults that were really delivered, by kind.
    pub faults: BTreeMap<&'static str, u64>,
    /// How often each path that is named by [`Env::mark`](stormkeel::env::Env::mark) was taken.
    pub marks: BTreeMap<&'static str, u64>,
    /// The workload's rare paths that were never taken.
    pub unreached: Vec<&'static str>,
    /// How often each excuse let something pass that a fault explains. Unused ones count 0.
    pub excuses: BTreeMap<&'static str, u64>,
    /// How many seeds failed.
    pub failed_seeds: u64,
    /// One for each group of failures that are alike.
    pub failures: Vec<Failure>,
    /// Of every event of every seed.
    pub digest: Digest,
    /// Whether the campaign was stopped before its end.
    pub(crate) interrupted: bool,
    #[serde(skip)]
    pub(crate) scope: Scope,
    #[serde(skip)]
    pub(crate) mistake: Option<Mistake>,
    #[serde(skip)]
    pub(crate) evidence: Evidence,
}

impl Summary {
    pub(super) fn add(&mut self, seed: u64, outcome: &Outcome) {
        self.seeds += 1;
        self.operations += outcome.operations;
        self.recoveries += outcome.recoveries;
        self.failed_seeds += u64::from(outcome.violation.is_some());
        add_counts(&mut self.faults, &outcome.faults);
        add_counts(&mut self.marks, &outcome.marks);
        add_counts(&mut self.excuses, &outcome.excuses);
        self.evidence.add(&outcome.evidence);
        // A sum, so that the digests of shards add up to that of the whole.
        let part = mix(mix(seed) ^ outcome.digest.0);
        self.digest.0 = self.digest.0.wrapping_add(part);
    }

    /// What it leaves for a report.
    pub(super) fn to_record(&self, replay_call: Option<&str>) -> Record {
        Record {
            workload: self.workload.clone(),
            sabotage: self.mistake.as_ref().map(ToString::to_string),
            scope: self.scope.clone(),
            seeds: self.seeds,
            operations: self.operations,
            recoveries: self.recoveries,
            failed_seeds: self.failed_seeds,
            seconds: self.seconds,
            digest: self.digest.0,
            interrupted: self.interrupted,
            faults: owned(&self.faults),
            marks: owned(&self.marks),
            unreached: self.unreached.iter().map(|&name| name.into()).collect(),
            failures: self.failures.iter().map(Finding::of).collect(),
            excuses: owned(&self.excuses),
            replay_call: replay_call.map(Into::into),
            ..Record::new()
        }
    }

    fn write_tables(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_counts(f, "faults delivered", &self.faults)?;
        write_counts(f, "paths taken", &self.marks)?;
        write_counts(f, "excuses used", &self.excuses)?;
        if !self.unreached.is_empty() {
            writeln!(f, "never reached: {}\n", self.unreached.join(", "))?;
        }
        Ok(())
    }

    /// A line for each table.
    fn write_totals(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (title, counts) in [
            ("faults delivered:", &self.faults),
            ("paths taken:", &self.marks),
            ("excuses used:", &self.excuses),
        ] {
            let total: u64 = counts.values().sum();
            match counts.values().filter(|count| **count > 0).count() {
                0 => writeln!(f, "{title:17} none")?,
                1 => writeln!(f, "{title:17} {total}, of 1 kind")?,
                kinds => writeln!(f, "{title:17} {total}, of {kinds} kinds")?,
            }
        }
        if !self.unreached.is_empty() {
            let (named, rest) =
                (self.unreached).split_at(self.unreached.len().min(UNREACHED_NAMED));
            write!(f, "never reached:    {}", named.join(", "))?;
            match rest.len() {
                0 => writeln!(f)?,
                more => writeln!(f, " and {more} more")?,
            }
        }
        writeln!(f)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match f.alternate() {
            true => self.write_tables(f)?,
            false => self.write_totals(f)?,
        }
        for failure in &self.failures {
            writeln!(f, "{failure}\n")?;
        }
        writeln!(
            f,
            "{}: {} seeds, {} operations and {} checked recoveries in {:.1} s (digest {})",
            self.workload, self.seeds, self.operations, self.recoveries, self.seconds, self.digest
        )?;
        if self.interrupted {
            write!(f, "stopped early; ")?;
        }
        match (self.failed_seeds, &self.mistake) {
            (0, None) => write!(f, "no invariant was broken"),
            (0, Some(mistake)) => {
                let lies = self.evidence.lies;
                write!(
                    f,
                    "no invariant was broken (lies told by {mistake}: {lies})"
                )
            }
            (failed, _) => {
                let rest = unlisted(failed, &self.failures);
                write!(f, "FAILED: {failed} of {} seeds{rest}", self.seeds)
            }
        }
    }
}
