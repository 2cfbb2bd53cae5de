//! Events on their way in, and as a replay returns them.

use std::fmt;
use std::sync::Arc;

use super::error::{Error, Malformed, Result};
use super::schema::BUILT_IN;
use super::{MAX_EVENT_BYTES, Schema, Timestamp, Value, ValueRef};

/// The number of an event. Ids rise in the order of arrival, across all types, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventId(pub(super) u64);

impl EventId {
    /// The number itself.
    pub const fn get(self) -> u64 {
        self.0
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An event to [`append`](super::EventStore::append).
#[derive(Clone, Debug, PartialEq)]
pub struct NewEvent {
    pub(super) event_type: String,
    pub(super) context: String,
    pub(super) timestamp: Option<Timestamp>,
    payload: Vec<(String, Value)>,
}

impl NewEvent {
    /// An event of a type, in the history of a context, with no fields set.
    pub fn new(event_type: impl Into<String>, context: impl Into<String>) -> NewEvent {
        NewEvent {
            event_type: event_type.into(),
            context: context.into(),
            timestamp: None,
            payload: Vec::new(),
        }
    }

    /// Says when it happened. Default: when it is appended.
    #[must_use]
    pub fn at(mut self, timestamp: Timestamp) -> NewEvent {
        self.timestamp = Some(timestamp);
        self
    }

    /// Sets a field.
    #[must_use]
    pub fn with(mut self, field: impl Into<String>, value: impl Into<Value>) -> NewEvent {
        self.payload.push((field.into(), value.into()));
        self
    }

    /// A value for each field of `schema`, as yet unchecked.
    pub(super) fn values(&self, schema: &Schema) -> Result<Vec<ValueRef<'_>>> {
        let mut values = vec![None; schema.fields().len()];
        for (name, value) in &self.payload {
            let Some(index) = schema.position(name) else {
                let known = schema.fields().iter().map(|field| field.name().to_owned());
                return Err(schema.unknown(name, known.collect()));
            };
            if values[index].replace(value.borrowed()).is_some() {
                return Err(Error::bad_value(name, "is given twice"));
            }
        }
        let or_null = |value: Option<_>| value.unwrap_or(ValueRef::Null);
        Ok(values.into_iter().map(or_null).collect())
    }
}

impl Schema {
    /// Checks an event, given a value for each field in order, and turns the values into what their
    /// fields store.
    pub fn validate(&self, context: &str, values: &mut [ValueRef<'_>]) -> Result<()> {
        if values.len() != self.fields().len() {
            let (name, wanted, found) = (self.name(), self.fields().len(), values.len());
            let reason = format!("{name} has {wanted} fields, and the event has {found} values");
            return Err(Error::invalid(reason));
        }
        let mut bytes = context.len();
        for (field, value) in self.fields().iter().zip(values) {
            *value = field.accept(*value)?;
            bytes += size_bytes(*value);
        }
        if bytes > MAX_EVENT_BYTES {
            return Err(Error::invalid(format!(
                "the event is too large: {bytes} bytes, and the limit is {MAX_EVENT_BYTES}; shorten or split it"
            )));
        }
        Ok(())
    }
}

#[inline]
pub(super) fn size_bytes(value: ValueRef<'_>) -> usize {
    match value {
        ValueRef::Text(text) => text.len(),
        _ => 8,
    }
}

/// A stored event.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    schema: Arc<Schema>,
    id: EventId,
    context: String,
    timestamp: Timestamp,
    payload: Vec<Value>,
}

impl Event {
    /// From the values of all of its columns.
    pub(super) fn of_row(schema: Arc<Schema>, mut row: Vec<Value>) -> Result<Event, Malformed> {
        let payload = row.split_off(BUILT_IN.len());
        let Ok(
            [
                Value::Int(id),
                _,
                Value::Text(context),
                Value::Datetime(timestamp),
            ],
        ) = <[Value; 4]>::try_from(row)
        else {
            return Err(Malformed);
        };
        Ok(Event {
            schema,
            id: EventId(id as u64),
            context,
            timestamp,
            payload,
        })
    }

    /// Its place in the order of arrival.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The name of its type.
    pub fn event_type(&self) -> &str {
        self.schema.name()
    }

    /// Whose history it belongs to.
    pub fn context(&self) -> &str {
        &self.context
    }

    /// When it happened.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// The value of a field, if its type has that field.
    pub fn get(&self, field: &str) -> Option<&Value> {
        self.payload.get(self.schema.position(field)?)
    }

    /// Every field of its type with its value, nulls too.
    pub fn payload(&self) -> impl Iterator<Item = (&str, &Value)> {
        let names = self.schema.fields().iter().map(|field| field.name());
        names.zip(&self.payload)
    }
}
