//! The ledger's keyspaces, and the keys of its records. `docs/ledger.md` has the table.
//!
//! Invariant: each part of a key but the last has a fixed length or a terminator that no text
//! holds, so no two keys collide and no prefix scan finds a key of something else.

use stormkeel::{Db, Keyspace};

use super::codec::{Fields, VERSION};
use super::identity::to_hex;
use super::{AgentId, Assertion, Error, Hash, Result, Timestamp, Vote};

const RECORDS: &str = "ledger.records";
const INDEX: &str = "ledger.index";
const AUDIT: &str = "ledger.audit";

/// The first byte of each key in `ledger.records`.
pub(super) mod tag {
    pub const ASSERTION: u8 = b'a';
    pub const EPOCH: u8 = b'e';
    pub const FORMAT: u8 = b'f';
    pub const PACK: u8 = b'p';
    pub const QUOTA: u8 = b'q';
    pub const TRUST: u8 = b't';
    pub const VOTE: u8 = b'v';
    /// A whole key, both here and in the index. Each commit sets it to a new value, which the
    /// indexer copies. So any snapshot tells whether the indexer has seen the last commit.
    pub const STAMP: u8 = b'z';
}

#[derive(Debug)]
pub(super) struct Keyspaces {
    /// What was submitted. All else can be made from it.
    pub records: Keyspace,
    /// Only the indexer writes here.
    pub index: Keyspace,
    pub audit: Keyspace,
}

impl Keyspaces {
    pub fn find(db: &Db) -> Result<Keyspaces> {
        let find = |name| db.find_keyspace(name)?.ok_or(Error::NoLedger);
        let records = find(RECORDS)?;
        check_format(&records)?;
        Ok(Keyspaces {
            records,
            index: find(INDEX)?,
            audit: find(AUDIT)?,
        })
    }

    /// Makes whatever is missing, so it also finishes a creation that a crash cut short.
    pub fn create(db: &Db) -> Result<Keyspaces> {
        let records = db.keyspace(RECORDS)?;
        if !check_format(&records)? {
            records.put([tag::FORMAT], u32::from(VERSION).to_le_bytes())?;
        }
        Ok(Keyspaces {
            records,
            index: db.keyspace(INDEX)?,
            audit: db.keyspace(AUDIT)?,
        })
    }

    pub fn db(&self) -> &Db {
        self.records.db()
    }
}

/// Refuses a newer format, and returns whether any is stated.
fn check_format(records: &Keyspace) -> Result<bool> {
    let Some(bytes) = records.get([tag::FORMAT])? else {
        return Ok(false);
    };
    match Fields(&bytes).array().map(u32::from_le_bytes) {
        Some(version) if version > VERSION.into() => Err(Error::NewerFormat { version }),
        Some(1) => Ok(true),
        _ => Err(Error::damaged("its format version is unreadable")),
    }
}

pub(super) fn key(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut key = Vec::with_capacity(1 + parts.iter().map(|part| part.len()).sum::<usize>());
    key.push(tag);
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

pub(super) fn assertion_key(hash: Hash) -> [u8; 33] {
    let mut key = [tag::ASSERTION; 33];
    key[1..].copy_from_slice(hash.as_bytes());
    key
}

/// One agent's votes on one assertion lie together, the latest last.
pub(super) fn vote_key(vote: &Vote) -> Vec<u8> {
    let (assertion, agent, hash) = (vote.assertion(), vote.agent(), vote.hash());
    let time = vote.time().to_key();
    let parts: [&[u8]; 4] = [
        assertion.as_bytes(),
        agent.as_bytes(),
        &time,
        hash.as_bytes(),
    ];
    key(tag::VOTE, &parts)
}

/// Decodes a stored assertion, and checks that it has the hash that it is stored under.
pub(super) fn read_assertion(key: &[u8], bytes: &[u8]) -> Result<Assertion> {
    let read = Assertion::from_bytes(bytes).ok();
    read.filter(|assertion| assertion_key(assertion.hash()) == key)
        .ok_or_else(|| mismatch("assertion", key))
}

/// The same for a vote.
pub(super) fn read_vote(key: &[u8], bytes: &[u8]) -> Result<Vote> {
    let read = Vote::from_bytes(bytes).ok();
    read.filter(|vote| vote_key(vote) == key)
        .ok_or_else(|| mismatch("vote", key))
}

#[cold]
fn mismatch(kind: &str, key: &[u8]) -> Error {
    let hash = to_hex(&key[key.len().saturating_sub(32)..]);
    Error::damaged(format!("the {kind} {hash} does not match its hash"))
}

#[cold]
pub(super) fn missing(hash: Hash) -> Error {
    Error::damaged(format!("an index names the missing assertion {hash}"))
}

/// A value with a byte layout of its own.
pub(super) trait Stored: Sized {
    /// What to call it in a message.
    const WHAT: &str;

    fn write(&self, bytes: &mut Vec<u8>);

    fn read(fields: &mut Fields<'_>) -> Option<Self>;

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(size_of::<Self>());
        self.write(&mut bytes);
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        Fields::whole(bytes, Self::read)
            .ok_or_else(|| Error::damaged(format!("{} is unreadable", Self::WHAT)))
    }

    /// Decodes the outcome of a get.
    fn found(bytes: Option<impl AsRef<[u8]>>) -> Result<Option<Self>> {
        bytes.map(|bytes| Self::decode(bytes.as_ref())).transpose()
    }
}

impl<T: Stored> Stored for Option<T> {
    const WHAT: &str = T::WHAT;

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.is_some().into());
        if let Some(value) = self {
            value.write(bytes);
        }
    }

    fn read(fields: &mut Fields<'_>) -> Option<Option<T>> {
        match fields.array()? {
            [0] => Some(None),
            [1] => T::read(fields).map(Some),
            _ => None,
        }
    }
}

impl Stored for u64 {
    const WHAT: &str = "a number";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.to_be_bytes());
    }

    fn read(fields: &mut Fields<'_>) -> Option<u64> {
        fields.array().map(u64::from_be_bytes)
    }
}

impl Stored for Timestamp {
    const WHAT: &str = "a time";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.to_key());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Timestamp> {
        fields.array().map(Timestamp::from_key)
    }
}

impl Stored for Hash {
    const WHAT: &str = "a hash";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.as_bytes());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Hash> {
        fields.array().map(Hash::from_bytes)
    }
}

impl Stored for AgentId {
    const WHAT: &str = "an agent";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.as_bytes());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.array().map(Self::from_bytes)
    }
}
