//! Files on their way into a checkpoint.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::env::Env;
use crate::error::Result;
use crate::file;

/// Files that no checkpoint names yet. They are removed on drop unless one gets to name them, so
/// that failed work gives its space back.
pub(crate) struct NewFiles {
    env: Env,
    paths: Vec<PathBuf>,
    /// Takes each file that could not be removed.
    leftovers: Option<Box<dyn Fn(PathBuf)>>,
}

impl NewFiles {
    /// What cannot be removed is a stray, and the next open removes it.
    pub(crate) fn new(env: &Env) -> NewFiles {
        NewFiles {
            env: env.clone(),
            paths: Vec::new(),
            leftovers: None,
        }
    }

    /// What cannot be removed is handed to `leftovers`.
    pub(crate) fn with_leftovers(env: &Env, leftovers: impl Fn(PathBuf) + 'static) -> NewFiles {
        let mut new_files = NewFiles::new(env);
        new_files.leftovers = Some(Box::new(leftovers));
        new_files
    }

    pub(crate) fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    pub(crate) fn add(&mut self, path: PathBuf) {
        self.paths.push(path);
    }

    /// Syncs each directory that holds one of the files.
    pub(super) fn sync_names(&self) -> Result<()> {
        let dirs: BTreeSet<_> = self.paths.iter().filter_map(|path| path.parent()).collect();
        dirs.into_iter()
            .try_for_each(|dir| file::sync_dir(&self.env, dir))
    }

    pub(super) fn keep(mut self) {
        self.paths.clear();
    }
}

impl Drop for NewFiles {
    fn drop(&mut self) {
        for path in self.paths.drain(..) {
            if let (Err(_), Some(leftovers)) = (file::remove(&self.env, &path), &self.leftovers) {
                leftovers(path);
            }
        }
    }
}
