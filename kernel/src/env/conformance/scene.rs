//! The directory in which one check works, and the words in which it states what it expects.

use std::any::Any;
use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Suite;
use crate::env::{Env, File, FileKind, FileLock, Fs, OpenMode};

/// No check nests directories this deep, so a deeper listing is wrong, and may have no end.
const MAX_DEPTH: usize = 4;

/// Why a check did not pass.
#[derive(Clone, Debug)]
pub(super) enum Stop {
    Failed(String),
    Skipped(&'static str),
}

pub(super) type Outcome<T = ()> = Result<T, Stop>;

/// A suite, whatever its hooks borrow.
trait Hooks {
    fn lock_elsewhere(&mut self, path: &Path) -> Option<io::Result<Box<dyn FileLock>>>;
    fn cut_power(&mut self) -> Option<io::Result<Env>>;
}

impl Hooks for Suite<'_> {
    fn lock_elsewhere(&mut self, path: &Path) -> Option<io::Result<Box<dyn FileLock>>> {
        Some(self.other_process.as_mut()?(path))
    }

    fn cut_power(&mut self) -> Option<io::Result<Env>> {
        let rebooted = self.power_cut.as_mut()?();
        Some(rebooted.inspect(|env| self.env = env.clone()))
    }
}

pub(super) struct Scene<'a> {
    pub env: Env,
    pub fs: Arc<dyn Fs>,
    pub directory: PathBuf,
    hooks: &'a mut dyn Hooks,
}

impl<'a> Scene<'a> {
    pub(super) fn new(suite: &'a mut Suite<'_>, directory: PathBuf) -> Scene<'a> {
        Scene {
            env: suite.env.clone(),
            fs: suite.env.fs().clone(),
            directory,
            hooks: suite,
        }
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    pub(super) fn open(&self, name: &str, mode: OpenMode) -> Outcome<Box<dyn File>> {
        let file = self.fs.open(&self.path(name), mode);
        ok(&format!("open of {name:?} as {mode:?}"), file)
    }

    pub(super) fn create(&self, name: &str, bytes: &[u8]) -> Outcome<Box<dyn File>> {
        let file = self.open(name, OpenMode::CreateNew)?;
        write(&*file, bytes, 0)?;
        Ok(file)
    }

    pub(super) fn create_dir(&self, name: &str) -> Outcome {
        ok("create_dir", self.fs.create_dir(&self.path(name)))
    }

    pub(super) fn remove_file(&self, name: &str) -> Outcome {
        ok("remove_file", self.fs.remove_file(&self.path(name)))
    }

    pub(super) fn rename(&self, from: &str, to: &str) -> Outcome {
        ok("rename", self.fs.rename(&self.path(from), &self.path(to)))
    }

    pub(super) fn hard_link(&self, from: &str, to: &str) -> Outcome {
        let linked = self.fs.hard_link(&self.path(from), &self.path(to));
        optional("hard_link", linked)
    }

    pub(super) fn sync_dir(&self) -> Outcome {
        ok("sync_dir", self.fs.sync_dir(&self.directory))
    }

    /// Expects the file called `name` to hold `expected`.
    pub(super) fn holds(&self, name: &str, expected: &[u8]) -> Outcome {
        let file = self.open(name, OpenMode::Read)?;
        holds(&format!("the file {name:?}"), &*file, expected)
    }

    /// Expects the check's directory to list `expected`.
    pub(super) fn lists(&self, expected: &[&str]) -> Outcome {
        let names = ok("list_dir", self.fs.list_dir(&self.directory))?;
        let expected = expected.iter().map(Into::into).collect();
        same("the listing", names, expected)
    }

    pub(super) fn lock_elsewhere(&mut self, name: &str) -> Outcome<io::Result<Box<dyn FileLock>>> {
        let answer = self.hooks.lock_elsewhere(&self.path(name));
        answer.ok_or(Stop::Skipped("it needs Suite::other_process"))
    }

    pub(super) fn cut_power(&mut self) -> Outcome {
        let rebooted = self.hooks.cut_power();
        let rebooted = rebooted.ok_or(Stop::Skipped("it needs Suite::power_cut"))?;
        self.env = ok("the power cut", rebooted)?;
        self.fs = self.env.fs().clone();
        Ok(())
    }
}

pub(super) fn ensure(holds: bool, otherwise: impl FnOnce() -> String) -> Outcome {
    holds.then_some(()).ok_or_else(|| Stop::Failed(otherwise()))
}

pub(super) fn ok<T>(call: &str, result: io::Result<T>) -> Outcome<T> {
    result.map_err(|error| Stop::Failed(format!("{call} failed with {:?}: {error}", error.kind())))
}

/// For a call that the kernel can do without.
pub(super) fn optional<T>(call: &str, result: io::Result<T>) -> Outcome<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::Unsupported => {
            Err(Stop::Skipped("the filesystem does not support the call"))
        }
        other => ok(call, other),
    }
}

/// Expects an error of any kind but `Interrupted`, which would have its caller try for ever.
pub(super) fn fails<T>(call: &str, result: io::Result<T>) -> Outcome<io::Error> {
    match result {
        Ok(_) => Err(Stop::Failed(format!("{call} succeeded, and must fail"))),
        Err(error) if error.kind() == ErrorKind::Interrupted => ok(call, Err(error)),
        Err(error) => Ok(error),
    }
}

pub(super) fn fails_with<T>(kind: ErrorKind, call: &str, result: io::Result<T>) -> Outcome {
    let found = fails(call, result)?.kind();
    same(&format!("the error of {call}"), found, kind)
}

pub(super) fn same<T: PartialEq + Debug>(what: &str, found: T, expected: T) -> Outcome {
    ensure(found == expected, || {
        format!("{what} is {found:?}, and must be {expected:?}")
    })
}

pub(super) fn same_bytes(what: &str, found: &[u8], expected: &[u8]) -> Outcome {
    let length = format!("the length of {what}");
    same(&length, found.len(), expected.len())?;
    match found.iter().zip(expected).position(|(a, b)| a != b) {
        Some(at) => same(&format!("byte {at} of {what}"), found[at], expected[at]),
        None => Ok(()),
    }
}

pub(super) fn write(file: &dyn File, bytes: &[u8], offset: u64) -> Outcome {
    ok("write_all_at", file.write_all_at(bytes, offset))
}

/// Expects both the size and the bytes of `file` to be those of `expected`.
pub(super) fn holds(what: &str, file: &dyn File, expected: &[u8]) -> Outcome {
    let size = ok("size", file.size())?;
    same(&format!("the size of {what}"), size, expected.len() as u64)?;
    // Not zeros, so that a read which leaves a hole's bytes alone is noticed.
    let mut bytes = vec![0xAA; expected.len() + 1];
    let count = ok("read_full_at", file.read_full_at(&mut bytes, 0))?;
    bytes.truncate(count);
    same_bytes(what, &bytes, expected)
}

/// Bytes that are never zero, and do not repeat at any power of two.
pub(super) fn pattern(length: usize) -> Vec<u8> {
    (1..=251).cycle().take(length).collect()
}

pub(super) fn panic_text(panic: &(dyn Any + Send)) -> String {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    let text = owned.or(panic.downcast_ref::<&str>().copied());
    format!("it panicked: {}", text.unwrap_or("no message"))
}

pub(super) fn remove_tree(fs: &dyn Fs, directory: &Path, depth: usize) -> Outcome {
    for name in ok("list_dir", fs.list_dir(directory))? {
        // A listing that is wrong must not lead the removal out of the suite's directory.
        let is_plain = Path::new(&name).file_name() == Some(&name);
        ensure(is_plain && depth < MAX_DEPTH, || {
            format!("the listing of {directory:?} has {name:?}, which the suite did not make")
        })?;
        let path = directory.join(name);
        match ok("metadata", fs.metadata(&path))?.kind {
            FileKind::Directory => remove_tree(fs, &path, depth + 1)?,
            FileKind::File => ok("remove_file", fs.remove_file(&path))?,
        }
    }
    ok("remove_dir", fs.remove_dir(directory))
}
