//! Where everything lives in the store's one keyspace. Numbers are big-endian, so they sort.

use std::ops::RangeInclusive;

use super::Index;
use super::error::Malformed;

pub(super) const KEYSPACE: &str = "events.store";

pub(super) const VERSION: &[u8] = b"v";
pub(super) const LAST_ID: &[u8] = b"i";
pub(super) const TYPES: &[u8] = b"t";
pub(super) const REMEMBERED: &[u8] = b"m";
pub(super) const STAGED: &[u8] = b"s";
pub(super) const DATA: &[u8] = b"d";

/// The events of one type in one shard. All its zones come before all its recent rows.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Partition {
    pub event_type: String,
    pub shard: u8,
}

impl Partition {
    /// The descriptor of the zone that ends at this event.
    pub fn zone(&self, last_id: u64) -> Vec<u8> {
        self.key(b'z', last_id)
    }

    pub fn zones_after(&self, id: u64) -> RangeInclusive<Vec<u8>> {
        self.zone(id.saturating_add(1))..=self.zone(u64::MAX)
    }

    /// An event that is not sealed yet.
    pub fn recent(&self, id: u64) -> Vec<u8> {
        self.key(b'r', id)
    }

    pub fn recent_after(&self, id: u64) -> RangeInclusive<Vec<u8>> {
        self.recent(id.saturating_add(1))..=self.recent(u64::MAX)
    }

    fn key(&self, tag: u8, id: u64) -> Vec<u8> {
        let name = self.event_type.as_bytes();
        [&[tag], name, &[0, self.shard], &id.to_be_bytes()].concat()
    }
}

/// The number that ends a key: an event's id, or a staged run.
pub(super) fn last_number(key: &[u8]) -> Result<u64, Malformed> {
    let number = u64::from_be_bytes(*key.last_chunk().ok_or(Malformed)?);
    (number < 1 << 62).then_some(number).ok_or(Malformed)
}

pub(super) fn named(tag: &[u8], name: &str) -> Vec<u8> {
    [tag, name.as_bytes()].concat()
}

pub(super) fn name_in(key: &[u8]) -> Result<&str, Malformed> {
    str::from_utf8(key.get(1..).ok_or(Malformed)?).map_err(|_| Malformed)
}

/// The number under which one seal, one load or one remembered query stores its values. They share
/// a key prefix, so one range delete removes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Run(pub u64);

impl Run {
    pub fn of_key(key: &[u8]) -> Result<Run, Malformed> {
        last_number(key.get(..9).ok_or(Malformed)?).map(Run)
    }

    /// The key that marks the run as unfinished: nothing refers to its values yet.
    pub fn marker(self) -> Vec<u8> {
        [STAGED, &self.0.to_be_bytes()].concat()
    }

    /// The first key of the run.
    pub fn start(self) -> Vec<u8> {
        [DATA, &self.0.to_be_bytes()].concat()
    }

    pub fn all(self) -> std::ops::Range<Vec<u8>> {
        self.start()..Run(self.0.saturating_add(1)).start()
    }

    /// The key of a frame, or the prefix of the keys of a zone.
    pub fn item(self, number: u32) -> [u8; 13] {
        let mut key = [DATA[0]; 13];
        key[1..9].copy_from_slice(&self.0.to_be_bytes());
        key[9..].copy_from_slice(&number.to_be_bytes());
        key
    }

    /// A column of a zone, or one of its indexes.
    pub fn part(self, zone: u32, column: usize, index: Option<Index>) -> [u8; 16] {
        let mut key = [index.map_or(0, Index::bit); 16];
        key[..13].copy_from_slice(&self.item(zone));
        key[13..15].copy_from_slice(&(column as u16).to_be_bytes());
        key
    }

    pub fn parts(self, zone: u32) -> std::ops::Range<[u8; 13]> {
        self.item(zone)..self.item(zone.saturating_add(1))
    }
}
