//! [`std::fs`] on an [`Env`], so that code written for `std` can run in the simulator.
//!
//! To port, import this module in place of `std::fs`, and pass an `&Env` before the path in each
//! call that takes one. Names, results and error kinds are those of `std`. Nothing here syncs
//! unless you ask, so a program that forgets a sync still forgets it after the port.
//!
//! ```
//! use std::io::{self, BufRead, BufReader, Write};
//! use stormkeel::env::Env;
//! use stormkeel::env::fs::{self, File, OpenOptions}; // was std::fs::{self, File, OpenOptions}
//!
//! fn open_log(env: &Env) -> io::Result<File> {
//!     fs::create_dir_all(env, "/app/logs")?;
//!     let log = OpenOptions::new().append(true).create(true).open(env, "/app/logs/events")?;
//!     // A new name is durable only once the directory that holds it is synced.
//!     for directory in ["/app/logs", "/app", "/"] {
//!         File::open(env, directory)?.sync_all()?;
//!     }
//!     Ok(log)
//! }
//!
//! let env = Env::memory(); // or Env::os(), or the Env of a simulated process
//! for event in ["started", "stopped"] {
//!     let mut log = open_log(&env)?;
//!     writeln!(log, "{event}")?;
//!     log.sync_data()?;
//! }
//!
//! let lines = BufReader::new(File::open(&env, "/app/logs/events")?).lines();
//! assert_eq!(lines.collect::<io::Result<Vec<_>>>()?, ["started", "stopped"]);
//! # Ok::<(), io::Error>(())
//! ```
//!
//! # Where it differs from `std`
//!
//! Everything is built from the calls of [`Fs`](super::Fs) and [`env::File`](super::File), so it
//! works on any filesystem, and the simulator can fail each step or crash between two. Hence:
//!
//! - An append finds the end of the file and then writes there. The two steps are atomic among
//!   the files of one `Env` and its clones, but not between processes.
//! - Permissions, owners and times are neither shown, copied nor synced. Symbolic links are
//!   followed, but cannot be made or told from what they point to.
//! - A file that is opened to write must also be readable, and must have offsets: no pipes.
//! - [`rename`] promises to move only files.
//! - [`read_dir`] lists the whole directory at once, in sorted order.
//! - For a lock between processes, use [`Fs::lock`](super::Fs::lock).

mod dir;
mod file;
mod options;

use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

pub use dir::{DirEntry, ReadDir, create_dir_all, read_dir, remove_dir_all};
pub use file::File;
pub use options::OpenOptions;

use super::{Env, Metadata};

/// Reads a whole file.
pub fn read(env: &Env, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(env, path)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Reads a whole file as text. Bytes that are not UTF-8 give [`ErrorKind::InvalidData`].
pub fn read_to_string(env: &Env, path: impl AsRef<Path>) -> io::Result<String> {
    io::read_to_string(File::open(env, path)?)
}

/// Creates or empties a file, and writes `contents` to it. This is neither atomic nor durable:
/// a crash can leave the file empty or partly written.
///
/// ```
/// use stormkeel::env::{Env, fs};
///
/// let env = Env::memory();
/// fs::write(&env, "/config", "retries = 3")?;
/// assert_eq!(fs::read_to_string(&env, "/config")?, "retries = 3");
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn write(env: &Env, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
    File::create(env, path)?.write_all(contents.as_ref())
}

/// Creates or empties the file `to`, copies the bytes of `from` into it, and returns their count.
/// The copy is not synced.
pub fn copy(env: &Env, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<u64> {
    let mut source = File::open(env, from)?;
    if source.is_dir() {
        let cause = "the source of a copy is a directory";
        return Err(io::Error::new(ErrorKind::InvalidInput, cause));
    }
    io::copy(&mut source, &mut File::create(env, to)?)
}

/// Whether `path` names anything. It is an error if the filesystem cannot tell.
pub fn exists(env: &Env, path: impl AsRef<Path>) -> io::Result<bool> {
    match metadata(env, path) {
        Ok(_) => Ok(true),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

/// Describes what `path` names.
pub fn metadata(env: &Env, path: impl AsRef<Path>) -> io::Result<Metadata> {
    env.fs().metadata(path.as_ref())
}

/// Renames a file atomically, replacing any file at `to`. No directory is synced.
pub fn rename(env: &Env, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    env.fs().rename(from.as_ref(), to.as_ref())
}

/// Gives a file a second name. Fails if `link` is taken.
pub fn hard_link(env: &Env, original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
    env.fs().hard_link(original.as_ref(), link.as_ref())
}

/// Removes one name of a file.
pub fn remove_file(env: &Env, path: impl AsRef<Path>) -> io::Result<()> {
    env.fs().remove_file(path.as_ref())
}

/// Makes one directory, whose parent must exist.
pub fn create_dir(env: &Env, path: impl AsRef<Path>) -> io::Result<()> {
    env.fs().create_dir(path.as_ref())
}

/// Removes an empty directory.
pub fn remove_dir(env: &Env, path: impl AsRef<Path>) -> io::Result<()> {
    env.fs().remove_dir(path.as_ref())
}
