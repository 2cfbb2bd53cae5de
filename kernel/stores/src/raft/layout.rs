//! The names and bytes under which a group is stored.

use openraft::{LogId, RaftTypeConfig, SnapshotMeta, StoredMembership};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stormkeel::Keyspace;
use stormkeel::typed::Codec;

use super::{Error, Result, TypeConfig};

/// The longest name of a group, in bytes.
pub const MAX_GROUP_NAME_BYTES: usize = 255;

/// The format version of the stored records and of the snapshot stream.
pub(super) const VERSION: u32 = 1;

/// The keys of the meta keyspace.
pub(super) mod key {
    pub const FORMAT: &str = "format";
    pub const GENERATION: &str = "generation";
    pub const VOTE: &str = "vote";
    pub const PURGED: &str = "purged";
    pub const APPLIED: &str = "applied";
}

pub(super) type LogIdOf<C> = LogId<<C as RaftTypeConfig>::NodeId>;
pub(super) type MetaOf<C> =
    SnapshotMeta<<C as RaftTypeConfig>::NodeId, <C as RaftTypeConfig>::Node>;

/// How far the state has come: the last entry that was applied, and the last members among those.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Applied<C: RaftTypeConfig> {
    pub log_id: Option<LogIdOf<C>>,
    pub membership: StoredMembership<C::NodeId, C::Node>,
}

impl<C: TypeConfig> Applied<C> {
    pub fn encode(&self) -> Result<Vec<u8>> {
        encode("applied position", self)
    }
}

pub(super) fn check_group_name(group: &str) -> Result<()> {
    if (1..=MAX_GROUP_NAME_BYTES).contains(&group.len()) {
        return Ok(());
    }
    Err(Error::Invalid {
        what: "group name",
        reason: format!(
            "has {} bytes, and must have 1 to {MAX_GROUP_NAME_BYTES}",
            group.len()
        ),
    })
}

pub(super) fn meta_name(group: &str) -> String {
    format!("raft.meta.{group}")
}

pub(super) fn log_name(group: &str) -> String {
    format!("raft.log.{group}")
}

pub(super) fn state_name(group: &str, generation: u64) -> String {
    format!("raft.state.{generation}.{group}")
}

/// The generation of `group` that the keyspace `name` holds, if it holds one.
pub(super) fn generation_in(name: &str, group: &str) -> Option<u64> {
    let (generation, _) = name.strip_prefix("raft.state.")?.split_once('.')?;
    let generation = generation.parse().ok()?;
    (name == state_name(group, generation)).then_some(generation)
}

pub(super) fn entry_key(index: u64) -> [u8; 8] {
    index.to_be_bytes()
}

/// CBOR describes itself, so the user's types can gain fields and variants. The codec refuses what
/// would not read back.
pub(super) fn encode<T: Serialize + DeserializeOwned>(
    what: &'static str,
    value: &T,
) -> Result<Vec<u8>> {
    Codec::Cbor.encode(value).map_err(|error| match error {
        stormkeel::Error::Invalid { reason, .. } => {
            let reason = format!("cannot be serialized: {reason}");
            Error::Invalid { what, reason }
        }
        other => other.into(),
    })
}

pub(super) fn decode<T: DeserializeOwned>(what: &'static str, bytes: &[u8]) -> Result<T> {
    Codec::Cbor.decode(bytes).map_err(|error| match error {
        stormkeel::Error::Decode { reason, .. } => Error::Decode { what, reason },
        other => other.into(),
    })
}

/// A record of the meta keyspace.
pub(super) fn read<T: DeserializeOwned>(meta: &Keyspace, key: &'static str) -> Result<Option<T>> {
    let bytes = meta.get(key)?;
    bytes.map(|bytes| decode(key, &bytes)).transpose()
}
