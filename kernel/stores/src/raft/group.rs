//! What a group's log and state machine share, and how it is made or found.
//!
//! Invariant: on disk, the log is never purged past the applied position.

use std::sync::Arc;

use openraft::LogIdOptionExt;
use stormkeel::env::Mutex;
use stormkeel::{Batch, Db, Keyspace};

use super::generations::Generations;
use super::layout::{self, Applied, LogIdOf, key};
use super::{Error, Result, TypeConfig};

pub(super) struct Group<C: TypeConfig> {
    pub db: Db,
    pub name: String,
    pub meta: Keyspace,
    pub log: Keyspace,
    pub generations: Arc<Generations>,
    /// The applied position, as it is on disk.
    applied: Mutex<Applied<C>>,
    /// The last entry that openraft has purged. While a snapshot is installed, the disk may still
    /// hold it.
    purged: Mutex<Option<LogIdOf<C>>>,
}

impl<C: TypeConfig> Group<C> {
    pub(super) fn open(db: Db, name: String) -> Result<Group<C>> {
        layout::check_group_name(&name)?;
        let Some(reservation) = db.reserve(&layout::meta_name(&name)) else {
            return Err(Error::AlreadyOpen { group: name });
        };
        let meta = match find_meta(&db, &name)? {
            Some(meta) => meta,
            None => create(&db, &name)?,
        };
        let number = layout::read(&meta, key::GENERATION)?
            .ok_or_else(|| Error::damaged("the record of its generation is missing"))?;
        let log = existing(&db, &layout::log_name(&name))?;
        let state = existing(&db, &layout::state_name(&name, number))?;
        let applied: Applied<C> = layout::read(&meta, key::APPLIED)?.unwrap_or_default();
        let purged = layout::read(&meta, key::PURGED)?;
        check_positions(&log, purged.next_index(), applied.log_id.next_index())?;

        Ok(Group {
            generations: Arc::new(Generations::open(&name, number, state, reservation)?),
            applied: Mutex::new(db.env(), "raft applied", applied),
            purged: Mutex::new(db.env(), "raft purged", purged),
            db,
            name,
            meta,
            log,
        })
    }

    pub(super) fn applied(&self) -> Applied<C> {
        self.applied.lock().clone()
    }

    /// Call once `applied` is durable.
    pub(super) fn set_applied(&self, applied: Applied<C>) {
        *self.applied.lock() = applied;
    }

    pub(super) fn purged(&self) -> Option<LogIdOf<C>> {
        self.purged.lock().clone()
    }

    /// Hides the entries up to `last` from readers. Returns the highest id that is hidden.
    pub(super) fn hide_up_to(&self, last: LogIdOf<C>) -> LogIdOf<C> {
        let mut purged = self.purged.lock();
        let higher = purged.take().filter(|known| known.index > last.index);
        purged.insert(higher.unwrap_or(last)).clone()
    }

    /// Adds the removal of the entries up to `last` to `batch`.
    pub(super) fn purge_in(&self, batch: &mut Batch, last: &LogIdOf<C>) -> Result<()> {
        batch.delete_range(&self.log, ..=layout::entry_key(last.index));
        batch.put(&self.meta, key::PURGED, layout::encode("log id", last)?);
        Ok(())
    }
}

/// The meta keyspace, if the group's creation was finished.
fn find_meta(db: &Db, group: &str) -> Result<Option<Keyspace>> {
    let Some(meta) = db.find_keyspace(&layout::meta_name(group))? else {
        return Ok(None);
    };
    match layout::read(&meta, key::FORMAT)? {
        None => Ok(None),
        Some(layout::VERSION) => Ok(Some(meta)),
        Some(0) => Err(Error::damaged("its format has version 0")),
        Some(version) => Err(Error::NewerFormat {
            what: "raft group",
            version,
        }),
    }
}

fn create(db: &Db, group: &str) -> Result<Keyspace> {
    let names = [
        layout::meta_name(group),
        layout::log_name(group),
        layout::state_name(group, 0),
    ];
    // If what is left of a damaged group passed for a new one, the node would forget its vote.
    for name in db.keyspace_names()? {
        let is_ours = names.contains(&name) || layout::generation_in(&name, group).is_some();
        if is_ours && db.keyspace(&name)?.iter().next().transpose()?.is_some() {
            let reason = format!("{name:?} holds data, but the record of the format is missing");
            return Err(Error::damaged(reason));
        }
    }
    if db.is_read_only() {
        let group = group.to_owned();
        return Err(Error::NoGroup { group });
    }
    let [meta, log, state] = names;
    db.keyspace(&log)?;
    db.keyspace(&state)?;
    let meta = db.keyspace(&meta)?;
    let mut batch = db.batch();
    let version = layout::encode("version", &layout::VERSION)?;
    batch.put(&meta, key::FORMAT, version);
    batch.put(&meta, key::GENERATION, layout::encode("number", &0)?);
    batch.commit()?;
    Ok(meta)
}

fn existing(db: &Db, name: &str) -> Result<Keyspace> {
    db.find_keyspace(name)?
        .ok_or_else(|| Error::damaged(format!("the keyspace {name:?} is missing")))
}

/// Refuses a group that lacks entries which it has not applied. Both indexes are one past the last.
fn check_positions(log: &Keyspace, purged_end: u64, applied_end: u64) -> Result<()> {
    let first = match log.iter().next().transpose()? {
        Some((key, _)) => (key[..].try_into().map(u64::from_be_bytes))
            .map_err(|_| Error::damaged("a key of its log is not an index"))?,
        None => purged_end,
    };
    let start = first.max(purged_end);
    if start > applied_end {
        return Err(Error::damaged(format!(
            "its log starts at index {start}, but its state needs index {applied_end} next"
        )));
    }
    Ok(())
}
