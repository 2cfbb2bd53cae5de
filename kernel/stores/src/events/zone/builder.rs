//! Turns rows into the values of one zone. Sealing, merging, loading and the scan of recent rows
//! all go through it, so there is one layout to read.

use std::sync::Arc;

use super::descriptor::Head;
use super::encoder::Encoder;
use crate::events::bytes::{Cursor, Put};
use crate::events::catalog::Indexes;
use crate::events::error::Malformed;
use crate::events::event::size_bytes;
use crate::events::layout::Run;
use crate::events::schema::{BUILT_IN, CONTEXT, ID, TYPE};
use crate::events::{EventType, Index, Kind, Timestamp, ValueRef};

/// A zone of large events ends here, short of its rows, so that memory stays bounded.
pub const ZONE_BYTES: usize = 8 << 20;

/// The most distinct texts in a zone that get bitmaps. Each costs a bit a row.
const MAX_ENUM_BITMAPS: usize = 32;
const MAX_STRING_BITMAPS: usize = 8;

pub struct ZoneBuilder {
    event_type: Arc<EventType>,
    /// An encoder for each column. A column that is not wanted has none, and reads as null.
    encoders: Vec<Option<Encoder>>,
    indexed: bool,
    first_id: u64,
    last_id: u64,
    rows: usize,
    bytes: usize,
}

/// A zone that is not stored yet.
pub struct BuiltZone {
    pub head: Head,
    pub summaries: Vec<u8>,
    /// Each column that has a value, and each index.
    pub parts: Vec<(usize, Option<Index>, Vec<u8>)>,
}

/// The record of an event that is not sealed yet: its columns from the context on.
pub fn recent_record(context: &str, timestamp: Timestamp, values: &[ValueRef<'_>]) -> Vec<u8> {
    let mut record = Vec::new();
    record.put_value(ValueRef::Text(context));
    record.put_value(ValueRef::Datetime(timestamp));
    values.iter().for_each(|value| record.put_value(*value));
    record
}

impl ZoneBuilder {
    /// For a zone to store.
    pub fn new(event_type: &Arc<EventType>) -> ZoneBuilder {
        let all = vec![true; event_type.schema.column_count()];
        ZoneBuilder {
            indexed: true,
            ..ZoneBuilder::for_scan(event_type, &all)
        }
    }

    /// For a zone to scan at once, with the wanted columns and no index.
    pub fn for_scan(event_type: &Arc<EventType>, wanted: &[bool]) -> ZoneBuilder {
        let encoder = |(column, wanted): (usize, &bool)| {
            let is_wanted = column == ID || (*wanted && column != TYPE);
            is_wanted.then(|| Encoder::new(event_type.schema.class(column)))
        };
        ZoneBuilder {
            event_type: event_type.clone(),
            encoders: wanted.iter().enumerate().map(encoder).collect(),
            indexed: false,
            first_id: 0,
            last_id: 0,
            rows: 0,
            bytes: 0,
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn is_full(&self, zone_rows: usize) -> bool {
        self.rows >= zone_rows || self.bytes >= ZONE_BYTES
    }

    /// Adds an event, given its columns from the context on. Those that it lacks are null.
    #[inline]
    pub fn push<'a>(&mut self, id: u64, mut values: impl Iterator<Item = ValueRef<'a>>) {
        if self.rows == 0 {
            self.first_id = id;
        }
        (self.last_id, self.rows) = (id, self.rows + 1);
        if let Some(ids) = &mut self.encoders[ID] {
            ids.push(ValueRef::Int(id as i64));
        }
        for encoder in &mut self.encoders[CONTEXT..] {
            let value = values.next().unwrap_or(ValueRef::Null);
            self.bytes += size_bytes(value);
            if let Some(encoder) = encoder {
                encoder.push(value);
            }
        }
    }

    /// Adds the event of a [`recent_record`].
    pub fn push_recent(&mut self, id: u64, record: &[u8]) -> Result<(), Malformed> {
        let (mut cursor, mut result) = (Cursor(record), Ok(()));
        let values = std::iter::from_fn(|| {
            let value = (!cursor.0.is_empty()).then(|| cursor.value())?;
            value.map_err(|error| result = Err(error)).ok()
        });
        self.push(id, values);
        result
    }

    /// Encodes the rows so far, of which there must be some, and starts anew.
    pub fn finish(&mut self, run: Run, number: u32) -> BuiltZone {
        assert!(self.rows > 0, "a zone has rows");
        let (mut summaries, mut parts) = (Vec::new(), Vec::new());
        for (column, encoder) in self.encoders.iter_mut().enumerate() {
            let Some(encoder) = encoder else {
                summaries.extend((column >= CONTEXT).then_some(0));
                continue;
            };
            let wanted = match self.indexed {
                true => self.event_type.column_indexes(column),
                false => Indexes::default(),
            };
            let encoded = encoder.finish(wanted, most_bitmaps(&self.event_type, column));
            if column >= CONTEXT {
                encoded.summary.write(&mut summaries);
            }
            if encoded.summary.bounds.is_some() {
                parts.push((column, None, encoded.record));
            }
            for (index, record) in encoded.indexes {
                parts.push((column, Some(index), record));
            }
        }
        let head = Head {
            first_id: self.first_id,
            last_id: self.last_id,
            id_shift: 0,
            rows: std::mem::take(&mut self.rows),
            bytes: std::mem::take(&mut self.bytes),
            run,
            number,
        };
        BuiltZone {
            head,
            summaries,
            parts,
        }
    }
}

fn most_bitmaps(event_type: &EventType, column: usize) -> usize {
    let field = column.checked_sub(BUILT_IN.len());
    match field.map(|field| event_type.schema.fields()[field].kind()) {
        Some(Kind::Enum(_)) => MAX_ENUM_BITMAPS,
        _ => MAX_STRING_BITMAPS,
    }
}
