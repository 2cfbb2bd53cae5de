//! `checkpoint` and `compact`: the database as a whole.

use std::path::Path;

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use serde_json::json;

use super::directory::WritableDirectory;
use super::stats::Timing;
use super::{Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel checkpoint data")]
pub struct Checkpoint {
    #[command(flatten)]
    directory: WritableDirectory,

    #[command(flatten)]
    timing: Timing,
}

impl Checkpoint {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let db = self.directory.open_timed(false, &self.timing)?;
        let commits = db.recovery_report().replayed_commits;
        db.checkpoint()?;
        let measured = self.timing.measure(&db)?;
        db.close()?;
        if output.wants_json() {
            output.object(&measured.add_to(json!({ "commits": commits })))?;
        } else {
            output.line(format_args!(
                "checkpoint written; commits moved from the log to segments: {commits}"
            ))?;
            measured.print(output)?;
        }
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel compact data")]
pub struct Compact {
    #[command(flatten)]
    directory: WritableDirectory,

    #[command(flatten)]
    timing: Timing,
}

impl Compact {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        // If the path is no database, opening it gives the better message.
        let before = directory_bytes(&self.directory.path);
        let db = self.directory.open_timed(false, &self.timing)?;
        db.compact()?;
        let measured = self.timing.measure(&db)?;
        db.close()?;
        let (before, after) = (before?, directory_bytes(&self.directory.path)?);

        if output.wants_json() {
            output.object(
                &measured.add_to(json!({ "bytes_before": before, "bytes_after": after })),
            )?;
        } else {
            let (before, after) = (HumanBytes(before), HumanBytes(after));
            output.line(format_args!("compacted from {before} to {after}"))?;
            measured.print(output)?;
        }
        Ok(Outcome::Success)
    }
}

fn directory_bytes(path: &Path) -> Result<u64> {
    let sum = || -> std::io::Result<u64> {
        let mut bytes = 0;
        for entry in std::fs::read_dir(path)? {
            let entry = entry?;
            // A folder such as `lost+found` is not the database's, and may be closed to us.
            if !entry.file_type()?.is_dir() {
                bytes += entry.metadata()?.len();
            }
        }
        Ok(bytes)
    };
    sum().with_context(|| format!("could not measure {}", path.display()))
}
