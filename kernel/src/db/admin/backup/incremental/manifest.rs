//! The list of one backup's files, and its bytes.

use std::collections::BTreeSet;
use std::path::Path;

use super::stored::{Contents, StoredFile};
use crate::codec::{self, Decoder, PREAMBLE_BYTES, checksum, put_bytes, put_varint};
use crate::db::admin::backup::immutable::Identity;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::forgiving;
use crate::ids::Seq;
use crate::layout::CHECKPOINT;

const MAGIC: &[u8; 8] = b"SKEELBAK";
/// Room for millions of files. A longer manifest is not read into memory.
const MAX_BYTES: u64 = 256 << 20;
/// A file's length is below this, so that those of many can be added up.
const FILE_BYTES_LIMIT: u64 = 1 << 48;
/// The end of the year 9999, which every clock can hold.
pub(super) const LATEST_MS: u64 = 253_402_300_799_999;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Manifest {
    pub id: u64,
    /// Since the start of 1970.
    pub created_ms: u64,
    pub source: String,
    pub last_seq: Seq,
    /// Every file of the database, its checkpoint too.
    pub files: Vec<StoredFile>,
}

impl Manifest {
    /// Reads the file of the backup `id`.
    pub(super) fn read(env: &Env, path: &Path, id: u64) -> Result<Manifest> {
        let (file, unreadable) = forgiving::open(env, path)?;
        let size = file.size()?;
        if size > MAX_BYTES {
            return Err(Error::corruption(path, MAX_BYTES, "the file is too long"));
        }
        let mut bytes = vec![0; size as usize];
        file.read_exact(&mut bytes, 0)?;
        match unreadable.damage(path).into_iter().next() {
            Some(error) => Err(error),
            None => Manifest::decode(&bytes, path, id),
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        codec::put_preamble(&mut out, MAGIC);
        put_varint(&mut out, self.id);
        put_varint(&mut out, self.created_ms);
        put_bytes(&mut out, self.source.as_bytes());
        put_varint(&mut out, self.last_seq.0);
        put_varint(&mut out, self.files.len() as u64);
        for StoredFile { key, contents } in &self.files {
            let (name, identity) = key;
            put_bytes(&mut out, name.as_bytes());
            out.extend_from_slice(&identity.salt.to_le_bytes());
            out.extend_from_slice(&identity.description.to_le_bytes());
            put_varint(&mut out, contents.bytes);
            out.extend_from_slice(&contents.checksum.to_le_bytes());
        }
        let sum = checksum(0, &out[PREAMBLE_BYTES..]);
        out.extend_from_slice(&sum.to_le_bytes());
        out
    }

    fn decode(bytes: &[u8], path: &Path, id: u64) -> Result<Manifest> {
        codec::check_preamble(bytes, MAGIC, path)?;
        let damaged = |reason| Error::corruption(path, PREAMBLE_BYTES as u64, reason);
        let rest = bytes.get(PREAMBLE_BYTES..).unwrap_or_default();
        let (body, _) = (rest.split_last_chunk())
            .filter(|(body, sum)| **sum == checksum(0, body).to_le_bytes())
            .ok_or_else(|| damaged("the contents fail their checksum"))?;
        let mut body = Decoder::new(body);
        let manifest = decode_body(&mut body)
            .filter(|manifest| body.rest().is_empty() && manifest.is_consistent())
            .ok_or_else(|| damaged("the contents make no sense"))?;
        if manifest.id != id {
            return Err(damaged("the contents are those of another backup"));
        }
        Ok(manifest)
    }

    /// It has a checkpoint, and no name twice.
    fn is_consistent(&self) -> bool {
        let names = BTreeSet::from_iter(self.files.iter().map(|file| file.key.0.as_str()));
        names.len() == self.files.len() && names.contains(CHECKPOINT)
    }
}

fn decode_body(body: &mut Decoder<'_>) -> Option<Manifest> {
    let text = |body: &mut Decoder<'_>| Some(str::from_utf8(body.bytes()?).ok()?.to_owned());
    let mut manifest = Manifest {
        id: body.varint()?,
        created_ms: body.varint().filter(|&ms| ms <= LATEST_MS)?,
        source: text(body)?,
        last_seq: Seq(body.varint()?),
        files: Vec::new(),
    };
    for _ in 0..body.varint()? {
        let name = text(body).filter(|name| is_plain_name(name))?;
        let identity = Identity {
            salt: body.u64()?,
            description: body.u32()?,
        };
        let contents = Contents {
            bytes: body.varint().filter(|&bytes| bytes < FILE_BYTES_LIMIT)?,
            checksum: body.u32()?,
        };
        let key = (name, identity);
        manifest.files.push(StoredFile { key, contents });
    }
    Some(manifest)
}

/// Whether a file of this name lies in the directory that the name is joined to.
pub(super) fn is_plain_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && (name.bytes()).all(|byte| byte.is_ascii_alphanumeric() || byte == b'.')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(names: &[&str]) -> Manifest {
        let file = |name: &&str| StoredFile {
            key: (name.to_string(), Identity::of_salt(u64::MAX)),
            contents: Contents::of(name.as_bytes()),
        };
        Manifest {
            id: 7,
            created_ms: LATEST_MS,
            source: "/db".to_owned(),
            last_seq: Seq(300),
            files: names.iter().map(file).collect(),
        }
    }

    fn is_damage(bytes: &[u8], id: u64) -> bool {
        Manifest::decode(bytes, Path::new("m"), id).is_err_and(|error| error.is_damage())
    }

    #[test]
    fn it_round_trips_and_every_flip_and_every_cut_is_damage() {
        let manifest = listing(&["000003.seg", "000004.other", CHECKPOINT]);
        let good = manifest.encode();
        assert_eq!(
            Manifest::decode(&good, Path::new("m"), 7).unwrap(),
            manifest
        );
        assert!(is_damage(&good, 8));
        for bit in 0..good.len() * 8 {
            let mut bad = good.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert!(is_damage(&bad, 7), "bit {bit}");
            assert!(is_damage(&good[..bit / 8], 7), "bit {bit}");
        }
    }

    #[test]
    fn a_list_that_makes_no_database_in_one_directory_is_damage() {
        for name in ["../up", "/root", "a/b", "..", "", CHECKPOINT] {
            assert!(
                is_damage(&listing(&[name, CHECKPOINT]).encode(), 7),
                "{name}"
            );
        }
        assert!(is_damage(&listing(&["000003.seg"]).encode(), 7));
    }
}
