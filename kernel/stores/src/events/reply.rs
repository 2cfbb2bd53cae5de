//! What reads and statements return.

use std::fmt;
use std::iter::FusedIterator;

use super::error::Result;
use super::plan::Plan;
use super::scan::{RowIter, Stream};
use super::{Event, EventId, EventType, Schema, Value};

/// The result of a [`Statement`](super::Statement).
#[derive(Debug)]
#[non_exhaustive]
pub enum Reply {
    /// `DEFINE`: the type as it now is.
    Defined(Schema),
    /// `STORE`: the id of the event.
    Stored(EventId),
    /// `QUERY`, `SHOW`, `EXPLAIN`, `LIST` and `DESCRIBE`.
    Rows(Rows),
    /// `REPLAY`.
    Events(Events),
    /// `REMEMBER`, `FORGET` and `FLUSH`.
    Done,
}

/// A stream of rows, each with a value for each column. After an error it ends.
#[must_use]
pub struct Rows {
    columns: Vec<String>,
    warnings: Vec<String>,
    rest: Option<RowIter>,
}

/// A stream of events in the order of arrival. After an error it ends.
#[must_use]
pub struct Events {
    types: Vec<EventType>,
    rest: Stream,
}

impl Rows {
    /// The names of the columns, which are distinct.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// What was passed over in the query, such as an unknown field in `RETURN`.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub(super) fn of_plan(plan: &Plan, rows: RowIter) -> Rows {
        Rows {
            columns: plan.names.clone(),
            warnings: plan.warnings.clone(),
            rest: Some(rows),
        }
    }

    pub(super) fn listed<const N: usize>(columns: [&str; N], rows: Vec<[Value; N]>) -> Rows {
        Rows {
            columns: columns.map(str::to_owned).into(),
            warnings: Vec::new(),
            rest: Some(Box::new(rows.into_iter().map(|row| Ok(row.into())))),
        }
    }
}

impl Iterator for Rows {
    type Item = Result<Vec<Value>>;

    fn next(&mut self) -> Option<Self::Item> {
        let row = self.rest.as_mut()?.next();
        if !matches!(row, Some(Ok(_))) {
            self.rest = None;
        }
        row
    }
}

impl FusedIterator for Rows {}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows")
            .field("columns", &self.columns)
            .finish_non_exhaustive()
    }
}

impl Events {
    /// The types that its events may have.
    pub fn event_types(&self) -> &[EventType] {
        &self.types
    }

    pub(super) fn new(types: Vec<EventType>, rest: Stream) -> Events {
        Events { types, rest }
    }
}

impl Iterator for Events {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Result<Event>> {
        Some(self.rest.next()?.and_then(|(index, row)| {
            let schema = self.types[index].schema.clone();
            Ok(Event::of_row(schema, row)?)
        }))
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}
