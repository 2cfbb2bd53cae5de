//! Every state that the commits have made, as plain maps.
//!
//! A *position* counts commits: the state at position 3 is what the first three leave behind.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

use super::terms::{Bounds, Change, Claim, Write};

/// What its client has heard of a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    InDoubt,
    /// In doubt, and its client has heard that it failed.
    Failed,
    /// Acknowledged, when this many of the unsettled commits had begun.
    Acknowledged(usize),
    /// Refused in a way that says that nothing was written, or settled for good by a resume.
    Withdrawn,
}

impl Fate {
    pub fn is_in_doubt(self) -> bool {
        matches!(self, Fate::InDoubt | Fate::Failed)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Commit {
    pub operation: u32,
    pub changes: Arc<[Change]>,
    /// What must be true of the state right before it.
    pub requires: Vec<Claim>,
    /// How many commits may still be unsynced once it shows.
    pub unsynced_limit: usize,
    pub fate: Fate,
    /// Whether its changes are a store's terms, which say nothing of the kernel's writes.
    pub is_logical: bool,
    /// Whether another task makes it, so that later commits of its operation may pass it.
    pub is_racing: bool,
    /// Its last sequence number and its end in the log, if a receipt told them.
    pub seq: Option<u64>,
    pub offset: Option<u64>,
    /// Its last sequence number: as told, or else the least that its place allows.
    pub number: u64,
    /// Whether `number` rests on no commit that is in doubt, and on no choice between orders.
    pub number_is_sure: bool,
    /// How far the history was known to be durable when this commit began.
    pub vouches_for: usize,
    /// The writes to logs that were made while it was in flight. Its record is in one of them.
    pub writes: Range<usize>,
    /// If it was in doubt at a resume, the last call that had begun by then. Up to that one, a
    /// reader of the files may find its record in the end of the log that was abandoned.
    pub abandoned_at: Option<u64>,
}

impl Commit {
    /// The fewest sequence numbers that it can take.
    pub fn least_numbers(&self) -> u64 {
        match self.is_logical {
            true => 1,
            false => self.changes.len() as u64,
        }
    }

    /// The changes that a change feed shows.
    pub fn fed(&self) -> impl Iterator<Item = &Change> {
        let changes = self.changes.iter();
        changes.filter(|change| !matches!(change, Change::Unfed(_)))
    }

    /// The changes to single keys.
    pub fn writes(&self) -> impl Iterator<Item = &Write> {
        self.changes.iter().filter_map(|change| match change {
            Change::Write(write) | Change::Unfed(write) => Some(write),
            Change::Clear(..) => None,
        })
    }
}

pub(super) struct Version {
    pub position: usize,
    pub value: Option<Arc<[u8]>>,
}

/// A key on which a claim and a state disagree.
pub(super) struct Difference<'a> {
    pub table: &'static str,
    pub key: &'a [u8],
    pub found: Option<&'a [u8]>,
}

#[derive(Default)]
pub(super) struct History {
    commits: Vec<Commit>,
    tables: BTreeMap<&'static str, BTreeMap<Vec<u8>, Vec<Version>>>,
}

impl History {
    /// The position after the last commit.
    pub fn end(&self) -> usize {
        self.commits.len()
    }

    /// The commit that leads to `position`, which is at least 1.
    pub fn commit(&self, position: usize) -> &Commit {
        &self.commits[position - 1]
    }

    pub fn commit_mut(&mut self, position: usize) -> &mut Commit {
        &mut self.commits[position - 1]
    }

    /// The commits that make up the state at `position`.
    pub fn up_to(&self, position: usize) -> &[Commit] {
        &self.commits[..position]
    }

    pub fn push(&mut self, commit: Commit) {
        let position = self.end() + 1;
        for change in commit.changes.iter() {
            let write = match change {
                Change::Write(write) | Change::Unfed(write) => write,
                Change::Clear(table, span) => {
                    let keys = self.tables.entry(table).or_default();
                    let all = keys.range_mut(span.bounds()).map(|(_, all)| all);
                    for versions in all.filter(|all| value_at(all, position).is_some()) {
                        let value = None;
                        versions.push(Version { position, value });
                    }
                    continue;
                }
            };
            let table = self.tables.entry(write.table).or_default();
            let value = write.value.clone();
            let version = Version { position, value };
            match table.get_mut(&write.key) {
                Some(versions) => versions.push(version),
                None => drop(table.insert(write.key.clone(), vec![version])),
            }
        }
        self.commits.push(commit);
    }

    /// Takes back the commits past `position`, and returns them.
    pub fn cut(&mut self, position: usize) -> Vec<Commit> {
        if position < self.end() {
            for versions in self.tables.values_mut().flat_map(BTreeMap::values_mut) {
                while versions.pop_if(|last| last.position > position).is_some() {}
            }
        }
        self.commits.split_off(position)
    }

    /// The value of a key at `position`.
    pub fn value(&self, table: &str, key: &[u8], position: usize) -> Option<&Arc<[u8]>> {
        value_at(self.versions(table, key), position)
    }

    /// Every version of a key, oldest first.
    pub fn versions(&self, table: &str, key: &[u8]) -> &[Version] {
        let versions = self.tables.get(table).and_then(|table| table.get(key));
        versions.map_or(&[], Vec::as_slice)
    }

    /// Whether `claim` is true of the state at `position`.
    pub fn bears_out(&self, claim: &Claim, position: usize) -> bool {
        let claimed = claim.entries.iter();
        let claimed = claimed.map(|(key, value)| (key.as_slice(), value.as_slice()));
        self.entries(claim, position).eq(claimed)
    }

    /// The keys on which `claim` is false of the state at `position`. Entries that are right but
    /// out of order or repeated make no difference here.
    pub fn differences<'a>(&'a self, claim: &'a Claim, position: usize) -> Vec<Difference<'a>> {
        let mut expected = BTreeMap::from_iter(self.entries(claim, position));
        let claimed = claim.entries.iter();
        let claimed = BTreeMap::from_iter(claimed.map(|(key, value)| (&key[..], &value[..])));
        let mut wrong = Vec::new();
        for (key, value) in claimed {
            if expected.remove(key) != Some(value) {
                wrong.push((key, Some(value)));
            }
        }
        wrong.extend(expected.into_keys().map(|key| (key, None)));
        let table = claim.table;
        Vec::from_iter(
            wrong
                .into_iter()
                .map(|(key, found)| Difference { table, key, found }),
        )
    }

    fn entries(&self, claim: &Claim, position: usize) -> impl Iterator<Item = (&[u8], &[u8])> {
        let (lower, upper) = &claim.bounds;
        let bounds = (lower.as_ref(), upper.as_ref());
        let table = self.tables.get(claim.table);
        let in_sight = claim.only_while.as_deref().is_none_or(|entry| {
            self.value(entry.table, &entry.key, position) == entry.value.as_ref()
        });
        let keys = table.filter(|_| in_sight && !is_inverted(&claim.bounds));
        let keys = keys.map(|table| table.range::<Vec<u8>, _>(bounds));
        keys.into_iter()
            .flatten()
            .filter_map(move |(key, all)| Some((key.as_slice(), &**value_at(all, position)?)))
    }
}

/// The version that counts at `position`.
pub(super) fn version_at(versions: &[Version], position: usize) -> Option<&Version> {
    versions
        .iter()
        .rfind(|version| version.position <= position)
}

fn value_at(versions: &[Version], position: usize) -> Option<&Arc<[u8]>> {
    version_at(versions, position)?.value.as_ref()
}

fn is_inverted(bounds: &Bounds) -> bool {
    use Bound::{Excluded, Included};
    match bounds {
        (Included(lower), Included(upper)) => lower > upper,
        (Included(lower) | Excluded(lower), Included(upper) | Excluded(upper)) => lower >= upper,
        _ => false,
    }
}
