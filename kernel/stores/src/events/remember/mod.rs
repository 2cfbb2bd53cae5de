//! Remembered queries: their rows in compressed frames, and how far into each shard those reach.
//!
//! Rows come in the order of arrival, so a plain query is extended by running it on the events past
//! the marks. Any other is run again when its type has new events. Either way, what is shown equals
//! what the query would give afresh.

mod frames;
mod record;
mod refresh_plan;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use stormkeel::{Durability, Receipt};

use super::error::{Error, Result, shortened};
use super::layout::{self, Run};
use super::plan::Plan;
use super::schema::check_name;
use super::source::Source;
use super::write::{Stage, Writer};
use super::zone::Table;
use super::{EventType, Query, Rows, Timestamp, View};
use frames::FrameWriter;
use record::Record;
use refresh_plan::RefreshPlan;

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
    let (mut entries, mut all) = (view.source.prefix(layout::REMEMBERED), Vec::new());
    while let Some((key, bytes)) = entries.next_borrowed()? {
        let record = Record::decode(bytes)?;
        all.push(Remembered {
            name: layout::name_in(key)?.to_owned(),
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
    RefreshPlan::new(view, existing(&view.source, name)?)?.rows()
}

pub(super) fn create(
    writer: &Writer,
    name: &str,
    query: &Query,
    retention: Retention,
) -> Result<Receipt> {
    let _guard = writer.remembering.lock();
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
    let stage = store(writer, name, RefreshPlan::new(&view, record)?, None)?;
    stage.commit(Durability::Sync)
}

/// The commit is not synced, since the rows can be computed again after a crash.
pub(super) fn refresh(writer: &Writer, name: &str) -> Result<()> {
    let _guard = writer.remembering.lock();
    let view = view_of(writer)?;
    let record = existing(&view.source, name)?;
    let (run, refresh) = (Run(record.run), RefreshPlan::new(&view, record)?);
    if refresh.is_stale() {
        store(writer, name, refresh, Some(run))?.commit(Durability::Buffered)?;
    }
    Ok(())
}

pub(super) fn forget(writer: &Writer, name: &str) -> Result<Receipt> {
    let _guard = writer.remembering.lock();
    let record = existing(&writer.shared.source()?, name)?;
    let (keyspace, mut batch) = (writer.shared.keyspace_to_write()?, writer.shared.db.batch());
    batch.delete(&keyspace, layout::named(layout::REMEMBERED, name));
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
    let (source, event_type) = (writer.shared.source()?, event_type.clone());
    let table = Arc::new(Table { source, event_type });
    let mut record = checked(&table, name, query, retention)?;
    match find(&table.source, name)? {
        Some(old) if old.has_definition_of(&record) => return Ok(()),
        Some(_) => return Err(taken(name)),
        None => record.run = writer.new_run().0,
    }
    stage.put(Run(record.run).start(), []);
    stage.put(layout::named(layout::REMEMBERED, name), record.encode()?);
    Ok(())
}

/// Stages the new frames, and leaves the record that names them in the last batch.
fn store(writer: &Writer, name: &str, refresh: RefreshPlan, old_run: Option<Run>) -> Result<Stage> {
    let env = writer.shared.db.env();
    let kept_run = old_run.filter(|_| !refresh.starts_over);
    assert!(
        kept_run.is_some() || refresh.record.frames.is_empty(),
        "a new run has no frames yet"
    );
    let mut stage = Stage::new(writer, kept_run)?;
    // A run with no frames still has a key, so that its number is not given out again.
    stage.put(stage.run.start(), []);
    let mut record = refresh.record.clone();
    record.run = stage.run.0;

    let mut frames = FrameWriter::new(&refresh, &mut stage, &mut record);
    for row in refresh.new_rows()? {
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
        Some(old) if refresh.starts_over => {
            env.mark("events.remembered_recomputed");
            stage.batch.delete_range(&stage.keyspace, old.all());
        }
        Some(_) => env.mark("events.remembered_extended"),
        None => {}
    }
    record.marks = refresh.marks;
    stage.put(layout::named(layout::REMEMBERED, name), record.encode()?);
    Ok(stage)
}

/// Validates a definition, and returns its record with no rows.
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
        writer.shared.source()?,
        writer.shared.settings.clone(),
    ))
}

fn find(source: &Source, name: &str) -> Result<Option<Record>> {
    let bytes = source.get_named(layout::REMEMBERED, name)?;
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
