//! The figures that listings and exports give for a type or a context.

use serde::Serialize;

use super::error::Result;
use super::{Aggregate, Query, Schema, Value, View};

/// How many events there are, and their earliest and latest timestamp.
#[derive(Serialize)]
pub(super) struct Span {
    pub events: Value,
    pub first: Value,
    pub last: Value,
}

impl Span {
    pub(super) fn of_type(view: &View, schema: &Schema) -> Result<Span> {
        let row = view.query(&Span::query(schema))?.next().transpose()?;
        Ok(Span::take(&mut row.unwrap_or_default()))
    }

    /// The `_` reaches the built-in column even where a field has its name.
    pub(super) fn query(schema: &Schema) -> Query {
        Query::new(schema.name())
            .aggregate(Aggregate::Count)
            .aggregate(Aggregate::Min("_timestamp".into()))
            .aggregate(Aggregate::Max("_timestamp".into()))
    }

    /// Takes it off the end of a row of that query.
    pub(super) fn take(row: &mut Vec<Value>) -> Span {
        let [last, first, events] = [(); 3].map(|()| row.pop().unwrap_or(Value::Null));
        Span {
            events,
            first,
            last,
        }
    }
}
