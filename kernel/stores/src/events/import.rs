//! Loads what `export` wrote, whole or not at all.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::error::{Error, Result};
use super::{Appended, FORMAT_VERSION, Loader, NewEvent, Statement, Value};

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

struct Import {
    loader: Loader,
    has_begun: bool,
    has_ended: bool,
    events: u64,
}

pub(super) fn run<E: From<Error>>(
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
                Ok(Read::StormkeelEvents { version }) => Err(Error::newer_format(version)),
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
