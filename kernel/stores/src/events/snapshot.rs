//! Portable snapshots, as JSON Lines. They hold nothing of shards, zones or indexes.
//!
//! The last line counts the events, so a snapshot that was cut short is refused.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::once;

use serde::{Deserialize, Serialize, Serializer};

use super::error::{Error, Result};
use super::language::Name;
use super::{
    Aggregate, Appended, Event, EventType, FORMAT_VERSION, Loader, NewEvent, Query, Remembered,
    Retention, Schema, Statement, Value, View,
};

/// The lines of a snapshot, each a JSON object with no line end, from [`View::export`]. They
/// stream, apart from the list of one type's contexts.
#[must_use]
pub struct Export(Box<dyn Iterator<Item = Result<String>> + Send>);

/// How many events there are, and their earliest and latest timestamp.
#[derive(Serialize)]
pub(super) struct Span {
    pub events: Value,
    pub first: Value,
    pub last: Value,
}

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

#[derive(Deserialize)]
#[serde(tag = "record", rename_all = "snake_case")]
enum Read {
    StormkeelEvents {
        version: u64,
    },
    Type {
        statement: String,
    },
    Context {},
    Event {
        r#type: String,
        context: String,
        timestamp: String,
        payload: BTreeMap<String, serde_json::Value>,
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

impl Span {
    /// The `_` reaches the built-in column even where a field has its name.
    fn query(schema: &Schema) -> Query {
        Query::new(schema.name())
            .aggregate(Aggregate::Count)
            .aggregate(Aggregate::Min("_timestamp".into()))
            .aggregate(Aggregate::Max("_timestamp".into()))
    }

    /// Takes it off the end of a row of that query.
    fn take(row: &mut Vec<Value>) -> Span {
        let [last, first, events] = [(); 3].map(|()| row.pop().unwrap_or(Value::Null));
        Span {
            events,
            first,
            last,
        }
    }
}

pub(super) fn span(view: &View, schema: &Schema) -> Result<Span> {
    let row = view.query(&Span::query(schema))?.next().transpose()?;
    Ok(Span::take(&mut row.unwrap_or_default()))
}

/// The line of a type, and one for each of its contexts.
fn lines_of_type(view: &View, schema: &Schema) -> Result<Vec<Result<String>>> {
    let r#type = schema.name();
    let head = Written::Type {
        r#type,
        statement: schema.to_string(),
        span: span(view, schema)?,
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

struct Import {
    loader: Loader,
    has_begun: bool,
    has_ended: bool,
    events: u64,
}

pub(super) fn import<E: From<Error>>(
    loader: Loader,
    lines: impl Iterator<Item = Result<String, E>>,
) -> Result<Appended, E> {
    let mut import = Import {
        loader,
        has_begun: false,
        has_ended: false,
        events: 0,
    };
    for (number, line) in (1..).zip(lines) {
        import.take(&line?).map_err(|error| match error {
            Error::Kernel(_) | Error::NewerFormat { .. } => error,
            other => Error::invalid(format!("line {number} of the snapshot: {other}")),
        })?;
    }
    if !import.has_ended {
        return Err(Error::invalid("the snapshot lacks its last line, so it was cut short").into());
    }
    Ok(import.loader.commit()?)
}

impl Import {
    fn take(&mut self, line: &str) -> Result<()> {
        if line.trim().is_empty() {
            return Ok(());
        }
        let read = serde_json::from_str(line);
        if !std::mem::replace(&mut self.has_begun, true) {
            return match read {
                Ok(Read::StormkeelEvents { version }) if version <= FORMAT_VERSION => Ok(()),
                Ok(Read::StormkeelEvents { version }) => Err(Error::NewerFormat { version }),
                _ => Err(Error::invalid("this is not how an export of events begins")),
            };
        }
        match read.map_err(|error| Error::invalid(error.to_string()))? {
            _ if self.has_ended => Err(Error::invalid("there is more after the last line")),
            Read::StormkeelEvents { .. } => Err(Error::invalid("another snapshot begins here")),
            Read::Context {} => Ok(()),
            Read::Type { statement } | Read::Remembered { statement } => self.define(&statement),
            Read::Event {
                r#type,
                context,
                timestamp,
                payload,
            } => {
                let mut event = NewEvent::new(&r#type, "");
                for (field, json) in payload {
                    let value = value_of(&field, json)?;
                    event = event.with(field, value);
                }
                let mut values = event.values(self.loader.schema(&r#type)?)?;
                self.events += 1;
                self.loader
                    .push(&r#type, &context, timestamp.parse()?, &mut values)
            }
            Read::End { events } if events == self.events => {
                self.has_ended = true;
                Ok(())
            }
            Read::End { events } => Err(Error::invalid(format!(
                "it should have {events} events, and has {}",
                self.events
            ))),
        }
    }

    fn define(&mut self, statement: &str) -> Result<()> {
        match statement.parse()? {
            // A stored type that is already wider stays, and judges each event.
            Statement::Define(schema) => match self.loader.define(&schema).map(drop) {
                Err(refusal) => self
                    .loader
                    .schema(schema.name())
                    .map(drop)
                    .map_err(|_| refusal),
                defined => defined,
            },
            Statement::Remember(name, query, retention) => {
                self.loader.remember(name, query, retention)
            }
            _ => Err(Error::invalid("the statement must be DEFINE or REMEMBER")),
        }
    }
}

fn value_of(field: &str, json: serde_json::Value) -> Result<Value> {
    use serde_json::Value as Json;
    Ok(match json {
        Json::Null => Value::Null,
        Json::Bool(truth) => truth.into(),
        Json::Number(number) => number.as_i64().map_or(number.as_f64().into(), Value::Int),
        Json::String(text) => text.into(),
        _ => return Err(Error::bad_value(field, "cannot hold an array or an object")),
    })
}
