//! The zones of one shard in the order of arrival: the sealed ones, and then the recent rows, made
//! into zones on the spot.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::select::select;
use crate::events::builder::Settings;
use crate::events::error::Result;
use crate::events::keys::{self, Lane, Run};
use crate::events::parallel;
use crate::events::plan::Plan;
use crate::events::source::Entries;
use crate::events::zone::{Mask, Zone, ZoneBuilder};

/// A task costs as much to start as a few zones to scan, so each shard gets this many first.
const SERIAL_ZONES: usize = 4;

pub struct LaneScan {
    pub plan: Arc<Plan>,
    lane: Lane,
    zone_rows: usize,
    /// The last event that it has come to.
    last_id: u64,
    stage: Stage,
}

enum Stage {
    Sealed(Entries),
    Recent(Entries),
    Ended,
}

impl LaneScan {
    /// One for each shard of the plan.
    pub fn all(plan: &Arc<Plan>, settings: &Settings) -> Vec<LaneScan> {
        let scan = |&(shard, after): &(u8, u64)| {
            let lane = plan.table.event_type.lane(shard);
            LaneScan {
                stage: Stage::Sealed(plan.table.source.range(lane.zones_after(after))),
                plan: plan.clone(),
                lane,
                zone_rows: settings.zone_rows,
                last_id: after,
            }
        };
        plan.shards.iter().map(scan).collect()
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.stage, Stage::Ended)
    }

    pub fn next_zone(&mut self) -> Result<Option<Zone>> {
        let table = &self.plan.table;
        if let Stage::Sealed(descriptors) = &mut self.stage {
            if let Some((key, descriptor)) = descriptors.next_borrowed()? {
                self.last_id = keys::last_number(key)?;
                return Zone::sealed(table, descriptor.into()).map(Some);
            }
            self.stage = Stage::Recent(table.source.range(self.lane.recent_after(self.last_id)));
        }
        let Stage::Recent(events) = &mut self.stage else {
            return Ok(None);
        };
        let mut builder = ZoneBuilder::for_scan(&table.event_type, &self.plan.needed);
        while !builder.is_full(self.zone_rows) {
            let Some((key, record)) = events.next_borrowed()? else {
                self.stage = Stage::Ended;
                break;
            };
            builder.push_recent(keys::last_number(key)?, record)?;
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
        let tally = &self.plan.tally;
        if zone.was_read() {
            tally.read.fetch_add(1, Relaxed);
        } else if rows.is_some() && !zone.is_recent() {
            tally.answered.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}

/// Work on one shard that goes a zone at a time.
pub trait Worker: Send + Sized + 'static {
    fn has_work(&self) -> bool;
    fn step(&mut self) -> Result<()>;
}

/// Runs each worker until it has no work, in parallel if there is enough. Their order changes.
pub fn drive<W: Worker>(mut workers: Vec<W>, settings: &Settings) -> Result<Vec<W>> {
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
