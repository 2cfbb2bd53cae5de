//! A directory that a backup or a restore turns into a database.
//!
//! Invariant: from its first file until its checkpoint it holds a durable marker, so that a part
//! passes neither for a database nor for a place to create one.

use std::path::Path;

use crate::checkpoint::{Checkpoint, NewFiles};
use crate::db::recovery::{claim, directory};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::{self, NamedFile};
use crate::layout::{CHECKPOINT, CHECKPOINT_TEMPORARY, Layout, UNFINISHED_BACKUP};

/// Makes a database in `dest`, for the `work` that errors name. `bring` puts synced files there,
/// and returns the checkpoint that is to name them.
pub(super) fn fill<T>(
    env: &Env,
    dest: &Path,
    work: &str,
    bring: impl FnOnce(&Layout) -> Result<(Checkpoint, T)>,
) -> Result<T> {
    let existed = env.fs().metadata(dest).is_ok();
    let made = claim(env, dest, work).and_then(|()| {
        let layout = Layout::plain(dest.to_owned());
        let made = bring(&layout)
            .and_then(|(checkpoint, report)| publish(env, &layout, &checkpoint).map(|()| report));
        if made.is_err() {
            env.mark("backup.failed");
            // Wherever this stops, what is left is either marked or whole.
            let _ = clean_up(env, &layout);
        }
        made
    });
    if made.is_err() && !existed {
        // This fails, as it should, unless the directory is empty.
        let _ = env.fs().remove_dir(dest);
    }
    made
}

/// Makes `dest` and puts the marker there, which also keeps a second backup out.
fn claim(env: &Env, dest: &Path, work: &str) -> Result<()> {
    let check_empty = |own: Option<&str>| {
        let names = directory::list(env, dest)?;
        match names.iter().find(|name| own.is_none_or(|own| *name != own)) {
            None => Ok(()),
            Some(name) => Err(Error::invalid(format!(
                "{} is not empty (it holds {}); a {work} needs a new or empty directory",
                dest.display(),
                name.display()
            ))),
        }
    };
    check_empty(None)?;
    claim::create_durably(env, dest)?;
    let marker = dest.join(UNFINISHED_BACKUP);
    NamedFile::create(env, &marker)?;
    let claimed = check_empty(Some(UNFINISHED_BACKUP)).and_then(|()| file::sync_dir(env, dest));
    if claimed.is_err() {
        let _ = file::remove(env, &marker);
    }
    claimed
}

fn publish(env: &Env, dest: &Layout, checkpoint: &Checkpoint) -> Result<()> {
    // Earlier attempts may have brought files that the writer has since replaced.
    for stray in directory::inventory(env, dest, checkpoint)?.strays(dest, checkpoint) {
        file::remove(env, &stray)?;
    }
    file::sync_dir(env, &dest.dir)?;
    checkpoint.publish(env, &dest.dir, NewFiles::new(env))?;
    file::remove(env, &dest.dir.join(UNFINISHED_BACKUP))?;
    file::sync_dir(env, &dest.dir)
}

/// Removes what was copied, unless it has its checkpoint and so is whole.
fn clean_up(env: &Env, dest: &Layout) -> Result<()> {
    let dir = &dest.dir;
    let names = directory::list(env, dir)?;
    if names.iter().any(|name| name == CHECKPOINT) {
        return Ok(());
    }
    for (_, path) in directory::numbered_files(env, dest)? {
        file::remove(env, &path)?;
    }
    file::remove(env, &dir.join(CHECKPOINT_TEMPORARY))?;
    file::sync_dir(env, dir)?;
    file::remove(env, &dir.join(UNFINISHED_BACKUP))
}
