//! Merges the summaries of campaigns and sweeps into one page.
//!
//! No seed counts twice: a campaign that shares one with a larger campaign is left out of the
//! totals, and the page says so. Its failures are still shown.

mod page;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::counts::add_counts;
use crate::digest::Digest;
use crate::error::{Error, Result};
use crate::files::{search, write_whole};
use crate::record::{EXTENSION, Finding, Record, bad};
use crate::triage::likeness;

/// The totals of several campaigns, or of the shards of one.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    /// How many campaigns or shards count in the totals.
    pub campaigns: u64,
    /// How many seeds they ran.
    pub seeds: u64,
    /// How many operations were begun.
    pub operations: u64,
    /// How many recoveries were checked.
    pub recoveries: u64,
    /// The sum of their wall-clock times.
    pub seconds: f64,
    /// How many seeds failed.
    pub failed_seeds: u64,
    /// How many sweeps count in the totals.
    pub sweeps: u64,
    /// At how many points they cut the power.
    pub points: u64,
    /// How many of those failed.
    pub failed_points: u64,
    /// The faults that were really delivered, by kind.
    pub faults: BTreeMap<String, u64>,
    /// How often each notable path was taken.
    pub marks: BTreeMap<String, u64>,
    /// How often each excuse was used. Unused ones count 0.
    pub excuses: BTreeMap<String, u64>,
    /// The rare paths that no campaign took.
    pub unreached: BTreeSet<String>,
    /// The digest that one campaign of all these seeds would have.
    pub digest: Digest,
    /// The traces of the failures.
    pub traces: Vec<PathBuf>,
    /// The command or the call that runs each of those again.
    pub replays: Vec<String>,
    /// Campaigns that are left out or were stopped early, and shards that are missing.
    pub warnings: Vec<String>,
    /// Those of the warnings that tell of work that was not done.
    #[serde(skip)]
    gaps: Vec<String>,
    /// Each campaign, and whether it counts.
    #[serde(skip)]
    records: Vec<(Record, bool)>,
}

impl Report {
    /// Reads each saved summary in these directories and below them.
    pub fn read(directories: &[impl AsRef<Path>]) -> Result<Report> {
        let mut records = Vec::new();
        for directory in directories.iter().map(AsRef::as_ref) {
            let paths = search(directory, EXTENSION)?;
            if paths.is_empty() {
                let reason = "it holds no *.summary file; `run` and `sweep` save one with --out DIR, \
                              and a test with .out(DIR)";
                return Err(bad(directory, reason));
            }
            for path in paths {
                records.push(Record::read(&path)?);
            }
        }
        records.sort_by_key(|record| Reverse((record.seeds, record.recoveries)));

        let mut report = Report::default();
        records.into_iter().for_each(|record| report.add(record));
        let order = |one: &Record| {
            (
                one.workload.clone(),
                one.sabotage.clone(),
                one.scope.clone(),
            )
        };
        report.records.sort_by_key(|(record, _)| order(record));
        report.warn_of_missing_shards();
        report
            .unreached
            .retain(|mark| !report.marks.contains_key(mark));
        let failures = report.failures();
        (report.traces, report.replays) = failures
            .map(|(record, one, _)| (record.trace_path(one), record.replay_command(one)))
            .unzip();
        if report.traces.is_empty() && report.seeds == 0 && report.points == 0 {
            let reason = "the summaries hold no seed, and no point of a sweep";
            return Err(Error::NothingChecked(reason.into()));
        }
        Ok(report)
    }

    /// Why it is not the whole of at least `shards` shards, if it is not. A campaign that is not
    /// split is one shard.
    pub fn gap(&self, shards: u64) -> Option<String> {
        let found = self.campaigns;
        let too_few = || format!("it has {found} of the {shards} shards that are expected");
        let gap = self.gaps.first().cloned();
        gap.or_else(|| (found < shards).then(too_few))
    }

    /// A line for each failure, with another that says how to run it again.
    pub fn failure_lines(&self) -> impl Iterator<Item = String> {
        self.failures().map(|(record, one, _)| {
            let (invariant, seed) = (one.violation.invariant, one.seed);
            // A summary may come from anywhere, and must not steer the terminal.
            let [title, replay] = [record.title(), record.replay_command(one)]
                .map(|text| text.replace(char::is_control, "\u{fffd}"));
            format!("`{invariant}` is broken in {title}, seed {seed}\n  {replay}")
        })
    }

    /// Writes one HTML page that needs no other file, script or network.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        write_whole(path.as_ref(), page::Page(self).to_string().as_bytes())
    }

    fn counted(&self) -> impl Iterator<Item = &Record> {
        let counted = self.records.iter().filter(|(_, counts)| *counts);
        counted.map(|(record, _)| record)
    }

    fn add(&mut self, record: Record) {
        let path = record.path.display();
        let rival = self.counted().find(|other| other.overlaps(&record));
        if let Some(other) = rival {
            let seeds = |one: &Record| (one.scope.first_seed, one.scope.shard.1, one.seeds);
            let how = match (
                seeds(other) == seeds(&record),
                other.digest == record.digest,
            ) {
                _ if record.sweep.is_some() => "it sweeps the same operations as",
                (true, true) => "it repeats",
                (true, false) => "it ran, with another result, the same seeds as",
                (false, _) => "it shares seeds with",
            };
            let other = other.path.display();
            let warning = format!("{path} is left out of the totals: {how} {other}");
            self.warnings.push(warning);
            return self.records.push((record, false));
        }
        if record.interrupted {
            self.warn_of_gap(format!("{path} was stopped early"));
        }

        let add = |total: &mut u64, part: u64| *total = total.saturating_add(part);
        match &record.sweep {
            Some(sweep) => {
                self.sweeps += 1;
                add(&mut self.points, sweep.points);
                add(&mut self.failed_points, sweep.failed_points);
            }
            None => self.campaigns += 1,
        }
        add(&mut self.seeds, record.seeds);
        add(&mut self.operations, record.operations);
        add(&mut self.recoveries, record.recoveries);
        add(&mut self.failed_seeds, record.failed_seeds);
        self.seconds += record.seconds;
        self.digest.0 = self.digest.0.wrapping_add(record.digest);
        add_counts(&mut self.faults, &record.faults);
        add_counts(&mut self.marks, &record.marks);
        add_counts(&mut self.excuses, &record.excuses);
        self.unreached.extend(record.unreached.iter().cloned());
        self.records.push((record, true));
    }

    fn warn_of_gap(&mut self, warning: String) {
        self.warnings.push(warning.clone());
        self.gaps.push(warning);
    }

    fn warn_of_missing_shards(&mut self) {
        let mut seen = BTreeMap::<_, BTreeSet<u64>>::new();
        for (record, _) in &self.records {
            let (index, count) = record.scope.shard;
            let campaign = (record.settings(), record.scope.range, count);
            seen.entry(campaign).or_default().insert(index);
        }
        let mut gaps = Vec::new();
        for (((workload, ..), _, count), shards) in seen {
            if let Some(first) = (0..count).find(|index| !shards.contains(index)) {
                let present = shards.len();
                gaps.push(format!(
                    "a campaign of {workload} has {present} of its {count} shards here; \
                     the first that is missing is {first}/{count}"
                ));
            }
        }
        gaps.into_iter().for_each(|gap| self.warn_of_gap(gap));
    }

    /// The shortest failure of each kind, with how many others are like it in all campaigns.
    fn failures(&self) -> impl Iterator<Item = (&Record, &Finding, u64)> {
        let mut kinds = BTreeMap::new();
        for (record, counts) in &self.records {
            for one in &record.failures {
                let is_sweep = record.sweep.is_some();
                let cause = (likeness(&one.violation), &one.needs);
                let kind = (one.story.is_empty(), record.settings(), is_sweep, cause);
                let (source, shortest, seeds) = kinds.entry(kind).or_insert((record, one, 0_u64));
                if one.operations < shortest.operations {
                    (*source, *shortest) = (record, one);
                }
                if *counts {
                    *seeds = seeds.saturating_add(one.alike).saturating_add(1);
                }
            }
        }
        let kinds = kinds.into_values();
        kinds.map(|(record, one, seeds)| (record, one, seeds.saturating_sub(1)))
    }
}
