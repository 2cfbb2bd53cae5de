//! What a repaired database is held against: its contents with the rot undone, less what the
//! repair's report gives up.

use std::collections::{BTreeMap, BTreeSet};

use stormkeel::{Builder, Change, Db, RepairReport, Result, Seq};

use crate::invariant::{Invariant, Violation};

/// A keyspace's id, which outlasts the loss of its name, and a key.
type Place = (u32, Vec<u8>);

/// What the database holds when it is whole.
pub struct Truth {
    entries: BTreeMap<Place, Vec<u8>>,
    names: BTreeMap<u32, String>,
    /// What each commit in the log touched, by its sequence number.
    touched: Vec<(u64, Touch)>,
    /// The last commit, if a torn tail follows it.
    torn_after: Option<Seq>,
}

enum Touch {
    Key(Place),
    Range(u32, Vec<u8>, Option<Vec<u8>>),
    /// The list of keyspaces.
    Catalog,
}

pub fn entries(db: &Db) -> Result<BTreeMap<Place, Vec<u8>>> {
    let mut all = BTreeMap::new();
    for name in db.keyspace_names()? {
        let keyspace = db.keyspace(&name)?;
        for entry in keyspace.iter() {
            let (key, value) = entry?;
            all.insert((keyspace.id().get(), key.to_vec()), value.to_vec());
        }
    }
    Ok(all)
}

pub fn names(db: &Db) -> Result<BTreeMap<u32, String>> {
    let named = |name: String| Ok((db.keyspace(&name)?.id().get(), name));
    db.keyspace_names()?.into_iter().map(named).collect()
}

impl Truth {
    pub fn read(builder: Builder) -> Result<Truth> {
        let db = open_with_all_logs(builder)?;
        let mut touched = Vec::new();
        let mut feed = db.feed(db.feed_offsets().start)?;
        while let Some(commit) = feed.try_next()? {
            let touches = commit.changes().map(Touch::of);
            touched.extend(touches.map(|touch| (commit.seq().get(), touch)));
        }
        let recovery = db.recovery_report();
        Ok(Truth {
            entries: entries(&db)?,
            names: names(&db)?,
            touched,
            torn_after: recovery.torn_tail.as_ref().map(|_| recovery.last_seq),
        })
    }

    /// Adds the commits behind the torn tail, if `report` gives up a stretch that reaches the tear.
    ///
    /// Rot over a tear leaves the same bytes as rot in a log that was synced to its end, so repair
    /// keeps the whole commits that follow. Each of their writes must then show.
    pub fn go_past_the_tear(
        &mut self,
        report: &RepairReport,
        repaired: impl FnOnce() -> Builder,
    ) -> Result<()> {
        let holes = report.lost_commits.iter().filter(|lost| !lost.at_the_end);
        let last_lost = holes.map(|lost| *lost.seqs.end()).max();
        let Some(torn_after) = self.torn_after.filter(|seq| Some(*seq) <= last_lost) else {
            return Ok(());
        };
        let db = open_with_all_logs(repaired())?;
        let mut feed = db.feed(db.feed_offsets().start)?;
        while let Some(commit) = feed.try_next()? {
            if commit.seq() > torn_after {
                commit.changes().for_each(|change| self.apply(change));
            }
        }
        Ok(())
    }

    fn apply(&mut self, change: Change<'_>) {
        match (change, Touch::of(change)) {
            (Change::Put { value, .. }, Touch::Key(place)) => {
                self.entries.insert(place, value.to_vec());
            }
            (Change::CreateKeyspace { keyspace, name, .. }, _) => {
                self.names.insert(keyspace.get(), name.to_owned());
            }
            (Change::DropKeyspace { name, .. }, _) => self.names.retain(|_, kept| kept != name),
            (_, deleted) => self.entries.retain(|place, _| !deleted.covers(place)),
        }
    }

    /// `blind_after` is the last commit that is left, if those after it may have gone unreported.
    pub fn compare(
        &self,
        found: &BTreeMap<Place, Vec<u8>>,
        found_names: &BTreeMap<u32, String>,
        report: &RepairReport,
        blind_after: Option<u64>,
    ) -> Result<(), Violation> {
        let is_lost = |seq: u64| {
            let mut stretches = report.lost_commits.iter().map(|lost| &lost.seqs);
            blind_after.is_some_and(|last| seq > last)
                || stretches.any(|seqs| (seqs.start().get()..=seqs.end().get()).contains(&seq))
        };
        for place in BTreeSet::from_iter(self.entries.keys().chain(found.keys())) {
            let (right, shown) = (self.entries.get(place), found.get(place));
            let mut touched = self.touched.iter();
            let is_excused = right == shown
                || report.rebuilt_checkpoint
                || (report.keyspaces_may_be_gone && !found_names.contains_key(&place.0))
                || self.is_given_up(place, shown.is_some(), report)
                || touched.any(|(seq, touch)| is_lost(*seq) && self.may_have_changed(touch, place));
            if !is_excused {
                let (keyspace, key) = (place.0, place.1.escape_ascii());
                let expected =
                    format!("repair to keep \"{key}\" of keyspace {keyspace}, or to report it");
                let state = shown.map_or("it is absent", |_| "it has a wrong value");
                return Err(Violation::new(
                    Invariant::Honest,
                    expected,
                    format!("{state}, after\n{report}"),
                ));
            }
        }
        Ok(())
    }

    fn is_given_up(&self, (keyspace, key): &Place, has_value: bool, report: &RepairReport) -> bool {
        let name = self.names.get(keyspace);
        report.lost_keys.iter().any(|lost| {
            // A keyspace whose name was lost, or that is back from a drop, goes by another name.
            let is_renamed =
                |other: &String| report.recovered_keyspaces.contains(other) || name.is_none();
            let holds = lost
                .keyspace
                .as_ref()
                .is_some_and(|other| Some(other) == name || is_renamed(other))
                && lost.first.as_ref().is_none_or(|first| first <= key)
                && lost.last.as_ref().is_none_or(|last| key <= last);
            holds && (lost.older_values_may_show || !has_value)
        })
    }

    fn may_have_changed(&self, touch: &Touch, place: &Place) -> bool {
        match touch {
            Touch::Catalog => !self.names.contains_key(&place.0),
            keys => keys.covers(place),
        }
    }
}

impl Touch {
    fn of(change: Change<'_>) -> Touch {
        match change {
            Change::Put { keyspace, key, .. } | Change::Delete { keyspace, key, .. } => {
                Touch::Key((keyspace.get(), key.to_vec()))
            }
            Change::DeleteRange {
                keyspace,
                start,
                end,
                ..
            } => Touch::Range(keyspace.get(), start.to_vec(), end.map(<[u8]>::to_vec)),
            _ => Touch::Catalog,
        }
    }

    fn covers(&self, place: &Place) -> bool {
        match self {
            Touch::Key(key) => key == place,
            Touch::Range(keyspace, start, end) => {
                *keyspace == place.0
                    && *start <= place.1
                    && end.as_ref().is_none_or(|end| place.1 < *end)
            }
            Touch::Catalog => false,
        }
    }
}

/// Roomy, so that no log is let go before it is read.
fn open_with_all_logs(builder: Builder) -> Result<Db> {
    builder.feed_keep_bytes(u64::MAX / 2).open()
}
