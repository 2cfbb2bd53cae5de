//! The event store as a plain list of rows, and each query as a pass over it.
//!
//! Values are JSON. Every time is written in UTC in whole seconds, so times compare as text.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Value as Json, json};

use super::operation::{Draft, FIRST_FIELDS, Keep};
use super::question::{Figure, Filter, Question};

const BUILT_IN: [&str; 4] = ["event_id", "event_type", "context_id", "timestamp"];

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Row {
    pub id: u64,
    pub operation: u32,
    pub event: Draft,
}

#[derive(Clone, Default)]
pub(super) struct Model {
    /// The later fields of each type, in the order in which they were added.
    pub types: BTreeMap<String, Vec<String>>,
    /// In the order of arrival.
    pub rows: Vec<Rc<Row>>,
    pub remembered: BTreeMap<String, Rc<(Question, Option<Keep>)>>,
}

/// What a commit did.
#[derive(Clone)]
pub(super) enum Effect {
    Defined(String, Option<String>),
    Appended(Vec<Rc<Row>>),
    Remembered(String, Rc<(Question, Option<Keep>)>),
    Forgot(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Table {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Json>>,
}

impl Row {
    fn get(&self, column: &str) -> Json {
        match column {
            "event_id" => json!(self.id),
            "event_type" => json!(self.event.r#type),
            "context_id" => json!(self.event.context),
            "timestamp" => json!(self.event.time),
            "op" => json!(self.operation),
            field => self.event.payload.get(field).cloned().unwrap_or_default(),
        }
    }
}

impl Model {
    /// Returns whether the store was right to let it happen.
    pub fn apply(&mut self, effect: &Effect) -> bool {
        match effect.clone() {
            Effect::Defined(name, adding) => {
                let later = self.types.entry(name).or_default();
                later.extend(adding.filter(|field| !later.contains(field)));
                true
            }
            Effect::Appended(rows) => {
                let last_id = self.rows.last().map_or(0, |row| row.id);
                let is_valid = rows
                    .iter()
                    .all(|row| row.id > last_id && self.accepts(&row.event));
                self.rows.extend(rows);
                is_valid
            }
            Effect::Remembered(name, definition) => {
                let is_sound = self.can_answer(&definition.0);
                self.remembered.insert(name, definition).is_none() && is_sound
            }
            Effect::Forgot(name) => self.remembered.remove(&name).is_some(),
        }
    }

    pub fn accepts(&self, event: &Draft) -> bool {
        let is_variant = |plan: &Json| FIRST_FIELDS[3].1.contains(&plan.to_string());
        self.columns(&event.r#type).is_some_and(|columns| {
            event.payload.keys().all(|field| columns.contains(field))
                && event.payload.get("plan").is_none_or(is_variant)
        })
    }

    pub fn can_answer(&self, question: &Question) -> bool {
        let of_filter = question.filter.iter().flat_map(Filter::fields);
        let of_figure = question
            .figure
            .iter()
            .filter_map(|(_, field)| field.as_ref());
        let sorted = question.order.iter().filter(|_| question.figure.is_none());
        let mut needed = of_filter
            .chain(of_figure)
            .chain(&question.by)
            .chain(sorted.map(|order| &order.0));
        let columns = self.columns(&question.r#type);
        columns.is_some_and(|columns| needed.all(|field| columns.contains(field)))
    }

    /// There is none if the question names a type or a field that is not defined.
    pub fn answer(&self, question: &Question) -> Option<Table> {
        let all_columns = self
            .columns(&question.r#type)
            .filter(|_| self.can_answer(question))?;
        let mut rows = Vec::from_iter(self.rows.iter().map(|row| &**row).filter(|row| {
            row.event.r#type == question.r#type
                && question
                    .context
                    .iter()
                    .all(|context| row.event.context == *context)
                && question.since.iter().all(|since| row.event.time >= *since)
                && question
                    .filter
                    .iter()
                    .all(|filter| truth(filter, row) == Some(true))
        }));
        let mut table = match &question.figure {
            Some((figure, field)) => groups(question, *figure, field.as_deref(), rows),
            None => {
                if let Some((field, descending)) = &question.order {
                    rows.sort_by(|a, b| sorted(&a.get(field), &b.get(field), *descending));
                }
                let mut columns = question.returned.clone();
                columns.retain(|name| all_columns.contains(name));
                if question.returned.is_empty() {
                    columns = all_columns;
                } else if columns.is_empty() {
                    columns = BUILT_IN.map(str::to_owned).into();
                }
                let cells = |row: &Row| columns.iter().map(|name| row.get(name)).collect();
                let rows = rows.into_iter().map(cells).collect();
                Table { columns, rows }
            }
        };
        table.rows.truncate(question.limit.unwrap_or(usize::MAX));
        Some(table)
    }

    /// The fresh answer to a remembered query, less what has expired.
    pub fn show(&self, name: &str, kept_since: Option<&String>) -> Option<Table> {
        let (mut question, keep) = (**self.remembered.get(name)?).clone();
        question.since = question.since.max(kept_since.cloned());
        let mut table = self.answer(&question)?;
        if let Some(Keep::Rows(kept)) = keep {
            table
                .rows
                .drain(..table.rows.len().saturating_sub(kept as usize));
        }
        Some(table)
    }

    fn columns(&self, event_type: &str) -> Option<Vec<String>> {
        let first = BUILT_IN
            .into_iter()
            .chain(FIRST_FIELDS.map(|(name, _)| name));
        let later = self.types.get(event_type)?.iter().cloned();
        Some(first.map(str::to_owned).chain(later).collect())
    }
}

/// None is SQL's unknown.
fn truth(filter: &Filter, row: &Row) -> Option<bool> {
    match filter {
        Filter::Compare(field, operator, value) => {
            let order = compare(&row.get(field), value)?;
            Some(match operator.as_str() {
                "=" => order.is_eq(),
                "!=" => order.is_ne(),
                "<" => order.is_lt(),
                "<=" => order.is_le(),
                ">" => order.is_gt(),
                _ => order.is_ge(),
            })
        }
        Filter::In(field, values) => {
            let each = values
                .iter()
                .map(|value| compare(&row.get(field), value).map(Ordering::is_eq));
            each.fold(Some(false), either)
        }
        Filter::IsNull(field) => Some(row.get(field).is_null()),
        Filter::Not(inner) => truth(inner, row).map(|truth| !truth),
        Filter::Or(left, right) => either(truth(left, row), truth(right, row)),
        Filter::And(left, right) => match (truth(left, row), truth(right, row)) {
            (Some(false), _) | (_, Some(false)) => Some(false),
            (left, right) => left.and(right),
        },
    }
}

fn either(left: Option<bool>, right: Option<bool>) -> Option<bool> {
    match (left, right) {
        (Some(true), _) | (_, Some(true)) => Some(true),
        (left, right) => left.and(right),
    }
}

/// Every float here is small or a whole number, so a large int beside one loses nothing that counts.
fn compare(a: &Json, b: &Json) -> Option<Ordering> {
    match (a, b) {
        (Json::Bool(a), Json::Bool(b)) => Some(a.cmp(b)),
        (Json::String(a), Json::String(b)) => Some(a.cmp(b)),
        _ => {
            let exact = |value: &Json| {
                value
                    .as_i64()
                    .map(i128::from)
                    .or(Some(value.as_f64()? as i128))
            };
            Some(
                a.as_f64()?
                    .partial_cmp(&b.as_f64()?)?
                    .then(exact(a).cmp(&exact(b))),
            )
        }
    }
}

fn sorted(a: &Json, b: &Json, descending: bool) -> Ordering {
    match compare(a, b) {
        Some(order) if descending => order.reverse(),
        Some(order) => order,
        None => a.is_null().cmp(&b.is_null()),
    }
}

fn groups(question: &Question, figure: Figure, field: Option<&str>, mut rows: Vec<&Row>) -> Table {
    let columns = Vec::from_iter(
        question
            .by
            .clone()
            .into_iter()
            .chain(question.figure_name()),
    );
    let mut rows = match &question.by {
        None => vec![vec![aggregate(figure, field, &rows)]],
        Some(by) => {
            rows.sort_by(|a, b| sorted(&a.get(by), &b.get(by), false));
            let groups = rows.chunk_by(|a, b| a.get(by) == b.get(by));
            Vec::from_iter(
                groups.map(|group| vec![group[0].get(by), aggregate(figure, field, group)]),
            )
        }
    };
    if let Some((name, descending)) = &question.order {
        let at = columns
            .iter()
            .position(|column| column == name)
            .unwrap_or(0);
        rows.sort_by(|a, b| sorted(&a[at], &b[at], *descending));
    }
    Table { columns, rows }
}

fn aggregate(figure: Figure, field: Option<&str>, rows: &[&Row]) -> Json {
    let mut values = Vec::from_iter(rows.iter().map(|row| row.get(field.unwrap_or("event_id"))));
    values.retain(|value| !value.is_null());
    values.sort_by(|a, b| sorted(a, b, false));
    let ints: Option<i128> = values
        .iter()
        .map(|value| value.as_i64().map(i128::from))
        .sum();
    let floats = || values.iter().filter_map(Json::as_f64).sum::<f64>();
    let sum = ints.map_or_else(floats, |sum| sum as f64);
    match (figure, ints.and_then(|sum| i64::try_from(sum).ok())) {
        (Figure::Count, _) => json!(values.len()),
        _ if values.is_empty() => Json::Null,
        (Figure::Sum, Some(exact)) => json!(exact),
        (Figure::Sum, None) => json!(sum),
        (Figure::Avg, _) => json!(sum / values.len() as f64),
        (Figure::Min, _) => values[0].clone(),
        (Figure::Max, _) => values[values.len() - 1].clone(),
    }
}
