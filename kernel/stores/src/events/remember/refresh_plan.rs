//! Compares a remembered query's record with the present events, to decide which stored frames
//! are still valid and which rows must be computed. Showing and refreshing both use this plan, so
//! they cannot disagree.

use std::sync::Arc;

use super::Retention;
use super::frames;
use super::record::{Frame, Record};
use crate::events::error::Result;
use crate::events::layout::Run;
use crate::events::plan::Plan;
use crate::events::scan::{self, RowIter};
use crate::events::{Aggregate, Query, Rows, Value, View};

pub struct RefreshPlan {
    pub view: View,
    /// The stored record with its horizon brought up to date. If `starts_over`, it has no frames
    /// and no marks.
    pub record: Record,
    /// The last event of each shard.
    pub marks: Vec<u64>,
    /// Whether the stored frames are out of date, so that the whole query must run again.
    pub starts_over: bool,
    /// Whether each stored row ends in its timestamp.
    pub has_timestamps: bool,
    /// The query for the rows that follow those of the frames.
    query: Query,
    plan: Arc<Plan>,
}

impl RefreshPlan {
    pub fn new(view: &View, mut record: Record) -> Result<RefreshPlan> {
        let mut query = record.query()?;
        let table = view.table(view.event_type(&query.event_type)?);
        let partitions = table.event_type.partitions();
        let marks = partitions.map(|partition| view.source.last_id(&partition));
        let marks = marks.collect::<Result<Vec<_>>>()?;

        let horizon = record.horizon_at(view.now);
        let horizon_micros = horizon.map(|horizon| horizon.micros());
        // Under a limit, each row that expires lets in one that was never stored.
        let can_extend = query.aggregates.is_empty()
            && query.order.is_none()
            && (query.limit.is_none() || horizon.is_none());
        let is_unchanged = record.marks == marks && record.horizon == horizon_micros;
        let field_count = Some(table.event_type.schema.fields().len() as u64);
        let starts_over = record.field_count != field_count || !(can_extend || is_unchanged);
        if starts_over {
            (record.frames, record.marks) = (Vec::new(), Vec::new());
        }
        (record.field_count, record.horizon) = (field_count, horizon_micros);

        query.since = query.since.max(horizon);
        query.limit = query.limit.map(|rows| rows.saturating_sub(record.rows()));
        let mut plan = Plan::new(table, &query, &record.marks)?;
        let has_timestamps = can_extend && horizon.is_some();
        if has_timestamps {
            plan.append_timestamp();
        }
        Ok(RefreshPlan {
            view: view.clone(),
            record,
            marks,
            starts_over,
            has_timestamps,
            query,
            plan: Arc::new(plan),
        })
    }

    /// Whether a refresh has anything to store or to drop.
    pub fn is_stale(&self) -> bool {
        self.has_new_events() || !self.record.clone().expire().is_empty()
    }

    /// The rows that follow those of the frames.
    pub fn new_rows(&self) -> Result<RowIter> {
        match self.has_new_events() {
            true => scan::run(&self.plan, &self.view.settings),
            false => Ok(Box::new(std::iter::empty())),
        }
    }

    pub fn stored_rows(&self, frame: Frame) -> Result<Vec<Vec<Value>>> {
        let width = self.plan.names.len() + usize::from(self.has_timestamps);
        frames::read(&self.view.source, Run(self.record.run), frame, width)
    }

    /// All that is kept, a frame at a time and then the new rows.
    pub fn rows(mut self) -> Result<Rows> {
        self.record.expire();
        let surplus = match self.record.retention() {
            Retention::Rows(kept) => (self.record.rows() + self.count_new()?).saturating_sub(kept),
            _ => 0,
        };
        let (plan, new_rows) = (self.plan.clone(), self.new_rows()?);
        let horizon = self.record.horizon.filter(|_| self.has_timestamps);
        let frames = self.record.frames.clone().into_iter();
        let stored = frames.flat_map(move |frame| match self.stored_rows(frame) {
            Ok(rows) => rows.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        });

        let mut seen = 0;
        let kept = stored.chain(new_rows).filter_map(move |row| {
            let Ok(mut row) = row else {
                return Some(row);
            };
            seen += 1;
            let is_young = horizon.is_none_or(|horizon| {
                matches!(row.pop(), Some(Value::Datetime(time)) if time.micros() >= horizon)
            });
            (seen > surplus && is_young).then_some(Ok(row))
        });
        Ok(Rows::of_plan(&plan, Box::new(kept)))
    }

    fn has_new_events(&self) -> bool {
        self.record.marks != self.marks
    }

    fn count_new(&self) -> Result<u64> {
        let count = self.query.clone().aggregate(Aggregate::Count);
        let plan = Plan::new(self.plan.table.clone(), &count, &self.record.marks)?;
        match self.view.run(plan)?.next().transpose()?.as_deref() {
            Some([Value::Int(count)]) => Ok(*count as u64),
            _ => unreachable!("a count is one row of one number"),
        }
    }
}
