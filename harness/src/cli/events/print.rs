//! Prints the reply to a statement.

use anyhow::Result;
use serde_json::{Value as Json, json};
use stormkeel_stores::events::{Event, EventType, Events, Reply, Rows, Statement, Value};

use crate::cli::escape::Escaped;
use crate::cli::rows::{Format, Listing};
use crate::cli::{Output, note};

pub fn reply(
    statement: &Statement,
    reply: Reply,
    listing: Listing,
    output: &mut Output,
) -> Result<()> {
    let (text, object) = match (reply, statement) {
        (Reply::Rows(rows), _) => return print_rows(rows, listing, output),
        (Reply::Events(events), _) => return print_events(events, listing, output),
        (Reply::Defined(schema), _) => (
            schema.to_string(),
            json!({"defined": schema.name(), "schema": schema.to_string()}),
        ),
        (Reply::Stored(id), _) => (format!("stored event {id}"), json!({"event_id": id.get()})),
        (_, Statement::Remember(name, ..)) => (
            format!("remembered {}", Escaped(name.as_bytes())),
            json!({"remembered": name}),
        ),
        (_, Statement::Forget(name)) => (
            format!("forgot {}", Escaped(name.as_bytes())),
            json!({"forgotten": name}),
        ),
        _ => ("done".to_owned(), json!({"done": true})),
    };
    match listing.format {
        _ if output.wants_json() => output.object(&object),
        Format::Table => output.line(text),
        // A program that reads the rows of a script gets nothing else.
        Format::Jsonl | Format::Csv => {
            note(text);
            Ok(())
        }
    }
}

fn json_of(value: Value) -> Json {
    match value {
        Value::Text(text) => Json::String(text),
        other => json!(other),
    }
}

fn print_rows(mut rows: Rows, listing: Listing, output: &mut Output) -> Result<()> {
    for warning in rows.warnings() {
        note(format_args!("warning: {warning}"));
    }
    // An error in the first zones then comes before any header.
    let first = rows.next().transpose()?;
    let mut printed = listing.begin(output, rows.columns())?;
    for row in first.map(Ok).into_iter().chain(rows) {
        printed.push(&Vec::from_iter(row?.into_iter().map(json_of)))?;
        if printed.is_closed() {
            break;
        }
    }
    printed.finish().map(drop)
}

/// In JSON Lines each event has the fields of its own type. A table has those of all types.
fn print_events(events: Events, listing: Listing, output: &mut Output) -> Result<()> {
    let types = events.event_types().to_vec();
    if listing.format == Format::Jsonl {
        let columns = Vec::from_iter(types.iter().map(EventType::columns));
        for event in events {
            let event = event?;
            let own = types
                .iter()
                .position(|one| one.schema().name() == event.event_type());
            let names = &columns[own.expect("an event is of a listed type")];
            let mut printed = listing.begin(output, names)?;
            printed.push(&cells(&event, event.payload().map(|(name, _)| name)))?;
            printed.finish()?;
            if output.is_closed() {
                break;
            }
        }
        return Ok(());
    }

    let mut fields: Vec<&str> = Vec::new();
    for field in types.iter().flat_map(|one| one.schema().fields()) {
        if !fields.contains(&field.name()) {
            fields.push(field.name());
        }
    }
    let built_in = ["event_id", "event_type", "context_id", "timestamp"].map(|name| {
        let prefix = if fields.contains(&name) { "_" } else { "" };
        format!("{prefix}{name}")
    });
    let names = built_in
        .iter()
        .map(String::as_str)
        .chain(fields.iter().copied());
    let mut printed = listing.begin(output, &Vec::from_iter(names))?;
    for event in events {
        printed.push(&cells(&event?, fields.iter().copied()))?;
        if printed.is_closed() {
            break;
        }
    }
    printed.finish().map(drop)
}

fn cells<'a>(event: &Event, fields: impl Iterator<Item = &'a str>) -> Vec<Json> {
    let mut cells = vec![
        json!(event.id().get()),
        json!(event.event_type()),
        json!(event.context()),
        json!(event.timestamp().to_string()),
    ];
    cells.extend(fields.map(|name| json!(event.get(name))));
    cells
}
