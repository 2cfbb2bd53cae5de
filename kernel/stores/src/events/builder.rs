//! The settings of an open event store.

use std::sync::{Arc, OnceLock};

use stormkeel::env::Env;
use stormkeel::{Db, Keyspace};

use super::catalog::Policy;
use super::error::{Error, Result};
use super::layout::KEYSPACE;
use super::source::Source;
use super::{EventStore, Field, Index, MAX_SHARDS, MAX_ZONE_ROWS};

/// Settings for opening an [`EventStore`]. Any of them may differ from one open to the next.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    db: Db,
    settings: Settings,
    read_only: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub env: Env,
    pub shards: usize,
    pub zone_rows: usize,
    pub threads: usize,
    pub sort_rows: usize,
    pub policy: Policy,
}

/// The state that readers and the writer share.
pub(super) struct Shared {
    pub db: Db,
    pub settings: Settings,
    /// Set once it is known to exist. Opening writes nothing, so the first definition creates it.
    keyspace: OnceLock<Keyspace>,
}

impl Builder {
    pub(super) fn new(db: &Db) -> Builder {
        Builder {
            db: db.clone(),
            settings: Settings {
                env: db.env().clone(),
                shards: 4,
                zone_rows: 2048,
                threads: 4,
                sort_rows: 65_536,
                policy: |_, _| true,
            },
            read_only: db.is_read_only(),
        }
    }

    /// How many shards the types that are defined from now on get. A type keeps its own for good.
    /// Default: 4.
    pub fn shards(mut self, shards: usize) -> Builder {
        self.settings.shards = shards;
        self
    }

    /// How many events of a shard are sealed into one zone. Default: 2,048.
    pub fn zone_rows(mut self, rows: usize) -> Builder {
        self.settings.zone_rows = rows;
        self
    }

    /// How many shards are scanned at once by one query, and sealed at once. Default: 4.
    pub fn threads(mut self, threads: usize) -> Builder {
        self.settings.threads = threads;
        self
    }

    /// How many rows `ORDER BY` holds at once. Each further page is another pass. Default: 65,536.
    pub fn sort_rows(mut self, rows: usize) -> Builder {
        self.settings.sort_rows = rows;
        self
    }

    /// Says of each index that suits a newly defined field whether to build it. Default: all.
    pub fn index_policy(mut self, policy: fn(&Field, Index) -> bool) -> Builder {
        self.settings.policy = policy;
        self
    }

    /// Refuses writes, and so may be opened beside the handle that makes them. A store on a
    /// read-only database always is.
    pub fn read_only(mut self, read_only: bool) -> Builder {
        self.read_only = read_only || self.db.is_read_only();
        self
    }

    /// Opens the store, and writes nothing. A database has one that is open for writing at a time.
    pub fn open(self) -> Result<EventStore> {
        let settings = &self.settings;
        let limits = [
            ("shards", settings.shards, MAX_SHARDS),
            ("zone_rows", settings.zone_rows, MAX_ZONE_ROWS),
            ("threads", settings.threads, MAX_SHARDS),
            ("sort_rows", settings.sort_rows, 1 << 30),
        ];
        for (name, value, most) in limits {
            if !(1..=most).contains(&value) {
                let reason = format!("{name} is {value}, and must be from 1 to {most}");
                return Err(Error::invalid(reason));
            }
        }
        let shared = Shared {
            db: self.db,
            settings: self.settings,
            keyspace: OnceLock::new(),
        };
        EventStore::new(Arc::new(shared), self.read_only)
    }
}

impl Shared {
    /// The store as it is now.
    pub fn source(&self) -> Result<Source> {
        // The snapshot comes first, so that a keyspace that is missing was missing in it too.
        let snapshot = self.db.snapshot();
        let keyspace = match self.keyspace.get() {
            Some(known) => Some(known.clone()),
            None => self
                .db
                .find_keyspace(KEYSPACE)?
                .map(|found| self.keep(found)),
        };
        Ok(Source { snapshot, keyspace })
    }

    pub fn keyspace_to_write(&self) -> Result<Keyspace> {
        match self.keyspace.get() {
            Some(known) => Ok(known.clone()),
            None => Ok(self.keep(self.db.keyspace(KEYSPACE)?)),
        }
    }

    fn keep(&self, keyspace: Keyspace) -> Keyspace {
        self.keyspace.get_or_init(|| keyspace).clone()
    }
}
