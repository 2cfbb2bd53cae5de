//! Turns a path into a file that can be read more than once.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};

pub(super) const CHUNK_BYTES: usize = 64 << 10;

/// Opens `path`, or standard input for `-`. A pipe is copied to a temporary file.
pub(super) fn open(path: &Path, row_limit_bytes: usize) -> Result<File> {
    if path == Path::new("-") {
        return spool(io::stdin().lock(), row_limit_bytes);
    }
    let file = File::open(path).context("could not open the file")?;
    let kind = file.metadata()?.file_type();
    if kind.is_dir() {
        bail!("this is a directory; name a CSV or JSON Lines file");
    }
    if kind.is_file() {
        Ok(file)
    } else {
        spool(file, row_limit_bytes)
    }
}

fn spool(input: impl Read, row_limit_bytes: usize) -> Result<File> {
    const FAILED: &str = "could not copy the input to a temporary file; TMPDIR says where it goes";
    let mut copy = tempfile::tempfile().context(FAILED)?;
    for_each_chunk(input, row_limit_bytes, |chunk| {
        copy.write_all(chunk).context(FAILED)
    })?;
    Ok(copy)
}

/// Hands over the input piece by piece. It stops early inside a line that is past the limit in any
/// encoding, so that the reader can refuse an endless one.
pub(super) fn for_each_chunk(
    mut input: impl Read,
    row_limit_bytes: usize,
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut chunk = Vec::with_capacity(CHUNK_BYTES);
    let mut unbroken_bytes = 0;
    while unbroken_bytes / 4 <= row_limit_bytes {
        read_chunk(&mut input, &mut chunk)?;
        if chunk.is_empty() {
            break;
        }
        visit(&chunk)?;
        unbroken_bytes = match memchr::memchr2(b'\n', b'\r', &chunk) {
            Some(_) => 0,
            None => unbroken_bytes + chunk.len(),
        };
    }
    Ok(())
}

/// Replaces `chunk` with the next bytes. It is short only at the end of the input.
pub(super) fn read_chunk(input: impl Read, chunk: &mut Vec<u8>) -> Result<()> {
    chunk.clear();
    input
        .take(CHUNK_BYTES as u64)
        .read_to_end(chunk)
        .context("could not read the file")?;
    Ok(())
}
