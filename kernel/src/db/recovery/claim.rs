//! Makes directories and locks them for one database. `directory` has first found each of them to
//! be fresh, or this database's own.

use std::io::ErrorKind;
use std::path::Path;

use crate::checkpoint::Checkpoint;
use crate::env::{Env, FileLock};
use crate::error::{Error, IoAction, Result};
use crate::file;
use crate::layout::{self, Layout};

pub(crate) fn lock(env: &Env, dir: &Path, name: &str) -> Result<Box<dyn FileLock>> {
    let path = dir.join(name);
    env.fs().lock(&path).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => Error::Locked {
            path: dir.to_owned(),
            holder: error.to_string(),
        },
        _ => Error::io(IoAction::Lock, &path, None, error),
    })
}

/// Makes `dir` and its ancestors exist, durably.
///
/// Each parent is synced even if nothing was made in it, because a process that was killed may
/// have made the directory and not got that far.
pub(crate) fn create_durably(env: &Env, dir: &Path) -> Result<()> {
    let mut ancestors: Vec<&Path> = dir.ancestors().collect();
    ancestors.reverse();
    for pair in ancestors.windows(2) {
        let (parent, child) = (pair[0], pair[1]);
        let made = match env.fs().create_dir(child) {
            Ok(()) => true,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
            Err(_) if env.fs().metadata(child).is_ok() => false,
            Err(error) => return Err(Error::io(IoAction::Create, child, None, error)),
        };
        // What we may not open or sync, we cannot have made a directory in either.
        let out_of_reach = [
            ErrorKind::PermissionDenied,
            ErrorKind::ReadOnlyFilesystem,
            ErrorKind::InvalidInput,
            ErrorKind::Unsupported,
        ];
        match file::sync_dir(env, parent) {
            Err(error)
                if !made
                    && error
                        .io_kind()
                        .is_some_and(|kind| out_of_reach.contains(&kind)) => {}
            other => other?,
        }
    }
    Ok(())
}

/// Marks and locks each directory of a database that has several, so that no other database takes
/// the files there for strays, and so that the main one never looks fresh.
pub(crate) fn all_dirs(
    env: &Env,
    layout: &Layout,
    checkpoint: &Checkpoint,
) -> Result<Vec<Box<dyn FileLock>>> {
    let dirs = layout.dirs();
    let are_recorded = *layout == checkpoint.layout(&layout.dir);
    let claim = |dir: &Path| {
        if !are_recorded && dir != layout.dir {
            create_durably(env, dir)?;
        }
        let lock = lock(env, dir, &layout::owner_name(checkpoint.database_id))?;
        if !are_recorded {
            file::sync_dir(env, dir)?;
        }
        Ok(lock)
    };
    if dirs.len() == 1 {
        return Ok(Vec::new());
    }
    let locks = dirs.into_iter().map(claim).collect::<Result<_>>()?;
    if !are_recorded {
        for (role, _) in layout.roles().into_iter().filter(|(_, is_own)| *is_own) {
            // Locking creates the file if need be.
            lock(
                env,
                &layout.dir,
                &layout::role_name(checkpoint.database_id, role),
            )?;
        }
        file::sync_dir(env, &layout.dir)?;
    }
    Ok(locks)
}
