//! Writes portable snapshots, as JSON Lines. They hold nothing of shards, zones or indexes.
//!
//! The last line counts the events, so a snapshot that was cut short is refused.

use std::fmt;
use std::iter::once;

use serde::{Serialize, Serializer};

use super::error::Result;
use super::language::Name;
use super::span::Span;
use super::{Event, EventType, FORMAT_VERSION, Remembered, Retention, Schema, Value, View};

/// The lines of a snapshot, each a JSON object with no line end, from [`View::export`]. They
/// stream, apart from the list of one type's contexts.
#[must_use]
pub struct Export(Box<dyn Iterator<Item = Result<String>> + Send>);

#[derive(Serialize)]
#[serde(tag = "record", rename_all = "snake_case")]
enum Written<'a> {
    StormkeelEvents {
        version: u64,
    },
    Type {
        r#type: &'a str,
        statement: String,
        #[serde(flatten)]
        span: Span,
    },
    Context {
        r#type: &'a str,
        context: Value,
        #[serde(flatten)]
        span: Span,
    },
    Event {
        id: u64,
        r#type: &'a str,
        context: &'a str,
        timestamp: Value,
        #[serde(serialize_with = "write_payload")]
        payload: &'a Event,
    },
    Remembered {
        statement: String,
    },
    End {
        events: u64,
    },
}

fn write_payload<S: Serializer>(event: &&Event, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(event.payload().filter(|(_, value)| **value != Value::Null))
}

impl Written<'_> {
    fn line(&self) -> String {
        serde_json::to_string(self).expect("a line has only text for keys")
    }
}

/// The line of a type, and one for each of its contexts.
fn lines_of_type(view: &View, schema: &Schema) -> Result<Vec<Result<String>>> {
    let r#type = schema.name();
    let head = Written::Type {
        r#type,
        statement: schema.to_string(),
        span: Span::of_type(view, schema)?,
    };
    let contexts = view
        .query(&Span::query(schema).by("_context_id"))?
        .map(|row| {
            let mut row = row?;
            let span = Span::take(&mut row);
            let context = row.pop().unwrap_or(Value::Null);
            let line = Written::Context {
                r#type,
                context,
                span,
            };
            Ok(line.line())
        });
    Ok(once(Ok(head.line())).chain(contexts).collect())
}

fn line_of_remembered(one: Remembered) -> Result<String> {
    let mut statement = format!("REMEMBER {} AS {}", one.query, Name(&one.name));
    if one.retention != Retention::All {
        statement += &format!(" KEEP {}", one.retention);
    }
    Ok(Written::Remembered { statement }.line())
}

fn line_of_event(event: &Event) -> String {
    let line = Written::Event {
        id: event.id().get(),
        r#type: event.event_type(),
        context: event.context(),
        timestamp: event.timestamp().into(),
        payload: event,
    };
    line.line()
}

impl Export {
    pub(super) fn new(view: &View, types: Vec<EventType>) -> Result<Export> {
        let mut remembered = view.remembered()?;
        remembered.retain(|one| {
            types
                .iter()
                .any(|own| own.schema.name() == one.query.event_type)
        });
        let mut count = 0;
        let events = view.events(types.clone(), |query| query)?;
        let events = events
            .map(Some)
            .chain([None])
            .map(move |event| match event {
                Some(event) => {
                    count += 1;
                    event.map(|event| line_of_event(&event))
                }
                None => Ok(Written::End { events: count }.line()),
            });

        let (view, version) = (view.clone(), FORMAT_VERSION);
        let catalog = types.into_iter().flat_map(move |one| {
            lines_of_type(&view, &one.schema).unwrap_or_else(|error| vec![Err(error)])
        });
        let lines = once(Ok(Written::StormkeelEvents { version }.line()))
            .chain(catalog)
            .chain(remembered.into_iter().map(line_of_remembered))
            .chain(events);
        Ok(Export(Box::new(lines)))
    }
}

/// After an error it ends, with no last line.
impl Iterator for Export {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Result<String>> {
        let line = self.0.next()?;
        if line.is_err() {
            self.0 = Box::new(std::iter::empty());
        }
        Some(line)
    }
}

impl fmt::Debug for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export").finish_non_exhaustive()
    }
}
