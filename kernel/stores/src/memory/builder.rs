//! The store's settings.

use std::fmt::Display;
use std::ops::RangeInclusive;

use stormkeel::Db;

use super::format::Head;
use super::{Error, MAX_DIMENSION, MemoryStore, Metric, Result};

pub(super) const LINKS: RangeInclusive<usize> = 2..=128;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    metric: Option<Metric>,
    dimension: Option<usize>,
    links: Option<usize>,
    pub ef_construction: usize,
    pub ef_search: usize,
    pub save_every: Option<u64>,
}

/// Settings for opening a store, from [`MemoryStore::builder`].
///
/// The first write records the metric, the dimension and the links. They need not be given again,
/// and other values are refused.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    db: Db,
    settings: Settings,
}

impl Builder {
    pub(super) fn new(db: &Db) -> Builder {
        let settings = Settings {
            metric: None,
            dimension: None,
            links: None,
            ef_construction: 200,
            ef_search: 64,
            save_every: None,
        };
        let db = db.clone();
        Builder { db, settings }
    }

    /// How embeddings are compared. Default: [`Metric::Cosine`].
    pub fn metric(mut self, metric: Metric) -> Builder {
        self.settings.metric = Some(metric);
        self
    }

    /// How many numbers an embedding has. Default: as many as the first that is written.
    pub fn dimension(mut self, dimension: usize) -> Builder {
        self.settings.dimension = Some(dimension);
        self
    }

    /// HNSW's M: how many links a node of the index may have on each upper level. It has twice as
    /// many on the lowest. From 2 to 128. Default: 16.
    pub fn links(mut self, links: usize) -> Builder {
        self.settings.links = Some(links);
        self
    }

    /// How many candidates an insert keeps while it looks for a node's links. Default: 200.
    pub fn ef_construction(mut self, ef: usize) -> Builder {
        self.settings.ef_construction = ef;
        self
    }

    /// How many candidates a search keeps, unless its query says otherwise. Default: 64.
    pub fn ef_search(mut self, ef: usize) -> Builder {
        self.settings.ef_search = ef;
        self
    }

    /// After how many changes the index is saved, which bounds the catching up after a crash.
    /// Default: 1,000, or a fiftieth of its nodes if that is more.
    pub fn save_index_every(mut self, changes: u64) -> Builder {
        self.settings.save_every = Some(changes);
        self
    }

    /// Opens the store. This writes nothing, and the index is loaded when it is first needed.
    pub fn open(self) -> Result<MemoryStore> {
        let store = self.unchecked()?;
        store.view()?;
        Ok(store)
    }

    /// Opens a store that may be damaged, and makes its records agree again. That is for after
    /// [`repair`](stormkeel::Builder::repair), which may give up some of them.
    ///
    /// It keeps each readable entry, drops the vectors and edges whose entries are gone, and builds
    /// the indexes anew. An entry whose vector is gone stays, without an embedding. If the settings
    /// were lost too, it takes this builder's.
    pub fn reindex(self) -> Result<MemoryStore> {
        let store = self.unchecked()?;
        store.reindex()?;
        Ok(store)
    }

    fn unchecked(self) -> Result<MemoryStore> {
        let settings = self.settings;
        let any = 1..=usize::MAX;
        within("dimension", settings.dimension, 1..=MAX_DIMENSION)?;
        within("links", settings.links, LINKS)?;
        within(
            "ef_construction",
            Some(settings.ef_construction),
            any.clone(),
        )?;
        within("ef_search", Some(settings.ef_search), any)?;
        within("save_index_every", settings.save_every, 1..=u64::MAX)?;
        Ok(MemoryStore::new(self.db, settings))
    }
}

impl Settings {
    /// The head of a store that nothing has been written to.
    pub fn new_head(&self) -> Head {
        Head {
            metric: self.metric.unwrap_or_default(),
            dimension: self.dimension,
            links: self.links.unwrap_or(16),
            entries: 0,
            embeddings: 0,
            edges: 0,
            serial: 0,
            writer: 0,
        }
    }

    /// Reads a stored head, which must agree with what was asked for.
    pub fn adopt(&self, bytes: &[u8]) -> Result<Head> {
        let mut head = Head::decode(bytes)?;
        same("metric", self.metric, Some(head.metric))?;
        same("dimension", self.dimension, head.dimension)?;
        same("links", self.links, Some(head.links))?;
        head.dimension = head.dimension.or(self.dimension);
        Ok(head)
    }
}

fn within<T: Display + Ord>(name: &str, value: Option<T>, range: RangeInclusive<T>) -> Result<()> {
    let (least, most) = range.into_inner();
    let reason = match value {
        Some(value) if value < least => format!("{name} is {value}, and must be at least {least}"),
        Some(value) if value > most => format!("{name} is {value}, and must be at most {most}"),
        _ => return Ok(()),
    };
    Err(Error::Invalid { reason })
}

fn same<T: Display + PartialEq>(name: &str, asked: Option<T>, stored: Option<T>) -> Result<()> {
    match asked.zip(stored) {
        Some((asked, stored)) if asked != stored => Err(Error::Invalid {
            reason: format!(
                "the memory store was created with {name} {stored}, not {asked}; leave the setting out, or use another database"
            ),
        }),
        _ => Ok(()),
    }
}
