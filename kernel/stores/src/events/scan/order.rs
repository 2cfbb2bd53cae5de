//! `ORDER BY`, in bounded memory.
//!
//! The result comes a page at a time. For each page the zones are tried in the order of the best
//! place that their summaries allow, until the next one cannot beat the page's worst row.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::partition::PartitionScan;
use super::select::{narrow_by_test, select};
use crate::events::Value;
use crate::events::builder::Settings;
use crate::events::error::Result;
use crate::events::key::Key;
use crate::events::plan::{KeySet, Order, Plan, Shape, Test};
use crate::events::schema::ID;
use crate::events::zone::Zone;

/// A page of large events has fewer rows, so that it stays near this size.
const PAGE_BYTES: usize = 32 << 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Ascending(Key),
    Descending(Reverse<Key>),
    Null,
}

/// Where a row stands in the result: by rank, and then by id.
type SortKey = (Rank, u64);

/// A zone, with the bounds of its rows' places.
struct Candidate {
    best: SortKey,
    worst: SortKey,
    zone: Zone,
}

pub struct Sorted {
    plan: Arc<Plan>,
    order: Order,
    settings: Settings,
    /// By their best place.
    candidates: Vec<Candidate>,
    page_rows: usize,
    page: std::vec::IntoIter<Vec<Value>>,
    /// The last row of the page.
    last: Option<SortKey>,
    /// How many rows may yet come after the page.
    remaining: u64,
}

impl Order {
    fn rank(self, key: Key) -> Rank {
        match self.descending {
            true => Rank::Descending(Reverse(key)),
            false => Rank::Ascending(key),
        }
    }

    /// A test that every row from `first` to `last` passes, ties included.
    fn window(self, first: Option<&Rank>, last: Option<&Rank>) -> Test {
        let (everything, nothing) = (KeySet::default().complement(), KeySet::default());
        let from = match first {
            Some(Rank::Ascending(key)) => KeySet::from(key.clone()),
            Some(Rank::Descending(Reverse(key))) => KeySet::from(key.successor()).complement(),
            Some(Rank::Null) => nothing,
            None => everything.clone(),
        };
        let up_to = match last {
            Some(Rank::Ascending(key)) => KeySet::from(key.successor()).complement(),
            Some(Rank::Descending(Reverse(key))) => KeySet::from(key.clone()),
            Some(Rank::Null) | None => everything,
        };
        let nulls = matches!(last, Some(Rank::Null) | None);
        let keys = KeySet::intersection(vec![from, up_to]);
        Test::new(self.column, keys, nulls, String::new())
    }
}

impl Sorted {
    pub fn new(plan: &Arc<Plan>, order: Order, settings: &Settings) -> Result<Sorted> {
        let (mut candidates, mut row_bytes) = (Vec::new(), 1);
        for mut scan in PartitionScan::all(plan, settings) {
            while let Some(zone) = scan.next_zone()? {
                let (summary, head) = (zone.summary(order.column)?, *zone.head());
                let mut ranks = match summary.bounds {
                    Some((least, greatest)) => [order.rank(least), order.rank(greatest)],
                    None => [Rank::Null, Rank::Null],
                };
                ranks.sort();
                let [best, worst] = ranks;
                let worst = if summary.nulls > 0 { Rank::Null } else { worst };
                row_bytes = row_bytes.max(head.bytes / head.rows);
                candidates.push(Candidate {
                    best: (best, head.first_id),
                    worst: (worst, head.last_id),
                    zone,
                });
            }
        }
        candidates.sort_by(|a, b| a.best.cmp(&b.best));
        Ok(Sorted {
            plan: plan.clone(),
            order,
            settings: settings.clone(),
            candidates,
            page_rows: settings.sort_rows.min(PAGE_BYTES / row_bytes).max(1),
            page: Vec::new().into_iter(),
            last: None,
            remaining: plan.limit,
        })
    }

    /// The places of the next `wanted` rows in order, each with its zone and its row there.
    fn rank_page(&mut self, wanted: usize) -> Result<Vec<(SortKey, usize, usize)>> {
        let mut best_rows: BinaryHeap<(SortKey, usize, usize)> = BinaryHeap::new();
        let (order, last, count) = (self.order, self.last.as_ref(), self.candidates.len());
        for (index, candidate) in self.candidates.iter_mut().enumerate() {
            let to_beat = best_rows.peek().filter(|_| best_rows.len() == wanted);
            let to_beat = to_beat.map(|(place, ..)| place);
            if to_beat.is_some_and(|place| candidate.best > *place) {
                self.settings.env.mark("events.order_skipped_zones");
                if last.is_none() {
                    let rest = count - index;
                    self.note_outranked(rest);
                }
                break;
            }
            if last.is_some_and(|last| candidate.worst <= *last) {
                continue;
            }
            let window = order.window(last.map(|place| &place.0), to_beat.map(|place| &place.0));
            let zone = &mut candidate.zone;
            let was_read = zone.was_read();
            let mut rows = Vec::new();
            if let Some(mut matching) = select(&self.plan.condition, zone)? {
                narrow_by_test(&window, zone, &mut matching)?;
                rows = matching.to_vec();
            }
            if !rows.is_empty() {
                let (keys, ids) = (zone.column(order.column)?, zone.column(ID)?);
                for row in rows {
                    let rank = match keys.is_null(row) {
                        true => Rank::Null,
                        false => order.rank(keys.key(keys.code(row))?),
                    };
                    let entry = ((rank, ids.number(ids.code(row)) as u64), index, row);
                    if last.is_some_and(|last| entry.0 <= *last) {
                        continue;
                    } else if best_rows.len() < wanted {
                        best_rows.push(entry);
                    } else if let Some(mut worst) = best_rows.peek_mut()
                        && entry < *worst
                    {
                        *worst = entry;
                    }
                }
            }
            let is_first_read = zone.was_read() && !was_read;
            self.plan
                .stats
                .read
                .fetch_add(is_first_read.into(), Relaxed);
            zone.unload();
        }
        Ok(best_rows.into_sorted_vec())
    }

    /// Counts the sealed ones among the last `count` candidates.
    fn note_outranked(&self, count: usize) {
        let outranked = self.candidates.iter().rev().take(count);
        let sealed = outranked.filter(|one| !one.zone.is_recent()).count();
        self.plan.stats.outranked.store(sealed as u64, Relaxed);
    }

    fn turn_page(&mut self) -> Result<()> {
        let wanted = self.remaining.min(self.page_rows as u64) as usize;
        let remaining = std::mem::take(&mut self.remaining) - wanted as u64;
        if self.last.is_some() {
            self.settings.env.mark("events.order_turned_page");
        }
        let ranked = self.rank_page(wanted)?;
        let Shape::Events { columns, .. } = &self.plan.shape else {
            unreachable!("only events are sorted here");
        };

        let mut by_zone = Vec::from_iter(0..ranked.len());
        by_zone.sort_by_key(|at| ranked[*at].1);
        let mut page = vec![Vec::new(); ranked.len()];
        for in_one_zone in by_zone.chunk_by(|a, b| ranked[*a].1 == ranked[*b].1) {
            let zone = &mut self.candidates[ranked[in_one_zone[0]].1].zone;
            let rows = Vec::from_iter(in_one_zone.iter().map(|at| ranked[*at].2));
            for (at, values) in in_one_zone.iter().zip(zone.values(&rows, columns)?) {
                page[*at] = values;
            }
            zone.unload();
        }
        if ranked.len() == wanted {
            self.remaining = remaining;
        }
        self.last = ranked.last().map(|(place, ..)| place.clone());
        self.page = page.into_iter();
        Ok(())
    }
}

impl Iterator for Sorted {
    type Item = Result<Vec<Value>>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.page.len() == 0
            && self.remaining > 0
            && let Err(error) = self.turn_page()
        {
            return Some(Err(error));
        }
        self.page.next().map(Ok)
    }
}
