//! The handle of an open event store.

use std::fmt;
use std::sync::Arc;

use stormkeel::{Db, Receipt};

use super::builder::Shared;
use super::error::Result;
use super::write::Writer;
use super::{
    Appended, Builder, EventId, Events, Loader, NewEvent, Query, Replay, Reply, Retention, Rows,
    Schema, Statement, View, execute, import, remember,
};

/// The events of a database. Clones are cheap, and can be used from any thread.
///
/// Dropping the last one waits for the sealing that is due.
#[derive(Clone)]
pub struct EventStore(Arc<Owner>);

/// Background tasks hold the writer and never this, so the last handle's drop can wait for them.
struct Owner {
    shared: Arc<Shared>,
    writer: Option<Arc<Writer>>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        if let Some(writer) = &self.writer {
            // A failure has been logged, and loses nothing: the rows stay recent.
            let _ = writer.scheduler.settle();
        }
    }
}

impl EventStore {
    /// Opens the store with the default settings.
    pub fn open(db: &Db) -> Result<EventStore> {
        EventStore::builder(db).open()
    }

    /// Settings for opening the store.
    pub fn builder(db: &Db) -> Builder {
        Builder::new(db)
    }

    /// The database that it lives in.
    pub fn db(&self) -> &Db {
        &self.0.shared.db
    }

    /// Defines an event type, durably, or widens one: by new optional fields, by new variants, or
    /// by making fields optional. There is no receipt if the type was already so.
    pub fn define(&self, schema: &Schema) -> Result<Option<Receipt>> {
        self.writer()?.define(schema)
    }

    /// Validates an event and stores it. It is durable and visible on return, and concurrent
    /// appends share a sync.
    pub fn append(&self, event: &NewEvent) -> Result<EventId> {
        let appended = self.append_all(std::slice::from_ref(event))?;
        Ok(appended.first_id())
    }

    /// Like [`append`](EventStore::append), for several events: all of them, or none.
    pub fn append_all(&self, events: &[NewEvent]) -> Result<Appended> {
        self.writer()?.append(events)
    }

    /// Begins a bulk load, which builds zones directly.
    pub fn loader(&self) -> Result<Loader> {
        Ok(Loader::new(self.clone(), self.writer()?.clone()))
    }

    /// Appends the events of an [`Export`](super::Export) in their order, and defines its types and
    /// remembered queries: all of it, or nothing. The first error of `lines` is passed on.
    pub fn import<E: From<super::Error>>(
        &self,
        lines: impl IntoIterator<Item = Result<String, E>>,
    ) -> Result<Appended, E> {
        import::run(self.loader()?, lines.into_iter())
    }

    /// The store as it is now, for as many reads as must agree with each other.
    pub fn view(&self) -> Result<View> {
        let shared = &self.0.shared;
        let source = shared.source()?;
        if shared.db.is_read_only() {
            source.check_version()?;
        }
        Ok(View::new(source, shared.settings.clone()))
    }

    /// Shorthand for [`View::query`].
    pub fn query(&self, query: &Query) -> Result<Rows> {
        self.view()?.query(query)
    }

    /// Shorthand for [`View::replay`].
    pub fn replay(&self, replay: &Replay) -> Result<Events> {
        self.view()?.replay(replay)
    }

    /// Runs a query and stores its rows under a new name, durably.
    pub fn remember(&self, name: &str, query: &Query, retention: Retention) -> Result<Receipt> {
        remember::create(self.writer()?, name, query, retention)
    }

    /// Brings the stored rows of a remembered query up to date, and drops those that have expired.
    pub fn refresh(&self, name: &str) -> Result<()> {
        remember::refresh(self.writer()?, name)
    }

    /// [`View::show`], after a [`refresh`](EventStore::refresh) unless the store is read-only.
    pub fn show(&self, name: &str) -> Result<Rows> {
        if self.0.writer.is_some() {
            self.refresh(name)?;
        }
        self.view()?.show(name)
    }

    /// Removes a remembered query and its rows, durably.
    pub fn forget(&self, name: &str) -> Result<Receipt> {
        remember::forget(self.writer()?, name)
    }

    /// Seals all recent rows, however few, and merges all small zones. No answer depends on it.
    pub fn flush(&self) -> Result<()> {
        self.writer()?.flush()
    }

    /// Waits for the sealing that is due, and reports its first failure since the last call.
    pub fn settle(&self) -> Result<()> {
        let writer = self.0.writer.as_ref();
        writer.map_or(Ok(()), |writer| writer.scheduler.settle())
    }

    /// Parses one statement and runs it.
    pub fn execute(&self, statement: &str) -> Result<Reply> {
        self.run(&statement.parse()?)
    }

    /// Runs a statement.
    pub fn run(&self, statement: &Statement) -> Result<Reply> {
        execute::run(statement, self)
    }

    pub(super) fn new(shared: Arc<Shared>, read_only: bool) -> Result<EventStore> {
        let writer = if read_only {
            shared.source()?.check_version()?;
            None
        } else {
            Some(Arc::new(Writer::open(shared.clone())?))
        };
        Ok(EventStore(Arc::new(Owner { shared, writer })))
    }

    fn writer(&self) -> Result<&Arc<Writer>> {
        Ok(self.0.writer.as_ref().ok_or(stormkeel::Error::ReadOnly)?)
    }
}

impl fmt::Debug for EventStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventStore")
            .field("db", &self.0.shared.db)
            .finish_non_exhaustive()
    }
}
