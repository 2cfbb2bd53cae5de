//! Moves the whole commits of damaged logs into the new tree, and accounts for the others.
//!
//! A commit continues the numbers of the one before, so the commit after a hole tells exactly what
//! the hole took. Where none follows, the numbers leap past any that it can have taken.

use std::path::PathBuf;

use super::LostCommits;
use super::tree::NewTree;
use crate::checkpoint::NewFiles;
use crate::error::Result;
use crate::file_factory::FileFactory;
use crate::forgiving;
use crate::ids::{LogOffset, Seq};
use crate::wal::{self, Commit, Extent, Found, Log, Reader, Tuning};

/// More bytes, and so more writes, than a log file of unknown length can have held.
pub(super) const LEAP: u64 = 1 << 40;
/// A fragment's header, a sequence number and the shortest write.
const MIN_COMMIT_BYTES: u64 = 32;

pub(super) struct Replayed {
    /// The segments hold the commits before this offset.
    from: LogOffset,
    /// The segments hold the commits up to this one, so the log cannot lose them.
    flushed_seq: Seq,
    /// The last commit that was read.
    last_seq: Option<Seq>,
    /// Where the first hole since that commit starts, and the bytes of all holes since.
    hole: Option<(PathBuf, LogOffset, u64)>,
    /// The last log, if damage hides where it ended.
    lost_end: Option<PathBuf>,
    /// The log has no hole from here on.
    whole_from: LogOffset,
    /// Where the first log starts that has to be written again for the feed to keep it.
    rewrite_from: Option<LogOffset>,
    /// Where the log goes on after the repair.
    pub end: LogOffset,
    pub lost: Vec<LostCommits>,
}

impl Replayed {
    pub(super) fn new(from: LogOffset, flushed_seq: Seq) -> Replayed {
        Replayed {
            from,
            flushed_seq,
            last_seq: None,
            hole: None,
            lost_end: None,
            whole_from: LogOffset::ZERO,
            rewrite_from: None,
            end: from,
            lost: Vec::new(),
        }
    }

    pub(super) fn read(
        &mut self,
        logs: &[(Log, Extent)],
        tree: &mut NewTree<'_>,
        new_files: &mut NewFiles,
    ) -> Result<()> {
        let FileFactory { env, layout, .. } = tree.factory;
        for &(log, extent) in logs {
            let path = layout.log(log.id);
            // The tail of the last log may be in no more than a cache.
            let mut must_rewrite = matches!(extent, Extent::AtLeast(_));
            let ending = log.salvage(env, layout, extent, &mut |found| {
                match found {
                    Found::Record(record) if record.start < self.from => {}
                    Found::Record(record) => {
                        if let Some(commit) = record.commit()? {
                            self.take(&commit, record.start, tree);
                            tree.flush_if_full(new_files)?;
                        }
                    }
                    Found::Hole(_, offsets) => {
                        must_rewrite = true;
                        self.whole_from = offsets.end;
                        if offsets.start >= self.from {
                            self.note_hole(path.clone(), offsets.start, offsets.end);
                        }
                    }
                    Found::Flaw(_) => must_rewrite = true,
                }
                Ok(())
            })?;
            if must_rewrite {
                self.rewrite_from.get_or_insert(log.start);
            }
            self.end = ending.tail.end;
            self.lost_end = ending.is_lost.then_some(path);
        }
        Ok(())
    }

    pub(super) fn note_hole(&mut self, path: PathBuf, start: LogOffset, end: LogOffset) {
        let (_, _, bytes) = self.hole.get_or_insert((path, start, 0));
        *bytes += end.0 - start.0;
    }

    fn take(&mut self, commit: &Commit<'_>, start: LogOffset, tree: &mut NewTree<'_>) {
        let first = Seq(self.flushed_seq.max(self.last_seq.unwrap_or_default()).0 + 1);
        if let Some((path, from, _)) = self.hole.take()
            && first < commit.first_seq
        {
            tree.factory.env.mark("repair.lost_commits");
            self.lost.push(LostCommits {
                path,
                seqs: first..=Seq(commit.first_seq.0 - 1),
                offsets: from..start,
                at_the_end: false,
            });
        }
        if self.last_seq.is_none_or(|last| last < commit.first_seq) {
            tree.insert(commit.entries());
            self.last_seq = Some(commit.last_seq);
        }
    }

    /// Accounts for damage that no commit follows. `lost_log` may have come after those read.
    pub(super) fn finish(&mut self, lost_log: Option<PathBuf>, tree: &mut NewTree<'_>) {
        if let Some(path) = self.lost_end.take().or(lost_log) {
            let start = self.end;
            self.end.0 += LEAP;
            self.whole_from = self.end;
            self.note_hole(path, start, self.end);
        }
        let hole = self.hole.take();
        if let Some((path, start, bytes)) = hole.filter(|hole| hole.2 >= MIN_COMMIT_BYTES) {
            tree.factory.env.mark("repair.lost_end_of_log");
            let first = Seq(tree.last_seq.0 + 1);
            tree.last_seq.0 += bytes;
            self.lost.push(LostCommits {
                path,
                seqs: first..=tree.last_seq,
                offsets: start..self.whole_from,
                at_the_end: true,
            });
        }
    }

    /// The logs from the last hole on, which is all that a feed can read without a gap.
    pub(super) fn keep_for_feed(
        &self,
        logs: &[(Log, Extent)],
        factory: &FileFactory,
        new_files: &mut NewFiles,
    ) -> Result<Vec<Log>> {
        let mut kept = Vec::new();
        for &(log, extent) in logs {
            let start = log.start.max(self.whole_from);
            let end = match extent {
                Extent::UpTo(end) => end,
                Extent::AtLeast(_) => self.end,
            };
            if start >= end {
                continue;
            }
            // Those after a rewritten log are rewritten too, so that numbers rise with offsets.
            if self.rewrite_from.is_none_or(|from| log.start < from) {
                kept.push(log);
                continue;
            }
            let (file, _) = forgiving::open(&factory.env, &factory.layout.log(log.id))?;
            let mut reader = Reader::new(file, log);
            reader.go_to_record(start);
            let mut writer = start_log(factory, start, new_files)?;
            while let Some(record) = reader.next_vouched(end)? {
                writer.copy(&record)?;
            }
            writer.sync_as_is()?;
            kept.push(writer.log());
        }
        Ok(kept)
    }
}

pub(super) fn start_log(
    factory: &FileFactory,
    start: LogOffset,
    new_files: &mut NewFiles,
) -> Result<wal::Writer> {
    let (spare, file) = factory.create_log(new_files)?;
    wal::Writer::start(file, spare.starting_at(start), Tuning::default())
}
