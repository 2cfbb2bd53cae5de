//! Works on several things at once, on tasks that end before the call returns.

use std::sync::Arc;

use stormkeel::env::{Env, Mutex};

use super::error::Result;
use crate::common::worker::join;

/// Calls `work` on each item, on up to `threads` tasks with the caller's, and gives the items back
/// in their order. If no task can be started, the caller does it all.
pub(super) fn for_each<T: Send + 'static>(
    env: &Env,
    threads: usize,
    mut items: Vec<T>,
    work: fn(&mut T) -> Result<()>,
) -> Result<Vec<T>> {
    let helpers = threads.min(items.len()).saturating_sub(1);
    if helpers == 0 {
        items.iter_mut().try_for_each(work)?;
        return Ok(items);
    }
    env.mark("events.in_parallel");
    let count = items.len();
    let waiting = items.into_iter().enumerate();
    let lists = Arc::new(Mutex::new(env, "events.work", (waiting, Vec::new())));
    let serve = {
        let lists = lists.clone();
        move || {
            let next = || lists.lock().0.next();
            while let Some((place, mut item)) = next() {
                let result = work(&mut item);
                lists.lock().1.push((place, result.map(|()| item)));
            }
        }
    };
    let spawn = |_| env.spawn("stormkeel-events", serve.clone()).ok();
    let tasks = Vec::from_iter((0..helpers).filter_map(spawn));
    serve();
    tasks.into_iter().for_each(join);
    let mut done = std::mem::take(&mut lists.lock().1);
    assert_eq!(done.len(), count, "each item is worked on once");
    done.sort_by_key(|(place, _)| *place);
    done.into_iter().map(|(_, item)| item).collect()
}
