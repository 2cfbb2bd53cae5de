//! `EXPLAIN`: runs a plan, drops its rows, and reports what each part of it saved.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::events::Index;
use crate::events::builder::Settings;
use crate::events::catalog::Indexes;
use crate::events::error::Result;
use crate::events::layout;
use crate::events::plan::{Plan, Shape, Test};
use crate::events::schema::TYPE;

/// What the planner chose for a query, and what came of it. Counts of zones are of sealed ones.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// How many shards the type has.
    pub shards: usize,
    /// How many were scanned. `FOR` leaves one.
    pub shards_scanned: usize,
    /// The zones of the shards that were not scanned.
    pub zones_in_other_shards: u64,
    /// The filters in the order in which they are tried. Those on one column may be merged.
    pub filters: Vec<Step>,
    /// The `ORDER BY` of a query for events.
    pub order: Option<Step>,
    /// The columns that a zone with matches may have to give.
    pub columns: Vec<String>,
    /// How many zones the type has.
    pub zones: u64,
    /// Those of which some column was read.
    pub zones_read: u64,
    /// Those whose matches were counted from summaries and indexes alone.
    pub zones_answered: u64,
    /// All the others.
    pub zones_skipped: u64,
    /// How many events are not sealed yet.
    pub recent_rows: u64,
    /// How many rows the query gives.
    pub rows: u64,
}

/// One filter or ordering of an [`Explanation`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// The part of the query.
    pub text: String,
    /// The indexes that it used beyond the zones' bounds, or else the one that it would have used.
    /// With none, it scans whatever the bounds leave.
    pub indexes: Vec<Index>,
    /// The zones that it ruled out before any column of theirs was read.
    pub zones_skipped: u64,
}

impl Explanation {
    pub(in crate::events) fn of(plan: &Arc<Plan>, settings: &Settings) -> Result<Explanation> {
        let rows = super::run(plan, settings)?.try_fold(0, |rows, row| row.map(|_| rows + 1))?;
        let (source, event_type) = (&plan.table.source, &plan.table.event_type);
        let (mut zones, mut zones_in_other_shards, mut recent_rows) = (0, 0, 0);
        for partition in event_type.partitions() {
            let is_scanned = plan
                .shards
                .iter()
                .any(|(shard, _)| *shard == partition.shard);
            let (mut entries, mut last_id) = (source.range(partition.zones_after(0)), 0);
            while let Some((key, _)) = entries.next_borrowed()? {
                last_id = layout::last_number(key)?;
                zones += 1;
                zones_in_other_shards += u64::from(!is_scanned);
            }
            let mut entries = source.range(partition.recent_after(last_id));
            while entries.next_borrowed()?.is_some() {
                recent_rows += 1;
            }
        }

        let (schema, stats) = (&event_type.schema, &plan.stats);
        let order = match plan.shape {
            Shape::Events { order, .. } => order.map(|order| Step {
                text: schema.column_name(order.column)
                    + if order.descending { " DESC" } else { "" },
                indexes: vec![Index::MinMax],
                zones_skipped: stats.outranked.load(Relaxed),
            }),
            Shape::Groups { .. } => None,
        };
        let columns = (0..plan.needed.len()).filter(|at| plan.needed[*at] && *at != TYPE);
        let (zones_read, zones_answered) = (stats.read.load(Relaxed), stats.answered.load(Relaxed));
        let step = |test| Step::of(test, zones);
        Ok(Explanation {
            shards: event_type.shards(),
            shards_scanned: plan.shards.len(),
            zones_in_other_shards,
            filters: plan.condition.tests().into_iter().map(step).collect(),
            order,
            columns: columns.map(|column| schema.column_name(column)).collect(),
            zones,
            zones_read,
            zones_answered,
            zones_skipped: zones - zones_read - zones_answered,
            recent_rows,
            rows,
        })
    }
}

impl Step {
    /// A sort of several pages meets a zone more than once, so `zones` caps the count.
    fn of(test: &Test, zones: u64) -> Step {
        let zones_skipped = test.skipped.load(Relaxed).min(zones);
        let mut indexes = Vec::from_iter(Indexes(test.consulted.load(Relaxed)).iter());
        if indexes.is_empty() {
            indexes.extend(test.indexes.first());
        }
        if indexes.is_empty() && (zones_skipped > 0 || !test.keys.has_cuts()) {
            indexes.push(Index::MinMax);
        }
        Step {
            text: test.text.clone(),
            indexes,
            zones_skipped,
        }
    }
}
