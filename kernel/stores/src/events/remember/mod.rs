//! Remembered queries: their rows in compressed frames, and how far into each shard those reach.
//!
//! Rows come in the order of arrival, so a plain query is extended by running it on the events past
//! the marks. Any other is run again when its type has new events. Either way, what is shown equals
//! what the query would give afresh.

mod frames;
mod record;
mod standing;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use stormkeel::{Durability, Receipt};

use super::error::{Error, Result, shortened};
use super::keys::{self, Run};
use super::plan::Plan;
use super::schema::check_name;
use super::source::Source;
use super::write::{Stage, Writer};
use super::zone::Table;
use super::{EventType, Query, Rows, Timestamp, View};
use frames::FrameWriter;
use record::Record;
use standing::Standing;

/// Which rows a remembered query keeps. The events themselves are never removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retention {
    /// All of them.
    #[default]
    All,
    /// This many of the latest to arrive. Not for a query with an aggregate, an order or a limit.
    Rows(u64),
    /// Those of events whose timestamp is no older than this, in whole seconds. An aggregate is
    /// then over those events alone.
    Age(Duration),
}

/// Prints what follows `KEEP`.
impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Retention::All => f.write_str("ALL"),
            Retention::Rows(rows) => write!(f, "{rows} ROWS"),
            Retention::Age(age) => match age.as_secs() {
                seconds if seconds.is_multiple_of(86_400) => write!(f, "{} DAYS", seconds / 86_400),
                seconds => write!(f, "{seconds} SECONDS"),
            },
        }
    }
}

/// A remembered query, and what is stored of it as of its last refresh.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Remembered {
    /// Its name.
    pub name: String,
    /// The query.
    pub query: Query,
    /// Which rows it keeps.
    pub retention: Retention,
    /// With retention by age, the timestamp below which rows have expired by now. It does not go
    /// back past that of a refresh, though the clock may.
    pub kept_since: Option<Timestamp>,
    /// The rows in its frames. A frame stays until all its rows have expired.
    pub rows: u64,
    /// The size of its frames.
    pub bytes: u64,
    /// How many frames it has.
    pub frames: u64,
    /// For each shard, the id of the last event that the frames account for, or 0.
    pub marks: Vec<u64>,
}

pub(super) fn list(view: &View) -> Result<Vec<Remembered>> {
    let (mut entries, mut all) = (view.source.prefix(keys::REMEMBERED), Vec::new());
    while let Some((key, bytes)) = entries.next_borrowed()? {
        let record = Record::decode(bytes)?;
        all.push(Remembered {
            name: keys::name_in(key)?.to_owned(),
            query: record.query()?,
            retention: record.retention(),
            kept_since: record.horizon_at(view.now),
            rows: record.rows(),
            bytes: record.frames.iter().map(|frame| frame.bytes).sum(),
            frames: record.frames.len() as u64,
            marks: record.marks,
        });
    }
    Ok(all)
}

pub(super) fn show(view: &View, name: &str) -> Result<Rows> {
    Standing::new(view, existing(&view.source, name)?)?.rows()
}

pub(super) fn create(
    writer: &Writer,
    name: &str,
    query: &Query,
    retention: Retention,
) -> Result<Receipt> {
    let _turn = writer.remembering.lock();
    let view = view_of(writer)?;
    let record = checked(
        &view.table(view.event_type(&query.event_type)?),
        name,
        query,
        retention,
    )?;
    if find(&view.source, name)?.is_some() {
        return Err(taken(name));
    }
    let stage = store(writer, name, Standing::new(&view, record)?, None)?;
    stage.commit(Durability::Sync)
}

/// What it stores can be worked out again, so it needs no sync.
pub(super) fn refresh(writer: &Writer, name: &str) -> Result<()> {
    let _turn = writer.remembering.lock();
    let view = view_of(writer)?;
    let record = existing(&view.source, name)?;
    let (run, standing) = (Run(record.run), Standing::new(&view, record)?);
    if standing.is_stale() {
        store(writer, name, standing, Some(run))?.commit(Durability::Buffered)?;
    }
    Ok(())
}

pub(super) fn forget(writer: &Writer, name: &str) -> Result<Receipt> {
    let _turn = writer.remembering.lock();
    let record = existing(&writer.base.source()?, name)?;
    let (keyspace, mut batch) = (writer.base.keyspace_to_write()?, writer.base.db.batch());
    batch.delete(&keyspace, keys::named(keys::REMEMBERED, name));
    batch.delete_range(&keyspace, Run(record.run).all());
    Ok(batch.commit()?)
}

/// Adds a query with no rows yet to the last batch of a load. The caller holds `remembering`.
pub(super) fn restore(
    writer: &Writer,
    stage: &mut Stage,
    event_type: &Arc<EventType>,
    name: &str,
    query: &Query,
    retention: Retention,
) -> Result<()> {
    let (source, event_type) = (writer.base.source()?, event_type.clone());
    let table = Arc::new(Table { source, event_type });
    let mut record = checked(&table, name, query, retention)?;
    match find(&table.source, name)? {
        Some(old) if old.has_definition_of(&record) => return Ok(()),
        Some(_) => return Err(taken(name)),
        None => record.run = writer.new_run().0,
    }
    stage.put(Run(record.run).start(), []);
    stage.put(keys::named(keys::REMEMBERED, name), record.encode()?);
    Ok(())
}

/// Stages the new frames, and leaves the record that names them in the last batch.
fn store(writer: &Writer, name: &str, standing: Standing, old_run: Option<Run>) -> Result<Stage> {
    let env = writer.base.db.env();
    let kept_run = old_run.filter(|_| !standing.starts_over);
    let mut stage = Stage::new(writer, kept_run)?;
    // A run with no frames still has a key, so that its number is not given out again.
    stage.put(stage.run.start(), []);
    let mut record = standing.record.clone();
    record.run = stage.run.0;

    let mut frames = FrameWriter::new(&standing, &mut stage, &mut record);
    for row in standing.new_rows()? {
        frames.push(&row?)?;
    }
    let mut dropped = frames.finish();
    let expired = record.expire();
    if !expired.is_empty() {
        env.mark("events.frames_expired");
    }
    dropped.extend(expired);
    for number in dropped {
        stage.batch.delete(&stage.keyspace, stage.run.item(number));
    }
    match old_run {
        Some(old) if standing.starts_over => {
            env.mark("events.remembered_recomputed");
            stage.batch.delete_range(&stage.keyspace, old.all());
        }
        Some(_) => env.mark("events.remembered_extended"),
        None => {}
    }
    record.marks = standing.marks;
    stage.put(keys::named(keys::REMEMBERED, name), record.encode()?);
    Ok(stage)
}

/// The record of a sound definition, with no rows.
fn checked(table: &Arc<Table>, name: &str, query: &Query, retention: Retention) -> Result<Record> {
    check_name("a remembered query", name)?;
    Plan::new(table.clone(), query, &[])?;
    let is_plain = query.aggregates.is_empty() && query.order.is_none() && query.limit.is_none();
    if matches!(retention, Retention::Rows(_)) && !is_plain {
        return Err(Error::invalid(
            "KEEP n ROWS is for a query with no aggregate, ORDER BY or LIMIT; use LIMIT there",
        ));
    }
    let record = Record::new(query, retention);
    // Printing may lengthen a query past the limit of what is parsed.
    record.text.parse::<Query>().map(|_| record)
}

fn view_of(writer: &Writer) -> Result<View> {
    Ok(View::new(
        writer.base.source()?,
        writer.base.settings.clone(),
    ))
}

fn find(source: &Source, name: &str) -> Result<Option<Record>> {
    let bytes = source.get_named(keys::REMEMBERED, name)?;
    Ok(bytes.map(|bytes| Record::decode(&bytes)).transpose()?)
}

fn existing(source: &Source, name: &str) -> Result<Record> {
    find(source, name)?.ok_or_else(|| Error::NotRemembered {
        name: shortened(name.to_owned()),
    })
}

fn taken(name: &str) -> Error {
    Error::invalid(format!(
        "a query is already remembered as {name:?}; FORGET it first, or choose another name"
    ))
}
