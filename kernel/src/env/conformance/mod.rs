//! Holds an [`Fs`](super::Fs) to what its documentation promises.
//!
//! ```
//! use std::sync::Arc;
//! use stormkeel::env::conformance::Suite;
//! use stormkeel::env::{Env, MemoryFs};
//!
//! let env = Env::os().with_fs(Arc::new(MemoryFs::new()));
//! let report = Suite::new(env, "/scratch").run();
//! assert!(report.is_ok(), "{report}");
//! ```

mod durability;
mod files;
mod locks;
mod names;
mod races;
mod report;
mod scene;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::{fmt, io};

pub use report::Report;

use super::{Env, FileLock};
use scene::{Outcome, Scene, Stop, ok, panic_text};

/// A promise, and the check of it.
type Check = (&'static str, fn(&mut Scene<'_>) -> Outcome);

type LockElsewhere<'a> = dyn FnMut(&Path) -> io::Result<Box<dyn FileLock>> + 'a;
type CutPower<'a> = dyn FnMut() -> io::Result<Env> + 'a;

/// The checks of one filesystem. Those that need another process or a power cut are skipped
/// unless it is told how to get one. So are those of hard links, mappings and free space, if the
/// call answers [`Unsupported`](io::ErrorKind::Unsupported).
pub struct Suite<'a> {
    env: Env,
    directory: PathBuf,
    other_process: Option<Box<LockElsewhere<'a>>>,
    power_cut: Option<Box<CutPower<'a>>>,
}

impl<'a> Suite<'a> {
    /// Checks the filesystem of `env` inside `directory`, which the suite makes and removes again.
    /// It must not exist yet, and its parent must.
    pub fn new(env: Env, directory: impl Into<PathBuf>) -> Suite<'a> {
        Suite {
            env,
            directory: directory.into(),
            other_process: None,
            power_cut: None,
        }
    }

    /// Also checks locks across processes. `lock` has a new process call
    /// [`Fs::lock`](super::Fs::lock) on a path, and passes on its error. Dropping what it returns
    /// must kill that process, with no chance to unlock, and wait until it is gone.
    #[must_use]
    pub fn other_process(
        mut self,
        lock: impl FnMut(&Path) -> io::Result<Box<dyn FileLock>> + 'a,
    ) -> Suite<'a> {
        self.other_process = Some(Box::new(lock));
        self
    }

    /// Also checks that syncs make things durable. `cut` loses whatever is not synced, and returns
    /// the machine as the next process finds it.
    #[must_use]
    pub fn power_cut(mut self, cut: impl FnMut() -> io::Result<Env> + 'a) -> Suite<'a> {
        self.power_cut = Some(Box::new(cut));
        self
    }

    /// Runs every check. A panic of the filesystem counts as a failure of the check that met it.
    pub fn run(mut self) -> Report {
        let mut report = Report::new();
        let root = self.directory.clone();
        let made = guarded(|| make_durable_directory(&self.env, &root));
        let has_root = made.is_ok();
        report.add("the suite can make its directory", made);
        if !has_root {
            return report;
        }
        let all = [
            names::CHECKS,
            files::CHECKS,
            locks::CHECKS,
            races::CHECKS,
            durability::CHECKS,
        ];
        for (number, (promise, check)) in all.into_iter().flatten().enumerate() {
            let directory = root.join(number.to_string());
            let outcome = guarded(|| {
                make_durable_directory(&self.env, &directory)?;
                check(&mut Scene::new(&mut self, directory))
            });
            report.add(promise, outcome);
        }
        let removed = guarded(|| scene::remove_tree(&**self.env.fs(), &root, 0));
        report.add("the suite can remove what it made", removed);
        report
    }
}

impl fmt::Debug for Suite<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Suite")
            .field("directory", &self.directory)
            .finish_non_exhaustive()
    }
}

fn make_durable_directory(env: &Env, path: &Path) -> Outcome {
    let fs = env.fs();
    let path = ok("absolute", fs.absolute(path))?;
    ok(&format!("create_dir of {path:?}"), fs.create_dir(&path))?;
    ok("sync_dir", fs.sync_dir(path.parent().unwrap_or(&path)))
}

fn guarded(check: impl FnOnce() -> Outcome) -> Outcome {
    catch_unwind(AssertUnwindSafe(check))
        .unwrap_or_else(|panic| Err(Stop::Failed(panic_text(&*panic))))
}
