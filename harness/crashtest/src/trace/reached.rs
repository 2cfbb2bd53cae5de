//! What a trace states that it reaches, and what a run misses of that.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use stormkeel_sim::{Delivery, FaultKind};

use super::sites::ending;
use crate::fault::only_looks;
use crate::run::Outcome;
use crate::workload::Workload;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Reached {
    faults: BTreeSet<String>,
    /// The changes and syncs that crashes landed in. A crash that misses its call still strikes at
    /// the end, so its kind alone does not show that it has moved.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    crashes: BTreeSet<String>,
    marks: BTreeSet<String>,
}

impl Reached {
    pub fn of<W: Workload>(workload: &W, outcome: &Outcome) -> Reached {
        let rare = workload.marks();
        let marks = outcome.marks.keys().filter(|mark| rare.contains(mark));
        Reached {
            faults: outcome.faults.keys().map(|&name| name.into()).collect(),
            crashes: outcome.deliveries.iter().filter_map(crash_site).collect(),
            marks: marks.map(|&name| name.into()).collect(),
        }
    }

    /// The faults, crashes and marks that are stated here, and that `outcome` lacks.
    pub fn missed_by<W: Workload>(&self, workload: &W, outcome: &Outcome) -> Vec<String> {
        let sites = BTreeSet::from_iter(outcome.deliveries.iter().filter_map(crash_site));
        let is_delivered = |fault: &str| outcome.faults.contains_key(fault);
        let is_taken = |mark: &str| match present_names(workload, mark) {
            Some(names) => names.iter().any(|name| outcome.marks.contains_key(name)),
            None => true,
        };
        let faults = self.faults.iter().filter(|fault| !is_delivered(fault));
        let marks = self.marks.iter().filter(|mark| !is_taken(mark));
        let missed = faults.chain(self.crashes.difference(&sites)).chain(marks);
        missed.cloned().collect()
    }

    pub fn states_faults(&self) -> bool {
        !self.faults.is_empty()
    }

    /// Whether `name` is stated as a mark, though the workload neither has it nor once had it. A
    /// workload that lists no marks may announce any.
    pub fn is_unknown_mark<W: Workload>(&self, workload: &W, name: &str) -> bool {
        let (marks, renamed) = (workload.marks(), workload.renamed_marks());
        let is_known = marks.contains(&name) || renamed.iter().any(|(old, _)| *old == name);
        self.marks.contains(name) && !marks.is_empty() && !is_known
    }
}

/// The marks that stand for `mark` today, through every renaming. None if it is retired.
pub(super) fn present_names<'a, W: Workload>(workload: &W, mark: &'a str) -> Option<Vec<&'a str>> {
    let renamed = workload.renamed_marks();
    let (mut present, mut seen, mut waiting) = (Vec::new(), BTreeSet::new(), vec![mark]);
    while let Some(name) = waiting.pop() {
        match renamed.iter().find(|(old, _)| *old == name) {
            _ if !seen.insert(name) => {}
            // This successor may be the one that the trace went on to reach.
            Some((_, [])) => return None,
            Some((_, successors)) => waiting.extend(successors.iter().rev()),
            None => present.push(name),
        }
    }
    Some(present)
}

/// Such as `power-cut at rename of *.tmp`.
fn crash_site(delivery: &Delivery) -> Option<String> {
    let is_crash = matches!(delivery.kind, FaultKind::Kill | FaultKind::PowerCut);
    if !is_crash || only_looks(delivery.call) {
        return None;
    }
    let site = format!("{} at {}", delivery.kind, delivery.call.name());
    Some(match ending(&delivery.path) {
        Some(ending) if ending.starts_with('.') => format!("{site} of *{ending}"),
        Some(name) => format!("{site} of {name}"),
        None => site,
    })
}
