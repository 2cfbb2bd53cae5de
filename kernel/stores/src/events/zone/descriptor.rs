//! The record that makes a zone visible: where its values are, and a summary of each column.

use stormkeel::Bytes;

use crate::events::MAX_ZONE_ROWS;
use crate::events::bytes::{Cursor, Put};
use crate::events::catalog::Indexes;
use crate::events::error::Malformed;
use crate::events::key::{Class, Key};
use crate::events::layout::Run;
use crate::events::schema::CONTEXT;

/// A text's bound keeps this much of it.
const BOUND_BYTES: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub first_id: u64,
    pub last_id: u64,
    /// What to add to the column of ids, which a load writes before it knows its place.
    pub id_shift: u64,
    pub rows: usize,
    /// The size of its events before encoding.
    pub bytes: usize,
    pub run: Run,
    /// Its number within the run.
    pub number: u32,
}

/// What is known of a column without reading it.
#[derive(Clone, Debug)]
pub struct Summary {
    pub nulls: usize,
    /// The indexes that were built for it in this zone.
    pub indexes: Indexes,
    /// No value is outside these. There are none if every row is null.
    pub bounds: Option<(Key, Key)>,
}

impl Summary {
    pub fn text_bounds(least: &[u8], greatest: &[u8]) -> (Key, Key) {
        let start_of = |text: &[u8]| text[..text.len().min(BOUND_BYTES)].to_vec();
        let mut upper = start_of(greatest);
        // No UTF-8 has this byte, so it sorts after whatever was cut off.
        upper.extend((greatest.len() > BOUND_BYTES).then_some(0xFF));
        (Key::Text(start_of(least)), Key::Text(upper))
    }

    /// A column of nulls alone has an empty summary.
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut record = Vec::new();
        if let Some((least, greatest)) = &self.bounds {
            record.put_number(self.nulls as u64);
            record.push(self.indexes.0);
            for bound in [least, greatest] {
                match bound {
                    Key::Number(number) => record.put_signed(*number as i64),
                    Key::Text(text) => record.put_bytes(text),
                }
            }
        }
        out.put_bytes(&record);
    }
}

pub struct Descriptor {
    pub head: Head,
    record: Bytes,
    /// Where each summary starts, from that of the contexts on.
    starts: Vec<usize>,
}

impl Descriptor {
    pub fn write(head: &Head, summaries: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(summaries.len() + 32);
        let (rows, bytes) = (head.rows as u64, head.bytes as u64);
        for number in [head.first_id, head.last_id, head.id_shift, rows, bytes] {
            out.put_number(number);
        }
        out.put_number(head.run.0);
        out.put_number(head.number.into());
        out.extend_from_slice(summaries);
        out
    }

    pub fn read(record: Bytes) -> Result<Descriptor, Malformed> {
        let mut cursor = Cursor(&record);
        let head = Head {
            first_id: cursor.number()?,
            last_id: cursor.number()?,
            id_shift: cursor.number()?,
            rows: cursor.count(MAX_ZONE_ROWS)?,
            bytes: cursor.count(1 << 30)?,
            run: Run(cursor.number()?),
            number: cursor.count(u32::MAX as usize)? as u32,
        };
        if head.rows == 0 {
            return Err(Malformed);
        }
        let mut starts = Vec::with_capacity(32);
        while !cursor.0.is_empty() {
            starts.push(record.len() - cursor.0.len());
            cursor.bytes()?;
        }
        Ok(Descriptor {
            head,
            record,
            starts,
        })
    }

    /// Whether a column from that of the contexts on has any value. One that was added to the type
    /// after the zone was sealed has none.
    pub fn has_values(&self, column: usize) -> bool {
        let start = self.starts.get(column - CONTEXT);
        start.is_some_and(|start| self.record[*start] != 0)
    }

    pub fn summary(&self, column: usize, class: Class) -> Result<Summary, Malformed> {
        if !self.has_values(column) {
            return Ok(Summary {
                nulls: self.head.rows,
                indexes: Indexes::default(),
                bounds: None,
            });
        }
        let mut cursor = Cursor(Cursor(&self.record[self.starts[column - CONTEXT]..]).bytes()?);
        let (nulls, indexes) = (cursor.count(self.head.rows)?, Indexes(cursor.byte()?));
        let mut bound = || match class {
            Class::Text => cursor.bytes().map(|text| Key::Text(text.to_vec())),
            _ => cursor.signed().map(Key::number),
        };
        let (least, greatest) = (bound()?, bound()?);
        if least > greatest {
            return Err(Malformed);
        }
        Ok(Summary {
            nulls,
            indexes,
            bounds: Some((least, greatest)),
        })
    }
}
