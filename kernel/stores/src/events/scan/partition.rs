//! The zones of one shard in the order of arrival: the sealed ones, and then the recent rows, made
//! into zones on the spot.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::select::select;
use crate::events::builder::Settings;
use crate::events::error::Result;
use crate::events::layout::{self, Partition, Run};
use crate::events::parallel;
use crate::events::plan::Plan;
use crate::events::source::Entries;
use crate::events::zone::{Mask, Zone, ZoneBuilder};

/// Starting a task costs as much as scanning a few zones, so the caller first scans this many of
/// each shard itself.
const SERIAL_ZONES: usize = 4;

pub struct PartitionScan {
    pub plan: Arc<Plan>,
    partition: Partition,
    zone_rows: usize,
    /// The id of the last event in the sealed zones read so far.
    last_id: u64,
    phase: Phase,
}

enum Phase {
    Sealed(Entries),
    Recent(Entries),
    Ended,
}

impl PartitionScan {
    /// One for each shard of the plan.
    pub fn all(plan: &Arc<Plan>, settings: &Settings) -> Vec<PartitionScan> {
        let scan = |&(shard, after): &(u8, u64)| {
            let partition = plan.table.event_type.partition(shard);
            PartitionScan {
                phase: Phase::Sealed(plan.table.source.range(partition.zones_after(after))),
                plan: plan.clone(),
                partition,
                zone_rows: settings.zone_rows,
                last_id: after,
            }
        };
        plan.shards.iter().map(scan).collect()
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended)
    }

    pub fn next_zone(&mut self) -> Result<Option<Zone>> {
        let table = &self.plan.table;
        if let Phase::Sealed(descriptors) = &mut self.phase {
            if let Some((key, descriptor)) = descriptors.next_borrowed()? {
                self.last_id = layout::last_number(key)?;
                return Zone::sealed(table, descriptor.into()).map(Some);
            }
            self.phase = Phase::Recent(
                table
                    .source
                    .range(self.partition.recent_after(self.last_id)),
            );
        }
        let Phase::Recent(events) = &mut self.phase else {
            return Ok(None);
        };
        let mut builder = ZoneBuilder::for_scan(&table.event_type, &self.plan.needed);
        while !builder.is_full(self.zone_rows) {
            let Some((key, record)) = events.next_borrowed()? else {
                self.phase = Phase::Ended;
                break;
            };
            builder.push_recent(layout::last_number(key)?, record)?;
        }
        let built = (builder.rows() > 0).then(|| builder.finish(Run(0), 0));
        built.map(|built| Zone::recent(table, built)).transpose()
    }

    /// Moves on by one zone, and hands it to `visit` if it has matching rows.
    pub fn step(&mut self, visit: impl FnOnce(&mut Zone, &Mask) -> Result<()>) -> Result<()> {
        let Some(mut zone) = self.next_zone()? else {
            return Ok(());
        };
        let rows = select(&self.plan.condition, &mut zone)?;
        if let Some(rows) = &rows {
            visit(&mut zone, rows)?;
        }
        let stats = &self.plan.stats;
        if zone.was_read() {
            stats.read.fetch_add(1, Relaxed);
        } else if rows.is_some() && !zone.is_recent() {
            stats.answered.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}

/// Work on one shard that goes a zone at a time.
pub trait ShardWork: Send + Sized + 'static {
    fn has_work(&self) -> bool;
    fn step(&mut self) -> Result<()>;
}

/// Runs each worker until it has no work, in parallel if there is enough. Their order changes.
pub fn drive<W: ShardWork>(mut workers: Vec<W>, settings: &Settings) -> Result<Vec<W>> {
    for worker in &mut workers {
        for _ in 0..SERIAL_ZONES {
            if worker.has_work() {
                worker.step()?;
            }
        }
    }
    let busy = Vec::from_iter(workers.extract_if(.., |worker| worker.has_work()));
    let finish = |worker: &mut W| {
        while worker.has_work() {
            worker.step()?;
        }
        Ok(())
    };
    workers.extend(parallel::for_each(
        &settings.env,
        settings.threads,
        busy,
        finish,
    )?);
    Ok(workers)
}
