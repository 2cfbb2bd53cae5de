//! Reading a file past its unreadable sectors, for `verify` and `repair`.
//!
//! Such a sector reads as zeros, so any checksum that covers it fails. It is also noted, so that
//! it is reported even where it held no data.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use crate::env::{Env, File, Mapping, Mutex};
use crate::error::{Error, Result};
use crate::file::NamedFile;

const SECTOR_BYTES: u64 = 512;
/// A sector is given up only after this many failures, so that a passing fault loses nothing.
const SECTOR_TRIES: usize = 3;

/// The byte ranges that could not be read. It maps each start to the end and the error's text.
#[derive(Clone)]
pub(crate) struct Unreadable(Arc<Mutex<BTreeMap<u64, (u64, String)>>>);

impl Unreadable {
    /// One error for each stretch.
    pub(crate) fn damage(&self, path: &Path) -> Vec<Error> {
        let stretches = self.0.lock();
        let errors = stretches.iter().map(|(&start, (_, cause))| {
            Error::corruption(path, start, format!("the bytes cannot be read: {cause}"))
        });
        errors.collect()
    }

    /// Whether any of them reaches past `position`.
    pub(crate) fn reaches_past(&self, position: u64) -> bool {
        self.0.lock().values().any(|(end, _)| *end > position)
    }

    fn note(&self, sector: u64, error: &io::Error) {
        let mut stretches = self.0.lock();
        match stretches.range_mut(..=sector).next_back() {
            Some((_, (end, _))) if *end >= sector => *end = (*end).max(sector + SECTOR_BYTES),
            _ => drop(stretches.insert(sector, (sector + SECTOR_BYTES, error.to_string()))),
        }
    }
}

/// Opens a file to read. If it is not there, that is damage.
pub(crate) fn open(env: &Env, path: &Path) -> Result<(NamedFile, Unreadable)> {
    let unreadable = Unreadable(Arc::new(Mutex::new(env, "unreadable", BTreeMap::new())));
    let file = NamedFile::open(env, path)?.wrap(|file| {
        Box::new(Forgiving {
            env: env.clone(),
            file,
            unreadable: unreadable.clone(),
        })
    });
    Ok((file, unreadable))
}

struct Forgiving {
    env: Env,
    file: Box<dyn File>,
    unreadable: Unreadable,
}

impl Forgiving {
    fn read_sector(&self, buffer: &mut [u8], offset: u64) -> usize {
        let mut result = self.file.read_full_at(buffer, offset);
        for _ in 1..SECTOR_TRIES {
            result = result.or_else(|_| self.file.read_full_at(buffer, offset));
        }
        result.unwrap_or_else(|error| {
            self.env.mark("file.unreadable_sector");
            self.unreadable.note(offset - offset % SECTOR_BYTES, &error);
            buffer.fill(0);
            buffer.len()
        })
    }
}

impl File for Forgiving {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if let Ok(count) = self.file.read_full_at(buffer, offset) {
            return Ok(count);
        }
        let left = self.file.size()?.saturating_sub(offset);
        let wanted = left.min(buffer.len() as u64) as usize;
        let mut done = 0;
        while done < wanted {
            let at = offset + done as u64;
            let end = wanted.min(done + (SECTOR_BYTES - at % SECTOR_BYTES) as usize);
            done += self.read_sector(&mut buffer[done..end], at);
            if done < end {
                break;
            }
        }
        Ok(done)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<usize> {
        Err(ErrorKind::Unsupported.into())
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn sync_data(&self) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        Err(ErrorKind::Unsupported.into())
    }
}
