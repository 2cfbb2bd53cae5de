//! Decides when a lane is worth sealing, and does it on background tasks.
//!
//! A task lives only while there is work. Its counts are hints: the work itself goes by what the
//! database holds, so a failure or a crash only leaves rows recent for longer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use stormkeel::env::Mutex;

use super::Writer;
use super::seal::Reach;
use super::stage::discard;
use crate::common::worker::{Worker, join};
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
    workers: Vec<Worker>,
    failure: Option<Error>,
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

    /// Takes a job for the worker with this index, which stops if there is none.
    fn next_job(&mut self, worker: usize) -> Option<Job> {
        let job = match self.due.pop_first() {
            Some(lane) => {
                self.recent_rows.insert(lane.clone(), 0);
                Some(Job::Tend(lane))
            }
            None => self.abandoned.pop().map(Job::Discard),
        };
        self.workers[worker].stop_unless(job)
    }
}

impl Upkeep {
    pub(super) fn new(settings: &Settings, abandoned: Vec<Run>) -> Upkeep {
        let state = State {
            zone_rows: settings.zone_rows,
            recent_rows: BTreeMap::new(),
            due: BTreeSet::new(),
            abandoned,
            workers: (0..settings.threads).map(|_| Worker::default()).collect(),
            failure: None,
        };
        Upkeep(Mutex::new(&settings.env, "events.upkeep", state))
    }

    /// Hears of one new recent row for each of `lanes`, and starts tasks for whatever is due.
    pub(super) fn note_appended(&self, writer: &Arc<Writer>, lanes: Vec<Lane>) {
        let mut state = self.0.lock();
        lanes.into_iter().for_each(|lane| state.add(lane, 1));
        let jobs = state.due.len() + state.abandoned.len();
        let workers = state.workers.iter_mut().enumerate();
        let stopped = workers.filter(|(_, worker)| !worker.is_running());
        for (index, worker) in stopped.take(jobs) {
            let own = writer.clone();
            let body = move || own.upkeep.work(&own, index);
            // If no task can be started, the work stays due and the next append tries again.
            let _ = worker.start(writer.base.db.env(), "stormkeel-seal", body);
        }
    }

    /// Waits for the tasks that are running.
    pub fn settle(&self) -> Result<()> {
        let tasks = Vec::from_iter(
            self.0
                .lock()
                .workers
                .iter_mut()
                .filter_map(Worker::take_task),
        );
        tasks.into_iter().for_each(join);
        self.0.lock().failure.take().map_or(Ok(()), Err)
    }

    fn work(&self, writer: &Writer, worker: usize) {
        let next_job = || self.0.lock().next_job(worker);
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
