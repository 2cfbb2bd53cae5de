//! The handle of a store, and the path of a write: check, commit, and then update the index.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use stormkeel::env::Mutex;
use stormkeel::{Bytes, Db};

use super::builder::Settings;
use super::editor::Editor;
use super::format::{HEAD_KEY, Head};
use super::index::{Index, UpdateMode};
use super::view::{Keyspaces, View};
use super::{Batch, Builder, Committed, Draft, Edge, Error, Id, Result, check};
use crate::common::guard::OnDrop;
use crate::common::retry;

/// A memory store in a database. Clones are cheap, share one index, and can be used from any
/// thread. Opening it twice is safe too, but each then keeps an index of its own.
///
/// The single writes are durable on return. For many at once, or for less durability, see
/// [`commit`](MemoryStore::commit).
///
/// Dropping the last clone saves the index, unless the database has been closed by then.
#[derive(Clone)]
pub struct MemoryStore(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub db: Db,
    pub settings: Settings,
    pub index: Index,
    pub keyspaces: OnceLock<Arc<Keyspaces>>,
    /// Held from a write's first read to its commit, which spares writers a conflict.
    pub write_lock: Mutex<()>,
    /// How many writes are under way. Each will update the index.
    pub writing: AtomicUsize,
    has_written_vectors: AtomicBool,
    pub writer: u64,
}

impl MemoryStore {
    /// Opens the store in `db` with the default settings. It is empty if there is none.
    pub fn open(db: &Db) -> Result<MemoryStore> {
        MemoryStore::builder(db).open()
    }

    /// Settings for opening the store in `db`.
    pub fn builder(db: &Db) -> Builder {
        Builder::new(db)
    }

    /// The database that holds it.
    pub fn db(&self) -> &Db {
        &self.0.db
    }

    /// A random UUID, for an entry that other steps of its batch must name.
    pub fn generate_id(&self) -> Id {
        Id::generate(self.db().env())
    }

    /// Adds an entry with the edges to its parents, and returns its id, which must be free.
    pub fn insert(&self, entry: impl Into<Draft>) -> Result<Id> {
        Ok(self.commit_one(|batch| batch.insert(entry))?.ids[0])
    }

    /// Replaces an entry, which must exist. It keeps its edges.
    pub fn update(&self, entry: impl Into<Draft>) -> Result<()> {
        self.commit_one(|batch| batch.update(entry)).map(drop)
    }

    /// Adds an entry or replaces the one with its id, and returns the id.
    pub fn put(&self, entry: impl Into<Draft>) -> Result<Id> {
        Ok(self.commit_one(|batch| batch.put(entry))?.ids[0])
    }

    /// Removes an entry with its edges, and returns whether there was one.
    pub fn delete(&self, id: impl Into<Id>) -> Result<bool> {
        Ok(self.commit_one(|batch| batch.delete(id))?.deleted > 0)
    }

    /// Adds an edge, or sets its weight. Both ends must exist.
    pub fn link(&self, edge: Edge) -> Result<()> {
        self.commit_one(|batch| batch.link(edge)).map(drop)
    }

    /// Removes an edge, and returns whether there was one.
    pub fn unlink(&self, from: impl Into<Id>, to: impl Into<Id>, relation: &str) -> Result<bool> {
        let committed = self.commit_one(|batch| batch.unlink(from, to, relation))?;
        Ok(committed.unlinked > 0)
    }

    /// Gives the refusal that committing `batch` would meet now, if any. It writes nothing, and
    /// works on a read-only database.
    pub fn check(&self, batch: &Batch) -> Result<()> {
        match self.view()? {
            Some(view) => check::batch(&batch.steps, &view.head, |id| {
                let entries = &view.keyspaces.entries;
                Ok(view.snapshot.get(entries, id.to_key())?.is_some())
            }),
            None => check::batch(&batch.steps, &self.0.settings.new_head(), |_| Ok(false)),
        }
    }

    /// Carries out a batch as one kernel commit, and then adds its vectors to the index. Searches
    /// go on meanwhile, and see the whole batch from the moment of the commit.
    ///
    /// It fails as [`stormkeel::Batch::commit`] does, or with [`Error::Refused`].
    pub fn commit(&self, batch: Batch) -> Result<Committed> {
        let shared = &*self.0;
        shared.writing.fetch_add(1, Ordering::Relaxed);
        let _writing = OnDrop(|| {
            shared.writing.fetch_sub(1, Ordering::Relaxed);
        });
        let (committed, changed_vectors) = self.write(batch)?;
        if changed_vectors {
            shared.has_written_vectors.store(true, Ordering::Relaxed);
            shared.update_index_or_warn(UpdateMode::Routine);
        }
        Ok(committed)
    }

    /// Saves the index, so that the next open has nothing to catch up on. Call it before
    /// [`Db::close`]. No entry is lost without it.
    pub fn save_index(&self) -> Result<()> {
        self.0.update_index(UpdateMode::Save)
    }

    /// Takes all deleted entries out of the index now, and saves it. Writes do the same by
    /// themselves, bit by bit, once a fifth of it is deleted. [`Db::compact`] then frees the disk.
    pub fn optimize(&self) -> Result<()> {
        self.0.update_index(UpdateMode::Thorough)
    }

    pub(super) fn new(db: Db, settings: Settings) -> MemoryStore {
        MemoryStore(Arc::new(Shared {
            index: Index::new(&db, settings),
            keyspaces: OnceLock::new(),
            write_lock: Mutex::new(db.env(), "memory.turn", ()),
            writing: AtomicUsize::new(0),
            has_written_vectors: AtomicBool::new(false),
            writer: db.env().random_u64(),
            settings,
            db,
        }))
    }

    pub(super) fn view(&self) -> Result<Option<View>> {
        self.0.view()
    }

    fn commit_one(&self, add: impl FnOnce(&mut Batch)) -> Result<Committed> {
        let mut batch = Batch::new();
        add(&mut batch);
        self.commit(batch)
    }

    fn write(&self, batch: Batch) -> Result<(Committed, bool)> {
        let (shared, db) = (&*self.0, self.db());
        let _guard = shared.write_lock.lock();
        let keyspaces = match shared.keyspaces()? {
            Some(keyspaces) => keyspaces,
            None => {
                self.check(&batch)?;
                shared.keep(Keyspaces::create(db)?)
            }
        };
        retry::fairly(db, "memory.retried", |transaction| {
            let stored = transaction.get(&keyspaces.head, HEAD_KEY)?;
            let head = shared.head(stored, || transaction.iter(&keyspaces.entries).next())?;
            let mut head = head.unwrap_or_else(|| shared.settings.new_head());
            head.writer = shared.writer;
            check::batch(&batch.steps, &head, |id| {
                Ok(transaction.get(&keyspaces.entries, id.to_key())?.is_some())
            })?;
            Editor::new(db.env(), keyspaces, transaction, head).commit(&batch)
        })
    }
}

impl Shared {
    /// The store as it is now, unless nothing was ever written to it.
    pub fn view(&self) -> Result<Option<View>> {
        let Some(keyspaces) = self.keyspaces()? else {
            return Ok(None);
        };
        let snapshot = self.db.snapshot();
        let stored = snapshot.get(&keyspaces.head, HEAD_KEY)?;
        let head = self.head(stored, || snapshot.iter(&keyspaces.entries).next())?;
        Ok(head.map(|head| View {
            keyspaces: keyspaces.clone(),
            snapshot,
            head,
        }))
    }

    pub fn update_index(&self, mode: UpdateMode) -> Result<()> {
        if mode != UpdateMode::CatchUp && self.db.is_read_only() {
            return Err(stormkeel::Error::ReadOnly.into());
        }
        self.index.update(mode, || self.view())
    }

    pub fn keep(&self, keyspaces: Keyspaces) -> &Arc<Keyspaces> {
        self.keyspaces.get_or_init(|| Arc::new(keyspaces))
    }

    /// The write has committed already, so a failure here must not reach its caller. If the cause
    /// lasts, the next search or write reports it.
    fn update_index_or_warn(&self, mode: UpdateMode) {
        match self.update_index(mode) {
            Ok(()) | Err(Error::Kernel(stormkeel::Error::Closed)) => {}
            Err(error) => {
                self.db.env().mark("memory.index_left_behind");
                tracing::warn!(%error, "the memory store's index will catch up later");
            }
        }
    }

    fn keyspaces(&self) -> Result<Option<&Arc<Keyspaces>>> {
        match self.keyspaces.get() {
            Some(keyspaces) => Ok(Some(keyspaces)),
            None => Ok(Keyspaces::find(&self.db)?.map(|keyspaces| self.keep(keyspaces))),
        }
    }

    /// A store without a head is new only if it has no entries either.
    fn head(
        &self,
        stored: Option<Bytes>,
        first_entry: impl FnOnce() -> Option<stormkeel::Result<(Bytes, Bytes)>>,
    ) -> Result<Option<Head>> {
        match stored {
            Some(bytes) => self.settings.adopt(&bytes).map(Some),
            None if first_entry().transpose()?.is_none() => Ok(None),
            None => Err(Error::damaged("the head is missing")),
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if *self.has_written_vectors.get_mut() && !std::thread::panicking() {
            self.update_index_or_warn(UpdateMode::Save);
        }
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("db", self.db())
            .finish_non_exhaustive()
    }
}
