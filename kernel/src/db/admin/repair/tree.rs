//! The tree that a repair puts together: segments that are whole, what is left of the others, and
//! the commits of the log. It holds one memtable and the range deletes in memory.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::checkpoint::{Checkpoint, LiveSegment, NewFiles};
use crate::compaction::Output;
use crate::db::options::Options;
use crate::entry::{Cursor, Entry, Kind};
use crate::error::{Error, Result};
use crate::file_factory::FileFactory;
use crate::ids::Seq;
use crate::levels::{Change, Levels, Placed};
use crate::memtable::{Memtable, MemtableCursor};
use crate::range_deletes::{RangeDelete, RangeDeletes};
use crate::segment::{self, Compression, Meta, Salvaged, Segment};

/// Tree keys, both inclusive, between which a segment lost entries. `None` is no bound.
pub(super) struct Gap {
    pub path: PathBuf,
    pub offset: u64,
    pub first: Option<Vec<u8>>,
    pub last: Option<Vec<u8>>,
    /// The entries may have been range deletes, which reach further than their keys.
    pub of_range_deletes: bool,
    pub older_values_may_show: bool,
}

/// A file to salvage.
pub(super) enum Origin<'a> {
    Described(&'a Segment),
    Unknown(&'a Path),
}

pub(super) struct NewTree<'a> {
    pub factory: &'a FileFactory,
    pub options: &'a Options,
    pub segments: Vec<Placed>,
    pub gaps: Vec<Gap>,
    /// No higher number was ever given out.
    pub last_seq: Seq,
    pub memtable: Arc<Memtable>,
    /// The end of each, in entry order.
    pub range_deletes: BTreeMap<(Vec<u8>, Reverse<Seq>), Vec<u8>>,
}

impl<'a> NewTree<'a> {
    pub(super) fn new(
        factory: &'a FileFactory,
        options: &'a Options,
        last_seq: Seq,
    ) -> NewTree<'a> {
        NewTree {
            factory,
            options,
            segments: Vec::new(),
            gaps: Vec::new(),
            last_seq,
            memtable: Arc::new(Memtable::new(&factory.env, options.memtable_bytes)),
            range_deletes: BTreeMap::new(),
        }
    }

    pub(super) fn segment(&self, path: PathBuf, meta: Meta) -> Arc<Segment> {
        Arc::new(Segment::new(self.factory.cache.clone(), path, meta))
    }

    /// Takes the checkpoint's segments. What is left of a damaged one gets its place in the levels.
    pub(super) fn take_live_segments(
        &mut self,
        checkpoint: &Checkpoint,
        damaged: &BTreeSet<PathBuf>,
        new_files: &mut NewFiles,
    ) -> Result<()> {
        let factory = self.factory;
        for live in &checkpoint.segments {
            let path = factory.layout.segment(live.meta.id, live.in_cold_dir);
            let segment = self.segment(path, live.meta.clone());
            if !damaged.contains(segment.path()) {
                self.segments.push(Placed {
                    level: live.level,
                    in_cold_dir: live.in_cold_dir,
                    swept: live.swept,
                    segment,
                });
                continue;
            }
            let cold = live.in_cold_dir || live.meta.compression != Compression::None;
            let output = Output::new(factory, new_files, live.level, cold, live.swept);
            for mut gap in self.salvage(Origin::Described(&segment), output)? {
                gap.of_range_deletes = false;
                gap.older_values_may_show = may_uncover(checkpoint, live, &gap);
                self.gaps.push(gap);
            }
        }
        if let Some(meta) = &checkpoint.range_deletes {
            let file = self.segment(factory.layout.segment(meta.id, false), meta.clone());
            let unused = Output::new(factory, new_files, 0, false, Seq::ZERO);
            let gaps = self.salvage(Origin::Described(&file), unused)?;
            self.gaps.extend(gaps);
        }
        Ok(())
    }

    /// Takes the entries that are intact, and returns the gaps between them.
    pub(super) fn salvage(
        &mut self,
        origin: Origin<'_>,
        mut output: Output<'_>,
    ) -> Result<Vec<Gap>> {
        let env = &self.factory.env;
        let (path, meta) = match origin {
            Origin::Described(segment) => (segment.path(), Some(segment.meta())),
            Origin::Unknown(path) => (path, None),
        };
        let mut bounds = Vec::new();
        let (mut entries, mut holds_data) = (0, false);
        let mut visit = |found: Salvaged<'_>| {
            match found {
                Salvaged::Entry(entry) => {
                    entries += 1;
                    self.last_seq = self.last_seq.max(entry.seq);
                    if entry.kind == Kind::DeleteRange {
                        self.add_range_delete(entry);
                    } else {
                        holds_data = true;
                        output.add(entry)?;
                    }
                }
                Salvaged::Gap(gap) => {
                    let keys = [gap.first_key, gap.last_key].map(|key| key.map(<[u8]>::to_vec));
                    bounds.push((gap.offset, keys));
                }
            }
            Ok(())
        };
        let salvaged = match origin {
            Origin::Described(segment) => segment.salvage(&mut visit),
            Origin::Unknown(path) => segment::salvage(env, path, &mut visit),
        };
        match salvaged {
            Err(Error::Corruption { .. }) if entries == 0 => env.mark("repair.missing_segment"),
            other => other?,
        }
        self.segments.extend(output.finish()?);

        // Where the count is known, it has the last word on whether anything is lost.
        match meta {
            Some(meta) if entries == meta.entries => bounds.clear(),
            Some(meta) if bounds.is_empty() => {
                let keys = [&meta.first_key, &meta.last_key].map(|key| Some(key.clone()));
                bounds.push((0, keys));
            }
            _ => {}
        }
        if !bounds.is_empty() {
            env.mark("repair.lost_keys");
        }
        let gaps = bounds.into_iter().map(|(offset, [first, last])| Gap {
            offset,
            path: path.to_owned(),
            first,
            last,
            of_range_deletes: !holds_data,
            older_values_may_show: true,
        });
        Ok(gaps.collect())
    }

    pub(super) fn add_range_delete(&mut self, entry: Entry<'_>) {
        let place = (entry.key.to_vec(), Reverse(entry.seq));
        self.range_deletes.insert(place, entry.value.to_vec());
    }

    /// Takes entries that are newer than all that the memtable holds.
    pub(super) fn insert<'e>(&mut self, entries: impl Iterator<Item = Entry<'e>>) {
        for entry in entries {
            self.last_seq = self.last_seq.max(entry.seq);
            if entry.kind == Kind::DeleteRange {
                self.add_range_delete(entry);
            } else {
                self.memtable.insert_all([entry].into_iter());
            }
        }
    }

    pub(super) fn flush_if_full(&mut self, new_files: &mut NewFiles) -> Result<()> {
        if self.memtable.heap_bytes() < self.options.memtable_bytes {
            return Ok(());
        }
        self.flush(new_files)
    }

    /// Writes the memtable out as a segment of level 0.
    pub(super) fn flush(&mut self, new_files: &mut NewFiles) -> Result<()> {
        let fresh = Memtable::new(&self.factory.env, self.options.memtable_bytes);
        let mut input = MemtableCursor::new(std::mem::replace(&mut self.memtable, fresh.into()));
        let mut output = Output::new(self.factory, new_files, 0, false, Seq::ZERO);
        input.seek(&[])?;
        while let Some(entry) = input.entry() {
            output.add(entry)?;
            input.next()?;
        }
        self.segments.extend(output.finish()?);
        Ok(())
    }

    pub(super) fn write_range_deletes(&self, new_files: &mut NewFiles) -> Result<Option<Meta>> {
        let mut output = Output::new(self.factory, new_files, 0, false, Seq::ZERO);
        for ((start, Reverse(seq)), end) in &self.range_deletes {
            output.add(Entry {
                key: start,
                seq: *seq,
                kind: Kind::DeleteRange,
                value: end,
            })?;
        }
        Ok(output.finish()?.pop().map(|file| file.meta().clone()))
    }

    pub(super) fn deleted_ranges(&self) -> RangeDeletes {
        let all = self.range_deletes.iter();
        all.map(|((start, Reverse(seq)), end)| RangeDelete {
            start: start.as_slice().into(),
            end: end.as_slice().into(),
            seq: *seq,
        })
        .collect()
    }

    pub(super) fn levels(&self) -> Levels {
        let change = Change {
            added: self.segments.clone(),
            ..Change::default()
        };
        let mut levels = Levels::default().apply(change, Seq::ZERO);
        levels.range_deletes = Arc::new(self.deleted_ranges());
        levels
    }
}

/// Whether an entry that `live` lost in `gap` may have hidden an older one.
fn may_uncover(checkpoint: &Checkpoint, live: &LiveSegment, gap: &Gap) -> bool {
    let lies_under = |other: &LiveSegment| {
        let is_older = match (live.level, other.level) {
            (0, 0) => other.meta.max_seq < live.meta.max_seq,
            (level, other_level) => other_level > level,
        };
        is_older
            && gap
                .first
                .as_ref()
                .is_none_or(|first| *first <= other.meta.last_key)
            && gap
                .last
                .as_ref()
                .is_none_or(|last| *last >= other.meta.first_key)
    };
    live.meta.shadowed > 0 || checkpoint.segments.iter().any(lies_under)
}
