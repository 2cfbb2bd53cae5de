//! The harness's own files on the real disk: traces, summaries and reports.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

/// Where traces and summaries go, unless the user names a directory.
pub const DEFAULT_OUT: &str = "stormkeel-out";

/// All of a file, or none if it is larger than `max_bytes`.
pub fn read_up_to(path: &Path, max_bytes: u64) -> Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .map_err(failed("read", path))?;
    Ok((bytes.len() as u64 <= max_bytes).then_some(bytes))
}

/// Makes the directory if need be, and replaces a file that is there whole or not at all.
pub fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory).map_err(failed("create", directory))?;
    }
    let temporary = path.with_extension(format!("{}.tmp", std::process::id()));
    let written = fs::write(&temporary, bytes).and_then(|()| fs::rename(&temporary, path));
    written.map_err(|error| {
        // The failure to write is the one to report.
        let _ = fs::remove_file(&temporary);
        failed("write", path)(error)
    })
}

/// Each file with this extension below `folder`, in the order of their names. Links to folders are
/// not followed, so the search ends.
pub fn search(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let mut entries = entries.map_err(failed("read", folder))?;
    entries.sort_by_key(|entry| entry.file_name());
    let mut found = Vec::new();
    for entry in entries {
        let path = entry.path();
        if entry.file_type().map_err(failed("read", &path))?.is_dir() {
            found.extend(search(&path, extension)?);
        } else if path.extension().is_some_and(|own| own == extension) {
            found.push(path);
        }
    }
    Ok(found)
}

pub fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    let path = path.to_owned();
    move |error| Error::Io {
        action,
        path,
        error,
    }
}
