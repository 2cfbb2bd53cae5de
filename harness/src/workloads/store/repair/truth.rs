//! What a repaired database is held against: its contents with the rot undone, and the commits in
//! its log as the writer made them. Nothing here comes from the files that repair has written.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use stormkeel::{Change, Db, Result};

/// Where a value is stored. A keyspace goes by its id, which outlasts the loss of its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    Key(u32, Vec<u8>),
    /// The id of the keyspace with this name.
    Keyspace(String),
    Cursor(String),
}

pub(super) type Entries = BTreeMap<Place, Vec<u8>>;

/// One write of a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Edit {
    Set(Place, Option<Vec<u8>>),
    Clear(u32, Vec<u8>, Option<Vec<u8>>),
}

/// A commit, as the change feed gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Logged {
    pub seq: u64,
    /// From the end of the commit before it, to its own end.
    pub offsets: Range<u64>,
    pub edits: Vec<Edit>,
}

/// All that a database shows.
#[derive(Clone, Debug, Default)]
pub(super) struct Contents {
    pub entries: Entries,
    pub log: Vec<Logged>,
    pub log_offsets: Range<u64>,
    pub last_seq: u64,
    /// The id that a new keyspace gets.
    pub next_keyspace: u32,
}

impl Contents {
    /// Reads `db`, and makes a keyspace in it.
    pub fn read(db: &Db) -> Result<Contents> {
        let mut entries = Entries::new();
        for name in db.keyspace_names()? {
            let keyspace = db.keyspace(&name)?;
            let id = keyspace.id().get();
            for entry in keyspace.iter() {
                let (key, value) = entry?;
                entries.insert(Place::Key(id, key.to_vec()), value.to_vec());
            }
            entries.insert(Place::Keyspace(name), id.to_le_bytes().into());
        }
        for (name, offset) in db.cursors()? {
            entries.insert(Place::Cursor(name), offset.get().to_le_bytes().into());
        }
        let offsets = db.feed_offsets();
        Ok(Contents {
            entries,
            log: read_log(db)?,
            log_offsets: offsets.start.get()..offsets.end.get(),
            last_seq: db.recovery_report().last_seq.get(),
            next_keyspace: db.keyspace("one more keyspace")?.id().get(),
        })
    }

    pub fn apply(&mut self, commit: &Logged) {
        for edit in &commit.edits {
            match edit {
                Edit::Set(place, Some(value)) => {
                    self.entries.insert(place.clone(), value.clone());
                }
                _ => self
                    .entries
                    .retain(|place, _| edit.value_at(place).is_none()),
            }
        }
        self.log.push(commit.clone());
    }

    pub fn name_of(&self, keyspace: u32) -> Option<&String> {
        self.entries.iter().find_map(|(place, id)| match place {
            Place::Keyspace(name) if *id == keyspace.to_le_bytes() => Some(name),
            _ => None,
        })
    }

    /// The places at which `other` has another value.
    pub fn differences<'a>(&'a self, other: &'a Contents) -> impl Iterator<Item = &'a Place> {
        let places = BTreeSet::from_iter(self.entries.keys().chain(other.entries.keys()));
        (places.into_iter()).filter(|place| self.entries.get(place) != other.entries.get(place))
    }
}

pub(super) fn read_log(db: &Db) -> Result<Vec<Logged>> {
    let mut feed = db.feed(db.feed_offsets().start)?;
    let (mut log, mut start) = (Vec::new(), feed.offset().get());
    while let Some(commit) = feed.try_next()? {
        let end = commit.offset().get();
        log.push(Logged {
            seq: commit.seq().get(),
            offsets: std::mem::replace(&mut start, end)..end,
            edits: commit.changes().filter_map(Edit::of).collect(),
        });
    }
    Ok(log)
}

impl Logged {
    /// What it leaves at `place`, if it writes there.
    pub fn value_at(&self, place: &Place) -> Option<Option<&Vec<u8>>> {
        (self.edits.iter().rev()).find_map(|edit| edit.value_at(place))
    }
}

impl Edit {
    fn of(change: Change<'_>) -> Option<Edit> {
        let named = |name: &str| Place::Keyspace(name.to_owned());
        Some(match change {
            Change::Put {
                keyspace,
                key,
                value,
                ..
            } => Edit::Set(Place::Key(keyspace.get(), key.into()), Some(value.into())),
            Change::Delete { keyspace, key, .. } => {
                Edit::Set(Place::Key(keyspace.get(), key.into()), None)
            }
            Change::DeleteRange {
                keyspace,
                start,
                end,
                ..
            } => Edit::Clear(keyspace.get(), start.into(), end.map(Vec::from)),
            Change::CreateKeyspace { keyspace, name, .. } => {
                Edit::Set(named(name), Some(keyspace.get().to_le_bytes().into()))
            }
            Change::DropKeyspace { name, .. } => Edit::Set(named(name), None),
            _ => return None,
        })
    }

    fn value_at(&self, place: &Place) -> Option<Option<&Vec<u8>>> {
        match (self, place) {
            (Edit::Set(own, value), _) => (own == place).then_some(value.as_ref()),
            (Edit::Clear(own, start, end), Place::Key(keyspace, key)) => {
                let covers = start <= key && end.as_ref().is_none_or(|end| key < end);
                (own == keyspace && covers).then_some(None)
            }
            _ => None,
        }
    }
}
