//! What a directory of backups holds, its lock, and the removal of what no backup needs.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::manifest::{Manifest, is_plain_name};
use super::report::{PruneReport, numbered};
use super::stored::{StoredFile, stored_name};
use crate::db::recovery::{claim, directory};
use crate::env::{Env, FileLock};
use crate::error::{Error, IoAction, Result};
use crate::file;
use crate::ids::NUMBER_LIMIT;

const LOCK: &str = "BACKUPS";
const MANIFEST_PREFIX: &str = "backup-";
const REMOVED_SUFFIX: &str = ".removed";
pub(super) const TEMPORARY_SUFFIX: &str = ".tmp";
const IDENTITY_DIGITS: usize = 24;

pub(super) fn manifest_name(id: u64) -> String {
    format!("{MANIFEST_PREFIX}{id:06}")
}

/// What one of our names stands for. Files of any other name are left alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Entry {
    Lock,
    Manifest(u64),
    /// Keeps the number of a backup that was the newest from being used again.
    Removed(u64),
    TemporaryManifest,
    /// A stored file, or one on its way in.
    Stored,
}

impl Entry {
    fn parse(name: &OsStr) -> Option<Entry> {
        let name = name.to_str()?;
        if name == LOCK {
            return Some(Entry::Lock);
        }
        let Some(rest) = name.strip_prefix(MANIFEST_PREFIX) else {
            let (identity, name) = name.split_once('-')?;
            let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            let is_identity = identity.len() == IDENTITY_DIGITS && identity.bytes().all(is_digit);
            return (is_identity && is_plain_name(name)).then_some(Entry::Stored);
        };
        let digits = rest.split('.').next()?;
        let id = digits.parse().ok().filter(|&id| id < NUMBER_LIMIT)?;
        match name.strip_prefix(&manifest_name(id))? {
            "" => Some(Entry::Manifest(id)),
            REMOVED_SUFFIX => Some(Entry::Removed(id)),
            TEMPORARY_SUFFIX => Some(Entry::TemporaryManifest),
            _ => None,
        }
    }
}

/// Our names in `dir`. It fails if there are none, and the directory is not empty.
fn entries(env: &Env, dir: &Path) -> Result<Vec<(Entry, String)>> {
    let names = directory::list(env, dir)?;
    let ours = names.iter().filter_map(|name| {
        Entry::parse(name).map(|entry| (entry, name.to_string_lossy().into_owned()))
    });
    let ours = Vec::from_iter(ours);
    match names.first() {
        Some(name) if ours.is_empty() => Err(Error::invalid(format!(
            "{} is not a directory of incremental backups and is not empty (it holds {}); check the path, or choose a new or empty directory",
            dir.display(),
            name.display()
        ))),
        _ => Ok(ours),
    }
}

fn no_backups(dir: &Path) -> Error {
    Error::invalid(format!(
        "there are no backups in {}; check the path",
        dir.display()
    ))
}

/// A directory of backups, as it was when it was last read.
pub(super) struct Catalog<'a> {
    env: &'a Env,
    pub dir: &'a Path,
    entries: Vec<(Entry, String)>,
    /// Each backup's manifest, or the damage to it.
    pub backups: BTreeMap<u64, Result<Manifest>>,
    _lock: Option<Box<dyn FileLock>>,
}

impl<'a> Catalog<'a> {
    /// To add a backup. The directory is made if need be.
    pub(super) fn create(env: &'a Env, dir: &'a Path) -> Result<Catalog<'a>> {
        // Look before locking, because the lock is a file, and a refusal must leave no trace.
        entries(env, dir)?;
        claim::create_durably(env, dir)?;
        Catalog::read(env, dir, Some(lock(env, dir)?))
    }

    /// To remove backups.
    pub(super) fn to_change(env: &'a Env, dir: &'a Path) -> Result<Catalog<'a>> {
        if entries(env, dir)?.is_empty() {
            return Err(no_backups(dir));
        }
        Catalog::read(env, dir, Some(lock(env, dir)?))
    }

    /// To read stored files. Where nothing may be written, it does without the lock.
    pub(super) fn to_read(env: &'a Env, dir: &'a Path) -> Result<Catalog<'a>> {
        use ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        if entries(env, dir)?.is_empty() {
            return Err(no_backups(dir));
        }
        let lock = match lock(env, dir) {
            Err(error)
                if matches!(error.io_kind(), Some(PermissionDenied | ReadOnlyFilesystem)) =>
            {
                None
            }
            other => Some(other?),
        };
        Catalog::read(env, dir, lock)
    }

    /// To read the manifests alone, beside whoever has the lock.
    pub(super) fn to_list(env: &'a Env, dir: &'a Path) -> Result<Catalog<'a>> {
        let mut catalog = Catalog::read(env, dir, None)?;
        let is_gone = |path: &Path| {
            let found = env.fs().metadata(path);
            found.is_err_and(|error| error.kind() == ErrorKind::NotFound)
        };
        if catalog.entries.is_empty() && is_gone(dir) {
            return Err(no_backups(dir));
        }
        let is_pruned = |id| is_gone(&dir.join(manifest_name(id)));
        (catalog.backups).retain(|&id, manifest| manifest.is_ok() || !is_pruned(id));
        Ok(catalog)
    }

    fn read(env: &'a Env, dir: &'a Path, lock: Option<Box<dyn FileLock>>) -> Result<Catalog<'a>> {
        let entries = entries(env, dir)?;
        let mut backups = BTreeMap::new();
        for (entry, name) in &entries {
            if let Entry::Manifest(id) = *entry {
                match Manifest::read(env, &dir.join(name), id) {
                    Err(error) if !error.is_damage() => return Err(error),
                    manifest => backups.insert(id, manifest),
                };
            }
        }
        Ok(Catalog {
            env,
            dir,
            entries,
            backups,
            _lock: lock,
        })
    }

    /// The manifests that are whole, oldest first.
    pub(super) fn manifests(&self) -> impl DoubleEndedIterator<Item = &Manifest> {
        self.backups.values().flatten()
    }

    /// Each file that they list, by its stored name, with the backups that need it.
    pub(super) fn files(&self) -> BTreeMap<String, (&StoredFile, Vec<u64>)> {
        let mut files = BTreeMap::new();
        for manifest in self.manifests() {
            for file in &manifest.files {
                let entry = files.entry(stored_name(&file.key));
                entry.or_insert((file, Vec::new())).1.push(manifest.id);
            }
        }
        files
    }

    /// `id` if there is such a backup, and for `None` the newest.
    pub(super) fn find(&self, id: Option<u64>) -> Result<u64> {
        let ids = Vec::from_iter(self.backups.keys().copied());
        match id.or(ids.last().copied()) {
            None => Err(no_backups(self.dir)),
            Some(id) if ids.contains(&id) => Ok(id),
            Some(id) => Err(Error::invalid(format!(
                "there is no backup {id} in {}, which holds {}",
                self.dir.display(),
                numbered(&ids)
            ))),
        }
    }

    /// The highest number that a backup has had.
    pub(super) fn last_id(&self) -> u64 {
        let ids = self.entries.iter().filter_map(|(entry, _)| match entry {
            Entry::Manifest(id) | Entry::Removed(id) => Some(*id),
            _ => None,
        });
        ids.max().unwrap_or(0)
    }

    /// Makes a backup exist. Its files are synced already. After a failure it may or may not.
    pub(super) fn publish(&mut self, manifest: Manifest) -> Result<()> {
        file::sync_dir(self.env, self.dir)?;
        let (name, bytes) = (manifest_name(manifest.id), manifest.encode());
        let temporary = format!("{name}{TEMPORARY_SUFFIX}");
        // After a failure, the next sweep sees whether the manifest has got its name.
        self.backups.insert(manifest.id, Ok(manifest));
        file::replace(self.env, self.dir, &temporary, &name, &bytes)
    }

    /// Removes these backups, and then all that the others do not need.
    pub(super) fn remove(&mut self, ids: Vec<u64>) -> Result<PruneReport> {
        // A backup that stays in their place may be one whose process was killed before this sync.
        file::sync_dir(self.env, self.dir)?;
        for &id in &ids {
            let path = self.dir.join(manifest_name(id));
            if id == self.last_id() {
                let removed = self.dir.join(manifest_name(id) + REMOVED_SUFFIX);
                let renamed = self.env.fs().rename(&path, &removed);
                renamed.map_err(|error| Error::io(IoAction::Rename, &path, None, error))?;
            } else {
                file::remove(self.env, &path)?;
            }
        }
        let (freed_files, freed_bytes) = self.sweep()?;
        file::sync_dir(self.env, self.dir)?;
        Ok(PruneReport {
            removed: ids,
            kept: self.backups.keys().copied().collect(),
            freed_files,
            freed_bytes,
        })
    }

    /// Removes the files that no backup needs. Returns the count and the size of the stored ones.
    pub(super) fn sweep(&mut self) -> Result<(u64, u64)> {
        self.entries = entries(self.env, self.dir)?;
        let entries = &self.entries;
        let is_named = |id| {
            entries
                .iter()
                .any(|(entry, _)| *entry == Entry::Manifest(id))
        };
        self.backups.retain(|&id, _| is_named(id));
        let needless = self.needless();
        if !needless.is_empty() {
            // The manifest that listed them may be gone from the cache alone.
            file::sync_dir(self.env, self.dir)?;
        }
        let (mut files, mut bytes) = (0, 0);
        for (entry, path) in needless {
            if entry == Entry::Stored {
                files += 1;
                bytes += self.env.fs().metadata(&path).map_or(0, |found| found.size);
            }
            file::remove(self.env, &path)?;
        }
        Ok((files, bytes))
    }

    fn needless(&self) -> Vec<(Entry, PathBuf)> {
        let listed = BTreeSet::from_iter(self.files().into_keys());
        // Nobody knows what a damaged manifest lists, and it may only be unreadable for now.
        let are_all_known = self.backups.values().all(Result::is_ok);
        let last_id = self.last_id();
        let is_needless = |(entry, name): &&(Entry, String)| match *entry {
            Entry::Lock | Entry::Manifest(_) => false,
            Entry::Removed(id) => id < last_id,
            Entry::TemporaryManifest => true,
            Entry::Stored if name.ends_with(TEMPORARY_SUFFIX) => true,
            Entry::Stored => are_all_known && !listed.contains(name),
        };
        let needless = self.entries.iter().filter(is_needless);
        Vec::from_iter(needless.map(|(entry, name)| (*entry, self.dir.join(name))))
    }
}

fn lock(env: &Env, dir: &Path) -> Result<Box<dyn FileLock>> {
    claim::lock(env, dir, LOCK, Duration::ZERO).map_err(|error| match error {
        Error::Locked { path, holder } => Error::Locked {
            path,
            holder: format!("{holder}, which is at work on these backups"),
        },
        other => other,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_are_spelled_just_so_are_ours() {
        for (name, entry) in [
            ("backup-000012", Some(Entry::Manifest(12))),
            ("backup-1234567", Some(Entry::Manifest(1_234_567))),
            ("backup-000012.removed", Some(Entry::Removed(12))),
            ("backup-000012.tmp", Some(Entry::TemporaryManifest)),
            ("0123456789abcdef01234567-000003.seg", Some(Entry::Stored)),
            ("backup-12", None),
            ("backup-+00012", None),
            ("backup-000012.tar", None),
            ("backup-18446744073709551615", None),
            ("0123456789abcdef-000003.seg", None),
            ("000003.seg", None),
        ] {
            assert_eq!(Entry::parse(name.as_ref()), entry, "{name}");
        }
    }
}
