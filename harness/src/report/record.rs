//! What a campaign leaves in its output directory, so that a report needs no code to run.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::campaign::Summary;
use crate::error::{Error, Result};
use crate::files::{read_up_to, write_whole};
use crate::invariant::Violation;
use crate::random::mix;
use crate::story::Entry;

pub(super) const EXTENSION: &str = "summary";

const VERSION: u64 = 1;
const MAX_RECORD_BYTES: u64 = 64 << 20;

/// Past this many seeds looked at in vain, two campaigns count as overlapping.
const MAX_PROBES: u64 = 10_000_000;

/// Which seeds a campaign was to run, and with which faults.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Scope {
    pub faults: String,
    pub range: (u64, u64),
    pub shard: (u64, u64),
    /// The seeds that ran are this one and those that follow it in the shard, with no gap.
    pub first_seed: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    version: u64,
    #[serde(skip)]
    pub path: PathBuf,
    pub workload: String,
    pub sabotage: Option<String>,
    pub scope: Scope,
    pub seeds: u64,
    pub operations: u64,
    pub recoveries: u64,
    pub failed_seeds: u64,
    pub seconds: f64,
    pub digest: u64,
    pub interrupted: bool,
    pub faults: BTreeMap<String, u64>,
    pub marks: BTreeMap<String, u64>,
    pub unreached: Vec<String>,
    pub failures: Vec<Finding>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Finding {
    pub seed: u64,
    pub violation: Violation,
    /// The name of its trace, which lies beside the record.
    pub trace: String,
    pub operations: usize,
    pub alike: u64,
    pub story: Vec<String>,
    pub timeline: Vec<Entry>,
}

#[derive(Deserialize)]
struct Header {
    version: u64,
}

impl Summary {
    /// Saves the totals and the timelines in `directory`, for a report, and
    /// returns the path. Only a campaign that ran the very same seeds is replaced.
    pub(crate) fn save(&self, directory: impl AsRef<Path>) -> Result<PathBuf> {
        let record = Record::of(self);
        let settings = format!("{:?}", (&record.sabotage, &record.scope, record.seeds));
        let hash = settings
            .bytes()
            .fold(0, |hash, byte| mix(hash ^ u64::from(byte)));
        let (index, count) = self.scope.shard;
        let name = format!("{}-{index}of{count}-{hash:016x}.{EXTENSION}", self.workload);
        let path = directory.as_ref().join(name);
        let json = serde_json::to_vec(&record).map_err(|error| bad(&path, error))?;
        write_whole(&path, &json)?;
        Ok(path)
    }
}

impl Record {
    fn of(summary: &Summary) -> Record {
        let owned = |counts: &BTreeMap<&str, u64>| {
            BTreeMap::from_iter(counts.iter().map(|(name, count)| ((*name).into(), *count)))
        };
        let failures = summary.failures.iter().map(|failure| Finding {
            seed: failure.seed,
            violation: failure.violation.clone(),
            trace: (failure.trace.file_name().unwrap_or_default().display()).to_string(),
            operations: failure.operations,
            alike: failure.alike,
            story: failure.story.lines().to_vec(),
            timeline: failure.story.timeline.clone(),
        });
        Record {
            version: VERSION,
            path: PathBuf::new(),
            workload: summary.workload.clone(),
            sabotage: summary.sabotage.map(|sabotage| sabotage.to_string()),
            scope: summary.scope.clone(),
            seeds: summary.seeds,
            operations: summary.operations,
            recoveries: summary.recoveries,
            failed_seeds: summary.failed_seeds,
            seconds: summary.seconds,
            digest: summary.digest.0,
            interrupted: summary.interrupted,
            faults: owned(&summary.faults),
            marks: owned(&summary.marks),
            unreached: summary.unreached.iter().map(|&name| name.into()).collect(),
            failures: failures.collect(),
        }
    }

    pub fn read(path: &Path) -> Result<Record> {
        let json = read_up_to(path, MAX_RECORD_BYTES)?;
        let json = json.ok_or_else(|| bad(path, "it is larger than the limit of 64 MiB"))?;
        let Header { version } = serde_json::from_slice(&json).map_err(|error| bad(path, error))?;
        if version != VERSION {
            let reason = format!("it has version {version}, and this release reads {VERSION}");
            return Err(bad(path, reason));
        }
        let mut record: Record = serde_json::from_slice(&json).map_err(|error| bad(path, error))?;
        if record.scope.shard.0 >= record.scope.shard.1 {
            return Err(bad(path, "its shard does not exist"));
        }
        record.path = path.to_owned();
        Ok(record)
    }

    /// What must agree for a seed to mean the same run.
    pub fn settings(&self) -> (&str, Option<&str>, &str) {
        (&self.workload, self.sabotage.as_deref(), &self.scope.faults)
    }

    /// Whether both ran some seed with the same settings.
    pub fn overlaps(&self, other: &Record) -> bool {
        if self.settings() != other.settings() {
            return false;
        }
        let (start, stride, count) = self.progression();
        let (other_start, other_stride, other_count) = other.progression();
        // The remainders by the other stride repeat after that many seeds.
        let skipped = other_start.saturating_sub(start).div_ceil(stride);
        let probes = count.saturating_sub(skipped).min(other_stride);
        let is_shared = |index: u128| {
            let distance = start + index * stride - other_start;
            distance.is_multiple_of(other_stride) && distance / other_stride < other_count
        };
        probes > u128::from(MAX_PROBES) || (skipped..skipped + probes).any(is_shared)
    }

    fn progression(&self) -> (u128, u128, u128) {
        let scope = &self.scope;
        (
            scope.first_seed.into(),
            scope.shard.1.into(),
            self.seeds.into(),
        )
    }
}

pub(super) fn bad(path: &Path, reason: impl ToString) -> Error {
    Error::BadSummary {
        path: path.to_owned(),
        reason: reason.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn campaigns_overlap_exactly_when_they_share_a_seed() {
        let mut all = Vec::new();
        for (first, stride, count) in (0..80).map(|n| (n % 5, 1 + n / 5 % 4, n / 20)) {
            let mut record = Record::of(&Summary::default());
            (record.scope.first_seed, record.scope.shard.1) = (first, stride);
            record.seeds = count;
            all.push((
                record,
                Vec::from_iter((0..count).map(|n| first + n * stride)),
            ));
        }
        for (one, seeds) in &all {
            for (other, others) in &all {
                let shared = seeds.iter().any(|seed| others.contains(seed));
                assert_eq!(one.overlaps(other), shared, "{seeds:?} and {others:?}");
            }
        }
    }
}
