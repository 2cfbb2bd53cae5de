//! The files of a database that never change, and so can be linked, or shared between backups.
//! Only this module knows which kinds there are.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::checkpoint::Checkpoint;
use crate::codec::checksum;
use crate::db::context::Context;
use crate::error::Result;
use crate::segment::{Meta, Segment};

/// Tells apart files of one name. Numbers recur after a restore, and in every other database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity {
    /// Drawn at random for this one file.
    pub salt: u64,
    /// A checksum of what the checkpoint says of it.
    pub description: u32,
}

impl Identity {
    /// For a file that a backup writes itself.
    pub(super) fn of_salt(salt: u64) -> Identity {
        let description = 0;
        Identity { salt, description }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:08x}", self.salt, self.description)
    }
}

/// A file's name in a database, and which of the files of that name it is.
pub(super) type FileKey = (String, Identity);

pub(super) struct Immutable<'a> {
    context: &'a Context,
    /// Where the source has it.
    pub path: PathBuf,
    meta: &'a Meta,
}

impl<'a> Immutable<'a> {
    /// All that `checkpoint` names.
    pub(super) fn all(context: &'a Context, checkpoint: &'a Checkpoint) -> Vec<Immutable<'a>> {
        let segments = checkpoint.segments.iter();
        let segments = segments.map(|live| (&live.meta, live.in_cold_dir));
        let range_deletes = checkpoint.range_deletes.iter().map(|meta| (meta, false));
        Vec::from_iter(segments.chain(range_deletes).map(|(meta, cold)| Immutable {
            context,
            path: context.layout().segment(meta.id, cold),
            meta,
        }))
    }

    pub(super) fn key(&self) -> FileKey {
        let mut description = Vec::new();
        self.meta.encode(&mut description);
        let identity = Identity {
            salt: self.meta.salt.0,
            description: checksum(0, &description),
        };
        (name_of(&self.path), identity)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.meta.file_bytes
    }

    /// Reads all of a copy or a link. If the original is damaged too, the error names that.
    pub(super) fn verify_copy(&self, copy: &Path) -> Result<()> {
        (self.verify(copy)).or_else(|error| self.verify(&self.path).and(Err(error)))
    }

    fn verify(&self, path: &Path) -> Result<()> {
        let cache = self.context.factory.cache.clone();
        let mut first = None;
        Segment::new(cache, path.to_owned(), self.meta.clone()).verify(&mut |error| {
            first.get_or_insert(error);
        })?;
        first.map_or(Ok(()), Err)
    }
}

/// The last part of the path of one of the kernel's files.
pub(super) fn name_of(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default();
    name.to_string_lossy().into_owned()
}
