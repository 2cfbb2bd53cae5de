//! Makes the catalog agree with the data that survives, and puts the gaps in terms of keyspaces.
//!
//! Invariant: afterwards each keyspace with data has a name, and no id that may have been given
//! out is given out again.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::tree::{Gap, NewTree};
use super::{LostCommits, LostKeys, RepairReport};
use crate::checkpoint::Checkpoint;
use crate::db::keys::{DEFAULT_NAME, Prefix, tag};
use crate::db::read::{self, Scan};
use crate::db::version::Version;
use crate::entry::{Cursor, Entry, Kind};
use crate::error::Result;
use crate::ids::Seq;

/// How many ids are passed over when it is not known how many were given out.
const ID_LEAP: u64 = 1 << 20;

/// The memtable must be empty. The entries that mend the catalog are left in it.
pub(super) fn settle(
    new: &mut NewTree<'_>,
    lost_commits: &[LostCommits],
    report: &mut RepairReport,
) -> Result<()> {
    let (levels, memtable) = (new.levels().into(), new.memtable.clone());
    let version = Version::new(&Checkpoint::default(), levels, memtable, new.last_seq);
    let version = Arc::new(version);
    let mut names = stored_names(&version)?;
    let ids = ids_in_segments(&version)?;
    for &id in &ids {
        if names.contains_key(&id) || scan(&version, Prefix::new(id), &[]).next()?.is_none() {
            continue;
        }
        new.factory.env.mark("repair.named_keyspace");
        let mut name = format!("recovered-{id}");
        while names.values().any(|taken| *taken == name) {
            name.push('+');
        }
        put(new, &[&[tag::KEYSPACE], name.as_bytes()].concat(), id);
        report.recovered_keyspaces.push(name.clone());
        names.insert(id, name);
    }

    let key = [&Prefix::SYSTEM[..], &[tag::LAST_ID]].concat();
    let stored = read::get(&version, &key, version.visible())?;
    let stored = stored
        .and_then(|value| decode_id(&value))
        .unwrap_or(Prefix::DEFAULT.id());
    let seen = ids
        .iter()
        .chain(names.keys())
        .fold(stored, |most, &id| most.max(id));
    // With no checkpoint, the segment that holds the last id may be missing unnoticed.
    let unseen = if report.rebuilt_checkpoint || new.gaps.iter().any(|gap| gap.takes_in(&key)) {
        ID_LEAP
    } else {
        // It takes two writes to make a keyspace.
        let writes = |lost: &LostCommits| lost.seqs.end().0 - lost.seqs.start().0 + 1;
        let made = lost_commits.iter().map(|lost| writes(lost) / 2);
        made.sum::<u64>().min(ID_LEAP)
    };
    let last_id = (u64::from(seen) + unseen).min(Prefix::MAX_ID.into()) as u32;
    if last_id != stored {
        put(new, &[tag::LAST_ID], last_id);
    }

    let lost = new.gaps.iter().flat_map(|gap| gap.by_keyspace(&names));
    report.lost_keys = lost.collect();
    let lost_names = report.lost_keys.iter().any(|lost| lost.keyspace.is_none());
    let spans_unnamed = |gap: &Gap| {
        let ids = gap.ids();
        let mut given_out = (*ids.start()).max(Prefix::DEFAULT.id())..=(*ids.end()).min(last_id);
        given_out.any(|id| !names.contains_key(&id))
    };
    report.keyspaces_may_be_gone = lost_names && new.gaps.iter().any(spans_unnamed);
    Ok(())
}

fn scan(version: &Arc<Version>, prefix: Prefix, start: &[u8]) -> Scan {
    Scan::new(
        version.clone(),
        version.visible(),
        prefix,
        prefix.starting_with(start),
    )
}

fn stored_names(version: &Arc<Version>) -> Result<BTreeMap<u32, String>> {
    let mut names = BTreeMap::from([(Prefix::DEFAULT.id(), DEFAULT_NAME.to_owned())]);
    let mut entries = scan(version, Prefix::SYSTEM, &[tag::KEYSPACE]);
    while let Some((key, value)) = entries.next()? {
        let name = String::from_utf8_lossy(&key[1..]).into_owned();
        names.extend(decode_id(value).map(|id| (id, name)));
    }
    Ok(names)
}

/// The users' keyspaces of which any entry is left, be it a deleted one.
fn ids_in_segments(version: &Version) -> Result<Vec<u32>> {
    let mut ids = Vec::new();
    let mut cursor = read::cursor(version, &Prefix::DEFAULT, &Prefix::new(u32::MAX), Seq::ZERO);
    cursor.seek(&Prefix::DEFAULT)?;
    while let Some((prefix, _)) = cursor.entry().and_then(|entry| Prefix::split(entry.key))
        && prefix.id() <= Prefix::MAX_ID
    {
        ids.push(prefix.id());
        cursor.seek(&Prefix::new(prefix.id() + 1))?;
    }
    Ok(ids)
}

fn decode_id(value: &[u8]) -> Option<u32> {
    value.try_into().ok().map(u32::from_le_bytes)
}

fn put(new: &mut NewTree<'_>, system_key: &[u8], id: u32) {
    let seq = Seq(new.last_seq.0 + 1);
    new.insert(std::iter::once(Entry {
        key: &[&Prefix::SYSTEM, system_key].concat(),
        seq,
        kind: Kind::Put,
        value: &id.to_le_bytes(),
    }));
}

impl Gap {
    fn takes_in(&self, key: &[u8]) -> bool {
        self.first.as_deref().is_none_or(|first| first <= key)
            && self.last.as_deref().is_none_or(|last| key <= last)
    }

    /// The keyspaces that it reaches into.
    fn ids(&self) -> RangeInclusive<u32> {
        let id = |bound: &Option<Vec<u8>>| Some(Prefix::split(bound.as_deref()?)?.0.id());
        id(&self.first).unwrap_or(0)..=id(&self.last).unwrap_or(u32::MAX)
    }

    fn by_keyspace(&self, names: &BTreeMap<u32, String>) -> Vec<LostKeys> {
        let first = self.first.as_deref().and_then(Prefix::split);
        let last = self.last.as_deref().and_then(Prefix::split);
        let ids = self.ids();
        // A range delete may reach to the end of the keyspace in which it starts.
        let last = last.filter(|_| !self.of_range_deletes);

        let named = names.iter().map(|(&id, name)| (id, Some(name)));
        let all = std::iter::once((Prefix::SYSTEM.id(), None)).chain(named);
        let lost = all.filter(|(id, _)| ids.contains(id)).map(|(id, name)| {
            let within = |bound: Option<(Prefix, &[u8])>| {
                let bound = bound.filter(|(prefix, _)| prefix.id() == id && name.is_some());
                bound.map(|(_, key)| key.to_vec())
            };
            LostKeys {
                path: self.path.clone(),
                offset: self.offset,
                keyspace: name.cloned(),
                first: within(first),
                last: within(last),
                older_values_may_show: self.older_values_may_show,
            }
        });
        lost.collect()
    }
}
