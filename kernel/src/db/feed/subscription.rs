//! One reader's place in the change feed.

use std::sync::Arc;
use std::time::Duration;

use super::{FeedCommit, Hold, Retention};
use crate::db::context::Context;
use crate::db::version::VersionSet;
use crate::error::Result;
use crate::file::NamedFile;
use crate::ids::LogOffset;
use crate::wal;

pub(crate) struct Subscription {
    context: Arc<Context>,
    versions: Arc<VersionSet>,
    hold: Hold,
    offset: LogOffset,
    /// Reads the log that `offset` is in, which is durable up to the offset beside it.
    reader: Option<(wal::Reader, LogOffset)>,
}

impl Subscription {
    pub(crate) fn new(
        context: &Arc<Context>,
        versions: &Arc<VersionSet>,
        retention: &Arc<Retention>,
        from: LogOffset,
    ) -> Result<Subscription> {
        Ok(Subscription {
            context: context.clone(),
            versions: versions.clone(),
            hold: retention.hold(from)?,
            offset: from,
            reader: None,
        })
    }

    pub(crate) fn offset(&self) -> LogOffset {
        self.offset
    }

    /// The next commit, if one is durable now. After an error it stays where it was.
    pub(crate) fn next(&mut self) -> Result<Option<FeedCommit>> {
        self.read().inspect_err(|_| self.reader = None)
    }

    /// Waits for more of the log to be durable. It may return sooner.
    pub(crate) fn wait(&self, deadline: Option<Duration>) -> Result<()> {
        let moved = self.versions.durable_moved();
        let seen = moved.count();
        if self.versions.durable() <= self.offset {
            let Context {
                env,
                health,
                options,
                ..
            } = &*self.context;
            health.check_writable()?;
            if health.check_not_halted().is_ok() {
                moved.wait(seen, deadline);
                return Ok(());
            }
            // A halt for lack of room most often ends at once, and is no news unless it lasts.
            let patience = env.now() + options.poll_interval();
            moved.wait(
                seen,
                Some(deadline.map_or(patience, |end| end.min(patience))),
            );
            if env.now() >= patience {
                health.check_not_halted()?;
            }
        }
        Ok(())
    }

    fn read(&mut self) -> Result<Option<FeedCommit>> {
        loop {
            let unfinished = (self.reader.as_mut()).filter(|(_, limit)| self.offset < *limit);
            let Some((reader, limit)) = unfinished else {
                let durable = self.versions.durable();
                if self.offset >= durable {
                    return Ok(None);
                }
                self.find_log(durable)?;
                continue;
            };
            let Some(record) = reader.next_vouched(*limit)? else {
                self.offset = *limit;
                continue;
            };
            let commit = record.commit()?;
            let commit = commit.and_then(|commit| FeedCommit::new(&commit, record.end));
            assert!(record.end > self.offset, "the feed does not move on");
            self.offset = record.end;
            if commit.is_some() {
                return Ok(commit);
            }
        }
    }

    /// Points the reader at the log that `offset` is in, and finds out how far it may read.
    fn find_log(&mut self, durable: LogOffset) -> Result<()> {
        self.hold.move_to(self.offset);
        // The version is taken first, so that it has the log of any offset that is then in reach.
        let version = self.versions.current();
        self.hold.check_reach(self.offset)?;
        let logs = version.logs();
        let after = logs.partition_point(|log| log.start <= self.offset);
        let log = logs[after - 1];
        let limit = logs.get(after).map_or(durable, |next| next.start);
        drop(version);

        let reader = match self.reader.take().filter(|(reader, _)| reader.log() == log) {
            Some((reader, _)) => reader,
            None => {
                self.context.env.mark("feed.next_log");
                let file = NamedFile::open(&self.context.env, &self.context.layout().log(log.id));
                // A feed that the cap has passed may lose its log at any moment.
                let file = file.or_else(|error| self.hold.check_reach(self.offset).and(Err(error)));
                let mut reader = wal::Reader::new(file?, log);
                reader.seek(self.offset);
                reader
            }
        };
        self.reader = Some((reader, limit));
        Ok(())
    }
}
