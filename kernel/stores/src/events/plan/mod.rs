//! The planner: checks a query against the catalog, and decides which shards, indexes and columns a
//! scan will use. It reads no zone.

mod condition;
mod key_set;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub use condition::{Condition, Test};
pub use key_set::{Coverage, KeySet};

use super::error::{Error, Result};
use super::key::{Class, Key};
use super::schema::{BUILT_IN, CONTEXT, ID, TIME};
use super::value::quoted;
use super::zone::Table;
use super::{Aggregate, MAX_FIELDS, Query, Schema};

pub struct Plan {
    pub table: Arc<Table>,
    /// Each shard to scan, with the id after which to begin.
    pub shards: Vec<(u8, u64)>,
    pub condition: Condition,
    pub shape: Shape,
    pub limit: u64,
    /// By column, whether the scan needs it.
    pub needed: Vec<bool>,
    /// The names of the result's columns.
    pub names: Vec<String>,
    pub warnings: Vec<String>,
    pub stats: ScanStats,
}

pub enum Shape {
    Events {
        columns: Vec<usize>,
        /// By a column of the type.
        order: Option<Order>,
    },
    Groups {
        by: Option<usize>,
        measures: Vec<Measure>,
        /// By a column of the result.
        order: Option<Order>,
    },
}

#[derive(Clone, Copy)]
pub struct Order {
    pub column: usize,
    pub descending: bool,
}

/// One aggregate of a query, with the column that it reads.
pub struct Measure {
    pub aggregate: Aggregate,
    pub column: Option<usize>,
}

/// What the scans of a plan have done, in sealed zones.
#[derive(Default)]
pub struct ScanStats {
    /// Those of which a column was read.
    pub read: AtomicU64,
    /// Those that had matches, all counted from the summaries and indexes.
    pub answered: AtomicU64,
    /// Those that `ORDER BY` skipped, because none of their rows could come within the limit.
    pub outranked: AtomicU64,
}

impl Plan {
    /// With `marks`, it leaves out each shard's events up to its mark.
    pub fn new(table: Arc<Table>, query: &Query, marks: &[u64]) -> Result<Plan> {
        let event_type = &*table.event_type;
        let schema = &*event_type.schema;
        let mut condition = condition(schema, query, marks)?;
        condition.choose_indexes(event_type);

        let (mut names, mut warnings) = (Vec::new(), Vec::new());
        let shape = match query.aggregates.is_empty() {
            true => events(schema, query, &mut names, &mut warnings)?,
            false => groups(schema, query, &mut names, &mut warnings)?,
        };
        let mut needed = vec![false; schema.column_count()];
        let tested = condition.tests().into_iter().map(|test| test.column);
        for column in tested.chain(shape.columns()) {
            needed[column] = true;
        }
        let shards = match &query.context {
            Some(context) => vec![event_type.shard_of(context)],
            None => event_type
                .partitions()
                .map(|partition| partition.shard)
                .collect(),
        };
        let with_mark = |shard: u8| (shard, marks.get(usize::from(shard)).copied().unwrap_or(0));
        Ok(Plan {
            shards: shards.into_iter().map(with_mark).collect(),
            table,
            condition,
            shape,
            limit: query.limit.unwrap_or(u64::MAX),
            needed,
            names,
            warnings,
            stats: ScanStats::default(),
        })
    }

    /// Ends each row of events with its timestamp, which gets no name.
    pub fn append_timestamp(&mut self) {
        if let Shape::Events { columns, .. } = &mut self.shape {
            columns.push(TIME);
            self.needed[TIME] = true;
        }
    }
}

impl Shape {
    fn columns(&self) -> Vec<usize> {
        match self {
            Shape::Events { columns, order } => {
                let sorted = order.map(|order| order.column);
                columns.iter().copied().chain(sorted).chain([ID]).collect()
            }
            Shape::Groups { by, measures, .. } => {
                let of_measures = measures.iter().filter_map(|measure| measure.column);
                of_measures.chain(*by).collect()
            }
        }
    }
}

fn condition(schema: &Schema, query: &Query, marks: &[u64]) -> Result<Condition> {
    let mut parts = Vec::new();
    let mut require = |column, keys, text| parts.push(Condition::test(column, keys, false, text));
    if let Some(context) = &query.context {
        let key = Key::Text(context.clone().into());
        let keys = KeySet::between(key.clone(), key.successor());
        require(CONTEXT, keys, format!("FOR {}", quoted(context)));
    }
    if let Some(since) = query.since {
        let keys = KeySet::from(Key::number(since.micros()));
        require(TIME, keys, format!("SINCE \"{since}\""));
    }
    // A merged zone may straddle a mark. The marks are of one moment, so no shard has an event
    // between its own and the highest.
    if let Some(&mark) = marks.iter().max() {
        let keys = KeySet::from(Key::Number(mark.into()).successor());
        require(ID, keys, format!("after event {mark}"));
    }
    if let Some(filter) = &query.filter {
        parts.push(Condition::bind(&filter.node, schema, false)?);
    }
    Ok(Condition::join(parts, true))
}

fn events(
    schema: &Schema,
    query: &Query,
    names: &mut Vec<String>,
    warnings: &mut Vec<String>,
) -> Result<Shape> {
    if query.group.is_some() {
        return Err(Error::invalid("BY needs COUNT, SUM, AVG, MIN or MAX"));
    }
    let mut columns = Vec::new();
    for name in &query.returned {
        match schema.column(name) {
            Ok(column) if columns.contains(&column) => {}
            Ok(column) => columns.push(column),
            Err(_) => warnings.push(format!(
                "{} has no field {name:?}, so RETURN skips it",
                schema.name()
            )),
        }
    }
    if query.returned.is_empty() {
        columns.extend(0..schema.column_count());
    } else if columns.is_empty() {
        columns.extend(0..BUILT_IN.len());
    }
    names.extend(columns.iter().map(|column| schema.column_name(*column)));
    let order = order(query, |name| schema.column(name))?;
    Ok(Shape::Events { columns, order })
}

fn groups(
    schema: &Schema,
    query: &Query,
    names: &mut Vec<String>,
    warnings: &mut Vec<String>,
) -> Result<Shape> {
    if !query.returned.is_empty() {
        warnings.push("RETURN has no effect beside an aggregate".to_owned());
    }
    if query.aggregates.len() > MAX_FIELDS {
        let reason = format!("the query has more aggregates than the limit of {MAX_FIELDS}");
        return Err(Error::invalid(reason));
    }
    let by = query.group.as_deref().map(|name| schema.column(name));
    let by = by.transpose()?;
    names.extend(by.map(|column| schema.column_name(column)));
    let mut sources = Vec::from_iter(by.map(Some));

    let mut measures = Vec::new();
    for aggregate in &query.aggregates {
        let column = aggregate
            .field()
            .map(|name| schema.column(name))
            .transpose()?;
        let mut name = aggregate.keyword().to_ascii_lowercase();
        if let Some(column) = column {
            let field = schema.column_name(column);
            let adds = matches!(aggregate, Aggregate::Sum(_) | Aggregate::Avg(_));
            if adds && !matches!(schema.class(column), Class::Int | Class::Float) {
                let reason = format!("holds no numbers, which {} needs", aggregate.keyword());
                return Err(Error::bad_value(&field, reason));
            }
            name = format!("{name}_{field}");
        }
        while names.contains(&name) {
            name.push('_');
        }
        names.push(name);
        sources.push(column);
        let aggregate = aggregate.clone();
        measures.push(Measure { aggregate, column });
    }

    // A field stands for the first column that is made of it.
    let order = order(query, |wanted| {
        let named = names
            .iter()
            .position(|name| name.eq_ignore_ascii_case(wanted));
        let made_of = |field| sources.iter().position(|source| *source == Some(field));
        let found = named.or_else(|| schema.column(wanted).ok().and_then(made_of));
        found.ok_or_else(|| {
            let names = names.join(", ");
            Error::invalid(format!(
                "ORDER BY {wanted:?} must name a column of the result: {names}"
            ))
        })
    })?;
    Ok(Shape::Groups {
        by,
        measures,
        order,
    })
}

fn order(query: &Query, find: impl Fn(&str) -> Result<usize>) -> Result<Option<Order>> {
    let Some((name, descending)) = &query.order else {
        return Ok(None);
    };
    let (column, descending) = (find(name)?, *descending);
    Ok(Some(Order { column, descending }))
}
