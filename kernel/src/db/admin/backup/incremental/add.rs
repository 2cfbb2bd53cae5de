//! Adds one backup to a directory of them.
//!
//! A file is always copied and never linked, so damage to the source reaches no backup. One that is
//! there already is trusted only if a manifest lists it, since that says that it is durable.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use super::catalog::{Catalog, TEMPORARY_SUFFIX};
use super::manifest::{LATEST_MS, Manifest};
use super::stored::{Contents, StoredFile, stored_name};
use crate::checkpoint::Checkpoint;
use crate::db::admin::backup::capture::{Captured, Target, Way, capture};
use crate::db::admin::backup::immutable::{FileKey, Identity, Immutable, name_of};
use crate::db::admin::{BackupReport, Damage, Source};
use crate::db::context::Context;
use crate::env::Env;
use crate::error::{Error, IoAction, Result};
use crate::file::{self, NamedFile};
use crate::layout::CHECKPOINT;
use crate::wal::Log;

pub(in crate::db::admin::backup) fn add(
    source: Source<'_>,
    dir: &Path,
    verify: bool,
) -> Result<BackupReport> {
    let env = &source.context.env;
    let mut catalog = Catalog::create(env, dir)?;
    // What a crash has left may be taking the room that this backup needs.
    catalog.sweep()?;
    let added = add_to(&mut catalog, source, verify);
    if added.is_err() {
        env.mark("backup.failed");
    }
    // This takes back a failed backup, or what earlier attempts brought. If it fails, the next
    // backup or prune does it.
    let _ = catalog.sweep();
    added
}

fn add_to(catalog: &mut Catalog<'_>, source: Source<'_>, verify: bool) -> Result<BackupReport> {
    let (context, env) = (source.context, &source.context.env);
    let age = env.clock().wall().duration_since(UNIX_EPOCH);
    let created_ms = age.unwrap_or_default().as_millis().min(LATEST_MS.into()) as u64;
    let stored = catalog.files().into_values();
    let mut target = Shared {
        context,
        env,
        dir: catalog.dir,
        stored: (stored.map(|(file, _)| (file.key.clone(), file.clone()))).collect(),
        mended: Vec::new(),
    };
    let Captured { checkpoint, report } = capture(source, &mut target, verify)?;
    let id = catalog.last_id() + 1;
    catalog.publish(Manifest {
        id,
        created_ms,
        source: context.layout().dir.to_string_lossy().into_owned(),
        last_seq: report.last_seq,
        files: target.finish(&checkpoint, verify)?,
    })?;
    Ok(BackupReport {
        id: Some(id),
        mended: target.mended,
        ..report
    })
}

struct Shared<'a> {
    context: &'a Context,
    env: &'a Env,
    dir: &'a Path,
    /// The files that earlier backups list, and those that this one has copied.
    stored: BTreeMap<FileKey, StoredFile>,
    mended: Vec<Damage>,
}

impl Target for Shared<'_> {
    fn add(&mut self, file: &Immutable<'_>) -> Result<Way> {
        let Some(stored) = self.stored.get(&file.key()) else {
            return self.copy(file);
        };
        let path = stored.path(self.dir);
        let checked = match self.env.fs().metadata(&path) {
            Ok(found) => stored.check_length(&path, found.size),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::missing(&path)),
            Err(error) => Err(Error::io(IoAction::Read, &path, None, error)),
        };
        self.reuse_or_mend(file, checked)
    }

    fn verify(&mut self, file: &Immutable<'_>) -> Result<Way> {
        let checked = self.stored[&file.key()].verify(self.env, self.dir);
        self.reuse_or_mend(file, checked)
    }

    fn log_path(&self, log: Log) -> PathBuf {
        self.dir.join(stored_name(&self.log_key(log)))
    }
}

impl Shared<'_> {
    fn reuse_or_mend(&mut self, file: &Immutable<'_>, checked: Result<()>) -> Result<Way> {
        let Err(error) = checked else {
            self.env.mark("backup.reused_segment");
            return Ok(Way::Reused);
        };
        let damage = Damage::of(error)?;
        tracing::warn!(%damage, "a stored file is copied again");
        self.copy(file)?;
        self.env.mark("backup.mended_segment");
        self.mended.push(damage);
        Ok(Way::Copied)
    }

    /// The file gets its name only once it is verified, since earlier backups may list that name.
    fn copy(&mut self, file: &Immutable<'_>) -> Result<Way> {
        let (env, key) = (self.env, file.key());
        let temporary = self.dir.join(stored_name(&key) + TEMPORARY_SUFFIX);
        file::remove(env, &temporary)?;
        let (original, copy) = (
            NamedFile::open(env, &file.path)?,
            NamedFile::create(env, &temporary)?,
        );
        let contents = Contents::read(&original, |bytes, offset| copy.write(bytes, offset))?;
        copy.sync_data()?;
        drop((original, copy));
        file.verify_copy(&temporary)?;

        let stored = StoredFile { key, contents };
        let renamed = env.fs().rename(&temporary, &stored.path(self.dir));
        renamed.map_err(|error| Error::io(IoAction::Rename, &temporary, None, error))?;
        self.stored.insert(stored.key.clone(), stored);
        Ok(Way::Copied)
    }

    /// Each copy of a log has a salt of its own.
    fn log_key(&self, log: Log) -> FileKey {
        let name = name_of(&self.context.layout().log(log.id));
        (name, Identity::of_salt(log.salt.0))
    }

    /// Stores `checkpoint`, and returns all the files of its database.
    fn finish(&self, checkpoint: &Checkpoint, verify: bool) -> Result<Vec<StoredFile>> {
        let immutable = Immutable::all(self.context, checkpoint);
        let immutable = immutable.iter().map(|file| &self.stored[&file.key()]);
        let mut files = Vec::from_iter(immutable.cloned());
        for &log in &checkpoint.logs {
            let file = NamedFile::open(self.env, &self.log_path(log))?;
            files.push(StoredFile {
                key: self.log_key(log),
                contents: Contents::read(&file, |_, _| Ok(()))?,
            });
        }

        let (bytes, identity) = (
            checkpoint.to_bytes(),
            Identity::of_salt(checkpoint.database_id),
        );
        let stored = StoredFile {
            key: (CHECKPOINT.to_owned(), identity),
            contents: Contents::of(&bytes),
        };
        let file = NamedFile::create(self.env, &stored.path(self.dir))?;
        file.write(&bytes, 0)?;
        file.sync_data()?;
        if verify && Contents::read(&file, |_, _| Ok(()))? != stored.contents {
            let reason = "the file does not read back as it was written";
            return Err(Error::corruption(file.path(), 0, reason));
        }
        files.push(stored);
        Ok(files)
    }
}
