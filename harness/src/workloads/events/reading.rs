//! Reads the store into the plain terms of the model and of the oracle.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Value as Json, json};
use stormkeel_stores::events::{Error, Event, Query, Result, Rows, Timestamp, View};

use super::model::{Row, Table};
use super::operation::{Draft, FIRST_FIELDS};
use super::{ARRIVAL, BATCHES, FIELDS, REMEMBERED};
use crate::workloads::oracle::Claim;

pub(super) const LAST: &[u8] = b"last";

/// All that a store holds.
pub(super) struct Contents {
    /// The later fields of each type.
    pub types: BTreeMap<String, Vec<String>>,
    /// By id.
    pub rows: Vec<Rc<Row>>,
    /// The query and the retention of each, as the store prints them.
    pub remembered: BTreeMap<String, String>,
}

pub(super) fn contents(view: &View) -> Result<Contents> {
    let (mut types, mut rows) = (BTreeMap::new(), Vec::new());
    for event_type in view.event_types()? {
        let schema = event_type.schema();
        let later = schema.fields().iter().skip(FIRST_FIELDS.len());
        let later = Vec::from_iter(later.map(|field| field.name().to_owned()));
        types.insert(schema.name().to_owned(), later);

        let table = table(view.query(&Query::new(schema.name()))?)?;
        for mut cells in table.rows {
            let fields = table.columns[4..].iter().map(String::as_str);
            let payload = fields.zip(cells.split_off(4));
            let [kind, context, time] = [1, 2, 3].map(|at| cells[at].as_str().unwrap_or_default());
            let id = cells[0].as_u64().unwrap_or_default();
            rows.push(Rc::new(row(id, [kind, context, time], payload)));
        }
    }
    rows.sort_by_key(|row| row.id);
    let remembered = view.remembered()?.into_iter();
    let remembered =
        remembered.map(|one| (one.name, format!("{} KEEP {}", one.query, one.retention)));
    Ok(Contents {
        types,
        rows,
        remembered: remembered.collect(),
    })
}

pub(super) fn table(rows: Rows) -> Result<Table> {
    let columns = rows.columns().to_vec();
    let cells = |row: Vec<_>| row.into_iter().map(|value| json!(value)).collect();
    let rows = rows.map(|row| row.map(cells)).collect::<Result<_>>()?;
    Ok(Table { columns, rows })
}

/// There is no table if the store refuses a name that it does not know.
pub(super) fn table_or_refusal(rows: Result<Rows>) -> Result<Option<Table>> {
    match rows {
        Err(
            Error::UnknownType { .. } | Error::UnknownField { .. } | Error::NotRemembered { .. },
        ) => Ok(None),
        other => table(other?).map(Some),
    }
}

/// The first whole second that a remembered query still keeps, if it keeps by age.
pub(super) fn kept_since(view: &View, name: &str) -> Result<Option<String>> {
    let found = view.remembered()?.into_iter().find(|one| one.name == name);
    let horizon = found.and_then(|one| one.kept_since);
    let second = horizon.map(|time| (time.micros() + 999_999).div_euclid(1_000_000));
    let second = second.and_then(|second| Timestamp::from_micros(second * 1_000_000));
    Ok(second.map(|second| second.to_string()))
}

pub(super) fn row_of_event(event: &Event) -> Row {
    let payload = event.payload().map(|(name, value)| (name, json!(value)));
    let time = event.timestamp().to_string();
    row(
        event.id().get(),
        [event.event_type(), event.context(), &time],
        payload,
    )
}

fn row<'a>(id: u64, built_in: [&str; 3], payload: impl Iterator<Item = (&'a str, Json)>) -> Row {
    let filled = payload.filter(|(_, value)| !value.is_null());
    let mut payload = BTreeMap::from_iter(filled.map(|(name, value)| (name.to_owned(), value)));
    let operation = payload.remove("op").and_then(|op| op.as_u64());
    let [r#type, context, time] = built_in.map(str::to_owned);
    Row {
        id,
        operation: operation.unwrap_or_default() as u32,
        event: Draft {
            r#type,
            context,
            time,
            payload,
        },
    }
}

pub(super) fn batch_key(operation: u32) -> Vec<u8> {
    format!("{operation:06}").into()
}

pub(super) fn batch_value<'a>(events: impl IntoIterator<Item = &'a Draft>) -> Vec<u8> {
    serde_json::to_vec(&Vec::from_iter(events)).expect("events are plain JSON")
}

pub(super) fn field_key(event_type: &str, field: Option<&String>) -> Vec<u8> {
    format!("{event_type}.{}", field.map_or("", String::as_str)).into()
}

impl Contents {
    pub fn claims(&self) -> Vec<Claim> {
        let mut fields = Vec::new();
        for (name, later) in &self.types {
            let each = later.iter().map(Some).chain([None]);
            fields.extend(each.map(|field| (field_key(name, field), Vec::new())));
        }
        fields.sort();

        // A batch whose ids are not consecutive falls into pieces, and so equals no commit's.
        let mut batches: BTreeMap<_, Vec<u8>> = BTreeMap::new();
        let follows = |a: &Rc<Row>, b: &Rc<Row>| a.operation == b.operation && a.id + 1 == b.id;
        for batch in self.rows.chunk_by(follows) {
            let value = batch_value(batch.iter().map(|row| &row.event));
            batches
                .entry(batch_key(batch[0].operation))
                .or_default()
                .extend(value);
        }
        let last = self
            .rows
            .last()
            .map(|row| (LAST.to_vec(), batch_key(row.operation)));
        let remembered = self.remembered.iter();
        let remembered = remembered.map(|(name, text)| (name.clone().into(), text.clone().into()));
        vec![
            Claim::whole(FIELDS, fields),
            Claim::whole(BATCHES, batches.into_iter().collect()),
            Claim::whole(ARRIVAL, last.into_iter().collect()),
            Claim::whole(REMEMBERED, remembered.collect()),
        ]
    }
}
