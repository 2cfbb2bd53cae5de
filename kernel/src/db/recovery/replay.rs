//! Rebuilds the levels and the memtable from a checkpoint and its logs, for writers and read-only handles alike.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{RecoveryReport, TornTail};
use crate::checkpoint::Checkpoint;
use crate::entry::{Cursor, Kind};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file_factory::FileFactory;
use crate::ids::{LogOffset, Seq};
use crate::levels::{Change, Levels, Placed};
use crate::memtable::Memtable;
use crate::range_deletes::{RangeDelete, RangeDeletes};
use crate::segment::{Meta, RunCursor, Segment};
use crate::wal::{Record, Tail};

/// The checkpoint's segments, sharing those that `known` has. Only range deletes are read.
pub(super) fn load_levels(
    factory: &FileFactory,
    checkpoint: &Checkpoint,
    known: Option<&Levels>,
) -> Result<Levels> {
    let known = known.into_iter().flat_map(Levels::files);
    let known: BTreeMap<_, _> = known.map(|segment| (segment.meta().id, segment)).collect();
    let segment = |meta: &Meta, cold: bool| match known.get(&meta.id) {
        Some(&segment) if segment.meta() == meta => segment.clone(),
        _ => {
            let path = factory.layout.segment(meta.id, cold);
            Arc::new(Segment::new(factory.cache.clone(), path, meta.clone()))
        }
    };
    let added = checkpoint.segments.iter().map(|live| Placed {
        level: live.level,
        in_cold_dir: live.in_cold_dir,
        swept: live.swept,
        segment: segment(&live.meta, live.in_cold_dir),
    });
    let mut change = Change {
        added: added.collect(),
        ..Change::default()
    };
    if let Some(meta) = &checkpoint.range_deletes {
        let file = segment(meta, false);
        change.range_deletes = Some((read_range_deletes(&file)?, file));
    }
    // Spent range deletes stay until a checkpoint stops naming their file.
    Ok(Levels::default().apply(change, Seq::ZERO))
}

fn read_range_deletes(file: &Arc<Segment>) -> Result<RangeDeletes> {
    let mut deletes = RangeDeletes::default();
    let mut cursor = RunCursor::new([file.clone()].into(), false);
    cursor.seek(&[])?;
    while let Some(entry) = cursor.entry() {
        if entry.kind != Kind::DeleteRange {
            return Err(Error::corruption(
                file.path(),
                0,
                "it should hold only range deletes",
            ));
        }
        deletes.insert(RangeDelete {
            start: entry.key.into(),
            end: entry.value.into(),
            seq: entry.seq,
        });
        cursor.next()?;
    }
    Ok(deletes)
}

/// Puts commits from the log into a memtable, and insists that none is missing.
pub(super) struct Replay<'a> {
    memtable: &'a Memtable,
    last_seq: Seq,
    commits: u64,
}

impl<'a> Replay<'a> {
    pub(super) fn new(memtable: &'a Memtable, last_seq: Seq) -> Replay<'a> {
        Replay {
            memtable,
            last_seq,
            commits: 0,
        }
    }

    pub(super) fn apply(&mut self, record: &Record<'_>) -> Result<()> {
        let Some(commit) = record.commit()? else {
            return Ok(());
        };
        if commit.first_seq.0 != self.last_seq.0 + 1 {
            let (found, last) = (commit.first_seq, self.last_seq);
            return Err(record.damaged(format!("sequence number {found} follows {last}")));
        }
        self.memtable.insert_all(commit.entries());
        self.last_seq = commit.last_seq;
        self.commits += 1;
        Ok(())
    }

    /// The report of a replay that started at `from`.
    pub(super) fn report(&self, from: LogOffset, tail: &Tail, env: &Env) -> RecoveryReport {
        if tail.torn.is_some() {
            env.mark("recovery.torn_tail");
        }
        RecoveryReport {
            replayed_commits: self.commits,
            replayed_bytes: tail.end.0.saturating_sub(from.0),
            torn_tail: tail.torn.clone().map(|(path, offset, bytes)| TornTail {
                path,
                offset,
                bytes,
            }),
            last_seq: self.last_seq,
            ..RecoveryReport::default()
        }
    }
}
