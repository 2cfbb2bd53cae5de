//! Every state that the commits have made, as plain maps.
//!
//! A *position* counts commits: the state at position 3 is what the first three leave behind.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

/// A range of keys.
pub type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// One change to one key.
#[derive(Clone, Debug)]
pub struct Write {
    /// The name of the map that holds the key.
    pub table: &'static str,
    /// The key.
    pub key: Vec<u8>,
    /// The new value, or none to delete.
    pub value: Option<Arc<[u8]>>,
}

/// What a read claims: these keys of a table hold exactly these entries.
#[derive(Clone, Debug)]
pub struct Claim {
    /// The name of the map that was read.
    pub table: &'static str,
    /// The keys that the read covered.
    pub bounds: Bounds,
    /// What it found, in ascending order.
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Claim {
    /// The claim that one key has this value, or none.
    pub fn point(table: &'static str, key: &[u8], value: Option<&[u8]>) -> Claim {
        Claim {
            table,
            bounds: (Bound::Included(key.into()), Bound::Included(key.into())),
            entries: Vec::from_iter(value.map(|value| (key.into(), value.into()))),
        }
    }

    /// The claim that a table holds these entries and no others.
    pub fn whole(table: &'static str, entries: Vec<(Vec<u8>, Vec<u8>)>) -> Claim {
        Claim {
            table,
            bounds: (Bound::Unbounded, Bound::Unbounded),
            entries,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Commit {
    pub operation: u32,
    pub writes: Arc<[Write]>,
    pub sync: bool,
    /// Its last sequence number, if a receipt told it.
    pub seq: Option<u64>,
    /// How far the history was known to be durable when this commit began.
    pub vouches_for: usize,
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
        for write in commit.writes.iter() {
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
        let cut = self.commits.split_off(position);
        for write in cut.iter().flat_map(|commit| commit.writes.iter()) {
            let table = self.tables.get_mut(write.table);
            if let Some(versions) = table.and_then(|table| table.get_mut(&write.key)) {
                versions.pop();
            }
        }
        cut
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
        let keys = table.filter(|_| !is_inverted(&claim.bounds));
        let keys = keys.map(|table| table.range::<Vec<u8>, _>(bounds));
        keys.into_iter().flatten().filter_map(move |(key, all)| {
            let value = version_at(all, position)?.value.as_deref()?;
            Some((key.as_slice(), value))
        })
    }
}

/// The version that counts at `position`.
pub(super) fn version_at(versions: &[Version], position: usize) -> Option<&Version> {
    versions
        .iter()
        .rfind(|version| version.position <= position)
}

fn is_inverted(bounds: &Bounds) -> bool {
    use Bound::{Excluded, Included};
    match bounds {
        (Included(lower), Included(upper)) => lower > upper,
        (Included(lower) | Excluded(lower), Included(upper) | Excluded(upper)) => lower >= upper,
        _ => false,
    }
}
