//! What to read, before it is held against a schema.

use std::fmt;

use super::Filter;
use crate::events::Timestamp;
use crate::events::value::quoted;

/// Words that would be misread where a name stands, and so are printed in quotes.
pub(super) const KEYWORDS: &[&str] = &[
    "AS", "AVG", "BY", "COUNT", "FOR", "GROUP", "LIMIT", "MAX", "MIN", "NOT", "ORDER", "RETURN",
    "SINCE", "SUM", "WHERE",
];

/// A question about the events of one type. It parses from a `QUERY` statement, and prints as one.
///
/// Rows come in the order of arrival, which also breaks the ties of `ORDER BY`. So a query has
/// exactly one answer, however the events are sharded and sealed.
///
/// ```
/// use stormkeel_stores::events::{Aggregate, Query, field};
///
/// let query = Query::new("signup").filter(field("age").ge(18)).aggregate(Aggregate::Count).by("plan");
/// assert_eq!(query, "QUERY signup WHERE age >= 18 COUNT BY plan".parse()?);
/// # Ok::<(), stormkeel_stores::events::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Query {
    pub(in crate::events) event_type: String,
    pub(in crate::events) context: Option<String>,
    pub(in crate::events) since: Option<Timestamp>,
    pub(in crate::events) returned: Vec<String>,
    pub(in crate::events) filter: Option<Filter>,
    pub(in crate::events) aggregates: Vec<Aggregate>,
    pub(in crate::events) group: Option<String>,
    /// The column, and whether the order descends.
    pub(in crate::events) order: Option<(String, bool)>,
    pub(in crate::events) limit: Option<u64>,
}

/// One figure over the matching events. Nulls are left out, and of no values all but a count is null.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aggregate {
    /// How many events there are, in the column `count`.
    Count,
    /// How many have a value in this field, in the column `count_FIELD`.
    CountOf(String),
    /// The exact sum, rounded once if need be, in the column `sum_FIELD`.
    Sum(String),
    /// The mean, in the column `avg_FIELD`.
    Avg(String),
    /// The least value, in the column `min_FIELD`.
    Min(String),
    /// The greatest value, in the column `max_FIELD`.
    Max(String),
}

/// The history of one context, in the order of arrival.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Replay {
    pub(in crate::events) context: String,
    pub(in crate::events) event_type: Option<String>,
    pub(in crate::events) since: Option<Timestamp>,
}

impl Query {
    /// Every column of every event of a type.
    pub fn new(event_type: impl Into<String>) -> Query {
        Query {
            event_type: event_type.into(),
            context: None,
            since: None,
            returned: Vec::new(),
            filter: None,
            aggregates: Vec::new(),
            group: None,
            order: None,
            limit: None,
        }
    }

    /// Only the events of this context.
    pub fn context(mut self, context: impl Into<String>) -> Query {
        self.context = Some(context.into());
        self
    }

    /// Only events whose timestamp is this or later.
    pub fn since(mut self, timestamp: Timestamp) -> Query {
        self.since = Some(timestamp);
        self
    }

    /// Only these columns. An unknown one is skipped with a warning.
    pub fn returning(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Query {
        self.returned = columns.into_iter().map(Into::into).collect();
        self
    }

    /// Only events for which this is true, as well as any earlier filter.
    pub fn filter(mut self, filter: Filter) -> Query {
        self.filter = Some(match self.filter {
            Some(earlier) => earlier.and(filter),
            None => filter,
        });
        self
    }

    /// Gives figures in place of events. Each call adds a column.
    pub fn aggregate(mut self, aggregate: Aggregate) -> Query {
        self.aggregates.push(aggregate);
        self
    }

    /// Gives the aggregates for each value of this field, in ascending order.
    pub fn by(mut self, field: impl Into<String>) -> Query {
        self.group = Some(field.into());
        self
    }

    /// Sorts by a field, or by a column of the aggregates. Nulls come last.
    pub fn order_by(mut self, column: impl Into<String>) -> Query {
        self.order = Some((column.into(), false));
        self
    }

    /// Like [`order_by`](Query::order_by), from the greatest down. Nulls still come last.
    pub fn order_by_descending(mut self, column: impl Into<String>) -> Query {
        self.order = Some((column.into(), true));
        self
    }

    /// At most this many rows.
    pub fn limit(mut self, rows: u64) -> Query {
        self.limit = Some(rows);
        self
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "QUERY {}", Name(&self.event_type))?;
        if let Some(context) = &self.context {
            write!(f, " FOR {}", quoted(context))?;
        }
        if let Some(since) = self.since {
            write!(f, " SINCE \"{since}\"")?;
        }
        if !self.returned.is_empty() {
            let names = self.returned.iter().map(|name| Name(name).to_string());
            write!(f, " RETURN [{}]", Vec::from_iter(names).join(", "))?;
        }
        if let Some(filter) = &self.filter {
            write!(f, " WHERE {filter}")?;
        }
        for (index, aggregate) in self.aggregates.iter().enumerate() {
            f.write_str(if index == 0 { " " } else { ", " })?;
            f.write_str(aggregate.keyword())?;
            if let Some(field) = aggregate.field() {
                write!(f, " {}", Name(field))?;
            }
        }
        if let Some(group) = &self.group {
            write!(f, " BY {}", Name(group))?;
        }
        if let Some((column, descending)) = &self.order {
            let direction = if *descending { " DESC" } else { "" };
            write!(f, " ORDER BY {}{direction}", Name(column))?;
        }
        self.limit.map_or(Ok(()), |rows| write!(f, " LIMIT {rows}"))
    }
}

impl Aggregate {
    pub(in crate::events) fn keyword(&self) -> &'static str {
        match self {
            Aggregate::Count | Aggregate::CountOf(_) => "COUNT",
            Aggregate::Sum(_) => "SUM",
            Aggregate::Avg(_) => "AVG",
            Aggregate::Min(_) => "MIN",
            Aggregate::Max(_) => "MAX",
        }
    }

    pub(in crate::events) fn field(&self) -> Option<&str> {
        match self {
            Aggregate::Count => None,
            Aggregate::CountOf(field)
            | Aggregate::Sum(field)
            | Aggregate::Avg(field)
            | Aggregate::Min(field)
            | Aggregate::Max(field) => Some(field),
        }
    }
}

impl Replay {
    /// Every event of a context, of every type.
    pub fn new(context: impl Into<String>) -> Replay {
        Replay {
            context: context.into(),
            event_type: None,
            since: None,
        }
    }

    /// Only events of this type.
    pub fn of_type(mut self, event_type: impl Into<String>) -> Replay {
        self.event_type = Some(event_type.into());
        self
    }

    /// Only events whose timestamp is this or later.
    pub fn since(mut self, timestamp: Timestamp) -> Replay {
        self.since = Some(timestamp);
        self
    }
}

/// Prints a name, in quotes if it needs them.
pub struct Name<'a>(pub &'a str);

impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = |letter: char| letter.is_alphanumeric() || letter == '_';
        let is_keyword = KEYWORDS.iter().any(|one| one.eq_ignore_ascii_case(self.0));
        match !self.0.is_empty() && self.0.chars().all(is_plain) && !is_keyword {
            true => f.write_str(self.0),
            false => f.write_str(&quoted(self.0)),
        }
    }
}
