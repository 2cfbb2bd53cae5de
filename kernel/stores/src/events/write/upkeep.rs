//! Decides when a lane is worth sealing, and does it on background tasks.
//!
//! A task lives only while there is work. Its counts are hints: the work itself goes by what the
//! database holds, so a failure or a crash only leaves rows recent for longer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use stormkeel::env::{Mutex, Task};

use super::Writer;
use super::seal::Reach;
use super::stage::discard;
use crate::events::builder::Settings;
use crate::events::error::{Error, Result};
use crate::events::keys::{Lane, Run};

pub struct Upkeep(Mutex<State>);

struct State {
    zone_rows: usize,
    /// At least how many recent rows each lane has, once it has been looked at.
    recent_rows: BTreeMap<Lane, usize>,
    due: BTreeSet<Lane>,
    /// What earlier writers staged and never finished.
    abandoned: Vec<Run>,
    slots: Vec<Slot>,
    failure: Option<Error>,
}

/// Room for one task.
#[derive(Default)]
struct Slot {
    is_busy: bool,
    /// The last task that had it, until that is joined.
    task: Option<Task>,
}

enum Job {
    Tend(Lane),
    Discard(Run),
}

impl State {
    fn add(&mut self, lane: Lane, rows: usize) {
        let known = self.recent_rows.get_mut(&lane).map(|count| {
            *count += rows;
            *count
        });
        if known.is_none_or(|count| count >= self.zone_rows) {
            self.due.insert(lane);
        }
    }

    /// With none left, the slot is given up.
    fn next_job(&mut self, slot: usize) -> Option<Job> {
        if let Some(lane) = self.due.pop_first() {
            self.recent_rows.insert(lane.clone(), 0);
            return Some(Job::Tend(lane));
        }
        let job = self.abandoned.pop().map(Job::Discard);
        self.slots[slot].is_busy = job.is_some();
        job
    }
}

impl Upkeep {
    pub(super) fn new(settings: &Settings, abandoned: Vec<Run>) -> Upkeep {
        let state = State {
            zone_rows: settings.zone_rows,
            recent_rows: BTreeMap::new(),
            due: BTreeSet::new(),
            abandoned,
            slots: (0..settings.threads).map(|_| Slot::default()).collect(),
            failure: None,
        };
        Upkeep(Mutex::new(&settings.env, "events.upkeep", state))
    }

    /// Hears of one new recent row for each of `lanes`, and starts tasks for whatever is due.
    pub(super) fn note_appended(&self, writer: &Arc<Writer>, lanes: Vec<Lane>) {
        let mut state = self.0.lock();
        lanes.into_iter().for_each(|lane| state.add(lane, 1));
        let jobs = state.due.len() + state.abandoned.len();
        let slots = state.slots.iter_mut().enumerate();
        for (index, slot) in slots.filter(|(_, slot)| !slot.is_busy).take(jobs) {
            let (own, previous) = (writer.clone(), slot.task.take());
            let body = move || {
                if let Some(previous) = previous {
                    join(previous);
                }
                own.upkeep.work(&own, index);
            };
            // If no task can be started, the work stays due and the next append tries again.
            slot.task = writer.base.db.env().spawn("stormkeel-seal", body).ok();
            slot.is_busy = slot.task.is_some();
        }
    }

    /// Waits for the tasks that are running.
    pub fn settle(&self) -> Result<()> {
        let take = |slot: &mut Slot| slot.task.take();
        let tasks = Vec::from_iter(self.0.lock().slots.iter_mut().filter_map(take));
        tasks.into_iter().for_each(join);
        self.0.lock().failure.take().map_or(Ok(()), Err)
    }

    fn work(&self, writer: &Writer, slot: usize) {
        let next_job = || self.0.lock().next_job(slot);
        while let Some(job) = next_job() {
            let ending = match job {
                Job::Tend(lane) => {
                    let left = writer.tend(&lane, Reach::Due);
                    left.map(|left| self.0.lock().add(lane, left))
                }
                Job::Discard(run) => {
                    writer.base.db.env().mark("events.abandoned_stage");
                    let keyspace = writer.base.keyspace_to_write();
                    keyspace.and_then(|keyspace| discard(&keyspace, run))
                }
            };
            if let Err(error) = ending {
                tracing::warn!(%error, "the event store could not seal or tidy up");
                writer.base.db.env().mark("events.upkeep_failed");
                self.0.lock().failure.get_or_insert(error);
            }
        }
    }
}

fn join(task: Task) {
    if let Err(panic) = task.join()
        && !std::thread::panicking()
    {
        std::panic::resume_unwind(panic);
    }
}
