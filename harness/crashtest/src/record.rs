//! What a campaign or a sweep leaves in its output directory, so that a report needs no code to run.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::failure::{Failure, replay_command};
use crate::files::{DEFAULT_OUT, read_up_to, write_whole};
use crate::invariant::Violation;
use crate::random::mix;
use crate::story::Entry;

pub(crate) const EXTENSION: &str = "summary";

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

/// A field that is added has a default, so that older summaries still load.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Record {
    pub version: u64,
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
    #[serde(default)]
    pub excuses: BTreeMap<String, u64>,
    /// What a user's test calls to run its traces. None if the command runs them.
    #[serde(default)]
    pub replay_call: Option<String>,
    /// A sweep counts no seeds, and has its own in `scope.first_seed`.
    #[serde(default)]
    pub sweep: Option<Swept>,
}

/// How far a sweep went.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Swept {
    pub operations: usize,
    pub points: u64,
    pub exhaustive_points: u64,
    pub failed_points: u64,
    pub images: u64,
    pub recovery_cuts: u64,
    /// The most images that a point got.
    pub sample: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Finding {
    pub seed: u64,
    pub violation: Violation,
    /// The name of its trace, which lies beside the record.
    pub trace: String,
    pub operations: usize,
    pub alike: u64,
    pub story: Vec<String>,
    pub timeline: Vec<Entry>,
    /// The families of fault that its trace keeps.
    #[serde(default)]
    pub needs: BTreeSet<String>,
}

#[derive(Deserialize)]
struct Header {
    version: u64,
}

impl Finding {
    pub fn of(failure: &Failure) -> Finding {
        Finding {
            seed: failure.seed,
            violation: failure.violation.clone(),
            trace: (failure.trace.file_name().unwrap_or_default().display()).to_string(),
            operations: failure.operations,
            alike: failure.alike,
            story: failure.story.lines().to_vec(),
            timeline: failure.story.timeline.clone(),
            needs: failure.needs.iter().map(|&name| name.into()).collect(),
        }
    }
}

/// The counts, with names that a file can be read into.
pub(crate) fn owned(counts: &BTreeMap<&str, u64>) -> BTreeMap<String, u64> {
    BTreeMap::from_iter(counts.iter().map(|(name, count)| ((*name).into(), *count)))
}

impl Record {
    /// An empty record, of the version that this release writes.
    pub fn new() -> Record {
        Record {
            version: VERSION,
            ..Record::default()
        }
    }

    /// Saves it in `out`, where it replaces only a record of the very same runs. If no directory is
    /// named, a pass writes nothing, unless that would leave an earlier failure of its runs standing.
    pub fn leave(&self, out: Option<&Path>) -> Result<()> {
        let path = out.unwrap_or(Path::new(DEFAULT_OUT)).join(self.file_name());
        if out.is_none() && self.failures.is_empty() && !path.exists() {
            return Ok(());
        }
        let json = serde_json::to_vec(self).map_err(|error| bad(&path, error))?;
        write_whole(&path, &json)
    }

    fn file_name(&self) -> String {
        let (index, count) = self.scope.shard;
        let (part, size) = match &self.sweep {
            Some(sweep) => (format!("sweep{}", sweep.sample), sweep.operations as u64),
            None => (format!("{index}of{count}"), self.seeds),
        };
        let settings = format!("{:?}", (&self.sabotage, &self.scope, size));
        let hash = settings
            .bytes()
            .fold(0, |hash, byte| mix(hash ^ u64::from(byte)));
        format!("{}-{part}-{hash:016x}.{EXTENSION}", self.workload)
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

    /// Its workload, with the sabotage.
    pub fn title(&self) -> String {
        match &self.sabotage {
            Some(sabotage) => format!("{} with {sabotage}", self.workload),
            None => self.workload.clone(),
        }
    }

    /// What must agree for a seed to mean the same run.
    pub fn settings(&self) -> (&str, Option<&str>, &str) {
        (&self.workload, self.sabotage.as_deref(), &self.scope.faults)
    }

    /// Whether both ran some seed with the same settings, or swept the same operations.
    pub fn overlaps(&self, other: &Record) -> bool {
        if self.settings() != other.settings() {
            return false;
        }
        if self.sweep.is_some() || other.sweep.is_some() {
            return self.swept() == other.swept();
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

    /// Where the trace of one of its failures is.
    pub fn trace_path(&self, finding: &Finding) -> PathBuf {
        self.path.with_file_name(&finding.trace)
    }

    /// What to paste to run that trace again.
    pub fn replay_command(&self, finding: &Finding) -> String {
        replay_command(self.replay_call.as_deref(), &self.trace_path(finding))
    }

    fn swept(&self) -> Option<(u64, usize)> {
        let sweep = self.sweep.as_ref()?;
        Some((self.scope.first_seed, sweep.operations))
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

pub(crate) fn bad(path: &Path, reason: impl ToString) -> Error {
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
            let mut record = Record::default();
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
