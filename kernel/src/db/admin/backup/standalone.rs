//! A backup that is a database itself. Its segments are hard links where the filesystem allows.

use std::path::{Path, PathBuf};

use super::capture::{Target, Way, capture};
use super::immutable::Immutable;
use super::{BackupReport, Source, destination};
use crate::env::Env;
use crate::error::Result;
use crate::file::{self, NamedFile};
use crate::layout::Layout;
use crate::wal::Log;

pub(super) fn make(source: Source<'_>, dest: &Path, verify: bool) -> Result<BackupReport> {
    let env = &source.context.env;
    destination::fill(env, dest, "backup", |dest| {
        let captured = capture(source, &mut Standalone { env, dest }, verify)?;
        Ok((captured.checkpoint, captured.report))
    })
}

struct Standalone<'a> {
    env: &'a Env,
    dest: &'a Layout,
}

impl Standalone<'_> {
    fn path(&self, file: &Immutable<'_>) -> PathBuf {
        self.dest.dir.join(file.key().0)
    }
}

impl Target for Standalone<'_> {
    fn add(&mut self, file: &Immutable<'_>) -> Result<Way> {
        let to = self.path(file);
        if self.env.fs().hard_link(&file.path, &to).is_ok() {
            return Ok(Way::Linked);
        }
        file::remove(self.env, &to)?;
        NamedFile::open(self.env, &file.path)?.copy_to(self.env, &to)?;
        self.env.mark("backup.copied_segment");
        file.verify_copy(&to).map(|()| Way::Copied)
    }

    fn verify(&mut self, file: &Immutable<'_>) -> Result<Way> {
        file.verify_copy(&self.path(file)).map(|()| Way::Linked)
    }

    fn log_path(&self, log: Log) -> PathBuf {
        self.dest.log(log.id)
    }
}
