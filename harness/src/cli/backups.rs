//! `backup`, and `backups` for a directory of incremental ones.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use stormkeel::{BackupDamage, BackupInfo, BackupOptions, PruneReport};

use super::directory::Directory;
use super::rescue::{damage, finding_if, list, text};
use super::stats::table;
use super::{Outcome, Output, note};

#[derive(clap::Args)]
#[command(after_help = "\
It exits with 1, and leaves no backup, if the database is damaged.

Examples:
  stormkeel backup data /mnt/backups/monday
  stormkeel backup data /mnt/nightly --incremental")]
pub struct Backup {
    #[command(flatten)]
    directory: Directory,

    /// The backup's directory: absent or empty, or with --incremental one of earlier backups
    #[arg(value_name = "DEST")]
    dest: PathBuf,

    /// Add it to the backups in DEST, and copy only the segments that are not there yet
    #[arg(long)]
    incremental: bool,

    /// Do not read the segments that are linked, or that are in DEST already
    #[arg(long)]
    no_verify: bool,
}

impl Backup {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let options = BackupOptions::new().incremental(self.incremental);
        let db = self.directory.open_read_only()?;
        let report = db.backup_with(&self.dest, options.verify(!self.no_verify))?;
        for found in &report.mended {
            note(format_args!(
                "warning: {found}; it was copied again, which mends the earlier backups too"
            ));
        }
        let mut object = json!({
            "last_seq": report.last_seq.get(),
            "linked_files": report.linked_files,
            "linked_bytes": report.linked_bytes,
            "copied_files": report.copied_files,
            "copied_bytes": report.copied_bytes,
        });
        if let Some(id) = report.id {
            object["id"] = id.into();
            object["reused_files"] = report.reused_files.into();
            object["reused_bytes"] = report.reused_bytes.into();
            object["mended"] = list(&report.mended, damage);
        }
        output.result(&object, report)?;
        Ok(Outcome::Success)
    }
}

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  stormkeel backup data /mnt/nightly --incremental
  stormkeel backups list /mnt/nightly
  stormkeel backups restore /mnt/nightly restored")]
pub enum Backups {
    /// List the backups, oldest first
    List(List),
    /// Check every byte of the backups, and name those that damage has reached
    Verify(Verify),
    /// Make a database of a backup
    Restore(Restore),
    /// Remove all but the newest backups, and give their space back
    Prune(Prune),
    /// Remove one backup
    Remove(Remove),
}

impl Backups {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        match self {
            Backups::List(command) => command.run(output),
            Backups::Verify(command) => command.run(output),
            Backups::Restore(command) => command.run(output),
            Backups::Prune(command) => pruned(&command.dir.open().prune(command.keep)?, output),
            Backups::Remove(command) => pruned(&command.dir.open().remove(command.id)?, output),
        }
    }
}

#[derive(clap::Args)]
struct BackupDirectory {
    /// The directory that `backup --incremental` writes to
    #[arg(value_name = "DIR")]
    path: PathBuf,
}

impl BackupDirectory {
    fn open(&self) -> stormkeel::Backups {
        stormkeel::Backups::at(&self.path)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel backups list /mnt/nightly")]
pub struct List {
    #[command(flatten)]
    dir: BackupDirectory,
}

impl List {
    fn run(self, output: &mut Output) -> Result<Outcome> {
        let listing = self.dir.open().list()?;
        if output.wants_json() {
            output.object(&json!({
                "rows": list(&listing.backups, info),
                "count": listing.backups.len(),
                "damage": list(&listing.damage, backup_damage),
            }))?;
        } else {
            let head = ["id", "created", "last seq", "size", "unshared", "source"];
            let rows = listing.backups.iter().map(|backup| {
                [
                    backup.id.to_string(),
                    instant(backup.created),
                    backup.last_seq.to_string(),
                    HumanBytes(backup.bytes).to_string(),
                    HumanBytes(backup.own_bytes).to_string(),
                    backup.source.display().to_string(),
                ]
            });
            table(output, head, rows)?;
            for found in &listing.damage {
                output.line(found)?;
            }
        }
        Ok(finding_if(!listing.damage.is_empty()))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel backups verify /mnt/nightly
  stormkeel backups verify /mnt/nightly --id 3")]
pub struct Verify {
    #[command(flatten)]
    dir: BackupDirectory,

    /// Check only this backup
    #[arg(long, value_name = "N")]
    id: Option<u64>,
}

impl Verify {
    fn run(self, output: &mut Output) -> Result<Outcome> {
        let check = match self.id {
            Some(id) => self.dir.open().verify_one(id)?,
            None => self.dir.open().verify()?,
        };
        let is_whole = check.damage.is_empty();
        if output.wants_json() {
            output.object(&json!({
                "ok": is_whole,
                "backups": check.backups,
                "files": check.files,
                "bytes": check.bytes,
                "damage": list(&check.damage, backup_damage),
            }))?;
        } else if is_whole {
            let (count, files, bytes) = (check.backups.len(), check.files, HumanBytes(check.bytes));
            output.line(format_args!(
                "ok: no damage in {count} backups of {files} files, {bytes}"
            ))?;
        } else {
            for found in &check.damage {
                output.line(found)?;
            }
        }
        Ok(finding_if(!is_whole))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel backups restore /mnt/nightly data
  stormkeel backups restore /mnt/nightly data --id 3")]
pub struct Restore {
    #[command(flatten)]
    dir: BackupDirectory,

    /// The database's directory, which must be absent or empty
    #[arg(value_name = "DEST")]
    dest: PathBuf,

    /// Restore this backup, and not the newest
    #[arg(long, value_name = "N")]
    id: Option<u64>,
}

impl Restore {
    fn run(self, output: &mut Output) -> Result<Outcome> {
        let backup = match self.id {
            Some(id) => self.dir.open().restore(id, &self.dest)?,
            None => self.dir.open().restore_newest(&self.dest)?,
        };
        let line = format!(
            "restored backup {} of {}, through sequence number {}: {} files, {}",
            backup.id,
            instant(backup.created),
            backup.last_seq,
            backup.files,
            HumanBytes(backup.bytes)
        );
        output.result(&info(&backup), line)?;
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel backups prune /mnt/nightly --keep 7")]
pub struct Prune {
    #[command(flatten)]
    dir: BackupDirectory,

    /// How many of the newest backups to keep, at least 1
    #[arg(long, value_name = "COUNT")]
    keep: usize,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel backups remove /mnt/nightly 3")]
pub struct Remove {
    #[command(flatten)]
    dir: BackupDirectory,

    /// The backup's number, as `list` shows it
    #[arg(value_name = "ID")]
    id: u64,
}

fn pruned(report: &PruneReport, output: &mut Output) -> Result<Outcome> {
    let object = json!({
        "removed": report.removed,
        "kept": report.kept,
        "freed_files": report.freed_files,
        "freed_bytes": report.freed_bytes,
    });
    output.result(&object, report)?;
    Ok(Outcome::Success)
}

fn info(backup: &BackupInfo) -> Value {
    json!({
        "id": backup.id,
        "created": instant(backup.created),
        "source": text(&backup.source),
        "last_seq": backup.last_seq.get(),
        "files": backup.files,
        "bytes": backup.bytes,
        "own_bytes": backup.own_bytes,
    })
}

fn backup_damage(found: &BackupDamage) -> Value {
    let mut object = damage(&found.damage);
    object["backups"] = found.backups.clone().into();
    object
}

/// In UTC, to the second.
fn instant(time: SystemTime) -> String {
    let time = jiff::Timestamp::try_from(time).unwrap_or(jiff::Timestamp::MAX);
    format!("{time:.0}")
}
