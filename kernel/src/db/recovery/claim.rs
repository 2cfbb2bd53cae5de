//! Makes directories and locks them for one database. `directory` has first found each of them to
//! be fresh, or this database's own.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use crate::checkpoint::Checkpoint;
use crate::env::{Env, FileLock};
use crate::error::{Error, IoAction, Result};
use crate::file;
use crate::layout::{self, Layout};

/// The pauses between tries at a lock double from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

/// Takes a lock. While another has it, this tries again until `deadline`, and once more then.
pub(crate) fn lock(
    env: &Env,
    dir: &Path,
    name: &str,
    deadline: Duration,
) -> Result<Box<dyn FileLock>> {
    let path = dir.join(name);
    let mut pause = FIRST_PAUSE;
    loop {
        // Read before the try, which may itself take until past the deadline.
        let is_last_try = env.now() >= deadline;
        let holder = match env.fs().lock(&path) {
            Ok(lock) => return Ok(lock),
            Err(error) if error.kind() == ErrorKind::WouldBlock => error.to_string(),
            Err(error) => return Err(Error::io(IoAction::Lock, &path, None, error)),
        };
        if is_last_try {
            let path = dir.to_owned();
            return Err(Error::Locked { path, holder });
        }
        env.mark("open.waited_for_lock");
        env.sleep(pause.min(deadline.saturating_sub(env.now())));
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

/// Makes `dir` and its ancestors exist, durably.
///
/// Each parent is synced even if nothing was made in it, because a process that was killed may
/// have made the directory and not got that far. A parent that cannot be synced is passed over
/// only if no such process can have made anything in it.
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
        let error = match env.fs().sync_dir(parent) {
            Ok(()) => continue,
            Err(error) if !is_refusal(&error) => error,
            Err(_) if !made && !takes_new_names(env, parent)? => continue,
            Err(error) => {
                if made {
                    // If it stays, the next try is refused all the same.
                    let _ = env.fs().remove_dir(child);
                }
                let message = format!(
                    "{error}, so a power cut could lose {}; make its parent readable, or choose another place",
                    child.display()
                );
                io::Error::new(error.kind(), message)
            }
        };
        return Err(Error::io(IoAction::Sync, parent, None, error));
    }
    Ok(())
}

/// Whether a call is not allowed in that place, as opposed to having gone wrong.
fn is_refusal(error: &io::Error) -> bool {
    use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    matches!(
        error.kind(),
        PermissionDenied | ReadOnlyFilesystem | InvalidInput | Unsupported
    )
}

/// Whether this process may make a directory in `dir`. Only trying takes every rule into account.
fn takes_new_names(env: &Env, dir: &Path) -> Result<bool> {
    let probe = dir.join(format!(".stormkeel-probe-{:016x}", env.random_u64()));
    match env.fs().create_dir(&probe) {
        Ok(()) => {
            let _ = env.fs().remove_dir(&probe);
            Ok(true)
        }
        // The second is what `/proc` answers.
        Err(error) if is_refusal(&error) || error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(Error::io(IoAction::Create, &probe, None, error)),
    }
}

/// Marks and locks each directory of a database that has several, so that no other database takes
/// the files there for strays, and so that the main one never looks fresh.
pub(crate) fn all_dirs(
    env: &Env,
    layout: &Layout,
    checkpoint: &Checkpoint,
    deadline: Duration,
) -> Result<Vec<Box<dyn FileLock>>> {
    let dirs = layout.dirs();
    let are_recorded = *layout == checkpoint.layout(&layout.dir);
    let claim = |dir: &Path| {
        if !are_recorded && dir != layout.dir {
            create_durably(env, dir)?;
        }
        // A process that dies gives up its locks in no set order, so these are waited for too.
        let lock = lock(
            env,
            dir,
            &layout::owner_name(checkpoint.database_id),
            deadline,
        )?;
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
                deadline,
            )?;
        }
        file::sync_dir(env, &layout.dir)?;
    }
    Ok(locks)
}
