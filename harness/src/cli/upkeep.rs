//! `checkpoint`, `compact` and `verify`: the database as a whole.

use std::path::Path;

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use serde::Serialize;
use serde_json::json;

use super::directory::Directory;
use super::stats::Timing;
use super::{Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel checkpoint data")]
pub struct Checkpoint {
    #[command(flatten)]
    directory: Directory,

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
    directory: Directory,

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
        let files = std::fs::read_dir(path)?;
        files.map(|file| Ok(file?.metadata()?.len())).sum()
    };
    sum().with_context(|| format!("could not measure {}", path.display()))
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel verify data
  stormkeel verify data --json")]
pub struct Verify {
    #[command(flatten)]
    directory: Directory,
}

#[derive(Default, Serialize)]
struct Verdict {
    ok: bool,
    files: u64,
    bytes: u64,
    damage: Vec<Damage>,
}

#[derive(Serialize)]
struct Damage {
    path: String,
    offset: u64,
    reason: String,
}

impl Damage {
    fn new(path: &Path, offset: u64, reason: &str) -> Damage {
        Damage {
            path: path.display().to_string(),
            offset,
            reason: reason.to_owned(),
        }
    }
}

impl Verify {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let verdict = self.verdict()?;
        if output.wants_json() {
            output.object(&verdict)?;
        } else if verdict.ok {
            let (files, bytes) = (verdict.files, HumanBytes(verdict.bytes));
            output.line(format_args!("ok: no damage in {files} files, {bytes}"))?;
        } else {
            for Damage {
                path,
                offset,
                reason,
            } in &verdict.damage
            {
                output.line(format_args!(
                    "{path} is damaged at offset {offset}: {reason}"
                ))?;
            }
        }
        Ok(if verdict.ok {
            Outcome::Success
        } else {
            Outcome::Finding
        })
    }

    /// Damage that keeps the database from opening is reported like any other.
    fn verdict(&self) -> Result<Verdict> {
        let opened = self.directory.open_read_only();
        let error = match opened.and_then(|db| Ok(db.verify()?)) {
            Ok(report) => {
                let damage = report.damage.iter();
                return Ok(Verdict {
                    ok: report.damage.is_empty(),
                    files: report.files,
                    bytes: report.bytes,
                    damage: damage
                        .map(|found| Damage::new(&found.path, found.offset, &found.reason))
                        .collect(),
                });
            }
            Err(error) => error,
        };
        match error.downcast_ref() {
            Some(stormkeel::Error::Corruption {
                path,
                offset,
                reason,
                ..
            }) => Ok(Verdict {
                damage: vec![Damage::new(path, *offset, reason)],
                ..Verdict::default()
            }),
            _ => Err(error),
        }
    }
}
