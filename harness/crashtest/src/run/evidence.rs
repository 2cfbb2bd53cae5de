//! What runs really did, so that a campaign or a sweep that checked nothing cannot pass.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::sabotage::Mistake;

/// Counts of one run, or their sums over many.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Evidence {
    /// The file calls that reached the simulated disk.
    pub calls: u64,
    /// How often the sabotage lied.
    pub lies: u64,
    /// How many processes had their calls sorted into the next two counts. Only users' code has.
    pub watched_processes: u64,
    /// The calls that may change the disk.
    pub changes: u64,
    /// The calls that tell what is on the disk.
    pub looks: u64,
}

/// Runs in which no invariant broke.
pub(crate) struct Pass<'a> {
    pub evidence: Evidence,
    pub mistake: Option<&'a Mistake>,
    pub wants_faults: bool,
    pub faults: &'a BTreeMap<&'static str, u64>,
    pub recoveries: u64,
}

impl Evidence {
    pub fn add(&mut self, other: &Evidence) {
        self.calls += other.calls;
        self.lies += other.lies;
        self.watched_processes += other.watched_processes;
        self.changes += other.changes;
        self.looks += other.looks;
    }
}

impl Pass<'_> {
    /// An error if the runs could not have shown what they were asked to show.
    pub fn check(&self) -> Result<()> {
        const ADVICE: &str = "the simulator sees only the I/O that goes through `trial.env()`, \
                              and none of `std::fs`";
        let evidence = &self.evidence;
        let is_watched = evidence.watched_processes > 0;
        let crashes = ["kill", "power-cut"].map(|kind| self.faults.contains_key(kind));
        let reason = if evidence.calls == 0 {
            format!("the code made no file call; {ADVICE}")
        } else if is_watched && evidence.changes == 0 {
            format!("the code never changed the disk; {ADVICE}")
        } else if is_watched && evidence.looks == 0 {
            format!("the code never read the disk; {ADVICE}")
        } else if self.wants_faults && self.faults.is_empty() {
            "none of the faults was delivered; run more seeds, or allow other faults".into()
        } else if crashes.contains(&true) && self.recoveries == 0 {
            "no recovery from a crash got through the check; run more seeds, or fewer faults".into()
        } else if let Some(mistake) = self.mistake.filter(|_| evidence.lies == 0) {
            let occasion = mistake.occasion();
            format!("the sabotage {mistake} never fired, as that takes {occasion}")
        } else {
            return Ok(());
        };
        Err(Error::NothingChecked(reason))
    }
}
