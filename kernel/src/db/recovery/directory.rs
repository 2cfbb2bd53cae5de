//! Finds out what a directory is and what it holds. Nothing here writes.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::checkpoint::Checkpoint;
use crate::db::options::Options;
use crate::env::Env;
use crate::error::{Error, IoAction, Result};
use crate::layout::{self, CHECKPOINT, CHECKPOINT_TEMPORARY, LOCK, Layout, Numbered, OWNER_PREFIX};

/// The checkpoint in `dir`, or `None` if a database may be created there.
pub(crate) fn find_checkpoint(env: &Env, dir: &Path) -> Result<Option<Checkpoint>> {
    let missing = match Checkpoint::read(env, dir) {
        Ok(checkpoint) => return Ok(Some(checkpoint)),
        Err(error) if error.io_kind() == Some(ErrorKind::NotADirectory) => {
            return Err(Error::NotADirectory {
                path: dir.to_owned(),
            });
        }
        Err(error @ Error::Corruption { .. }) => error,
        Err(error) => return Err(error),
    };
    let mut names = list(env, dir)?;
    if names.iter().any(|name| name == CHECKPOINT) {
        // It is damaged, or another process has just created it.
        return Checkpoint::read(env, dir).map(Some);
    }
    names.retain(|name| name != LOCK && name != CHECKPOINT_TEMPORARY && name != layout::RESERVE);
    let is_ours = |name: &OsString| {
        Numbered::parse(name).is_some() || name.to_string_lossy().starts_with(OWNER_PREFIX)
    };
    match names.first() {
        None => Ok(None),
        Some(_) if names.iter().any(is_ours) => Err(missing),
        Some(name) => Err(foreign(dir, name)),
    }
}

/// Like [`find_checkpoint`], for a database that must exist and may be damaged: the checkpoint if
/// either of its copies is whole, and the damage to its file.
pub(crate) fn salvage_checkpoint(
    env: &Env,
    dir: &Path,
) -> Result<(Option<Checkpoint>, Vec<Error>)> {
    let names = list(env, dir)?;
    if !names.iter().any(|name| name == CHECKPOINT) {
        if names.iter().any(|name| name == layout::UNFINISHED_BACKUP) {
            return Err(Error::invalid(format!(
                "{} is a backup that was never finished; remove it, and take another",
                dir.display()
            )));
        }
        match find_checkpoint(env, dir) {
            Ok(None) => {
                return Err(Error::NoDatabase {
                    path: dir.to_owned(),
                });
            }
            Ok(Some(_)) | Err(Error::Corruption { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    Checkpoint::salvage(env, dir)
}

/// Every log and segment on disk, by number.
pub(crate) fn numbered_files(env: &Env, layout: &Layout) -> Result<Vec<(Numbered, PathBuf)>> {
    let mut files = Vec::new();
    for dir in layout.dirs() {
        for name in list(env, dir)? {
            files.extend(Numbered::parse(&name).map(|numbered| (numbered, dir.join(name))));
        }
    }
    files.sort_by_key(|(numbered, _)| numbered.number());
    Ok(files)
}

/// What operating systems, file servers and their tools put into a directory unasked, in lower
/// case. One that ends in `*` stands for every name that starts so.
const SYSTEM_NAMES: &[&str] = &[
    // Linux and the BSDs.
    "lost+found",
    ".directory",
    ".nfs*",
    ".snap",
    ".sujournal",
    ".trash",
    ".trash-*",
    "aquota.group",
    "aquota.user",
    "quota.group",
    "quota.user",
    // Apple's systems.
    "._*",
    ".apdisk",
    ".appledouble",
    ".com.apple.timemachine.*",
    ".documentrevisions-v100",
    ".ds_store",
    ".fseventsd",
    ".localized",
    ".metadata_never_index",
    ".spotlight-v100",
    ".temporaryitems",
    ".trashes",
    ".volumeicon.icns",
    // Windows.
    "$recycle.bin",
    "desktop.ini",
    "recycler",
    "system volume information",
    "thumbs.db",
    // Snapshots and file servers.
    "#recycle",
    "#snapshot",
    ".snapshot",
    ".snapshots",
    ".zfs",
    "@eadir",
    "~snapshot",
];

/// Whether a directory that holds this name may still count as empty.
fn is_left_by_system(name: &OsStr) -> bool {
    let name = name.as_encoded_bytes();
    SYSTEM_NAMES.iter().any(|known| {
        let (found, known) = match known.strip_suffix('*') {
            Some(prefix) => (name.get(..prefix.len()).unwrap_or(name), prefix),
            None => (name, *known),
        };
        found.eq_ignore_ascii_case(known.as_bytes())
    })
}

/// The names in `dir`; none if it does not exist. What the system has left there is not among
/// them, so nothing in the kernel refuses, reads or removes it.
pub(crate) fn list(env: &Env, dir: &Path) -> Result<Vec<OsString>> {
    match env.fs().list_dir(dir) {
        Ok(mut names) => {
            names.retain(|name| !is_left_by_system(name));
            Ok(names)
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) if error.kind() == ErrorKind::NotADirectory => Err(Error::NotADirectory {
            path: dir.to_owned(),
        }),
        Err(error) => Err(Error::io(IoAction::Read, dir, None, error)),
    }
}

pub(crate) fn foreign(dir: &Path, name: &OsString) -> Error {
    Error::ForeignDirectory {
        path: dir.to_owned(),
        found: name.into(),
    }
}

/// The directories to use: those that the checkpoint records, unless the options give others that
/// are fit to take their place.
pub(crate) fn choose_layout(
    env: &Env,
    dir: &Path,
    checkpoint: &Checkpoint,
    options: &Options,
) -> Result<Layout> {
    let recorded = checkpoint.layout(dir);
    let layout = Layout {
        dir: dir.to_owned(),
        log_dir: options
            .log_dir
            .clone()
            .unwrap_or_else(|| recorded.log_dir.clone()),
        cold_dir: options
            .cold_dir
            .clone()
            .unwrap_or_else(|| recorded.cold_dir.clone()),
    };
    let has_cold_files = checkpoint.segments.iter().any(|live| live.in_cold_dir);
    let owner = OsString::from(layout::owner_name(checkpoint.database_id));
    for (what, old, new, in_use) in [
        (
            "log",
            &recorded.log_dir,
            &layout.log_dir,
            !checkpoint.logs.is_empty(),
        ),
        ("cold", &recorded.cold_dir, &layout.cold_dir, has_cold_files),
    ] {
        if new == old {
            continue;
        }
        if new.to_str().is_none() {
            return Err(Error::invalid(format!(
                "the {what} directory's path must be valid Unicode"
            )));
        }
        let names = list(env, new)?;
        let is_claimed = new != dir && names.contains(&owner);
        if in_use && (!is_claimed || old == dir) {
            return Err(Error::invalid(format!(
                "this database's {what} files are in {}, not in {}; a directory of their own can only be moved whole",
                old.display(),
                new.display()
            )));
        }
        if let Some(name) = names.first().filter(|_| !is_claimed && new != dir) {
            return Err(foreign(new, name));
        }
    }
    Ok(layout)
}

/// The logs and segments that are on disk. Fails if one that the checkpoint names is not.
pub(crate) fn inventory(env: &Env, layout: &Layout, checkpoint: &Checkpoint) -> Result<Inventory> {
    let mut inventory = Inventory {
        paths: BTreeSet::new(),
        next_file: checkpoint.next_file.max(1),
    };
    for (numbered, path) in numbered_files(env, layout)? {
        inventory.next_file = inventory.next_file.max(numbered.number() + 1);
        inventory.paths.insert(path.into_os_string());
    }
    match checkpoint
        .files(layout)
        .iter()
        .find(|path| !inventory.paths.contains(path.as_os_str()))
    {
        Some(path) => Err(Error::missing(path)),
        None => Ok(inventory),
    }
}

pub(crate) struct Inventory {
    paths: BTreeSet<OsString>,
    /// Higher than the number of any file, named or stray.
    pub next_file: u64,
}

impl Inventory {
    pub(crate) fn strays(mut self, layout: &Layout, checkpoint: &Checkpoint) -> Vec<PathBuf> {
        for path in checkpoint.files(layout) {
            self.paths.remove(path.as_os_str());
        }
        self.paths.into_iter().map(PathBuf::from).collect()
    }
}
