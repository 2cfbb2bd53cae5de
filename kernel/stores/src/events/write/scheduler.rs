//! Decides when a partition is worth sealing, and does it on background tasks.
//!
//! A task lives only while there is work. Its counts are hints: the work itself goes by what the
//! database holds, so a failure or a crash only leaves rows recent for longer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use stormkeel::env::Mutex;

use super::Writer;
use super::seal::SealScope;
use super::stage::discard;
use crate::common::worker::{Worker, join};
use crate::events::builder::Settings;
use crate::events::error::{Error, Result};
use crate::events::layout::{Partition, Run};

pub struct Scheduler(Mutex<State>);

struct State {
    zone_rows: usize,
    /// A lower bound on the recent rows of each partition. One that is missing here has not been
    /// counted since the store was opened, so its first append makes it due.
    recent_rows: BTreeMap<Partition, usize>,
    due: BTreeSet<Partition>,
    /// What earlier writers staged and never finished.
    abandoned: Vec<Run>,
    workers: Vec<Worker>,
    failure: Option<Error>,
}

enum Job {
    Seal(Partition),
    Discard(Run),
}

impl State {
    fn add(&mut self, partition: Partition, rows: usize) {
        let known = self.recent_rows.get_mut(&partition).map(|count| {
            *count += rows;
            *count
        });
        if known.is_none_or(|count| count >= self.zone_rows) {
            self.due.insert(partition);
        }
    }

    /// Takes a job for the worker with this index, which stops if there is none.
    fn next_job(&mut self, worker: usize) -> Option<Job> {
        let job = match self.due.pop_first() {
            Some(partition) => {
                self.recent_rows.insert(partition.clone(), 0);
                Some(Job::Seal(partition))
            }
            None => self.abandoned.pop().map(Job::Discard),
        };
        self.workers[worker].stop_unless(job)
    }
}

impl Scheduler {
    pub(super) fn new(settings: &Settings, abandoned: Vec<Run>) -> Scheduler {
        let state = State {
            zone_rows: settings.zone_rows,
            recent_rows: BTreeMap::new(),
            due: BTreeSet::new(),
            abandoned,
            workers: (0..settings.threads).map(|_| Worker::default()).collect(),
            failure: None,
        };
        Scheduler(Mutex::new(&settings.env, "events.upkeep", state))
    }

    /// Counts one new recent row for each of `partitions`, and starts tasks for whatever is due.
    pub(super) fn note_appended(&self, writer: &Arc<Writer>, partitions: Vec<Partition>) {
        let mut state = self.0.lock();
        partitions
            .into_iter()
            .for_each(|partition| state.add(partition, 1));
        let jobs = state.due.len() + state.abandoned.len();
        let workers = state.workers.iter_mut().enumerate();
        let stopped = workers.filter(|(_, worker)| !worker.is_running());
        for (index, worker) in stopped.take(jobs) {
            let own = writer.clone();
            let body = move || own.scheduler.work(&own, index);
            // If no task can be started, the work stays due and the next append tries again.
            let _ = worker.start(writer.shared.db.env(), "stormkeel-seal", body);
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
            let result = match job {
                Job::Seal(partition) => {
                    let left = writer.seal_and_merge(&partition, SealScope::Due);
                    left.map(|left| self.0.lock().add(partition, left))
                }
                Job::Discard(run) => {
                    writer.shared.db.env().mark("events.abandoned_stage");
                    let keyspace = writer.shared.keyspace_to_write();
                    keyspace.and_then(|keyspace| discard(&keyspace, run))
                }
            };
            if let Err(error) = result {
                tracing::warn!(%error, "the event store could not seal or tidy up");
                writer.shared.db.env().mark("events.upkeep_failed");
                // A halt may be over by the time that anyone asks, so only its cause is kept.
                let cause = match error {
                    Error::Kernel(error) => Error::Kernel(error.root_cause().clone()),
                    other => other,
                };
                self.0.lock().failure.get_or_insert(cause);
            }
        }
    }
}
