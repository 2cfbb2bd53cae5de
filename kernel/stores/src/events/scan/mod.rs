//! Carries out a plan.
//!
//! `partition` reads the zones of one shard, and `select` finds the matching rows of each. Then
//! `stream` merges them by arrival, `order` sorts them, or `aggregate` sums them up.

mod aggregate;
mod exact_sum;
mod explain;
mod order;
mod partition;
mod select;
mod stream;

use std::sync::Arc;

pub use explain::{Explanation, Step};
pub(super) use stream::Stream;

use super::Value;
use super::builder::Settings;
use super::error::Result;
use super::plan::{Plan, Shape};

pub(super) type RowIter = Box<dyn Iterator<Item = Result<Vec<Value>>> + Send>;

pub(super) fn run(plan: &Arc<Plan>, settings: &Settings) -> Result<RowIter> {
    let limit = usize::try_from(plan.limit).unwrap_or(usize::MAX);
    Ok(match plan.shape {
        Shape::Events { order: None, .. } => {
            let rows = Stream::new(vec![plan.clone()], settings);
            Box::new(rows.map(|row| Ok(row?.1)).take(limit))
        }
        Shape::Events {
            order: Some(order), ..
        } => Box::new(order::Sorted::new(plan, order, settings)?),
        Shape::Groups { .. } => {
            let rows = aggregate::run(plan, settings)?;
            Box::new(rows.into_iter().map(Ok).take(limit))
        }
    })
}
