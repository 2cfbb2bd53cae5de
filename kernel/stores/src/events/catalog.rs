//! What the store records of each event type: its schema, its shards and its fields' indexes.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stormkeel::typed::{decode_value, encode_value};
use xxhash_rust::xxh3::xxh3_64;

use super::error::{Malformed, Result};
use super::layout::Partition;
use super::schema::{BUILT_IN, CONTEXT, TIME};
use super::{Field, Kind, MAX_SHARDS, Schema};

/// A way to rule a zone out, or to answer a filter, without reading the column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Index {
    /// The least and the greatest value and the count of nulls. Every column has these.
    MinMax,
    /// For each distinct text, its rows. Only zones with few distinct texts get it.
    Bitmap,
    /// The hours, or else the days, in which a datetime falls.
    Calendar,
    /// The widest gaps between the numbers.
    Range,
    /// An XOR filter of the distinct values, for equality.
    Xor,
}

impl Index {
    /// Those that are stored apart, in the order in which the planner prefers them.
    pub(super) const STORED: [Index; 4] =
        [Index::Bitmap, Index::Calendar, Index::Xor, Index::Range];

    pub(super) fn bit(self) -> u8 {
        1 << self as u8
    }

    fn suits(self, kind: &Kind) -> bool {
        match kind {
            Kind::Int | Kind::Float => matches!(self, Index::Xor | Index::Range),
            Kind::String | Kind::Enum(_) => matches!(self, Index::Bitmap | Index::Xor),
            Kind::Datetime => self == Index::Calendar,
            Kind::Bool => false,
        }
    }
}

impl fmt::Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Index::MinMax => "min-max",
            Index::Bitmap => "bitmap",
            Index::Calendar => "calendar",
            Index::Range => "range",
            Index::Xor => "xor",
        })
    }
}

/// A set of the stored indexes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Indexes(pub u8);

impl Indexes {
    pub fn has(self, index: Index) -> bool {
        self.0 & index.bit() != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Index> {
        Index::STORED.into_iter().filter(move |one| self.has(*one))
    }
}

impl FromIterator<Index> for Indexes {
    fn from_iter<T: IntoIterator<Item = Index>>(indexes: T) -> Indexes {
        Indexes(indexes.into_iter().fold(0, |bits, one| bits | one.bit()))
    }
}

pub(super) type Policy = fn(&Field, Index) -> bool;

/// An event type as the catalog has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EventType {
    pub(super) schema: Arc<Schema>,
    shards: u8,
    indexes: Vec<Indexes>,
}

#[derive(Serialize, Deserialize)]
struct StoredField {
    name: String,
    kind: String,
    variants: Vec<String>,
    optional: bool,
    indexes: Indexes,
}

impl EventType {
    /// Its fields.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// How many shards its events are spread over.
    pub fn shards(&self) -> usize {
        self.shards.into()
    }

    /// The indexes that the policy picked for a field or a built-in column.
    pub fn indexes(&self, field: &str) -> Result<Vec<Index>> {
        let stored = self.column_indexes(self.schema.column(field)?).iter();
        Ok([Index::MinMax].into_iter().chain(stored).collect())
    }

    /// The names of all that a query returns: the built-in columns, then the fields.
    pub fn columns(&self) -> Vec<String> {
        let columns = 0..self.schema.column_count();
        columns.map(|at| self.schema.column_name(at)).collect()
    }

    /// What `old` becomes when `schema` is defined. Its shards and its fields' indexes stay.
    pub(super) fn define(
        old: Option<&EventType>,
        schema: &Schema,
        shards: u8,
        policy: Policy,
    ) -> Result<EventType> {
        schema.check()?;
        let (schema, shards, mut indexes) = match old {
            Some(old) => (old.schema.widened(schema)?, old.shards, old.indexes.clone()),
            None => (schema.clone(), shards, Vec::new()),
        };
        for field in &schema.fields()[indexes.len()..] {
            let wanted = |index: &Index| index.suits(field.kind()) && policy(field, *index);
            indexes.push(Index::STORED.into_iter().filter(wanted).collect());
        }
        Ok(EventType {
            schema: Arc::new(schema),
            shards,
            indexes,
        })
    }

    pub(super) fn column_indexes(&self, column: usize) -> Indexes {
        match column {
            CONTEXT => Indexes::from_iter([Index::Xor]),
            TIME => Indexes::from_iter([Index::Calendar]),
            _ if column < BUILT_IN.len() => Indexes::default(),
            _ => self.indexes[column - BUILT_IN.len()],
        }
    }

    pub(super) fn shard_of(&self, context: &str) -> u8 {
        (xxh3_64(context.as_bytes()) % u64::from(self.shards)) as u8
    }

    pub(super) fn partition(&self, shard: u8) -> Partition {
        let event_type = self.schema.name().to_owned();
        Partition { event_type, shard }
    }

    pub(super) fn partitions(&self) -> impl Iterator<Item = Partition> {
        (0..self.shards).map(|shard| self.partition(shard))
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        let fields = self.schema.fields().iter().zip(&self.indexes);
        let fields = fields.map(|(field, indexes)| StoredField {
            name: field.name().to_owned(),
            kind: field.kind().word().to_owned(),
            variants: match field.kind() {
                Kind::Enum(variants) => variants.clone(),
                _ => Vec::new(),
            },
            optional: field.is_optional(),
            indexes: *indexes,
        });
        Ok(encode_value(&(self.shards, Vec::from_iter(fields)))?)
    }

    pub(super) fn decode(name: &str, bytes: &[u8]) -> Result<EventType, Malformed> {
        let (shards, fields): (u8, Vec<StoredField>) =
            decode_value(bytes).map_err(|_| Malformed)?;
        if !(1..=MAX_SHARDS).contains(&shards.into()) {
            return Err(Malformed);
        }
        let (mut schema, mut indexes) = (Schema::new(name), Vec::new());
        for field in fields {
            let kind = match field.kind.as_str() {
                "enum" => Kind::Enum(field.variants),
                word => Kind::named(word).ok_or(Malformed)?,
            };
            schema = schema.with(field.name, kind, field.optional);
            indexes.push(field.indexes);
        }
        Ok(EventType {
            schema: Arc::new(schema),
            shards,
            indexes,
        })
    }
}
