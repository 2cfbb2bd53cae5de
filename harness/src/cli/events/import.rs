//! `events import`: the rows of a file as events, or a snapshot.
//!
//! Everything becomes visible in one commit, so an import that fails or is killed stores nothing.

use anyhow::{Context, Result, bail};
use serde_json::json;
use stormkeel::Db;
use stormkeel_stores::events::{Appended, Error, EventStore, Schema};

use super::Tuning;
use super::mapping::Mapping;
use crate::cli::directory::{WritableDirectory, if_present, open_writer};
use crate::cli::input::{Input, Stored, print_notes};
use crate::cli::stats::{Measured, Timing};
use crate::cli::{Outcome, Output, note};
use crate::import::typing::{Spelling, Survey};
use crate::import::{Reader, find_column};

/// Zones arrive in key order, so a larger memtable would only hold more of them in memory.
const MEMTABLE_BYTES: u64 = 8 << 20;

#[derive(clap::Args)]
#[command(after_help = "\
If the type is not defined, its schema is inferred from the whole file and printed. Every column
becomes a field, those of the context and the time too. An import stores all of the file or nothing.
Without --type, the file must be a snapshot from `events export`.

Examples:
  stormkeel events import data flights.csv --type flight --context tailnum --time time_hour
  stormkeel events import data sales.csv --type sale --context shop --time date --date-order dmy
  stormkeel events import copy snapshot.jsonl")]
pub struct Import {
    #[command(flatten)]
    directory: WritableDirectory,

    /// The event type of every row
    #[arg(long = "type", value_name = "NAME", requires_all = ["context", "time"])]
    event_type: Option<String>,

    /// The column that says whose history an event belongs to
    #[arg(long, value_name = "COLUMN", requires = "event_type")]
    context: Option<String>,

    /// The column that says when it happened
    #[arg(long, value_name = "COLUMN", requires = "event_type")]
    time: Option<String>,

    #[command(flatten)]
    timing: Timing,

    #[command(flatten)]
    input: Input,

    #[command(flatten)]
    spelling: Spelling,

    #[command(flatten)]
    tuning: Tuning,
}

/// What an import did.
#[derive(Default)]
struct Done {
    events: Option<Appended>,
    /// The type, if the import defined or widened it.
    defined: Option<Schema>,
    measured: Measured,
}

impl Import {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let (name, mut reader) = (self.input.name(), self.input.open()?);
        let done = match (&self.event_type, &self.context, &self.time) {
            (Some(event_type), Some(context), Some(time)) => {
                self.load_rows(&mut reader, event_type, [context, time])
            }
            _ => self.restore(&mut reader),
        };
        let done = done.with_context(|| format!("{name} was not imported"))?;

        let events = done.events.filter(|events| events.count() > 0);
        let schema = done.defined.map(|schema| schema.to_string());
        if let Some(schema) = schema.as_ref().filter(|_| !output.wants_json()) {
            output.line(schema)?;
        }
        let first_id = events.map(|events| events.first_id().get());
        let stored = Stored {
            rows: events.map_or(0, |events| events.count()),
            text: String::new(),
            object: json!({ "first_id": first_id, "schema": schema }),
            measured: done.measured,
        };
        stored.report(&reader, output)
    }

    fn load_rows(
        &self,
        reader: &mut Reader,
        name: &str,
        [context, time]: [&str; 2],
    ) -> Result<Done> {
        let find = |columns: &[_]| -> Result<[usize; 2]> {
            let context = find_column(columns, context).context("--context")?;
            Ok([context, find_column(columns, time).context("--time")?])
        };
        reader.columns().map(find).transpose()?;
        let survey = Survey::take(reader, &self.spelling)?;
        if survey.rows() == 0 {
            note("note: the file has no rows, so no schema is inferred");
            return Ok(Done::default());
        }
        let own_columns = find(survey.columns())?;

        let existing = if_present(self.open(false))?;
        let stored = match existing
            .as_ref()
            .map(|(store, _)| store.view()?.event_type(name))
        {
            Some(Err(Error::UnknownType { .. })) | None => None,
            Some(found) => Some(found?.schema().clone()),
        };
        let mut notes = Vec::new();
        let mapping = Mapping::new(&survey, name, stored.as_ref(), own_columns, &mut notes)?;
        print_notes(&notes);

        // A file that is going to be refused should not leave a new, empty database behind.
        if existing.is_none() && !mapping.is_sure() {
            mapping.for_each(reader, |context, _, values| {
                Ok(mapping.schema.validate(context, values)?)
            })?;
        }
        let (store, db) = existing.map_or_else(|| self.open(true), Ok)?;
        let mut loader = store.loader()?;
        loader.define(&mapping.schema)?;
        mapping.for_each(reader, |context, time, values| {
            Ok(loader.push(name, context, time, values)?)
        })?;
        let events = Some(loader.commit()?);
        let measured = self.close(store, db);
        let defined = Some(mapping.schema).filter(|schema| stored.as_ref() != Some(schema));
        Ok(Done {
            events,
            defined,
            measured,
        })
    }

    fn restore(&self, reader: &mut Reader) -> Result<Done> {
        let (mut first, mut last) = (None, String::new());
        while let Some(row) = reader.next_row()? {
            let kind = row
                .columns()
                .iter()
                .position(|column| column.name() == "record");
            last.replace_range(.., kind.map_or("", |index| row.cell(index)));
            if first.get_or_insert_with(|| last.clone()) != "stormkeel_events" {
                break;
            }
        }
        if first.as_deref() != Some("stormkeel_events") {
            bail!(
                "this is no snapshot from `events export`; for rows, pass --type NAME --context COLUMN --time COLUMN"
            );
        }
        if last != "end" {
            bail!("the snapshot lacks its last line, so it was cut short");
        }

        reader.rewind()?;
        let lines = std::iter::from_fn(|| {
            let row = reader.next_row().transpose()?;
            Some(row.and_then(|row| {
                let mut line = Vec::new();
                row.write_json(&mut line);
                Ok(String::from_utf8(line)?)
            }))
        });
        let (store, db) = self.open(true)?;
        let (events, defined) = (Some(store.import(lines)?), None);
        let measured = self.close(store, db);
        Ok(Done {
            events,
            defined,
            measured,
        })
    }

    fn open(&self, create: bool) -> Result<(EventStore, Db)> {
        let builder = self.directory.builder().memtable_bytes(MEMTABLE_BYTES);
        let db = open_writer(builder.create(create).timing(self.timing.timing))?;
        Ok((self.tuning.open(&db)?, db))
    }

    /// The events are durable by now, so a failure here must not read as a failed import.
    fn close(&self, store: EventStore, db: Db) -> Measured {
        drop(store);
        let finish = || {
            db.checkpoint()?;
            let measured = self.timing.measure(&db)?;
            db.close()?;
            anyhow::Ok(measured)
        };
        finish().unwrap_or_else(|error| {
            note(format_args!(
                "warning: the events are stored, but the checkpoint after them failed: {error}"
            ));
            Measured::default()
        })
    }
}
