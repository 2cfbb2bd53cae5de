//! Turns recent rows into zones, and small zones into larger ones.
//!
//! Each step puts the new zone and deletes what it replaces in one batch, so every state of the
//! database has each event once. The batch needs no sync: without it the old form is still there.

use std::sync::Arc;

use stormkeel::Durability;

use super::{Stage, Writer};
use crate::events::ValueRef;
use crate::events::error::Result;
use crate::events::layout::{self, Partition};
use crate::events::schema::{CONTEXT, ID};
use crate::events::zone::{Descriptor, Table, ZONE_BYTES, Zone, ZoneBuilder};

/// How many of a partition's last zones are searched for small ones after a seal.
const MERGE_WINDOW_ZONES: usize = 8;

/// How much of a partition to seal and merge.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SealScope {
    /// Seal as many recent rows as make full zones, and merge among the last zones.
    Due,
    /// Seal all recent rows, and merge among the last zones.
    Recent,
    /// Seal all recent rows, and merge among all zones.
    All,
}

impl Writer {
    /// Seals and merges, and returns how many recent rows it has left.
    pub(super) fn seal_and_merge(&self, partition: &Partition, scope: SealScope) -> Result<usize> {
        let _guard = self.sealing[usize::from(partition.shard) % self.sealing.len()].lock();
        let left = self.seal(&*self.table(partition)?, partition, scope)?;
        self.merge_small_zones(&self.table(partition)?, partition, scope)?;
        Ok(left)
    }

    /// The type comes from the same moment as the rows, so it has every field that they have.
    fn table(&self, partition: &Partition) -> Result<Arc<Table>> {
        let source = self.shared.source()?;
        let event_type = Arc::new(source.event_type(&partition.event_type)?);
        Ok(Arc::new(Table { source, event_type }))
    }

    fn seal(&self, table: &Table, partition: &Partition, scope: SealScope) -> Result<usize> {
        let zone_rows = self.shared.settings.zone_rows;
        let unsealed = partition.recent_after(table.source.last_sealed(partition)?);
        let (mut counted, mut left) = (table.source.range(unsealed.clone()), 0);
        while counted.next_borrowed()?.is_some() {
            left += 1;
        }

        let least_rows = if scope == SealScope::Due {
            zone_rows
        } else {
            1
        };
        let mut events = table.source.range(unsealed);
        while left >= least_rows {
            let mut builder = ZoneBuilder::new(&table.event_type);
            while !builder.is_full(zone_rows)
                && let Some((key, record)) = events.next_borrowed()?
            {
                builder.push_recent(layout::last_number(key)?, record)?;
            }
            assert!(
                (1..=left).contains(&builder.rows()),
                "a seal reads the rows that it has counted"
            );
            left -= builder.rows();
            let mut stage = Stage::new(self, None)?;
            let (first_id, last_id) = put_zone(&mut stage, partition, &mut builder);
            let sealed = partition.recent(first_id)..=partition.recent(last_id);
            stage.batch.delete_range(&stage.keyspace, sealed);
            stage.commit(Durability::Buffered)?;
            self.shared.db.env().mark("events.sealed");
        }
        Ok(left)
    }

    /// Goes from the last zone backwards, and merges neighbours that fit into one.
    fn merge_small_zones(
        &self,
        table: &Arc<Table>,
        partition: &Partition,
        scope: SealScope,
    ) -> Result<()> {
        let most = if scope == SealScope::All {
            usize::MAX
        } else {
            MERGE_WINDOW_ZONES
        };
        let mut descriptors = table.source.range(partition.zones_after(0));
        let (mut neighbours, mut rows, mut bytes) = (Vec::new(), 0, 0);
        for _ in 0..most {
            let Some((_, descriptor)) = descriptors.next_back_borrowed()? else {
                break;
            };
            let zone = Zone::sealed(table, descriptor.into())?;
            (rows, bytes) = (rows + zone.rows(), bytes + zone.head().bytes);
            if rows > self.shared.settings.zone_rows || bytes > ZONE_BYTES {
                self.merge(table, partition, std::mem::take(&mut neighbours))?;
                (rows, bytes) = (zone.rows(), zone.head().bytes);
            }
            neighbours.push(zone);
        }
        self.merge(table, partition, neighbours)
    }

    /// `zones` are neighbours, the last one first.
    fn merge(&self, table: &Table, partition: &Partition, zones: Vec<Zone>) -> Result<()> {
        if zones.len() < 2 {
            return Ok(());
        }
        let (mut stage, mut builder) =
            (Stage::new(self, None)?, ZoneBuilder::new(&table.event_type));
        for mut zone in zones.into_iter().rev() {
            let ids = zone.column(ID)?;
            let columns =
                (CONTEXT..table.event_type.schema.column_count()).map(|at| zone.column(at));
            let columns = columns.collect::<Result<Vec<_>>>()?;
            for row in 0..zone.rows() {
                let values = columns.iter().map(|column| column.value(row));
                let values = values.collect::<Result<Vec<ValueRef<'_>>, _>>()?;
                builder.push(ids.number(ids.code(row)) as u64, values.into_iter());
            }
            let (head, keyspace) = (zone.head(), &stage.keyspace);
            stage.batch.delete(keyspace, partition.zone(head.last_id));
            stage
                .batch
                .delete_range(keyspace, head.run.parts(head.number));
        }
        put_zone(&mut stage, partition, &mut builder);
        stage.commit(Durability::Buffered)?;
        self.shared.db.env().mark("events.merged");
        Ok(())
    }
}

/// Returns the zone's first and last id.
fn put_zone(stage: &mut Stage, partition: &Partition, builder: &mut ZoneBuilder) -> (u64, u64) {
    let zone = builder.finish(stage.run, 0);
    stage.put_parts(&zone);
    let descriptor = Descriptor::write(&zone.head, &zone.summaries);
    stage.put(partition.zone(zone.head.last_id), descriptor);
    (zone.head.first_id, zone.head.last_id)
}
