//! What a sweep has found, and how complete it was at each point.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::Sweep;
use super::point::Visit;
use crate::counts::{add_counts, write_counts};
use crate::failure::{Failure, unlisted};
use crate::fault::FaultSet;
use crate::record::{Finding, Record, Scope, Swept, owned};
use crate::run::Evidence;
use crate::sabotage::{Mistake, Sabotage};
use crate::workload::Workload;

/// The totals of a sweep.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct SweepSummary {
    /// The workload's name.
    pub(crate) workload: String,
    /// The seed.
    pub seed: u64,
    /// The mistake that was made on its behalf.
    pub sabotage: Option<Sabotage>,
    /// How many operations were swept, with those that end and start processes.
    pub operations: usize,
    /// How many file calls they make. Each is a point.
    pub calls: u64,
    /// At how many points every crash image was tried, and nothing failed.
    pub exhaustive_points: u64,
    /// How many points failed. Each ends at its first failure.
    pub failed_points: u64,
    /// The most images that a point gets.
    pub(crate) sample: u64,
    /// How many crash images were tried.
    pub images: u64,
    /// How many recoveries were cut in turn.
    pub recovery_cuts: u64,
    /// How many recoveries were checked.
    pub recoveries: u64,
    /// Wall-clock time, without that spent on shrinking.
    pub seconds: f64,
    /// The faults that were really delivered, by kind.
    pub faults: BTreeMap<&'static str, u64>,
    /// How often each excuse let something pass that a fault explains. Unused ones count 0.
    pub excuses: BTreeMap<&'static str, u64>,
    /// One for each group of failures that are alike.
    pub failures: Vec<Failure>,
    /// Whether the sweep was stopped before its end.
    pub(crate) interrupted: bool,
    /// The points that were visited.
    pub(crate) points: Vec<Point>,
    /// The faults that the seed was drawn with.
    #[serde(skip)]
    pub(crate) drawn_with: Option<FaultSet>,
    #[serde(skip)]
    pub(crate) mistake: Option<Mistake>,
    #[serde(skip)]
    pub(crate) evidence: Evidence,
}

/// A power cut just before one file call.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Point {
    /// The call's place, from zero.
    pub number: u64,
    /// The operation that began last.
    pub operation: u32,
    /// The call.
    pub call: String,
    /// How many crash images there are, up to `u64::MAX`. None if the first already failed.
    pub images: Option<u64>,
    /// How many were tried.
    pub images_tried: u64,
    /// Whether all were tried, and passed with the cuts in their recoveries.
    pub exhaustive: bool,
    /// How many file calls the recoveries from those images made together.
    pub recovery_calls: u64,
    /// At how many of them the power was cut again.
    pub recovery_cuts: u64,
    /// Whether an invariant broke.
    pub failed: bool,
}

impl SweepSummary {
    pub(super) fn new(sweep: &Sweep, workload: &str, operations: usize) -> SweepSummary {
        SweepSummary {
            workload: workload.to_owned(),
            seed: sweep.seed,
            sabotage: sweep.mistake.as_ref().and_then(Mistake::named),
            mistake: sweep.mistake.clone(),
            drawn_with: Some(sweep.faults),
            operations,
            sample: sweep.images.get(),
            ..SweepSummary::default()
        }
    }

    pub(super) fn add<W: Workload>(&mut self, visit: &Visit<W>) {
        let point = &visit.point;
        self.exhaustive_points += u64::from(point.exhaustive);
        self.failed_points += u64::from(point.failed);
        self.images += point.images_tried;
        self.recovery_cuts += point.recovery_cuts;
        self.recoveries += visit.recoveries;
        add_counts(&mut self.faults, &visit.faults);
        add_counts(&mut self.excuses, &visit.excuses);
        self.evidence.add(&visit.evidence);
        self.points.push(point.clone());
    }

    /// What it leaves for a report.
    pub(super) fn to_record(&self, replay_call: Option<&str>) -> Record {
        let faults = self.drawn_with.map(|faults| faults.to_string());
        Record {
            workload: self.workload.clone(),
            sabotage: self.mistake.as_ref().map(ToString::to_string),
            scope: Scope {
                faults: faults.unwrap_or_default(),
                range: (self.seed, self.seed),
                shard: (0, 1),
                first_seed: self.seed,
            },
            recoveries: self.recoveries,
            seconds: self.seconds,
            interrupted: self.interrupted,
            faults: owned(&self.faults),
            failures: self.failures.iter().map(Finding::of).collect(),
            excuses: owned(&self.excuses),
            replay_call: replay_call.map(Into::into),
            sweep: Some(Swept {
                operations: self.operations,
                points: self.points.len() as u64,
                exhaustive_points: self.exhaustive_points,
                failed_points: self.failed_points,
                images: self.images,
                recovery_cuts: self.recovery_cuts,
                sample: self.sample,
            }),
            ..Record::new()
        }
    }

    /// The numbers of some points, as ranges.
    fn write_points(
        &self,
        f: &mut fmt::Formatter<'_>,
        title: &str,
        wanted: fn(&Point) -> bool,
    ) -> fmt::Result {
        let points = self.points.iter().filter(|point| wanted(point));
        let numbers = Vec::from_iter(points.map(|point| point.number));
        if numbers.is_empty() {
            return Ok(());
        }
        let runs = numbers.chunk_by(|one, next| one + 1 == *next);
        let runs = Vec::from_iter(runs.map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        }));
        writeln!(f, "{title}: {} of {} points", numbers.len(), self.calls)?;
        for line in runs.chunks(12) {
            writeln!(f, "  {}", line.join(" "))?;
        }
        writeln!(f)
    }
}

impl fmt::Display for SweepSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_counts(f, "faults delivered", &self.faults)?;
        self.write_points(f, "exhaustive", |point| point.exhaustive)?;
        let sampled = format!("sampled, with {} images each", self.sample);
        self.write_points(f, &sampled, |point| !point.exhaustive && !point.failed)?;
        self.write_points(f, "failed", |point| point.failed)?;
        for failure in &self.failures {
            writeln!(f, "{failure}\n")?;
        }
        writeln!(
            f,
            "{} seed {}: {} operations, {} file calls, {} crash images and {} cuts in recovery in {:.1} s",
            self.workload,
            self.seed,
            self.operations,
            self.calls,
            self.images,
            self.recovery_cuts,
            self.seconds
        )?;
        if self.interrupted {
            write!(f, "stopped early; ")?;
        }
        match (self.failures.is_empty(), self.failed_points) {
            (true, _) => write!(f, "no invariant was broken"),
            (false, 0) => write!(f, "FAILED: with no power cut at all"),
            (false, failed) => {
                let rest = unlisted(failed, &self.failures);
                write!(f, "FAILED: {failed} of {} points{rest}", self.calls)
            }
        }
    }
}
