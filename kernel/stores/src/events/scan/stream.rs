//! The matching events of some plans, merged into the order of arrival. Each shard reads about one
//! zone's worth of rows ahead, so memory does not grow with the result.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use super::partition::{PartitionScan, ShardWork, drive};
use crate::events::Value;
use crate::events::builder::Settings;
use crate::events::error::Result;
use crate::events::plan::{Plan, Shape};
use crate::events::schema::ID;

/// Yields each row with the place of its plan. After an error it ends.
pub struct Stream {
    settings: Settings,
    readers: Vec<Reader>,
    /// The id at the front of each reader that has rows.
    fronts: BinaryHeap<Reverse<(u64, usize)>>,
    /// Whether a reader has run dry, so that the next event is not known.
    must_read: bool,
}

struct Reader {
    scan: PartitionScan,
    plan_index: usize,
    rows: VecDeque<(u64, Vec<Value>)>,
    wanted_rows: usize,
    /// Roughly what it has read since it last ran dry.
    buffered_bytes: usize,
    /// How many more rows the limit could ever need of this shard.
    limit: u64,
}

/// A shard reads no further ahead than this, however few rows that is.
const AHEAD_BYTES: usize = 4 << 20;

impl ShardWork for Reader {
    fn has_work(&self) -> bool {
        let has_room = self.rows.len() < self.wanted_rows && self.buffered_bytes < AHEAD_BYTES;
        (self.rows.is_empty() || has_room) && !self.has_ended()
    }

    fn step(&mut self) -> Result<()> {
        let plan = self.scan.plan.clone();
        let Shape::Events { columns, .. } = &plan.shape else {
            unreachable!("only events are streamed");
        };
        if self.rows.is_empty() {
            self.buffered_bytes = 0;
        }
        self.scan.step(|zone, matching| {
            let mut rows = matching.to_vec();
            rows.truncate(self.limit.min(rows.len() as u64) as usize);
            self.limit -= rows.len() as u64;
            self.buffered_bytes += zone.head().bytes / zone.rows() * rows.len();
            let id_column = zone.column(ID)?;
            let ids = rows
                .iter()
                .map(|row| id_column.number(id_column.code(*row)) as u64);
            self.rows.extend(ids.zip(zone.values(&rows, columns)?));
            Ok(())
        })
    }
}

impl Reader {
    fn has_ended(&self) -> bool {
        self.limit == 0 || self.scan.has_ended()
    }
}

impl Stream {
    pub fn new(plans: Vec<Arc<Plan>>, settings: &Settings) -> Stream {
        let mut readers = Vec::new();
        for (plan_index, plan) in plans.iter().enumerate() {
            readers.extend(
                PartitionScan::all(plan, settings)
                    .into_iter()
                    .map(|scan| Reader {
                        scan,
                        plan_index,
                        rows: VecDeque::new(),
                        wanted_rows: settings.zone_rows,
                        buffered_bytes: 0,
                        limit: plan.limit,
                    }),
            );
        }
        Stream {
            settings: settings.clone(),
            readers,
            fronts: BinaryHeap::new(),
            must_read: true,
        }
    }

    fn read(&mut self) -> Result<()> {
        self.fronts.clear();
        self.readers = drive(std::mem::take(&mut self.readers), &self.settings)?;
        self.readers.retain(|reader| !reader.rows.is_empty());
        for (index, reader) in self.readers.iter().enumerate() {
            self.fronts.push(Reverse((reader.rows[0].0, index)));
        }
        Ok(())
    }
}

impl Iterator for Stream {
    type Item = Result<(usize, Vec<Value>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if std::mem::take(&mut self.must_read)
            && let Err(error) = self.read()
        {
            return Some(Err(error));
        }
        let Reverse((_, index)) = self.fronts.pop()?;
        let reader = &mut self.readers[index];
        let (_, row) = reader.rows.pop_front()?;
        match reader.rows.front() {
            Some((id, _)) => self.fronts.push(Reverse((*id, index))),
            None => self.must_read = !reader.has_ended(),
        }
        Some(Ok((reader.plan_index, row)))
    }
}
