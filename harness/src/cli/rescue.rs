//! `verify` and `repair`: finding damage, and getting past it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use stormkeel::{Builder, Damage, LostCommits, LostKeys};

use super::directory::{Directory, WritableDirectory, note_ignored_tail};
use super::escape::Escaped;
use super::{Outcome, Output};

/// A database's other directories, which its checkpoint may no longer name.
#[derive(clap::Args)]
struct OwnDirectories {
    /// The log's own directory, if it has moved or the checkpoint is lost
    #[arg(long, value_name = "DIR")]
    log_dir: Option<PathBuf>,

    /// The cold tier's own directory, if it has moved or the checkpoint is lost
    #[arg(long, value_name = "DIR")]
    cold_dir: Option<PathBuf>,
}

impl OwnDirectories {
    fn apply(self, mut builder: Builder) -> Builder {
        if let Some(dir) = self.log_dir {
            builder = builder.log_dir(dir);
        }
        if let Some(dir) = self.cold_dir {
            builder = builder.cold_dir(dir);
        }
        builder
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel verify data
  stormkeel verify data --json")]
pub struct Verify {
    #[command(flatten)]
    directory: Directory,

    #[command(flatten)]
    own: OwnDirectories,
}

impl Verify {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let report = self.own.apply(self.directory.builder()).verify()?;
        if let Some(tail) = &report.torn_tail {
            note_ignored_tail(tail);
        }
        let is_whole = report.damage.is_empty();
        if output.wants_json() {
            let torn_tail = report.torn_tail.map(
                |tail| json!({ "path": text(&tail.path), "offset": tail.offset, "bytes": tail.bytes }),
            );
            output.object(&json!({
                "ok": is_whole,
                "files": report.files,
                "bytes": report.bytes,
                "damage": list(&report.damage, damage),
                "torn_tail": torn_tail,
            }))?;
        } else if is_whole {
            let (files, bytes) = (report.files, HumanBytes(report.bytes));
            output.line(format_args!("ok: no damage in {files} files, {bytes}"))?;
        } else {
            for found in &report.damage {
                output.line(found)?;
            }
        }
        Ok(finding_if(!is_whole))
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
It exits with 1 if it gave anything up. The database is whole again then too.

Examples:
  stormkeel repair data
  stormkeel repair data --log-dir /fast/data-log")]
pub struct Repair {
    #[command(flatten)]
    directory: WritableDirectory,

    #[command(flatten)]
    own: OwnDirectories,
}

impl Repair {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let report = self.own.apply(self.directory.builder()).repair()?;
        if output.wants_json() {
            output.object(&json!({
                "repaired": !report.damage.is_empty(),
                "damage": list(&report.damage, damage),
                "lost_keys": list(&report.lost_keys, lost_keys),
                "lost_commits": list(&report.lost_commits, lost_commits),
                "commits_end_at": report.commits_end_at.map(|seq| seq.get()),
                "rebuilt_checkpoint": report.rebuilt_checkpoint,
                "keyspaces_may_be_gone": report.keyspaces_may_be_gone,
                "recovered_keyspaces": report.recovered_keyspaces,
                "feed_starts_at": report.feed_starts_at.map(|offset| offset.get()),
                "set_aside": list(&report.set_aside, |path| text(path)),
                "saved_as": report.saved_as.as_deref().map(text),
                "earlier_reports": list(&report.earlier_reports, |path| text(path)),
            }))?;
        } else {
            output.line(&report)?;
        }
        Ok(finding_if(report.has_losses()))
    }
}

pub fn finding_if(found: bool) -> Outcome {
    if found {
        Outcome::Finding
    } else {
        Outcome::Success
    }
}

pub fn list<T>(items: &[T], describe: impl Fn(&T) -> Value) -> Value {
    items.iter().map(describe).collect()
}

pub fn text(path: &Path) -> Value {
    path.display().to_string().into()
}

pub fn damage(found: &Damage) -> Value {
    json!({ "path": text(&found.path), "offset": found.offset, "reason": found.reason })
}

fn lost_keys(lost: &LostKeys) -> Value {
    let escaped = |key: &Option<Vec<u8>>| key.as_deref().map(|key| Escaped(key).to_string());
    json!({
        "path": text(&lost.path),
        "offset": lost.offset,
        "keyspace": lost.keyspace,
        "first": escaped(&lost.first),
        "last": escaped(&lost.last),
        "older_values_may_show": lost.older_values_may_show,
    })
}

fn lost_commits(lost: &LostCommits) -> Value {
    json!({
        "path": text(&lost.path),
        "first_seq": lost.seqs.start().get(),
        "last_seq": lost.seqs.end().get(),
        "start_offset": lost.offsets.start.get(),
        "end_offset": lost.offsets.end.get(),
        "at_the_end": lost.at_the_end,
    })
}
