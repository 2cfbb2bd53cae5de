//! One file of a backup, of whatever kind. Its length and checksum tell whether it is whole.

use std::path::{Path, PathBuf};

use crate::codec::checksum;
use crate::db::admin::backup::immutable::FileKey;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::forgiving;

const BUFFER_BYTES: u64 = 256 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct StoredFile {
    pub key: FileKey,
    pub contents: Contents,
}

/// The length and the checksum of all of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Contents {
    pub bytes: u64,
    pub checksum: u32,
}

/// What a file is called in a directory of backups.
pub(super) fn stored_name((name, identity): &FileKey) -> String {
    format!("{identity}-{name}")
}

impl StoredFile {
    pub(super) fn path(&self, dir: &Path) -> PathBuf {
        dir.join(stored_name(&self.key))
    }

    /// Reads all of it. A file that is missing, unreadable or changed is damage.
    pub(super) fn verify(&self, env: &Env, dir: &Path) -> Result<()> {
        self.read(env, dir, |_, _| Ok(()))
    }

    /// Like [`verify`](Self::verify), and makes a synced copy at `to` on the way.
    pub(super) fn copy_to(&self, env: &Env, dir: &Path, to: &Path) -> Result<()> {
        let copy = NamedFile::create(env, to)?;
        self.read(env, dir, |bytes, offset| copy.write(bytes, offset))?;
        copy.sync_data()
    }

    /// Fails unless a file of `bytes` bytes at `path` could be this one.
    pub(super) fn check_length(&self, path: &Path, bytes: u64) -> Result<()> {
        let expected = self.contents.bytes;
        if bytes != expected {
            let reason = format!("the file has {bytes} bytes, and was stored with {expected}");
            return Err(Error::corruption(path, bytes.min(expected), reason));
        }
        Ok(())
    }

    fn read(&self, env: &Env, dir: &Path, visit: impl Fn(&[u8], u64) -> Result<()>) -> Result<()> {
        let path = self.path(dir);
        let (file, unreadable) = forgiving::open(env, &path)?;
        let found = Contents::read(&file, visit)?;
        if let Some(error) = unreadable.damage(&path).into_iter().next() {
            return Err(error);
        }
        self.check_length(&path, found.bytes)?;
        if found != self.contents {
            return Err(Error::corruption(&path, 0, "the file fails its checksum"));
        }
        Ok(())
    }
}

impl Contents {
    pub(super) fn of(bytes: &[u8]) -> Contents {
        Contents {
            bytes: bytes.len() as u64,
            checksum: checksum(0, bytes),
        }
    }

    /// Reads `file` to its end, and shows `visit` each piece with its offset.
    pub(super) fn read(
        file: &NamedFile,
        visit: impl Fn(&[u8], u64) -> Result<()>,
    ) -> Result<Contents> {
        let mut buffer = vec![0; file.size()?.min(BUFFER_BYTES) as usize];
        let mut contents = Contents::default();
        loop {
            let count = file.read_up_to(&mut buffer, contents.bytes)?;
            if count == 0 {
                return Ok(contents);
            }
            visit(&buffer[..count], contents.bytes)?;
            contents.checksum = checksum(contents.checksum, &buffer[..count]);
            contents.bytes += count as u64;
        }
    }
}
