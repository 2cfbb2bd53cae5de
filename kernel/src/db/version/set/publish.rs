//! Puts the outcome of a flush or a compaction into effect: first on disk, then for readers, and
//! only then by removing files.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::VersionSet;
use crate::checkpoint::{Checkpoint, NewFiles};
use crate::env::MutexGuard;
use crate::error::Result;
use crate::ids::{LogOffset, Seq};
use crate::layout::CHECKPOINT_TEMPORARY;
use crate::levels::{Change, Levels, Placed};
use crate::wal::{Log, Spare};

/// The difference between one version and the next.
pub(crate) struct Edit {
    pub change: Change,
    pub flushed: Option<Flushed>,
    /// The files that no checkpoint has named before. Their contents are synced.
    pub new_files: NewFiles,
}

/// Says that an edit's new segments hold the frozen memtable.
#[derive(Clone, Copy)]
pub(crate) struct Flushed {
    pub last_seq: Seq,
    pub log_end: LogOffset,
    pub spare: Spare,
}

impl Edit {
    /// Changes no segment.
    pub(crate) fn new(versions: &Arc<VersionSet>) -> Edit {
        Edit {
            change: Change::default(),
            flushed: None,
            new_files: versions.new_files(),
        }
    }
}

/// The right to write the next checkpoint. While it is held, no log or segment is let go of.
pub(crate) struct Publisher<'a> {
    versions: &'a VersionSet,
    in_doubt: MutexGuard<'a, Vec<PathBuf>>,
}

impl VersionSet {
    pub(crate) fn publisher(&self) -> Publisher<'_> {
        Publisher {
            versions: self,
            in_doubt: self.publisher.lock(),
        }
    }

    /// For the files of the next checkpoint. Those that cannot be removed are tried again.
    pub(crate) fn new_files(self: &Arc<Self>) -> NewFiles {
        let versions = self.clone();
        NewFiles::with_leftovers(&self.context.factory.env, move |path| {
            // That name belongs to the next checkpoint, which clears it for itself.
            if !path.ends_with(CHECKPOINT_TEMPORARY) {
                versions.obsolete.retry(path);
            }
        })
    }
}

impl Publisher<'_> {
    /// The database as it stands, and the levels that keep its segments on disk.
    pub(crate) fn describe(&self) -> (Checkpoint, Arc<Levels>) {
        let levels = self.versions.current().levels.clone();
        (self.draft(&levels), levels)
    }

    /// Applies `edit`, and lets go of so many of the oldest logs.
    pub(crate) fn publish(mut self, edit: Edit, needless_logs: usize) -> Result<()> {
        let Edit {
            change,
            flushed,
            new_files,
        } = edit;
        let (versions, context) = (self.versions, &self.versions.context);
        context.health.check_not_halted()?;
        let _span = tracing::debug_span!("checkpoint").entered();

        let before = versions.current().levels.clone();
        // If the new range deletes cover nothing, no checkpoint ever names their file.
        let deletes_file = change.range_deletes.as_ref().map(|(_, file)| file.clone());
        let levels = Arc::new(before.apply(change, versions.snapshots.oldest()));
        let mut checkpoint = self.draft(&levels);
        if let Some(flushed) = flushed {
            assert!(flushed.last_seq > checkpoint.flushed_seq);
            checkpoint.flushed_seq = flushed.last_seq;
            checkpoint.replay_from = flushed.log_end;
            checkpoint.spare = Some(flushed.spare);
        }
        let released = Vec::from_iter(checkpoint.logs.drain(..needless_logs));
        assert!(
            checkpoint.logs[0].start <= checkpoint.replay_from,
            "a log is let go of before its commits are in segments"
        );
        // A failure halts while this is still the publisher, so no checkpoint follows one whose
        // fate is unknown.
        (self.write(&checkpoint, new_files)).map_err(|error| context.health.job_failed(error))?;

        let live: BTreeSet<_> = levels.files().map(|segment| segment.meta().id).collect();
        let replaced = before.files().chain(&deletes_file);
        let replaced = replaced.filter(|segment| !live.contains(&segment.meta().id));
        let released = released.iter().map(|log| context.layout().log(log.id));
        versions.obsolete.add(released, replaced.cloned());
        // The tasks that the new version wakes must find the replaced segments unused.
        drop((before, deletes_file));
        versions.install(|version| {
            version.levels = levels;
            version.logs.drain(..needless_logs);
            version.published_offset = checkpoint.synced_to;
            if let Some(flushed) = flushed {
                let frozen = version.frozen.take().map(|frozen| frozen.last_seq);
                assert_eq!(
                    frozen,
                    Some(flushed.last_seq),
                    "another memtable was flushed"
                );
                version.flushed_seq = flushed.last_seq;
                version.replay_from = flushed.log_end;
                version.spare = Some(flushed.spare);
            }
        });
        Ok(())
    }

    /// Ends the last log where `log` starts, and carries on in that, which is durable up to
    /// `synced_to`. To a read-only handle this is a recovery.
    pub(crate) fn publish_new_log(
        &mut self,
        log: Log,
        synced_to: LogOffset,
        mut new_files: NewFiles,
    ) -> Result<()> {
        let (versions, context) = (self.versions, &self.versions.context);
        assert_eq!(log.start, versions.durable(), "a durable commit is dropped");
        let (mut checkpoint, _) = self.describe();
        checkpoint.opens += 1;
        checkpoint.logs.push(log);
        checkpoint.synced_to = synced_to;
        // The failure may have been in starting the spare.
        let old_spare = checkpoint.spare;
        if old_spare.is_some() {
            checkpoint.spare = Some(context.factory.create_log(&mut new_files)?.0);
            checkpoint.next_file = context.factory.next_file.load(Relaxed);
        }
        self.write(&checkpoint, new_files)?;

        versions.install(|version| {
            version.opens = checkpoint.opens;
            version.logs.push(log);
            version.spare = checkpoint.spare;
            version.published_offset = synced_to;
        });
        if let Some(spare) = old_spare {
            versions.obsolete.add_spare(context.layout().log(spare.id));
        }
        Ok(())
    }

    fn write(&mut self, checkpoint: &Checkpoint, new_files: NewFiles) -> Result<()> {
        let factory = &self.versions.context.factory;
        let earlier = self.in_doubt.len();
        self.in_doubt.extend_from_slice(new_files.paths());
        match checkpoint.publish(&factory.env, &factory.layout.dir, new_files) {
            Ok(()) => {
                self.in_doubt.truncate(earlier);
                (self.versions.obsolete).add(self.in_doubt.drain(..), []);
                Ok(())
            }
            Err(error) => {
                // Only a rename or the sync after it leaves the outcome unknown.
                if error.is_write_without_room() {
                    self.in_doubt.truncate(earlier);
                }
                Err(error)
            }
        }
    }

    /// The current version as a checkpoint, with these levels.
    fn draft(&self, levels: &Levels) -> Checkpoint {
        let context = &self.versions.context;
        let (durable, version) = (self.versions.durable(), self.versions.current());
        // A log that has started since says that all before it is durable.
        let last_start = version.logs.last().map(|log| log.start);
        let (log_dir, cold_dir) = context.layout().own_dirs();
        let range_deletes = levels.range_deletes_file.as_ref();
        Checkpoint {
            database_id: version.database_id,
            opens: version.opens,
            next_file: context.factory.next_file.load(Relaxed),
            flushed_seq: version.flushed_seq,
            replay_from: version.replay_from,
            synced_to: durable.max(last_start.unwrap_or_default()),
            logs: version.logs.clone(),
            spare: version.spare,
            segments: levels.segments().map(Placed::to_live).collect(),
            range_deletes: range_deletes.map(|file| file.meta().clone()),
            log_dir,
            cold_dir,
            totals: context.metrics.save(),
        }
    }
}
