//! What the checks found on one filesystem.

use std::fmt;

use serde::Serialize;

use super::model::Comparison;
use super::way_out::WayOut;
use super::witness::Work;
use super::{Check, Filesystem};

/// The text shows this many failures, and `--json` all.
const SHOWN_FAILURES: usize = 5;

/// A check that was not asked for is `None`.
#[derive(Serialize)]
pub struct Summary {
    pub filesystem: Filesystem,
    pub cuts: Option<Cuts>,
    pub control: Option<Control>,
    pub full: Option<Full>,
    pub way_out: Option<Vec<WayOut>>,
    pub model: Option<Comparison>,
    pub failures: Vec<Failure>,
}

#[derive(Default, Serialize)]
pub struct Cuts {
    pub cuts: u64,
    /// Cuts that came before the writer had opened the database and read it.
    pub while_opening: u64,
    #[serde(flatten)]
    pub work: Work,
}

#[derive(Default, Serialize)]
pub struct Control {
    pub cuts: u64,
    /// Cuts after which promised commits were gone, or the database did not open.
    pub caught: u64,
}

#[derive(Default, Serialize)]
pub struct Full {
    pub fills: u64,
    /// What the writer was told, the last time.
    pub error: String,
}

#[derive(Serialize)]
pub struct Failure {
    pub check: Check,
    pub message: String,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.filesystem)?;
        if let Some(cuts) = &self.cuts {
            let work = &cuts.work;
            writeln!(
                f,
                "  cuts     {} ({} while opening), over {} commits, {} flushes and {} compactions",
                cuts.cuts, cuts.while_opening, work.commits, work.flushes, work.compactions
            )?;
            writeln!(
                f,
                "           {} recoveries checked, {} torn tails, {} unsynced commits gone",
                work.recoveries, work.torn_tails, work.unsynced_commits_lost
            )?;
        }
        if let Some(Control { cuts, caught }) = &self.control {
            let lead = "  control  without syncs of the log";
            writeln!(f, "{lead}, {caught} of {cuts} cuts lost data")?;
        }
        if let Some(Full { fills, error }) = &self.full {
            writeln!(f, "  full     {fills} times: {error}")?;
        }
        for round in self.way_out.iter().flatten() {
            let ending = if round.power_cut { "cut" } else { "close" };
            writeln!(
                f,
                "  way-out  {} of {} MiB stored; after a {ending}, {} MiB again, and {} MiB freed",
                round.stored_bytes >> 20,
                round.disk_bytes >> 20,
                round.stored_again_bytes >> 20,
                round.freed_bytes >> 20
            )?;
        }
        if let Some(model) = &self.model {
            writeln!(
                f,
                "  model    {} calls in {} sequences over {} cuts: {} left a mix, {} noise",
                model.calls, model.sequences, model.cuts, model.mixed, model.with_noise
            )?;
        }
        for Failure { check, message } in self.failures.iter().take(SHOWN_FAILURES) {
            writeln!(f, "  FAILED {check}: {}", message.replace('\n', "\n  "))?;
        }
        write!(f, "  failures {}", self.failures.len())
    }
}
