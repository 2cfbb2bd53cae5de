//! Every way to read the store.

use std::fmt;
use std::sync::Arc;

use stormkeel::Seq;

use super::builder::Settings;
use super::error::Result;
use super::plan::Plan;
use super::scan::{self, Stream};
use super::source::Source;
use super::zone::Table;
use super::{
    EventType, Events, Explanation, Export, Query, Remembered, Replay, Rows, Timestamp, remember,
};

/// The event store at one moment, from [`EventStore::view`](super::EventStore::view). It gives the
/// same answers for as long as it lives, and writes nothing.
#[derive(Clone)]
pub struct View {
    pub(super) source: Source,
    pub(super) settings: Settings,
    /// What the ages of retention count back from.
    pub(super) now: Timestamp,
}

impl View {
    /// The last commit of the database that it shows.
    pub fn seq(&self) -> Seq {
        self.source.snapshot.seq()
    }

    /// The event types, by name.
    pub fn event_types(&self) -> Result<Vec<EventType>> {
        self.source.event_types()
    }

    /// The event type of this name.
    pub fn event_type(&self, name: &str) -> Result<EventType> {
        self.source.event_type(name)
    }

    /// The answer to a query. Events stream; aggregates are worked out before it returns.
    pub fn query(&self, query: &Query) -> Result<Rows> {
        self.run(self.plan(query)?)
    }

    /// Runs a query for what its plan does, and drops its rows.
    pub fn explain(&self, query: &Query) -> Result<Explanation> {
        Explanation::of(&Arc::new(self.plan(query)?), &self.settings)
    }

    /// The events of one context, in the order of arrival.
    pub fn replay(&self, replay: &Replay) -> Result<Events> {
        let types = match &replay.event_type {
            Some(name) => vec![self.event_type(name)?],
            None => self.event_types()?,
        };
        self.events(types, |query| Query {
            since: replay.since,
            ..query.context(&replay.context)
        })
    }

    /// The rows of a remembered query: its stored frames, and then what has come since.
    pub fn show(&self, name: &str) -> Result<Rows> {
        remember::show(self, name)
    }

    /// The remembered queries, by name.
    pub fn remembered(&self) -> Result<Vec<Remembered>> {
        remember::list(self)
    }

    /// A portable snapshot of all the store holds.
    pub fn export(&self) -> Result<Export> {
        Export::new(self, self.event_types()?)
    }

    /// A portable snapshot of some types, with their remembered queries.
    pub fn export_types(&self, names: &[impl AsRef<str>]) -> Result<Export> {
        for name in names {
            self.event_type(name.as_ref())?;
        }
        let mut types = self.event_types()?;
        types.retain(|one| names.iter().any(|name| name.as_ref() == one.schema.name()));
        Export::new(self, types)
    }

    pub(super) fn new(source: Source, settings: Settings) -> View {
        let now = settings.env.clock().wall().into();
        View {
            source,
            settings,
            now,
        }
    }

    pub(super) fn table(&self, event_type: EventType) -> Arc<Table> {
        Arc::new(Table {
            source: self.source.clone(),
            event_type: Arc::new(event_type),
        })
    }

    pub(super) fn run(&self, plan: Plan) -> Result<Rows> {
        let plan = Arc::new(plan);
        Ok(Rows::of_plan(&plan, scan::run(&plan, &self.settings)?))
    }

    /// The whole events of several types that pass what `narrow` adds to a query.
    pub(super) fn events(
        &self,
        types: Vec<EventType>,
        narrow: impl Fn(Query) -> Query,
    ) -> Result<Events> {
        let mut plans = Vec::new();
        for event_type in &types {
            let query = narrow(Query::new(event_type.schema.name()));
            let table = self.table(event_type.clone());
            plans.push(Arc::new(Plan::new(table, &query, &[])?));
        }
        Ok(Events::new(types, Stream::new(plans, &self.settings)))
    }

    pub(super) fn plan(&self, query: &Query) -> Result<Plan> {
        Plan::new(self.table(self.event_type(&query.event_type)?), query, &[])
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View")
            .field("seq", &self.seq())
            .finish_non_exhaustive()
    }
}
