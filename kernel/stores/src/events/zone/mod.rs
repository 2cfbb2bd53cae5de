//! Zones: up to a few thousand events of one partition, stored column by column.
//!
//! A [`Zone`] reads each of its values at most once, and only when it is asked for.

mod builder;
mod column;
mod descriptor;
mod encoder;
pub mod index;
mod mask;
mod packed;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use stormkeel::Bytes;

pub use builder::{BuiltZone, ZONE_BYTES, ZoneBuilder, recent_record};
pub use column::Column;
pub use descriptor::{Descriptor, Head, Summary};
pub use mask::Mask;

use super::catalog::Indexes;
use super::error::{Error, Result};
use super::key::Key;
use super::schema::{CONTEXT, ID, TYPE};
use super::source::Source;
use super::{EventType, Index, Value, ValueRef};
use encoder::Encoder;

/// The events of one type at one moment.
pub struct Table {
    pub source: Source,
    pub event_type: Arc<EventType>,
}

pub struct Zone {
    table: Arc<Table>,
    descriptor: Descriptor,
    columns: BTreeMap<usize, Arc<Column>>,
    /// Whether it was made of recent rows, and so exists only here.
    is_recent: bool,
    was_read: bool,
}

impl Zone {
    pub fn sealed(table: &Arc<Table>, descriptor: Bytes) -> Result<Zone> {
        Ok(Zone {
            table: table.clone(),
            descriptor: Descriptor::read(descriptor)?,
            columns: BTreeMap::new(),
            is_recent: false,
            was_read: false,
        })
    }

    pub fn recent(table: &Arc<Table>, built: BuiltZone) -> Result<Zone> {
        let descriptor = Descriptor::write(&built.head, &built.summaries);
        let mut zone = Zone::sealed(table, descriptor[..].into())?;
        zone.is_recent = true;
        for (column, _, record) in built.parts {
            zone.keep(column, record[..].into())?;
        }
        Ok(zone)
    }

    pub fn head(&self) -> &Head {
        &self.descriptor.head
    }

    pub fn rows(&self) -> usize {
        self.head().rows
    }

    pub fn is_recent(&self) -> bool {
        self.is_recent
    }

    /// Whether any column has been fetched from the database.
    pub fn was_read(&self) -> bool {
        self.was_read
    }

    /// Frees the columns that can be fetched again.
    pub fn unload(&mut self) {
        if !self.is_recent {
            self.columns.clear();
        }
    }

    pub fn summary(&self, column: usize) -> Result<Summary> {
        let (head, schema) = (self.head(), &self.table.event_type.schema);
        let bounds = match column {
            ID => [head.first_id, head.last_id].map(|id| Key::Number(id.into())),
            TYPE => [schema.name(); 2].map(|name| Key::Text(name.into())),
            _ => return Ok(self.descriptor.summary(column, schema.class(column))?),
        };
        Ok(Summary {
            nulls: 0,
            indexes: Indexes::default(),
            bounds: Some(bounds.into()),
        })
    }

    pub fn index(&self, column: usize, index: Index) -> Result<Bytes> {
        self.part(column, Some(index))
    }

    pub fn column(&mut self, column: usize) -> Result<Arc<Column>> {
        if let Some(kept) = self.columns.get(&column) {
            return Ok(kept.clone());
        }
        let record = if column == TYPE {
            self.constant(column, ValueRef::Text(self.table.event_type.schema.name()))
        } else if column >= CONTEXT && !self.descriptor.has_values(column) {
            self.constant(column, ValueRef::Null)
        } else {
            self.was_read = true;
            self.part(column, None)?
        };
        self.keep(column, record)
    }

    /// The values that these rows have in these columns.
    pub fn values(&mut self, rows: &[usize], columns: &[usize]) -> Result<Vec<Vec<Value>>> {
        let mut values = Vec::from_iter(rows.iter().map(|_| Vec::with_capacity(columns.len())));
        for &column in columns {
            let column = self.column(column)?;
            for (values, row) in values.iter_mut().zip(rows) {
                values.push(column.value(*row)?.into());
            }
        }
        Ok(values)
    }

    fn keep(&mut self, column: usize, record: Bytes) -> Result<Arc<Column>> {
        let class = self.table.event_type.schema.class(column);
        let mut read = Column::read(record, class, self.rows())?;
        if column == ID {
            read.shift(self.head().id_shift);
        }
        let read = Arc::new(read);
        self.columns.insert(column, read.clone());
        Ok(read)
    }

    fn constant(&self, column: usize, value: ValueRef<'_>) -> Bytes {
        let mut encoder = Encoder::new(self.table.event_type.schema.class(column));
        // One value needs no bits for its codes, so its record serves for any number of rows.
        let rows = if value == ValueRef::Null {
            self.rows()
        } else {
            1
        };
        (0..rows).for_each(|_| encoder.push(value));
        encoder.finish(Indexes::default(), 0).record[..].into()
    }

    fn part(&self, column: usize, index: Option<Index>) -> Result<Bytes> {
        let head = self.head();
        let key = head.run.part(head.number, column, index);
        self.table.source.get(&key)?.ok_or_else(|| {
            let schema = &self.table.event_type.schema;
            Error::damaged(format!(
                "the {} of {}.{} is missing for the events {} to {}",
                index.map_or("column".to_owned(), |index| format!("{index} index")),
                schema.name(),
                schema.column_name(column),
                head.first_id,
                head.last_id
            ))
        })
    }
}
