//! Puts the outcome of a flush or a compaction into effect: first on disk, then for readers, and
//! only then by removing files.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::core::{Core, State};
use super::upkeep::Progress;
use crate::checkpoint::{Checkpoint, NewFiles};
use crate::env::Env;
use crate::error::Result;
use crate::file;
use crate::ids::{LogOffset, Seq};
use crate::levels::{Change, Levels, Placed};
use crate::wal::Spare;

pub(super) struct Edit {
    pub change: Change,
    pub flushed: Option<Flushed>,
    pub new_files: NewFiles,
}

/// Says that the change holds the frozen memtable.
#[derive(Clone, Copy)]
pub(super) struct Flushed {
    pub last_seq: Seq,
    pub log_end: LogOffset,
    pub spare: Spare,
}

impl Edit {
    /// Changes no segment.
    pub(super) fn new(env: &Env) -> Edit {
        Edit {
            change: Change::default(),
            flushed: None,
            new_files: NewFiles::new(env),
        }
    }
}

impl Core {
    pub(super) fn publish(&self, edit: Edit) -> Result<()> {
        let Edit {
            change,
            flushed,
            new_files,
        } = edit;
        let _publisher = self.publisher.lock();
        self.check_not_halted()?;
        let _span = tracing::debug_span!("checkpoint").entered();

        let before = self.state.lock().levels.clone();
        // If the new range deletes cover nothing, no checkpoint ever names their file.
        let deletes_file = change.range_deletes.as_ref().map(|(_, file)| file.clone());
        let levels = Arc::new(before.apply(change, self.snapshots.oldest()));
        let checkpoint = self.draft(&levels, flushed);
        // Halt while still the publisher, so that no checkpoint follows one of unknown fate.
        let published = checkpoint.publish(&self.env, &self.layout().dir, new_files);
        published.map_err(|error| self.failed(error))?;

        let live: BTreeSet<_> = levels.files().map(|segment| segment.meta().id).collect();
        let mut state = self.state.lock();
        state.retired.extend(
            before
                .files()
                .chain(&deletes_file)
                .filter(|segment| !live.contains(&segment.meta().id))
                .cloned(),
        );
        while state.logs[0] != checkpoint.logs[0] {
            let released = state.logs.remove(0);
            state.garbage.push(self.layout().log(released.id));
        }
        state.published_offset = checkpoint.synced_to;
        state.levels = levels.clone();
        if let Some(flushed) = flushed {
            state.frozen = None;
            state.flushed_seq = flushed.last_seq;
            state.replay_from = flushed.log_end;
            state.spare = Some(flushed.spare);
        }
        self.level0_segments
            .store(levels.level(0).len() as u64, Ordering::Relaxed);
        self.change_tree(|tree| {
            tree.levels = levels;
            tree.frozen.take_if(|_| flushed.is_some());
        });
        self.wake_upkeep(&mut state);
        Ok(())
    }

    /// The next checkpoint. The logs that it leaves out are given to no change feed from here on.
    fn draft(&self, levels: &Levels, flushed: Option<Flushed>) -> Checkpoint {
        let mut state = self.state.lock();
        let mut checkpoint = self.describe(&state, levels);
        if let Some(flushed) = flushed {
            checkpoint.flushed_seq = flushed.last_seq;
            checkpoint.replay_from = flushed.log_end;
            checkpoint.spare = Some(flushed.spare);
        }
        let count = self.logs_to_release(&state, checkpoint.replay_from);
        checkpoint.logs.drain(..count);
        state.holds.raise_floor(checkpoint.logs[0].start);
        checkpoint
    }

    /// The database as it stands, with these levels.
    pub(super) fn describe(&self, state: &State, levels: &Levels) -> Checkpoint {
        let (log_dir, cold_dir) = self.layout().own_dirs();
        Checkpoint {
            database_id: state.database_id,
            opens: state.opens,
            next_file: self.workshop.next_file.load(Ordering::Relaxed),
            flushed_seq: state.flushed_seq,
            replay_from: state.replay_from,
            synced_to: self.durable(),
            logs: state.logs.clone(),
            spare: state.spare,
            segments: levels.segments().map(Placed::to_live).collect(),
            range_deletes: levels
                .range_deletes_file
                .as_ref()
                .map(|file| file.meta().clone()),
            log_dir,
            cold_dir,
            totals: self.metrics.save(),
        }
    }

    /// Removes the files that neither a checkpoint nor a reader can name.
    pub(super) fn remove_unused_files(&self) -> Result<Progress> {
        let mut state = self.state.lock();
        // Once it is closed, no handle reads any more.
        let closed = self.check_open().is_err();
        let unused: Vec<_> = state
            .retired
            .extract_if(.., |segment| closed || Arc::strong_count(segment) == 1)
            .collect();
        let mut paths = std::mem::take(&mut state.garbage);
        let held_back = !state.retired.is_empty();
        drop(state);
        paths.extend(unused.into_iter().map(|segment| segment.path().to_owned()));

        let mut outcome = Ok(if held_back {
            Progress::HeldBack
        } else {
            Progress::Done
        });
        for path in paths {
            if let Err(error) = file::remove(&self.env, &path) {
                let mut state = self.state.lock();
                state.garbage.push(path);
                self.wake_upkeep(&mut state);
                outcome = Err(error);
            }
        }
        if held_back {
            self.env.mark("files.kept_for_reader");
        }
        outcome
    }
}
