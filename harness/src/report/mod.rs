//! Merges the summaries of campaigns into one page.
//!
//! No seed counts twice: a campaign that shares one with a larger campaign is left out of the
//! totals, and the page says so. Its failures are still shown.

mod page;
mod record;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Serialize;

pub(crate) use record::Scope;

use crate::campaign::{Digest, likeness};
use crate::error::Result;
use crate::files::{search, write_whole};
use record::{EXTENSION, Finding, Record, bad};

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
    /// The faults that were really delivered, by kind.
    pub faults: BTreeMap<String, u64>,
    /// How often each notable path was taken.
    pub marks: BTreeMap<String, u64>,
    /// The rare paths that no campaign took.
    pub unreached: BTreeSet<String>,
    /// The digest that one campaign of all these seeds would have.
    pub digest: Digest,
    /// The traces of the failures.
    pub traces: Vec<PathBuf>,
    /// Campaigns that are left out or were stopped early, and shards that are missing.
    pub warnings: Vec<String>,
    /// Each campaign, and whether it counts.
    #[serde(skip)]
    records: Vec<(Record, bool)>,
}

impl Report {
    /// Reads each [saved summary](crate::Summary::save) in these directories and below them.
    pub fn read(directories: &[impl AsRef<Path>]) -> Result<Report> {
        let mut records = Vec::new();
        for directory in directories.iter().map(AsRef::as_ref) {
            let paths = search(directory, EXTENSION)?;
            if paths.is_empty() {
                let reason = "it holds no *.summary file; `stormkeel run --out DIR` saves one";
                return Err(bad(directory, reason));
            }
            for path in paths {
                records.push(Record::read(&path)?);
            }
        }
        records.sort_by_key(|record| Reverse(record.seeds));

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
        let traces = report
            .failures()
            .map(|(record, one, _)| trace_path(record, one));
        report.traces = traces.collect();
        Ok(report)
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
            self.warnings.push(format!("{path} was stopped early"));
        }

        let add = |total: &mut u64, part: u64| *total = total.saturating_add(part);
        self.campaigns += 1;
        add(&mut self.seeds, record.seeds);
        add(&mut self.operations, record.operations);
        add(&mut self.recoveries, record.recoveries);
        add(&mut self.failed_seeds, record.failed_seeds);
        self.seconds += record.seconds;
        self.digest.0 = self.digest.0.wrapping_add(record.digest);
        for (kind, count) in &record.faults {
            add(self.faults.entry(kind.clone()).or_default(), *count);
        }
        for (mark, count) in &record.marks {
            add(self.marks.entry(mark.clone()).or_default(), *count);
        }
        self.unreached.extend(record.unreached.iter().cloned());
        self.records.push((record, true));
    }

    fn warn_of_missing_shards(&mut self) {
        let mut seen = BTreeMap::<_, BTreeSet<u64>>::new();
        for (record, _) in &self.records {
            let (index, count) = record.scope.shard;
            let campaign = (record.settings(), record.scope.range, count);
            seen.entry(campaign).or_default().insert(index);
        }
        for (((workload, ..), _, count), shards) in seen {
            if let Some(first) = (0..count).find(|index| !shards.contains(index)) {
                let present = shards.len();
                self.warnings.push(format!(
                    "a campaign of {workload} has {present} of its {count} shards here; \
                     the first that is missing is {first}/{count}"
                ));
            }
        }
    }

    /// The shortest failure of each kind, with how many others are like it in all campaigns.
    fn failures(&self) -> impl Iterator<Item = (&Record, &Finding, u64)> {
        let mut kinds = BTreeMap::new();
        for (record, counts) in &self.records {
            for one in &record.failures {
                let kind = (record.settings(), likeness(&one.violation));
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

fn trace_path(record: &Record, finding: &Finding) -> PathBuf {
    record.path.with_file_name(&finding.trace)
}
