//! Looks through the memtables and the runs of a version, newest first.

use crate::bytes::Bytes;
use crate::db::version::Version;
use crate::entry::{Cursor, Entry, Found};
use crate::error::Result;
use crate::ids::Seq;
use crate::key_prefix::precedes;
use crate::levels;
use crate::memtable::MemtableCursor;
use crate::merge::Merge;
use crate::range_deletes::RangeDeletes;
use crate::segment::{Lookup, RunCursor};

pub(crate) fn get(version: &Version, key: &[u8], at: Seq) -> Result<Option<Bytes>> {
    let Some(Found {
        seq,
        value: Some(value),
    }) = newest(version, key, Seq::ZERO, at)?
    else {
        return Ok(None);
    };
    let deleted =
        find_in_range_deletes(version, |deletes| deletes.covering(key, seq, at).map(drop));
    Ok(deleted.is_none().then_some(value))
}

/// The newest put or delete of `key` up to `at`. It may miss one that is no newer than `above`.
#[inline]
pub(crate) fn newest(version: &Version, key: &[u8], above: Seq, at: Seq) -> Result<Option<Found>> {
    if let Some(found) = version
        .memtables()
        .find_map(|memtable| memtable.get(key, at))
    {
        return Ok(Some(found));
    }
    let lookup = Lookup::new(key);
    for segment in version
        .levels()
        .runs()
        .iter()
        .filter_map(|run| levels::segment_for(run, key))
    {
        if segment.meta().max_seq > above
            && let Some(found) = segment.get(&lookup, at)?
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// Asks each set of range deletes that has any, the newest first.
#[inline]
pub(crate) fn find_in_range_deletes<T>(
    version: &Version,
    find: impl Fn(&RangeDeletes) -> Option<T>,
) -> Option<T> {
    let flushed = &version.levels().range_deletes;
    version
        .memtables()
        .find_map(|memtable| memtable.with_range_deletes(&find).flatten())
        .or_else(|| {
            if flushed.is_empty() {
                None
            } else {
                find(flushed)
            }
        })
}

/// Every entry newer than `above` with a key in `start..end`, and perhaps others.
pub(crate) fn cursor(version: &Version, start: &[u8], end: &[u8], above: Seq) -> Merge<Source> {
    let mut sources = Vec::with_capacity(2 + version.levels().runs().len());
    for memtable in version
        .memtables()
        .filter(|memtable| memtable.max_seq() > above)
    {
        sources.push(Source::Memtable(MemtableCursor::new(memtable.clone())));
    }
    for (run, &max_seq) in version
        .levels()
        .runs()
        .iter()
        .zip(version.levels().run_max_seqs())
    {
        let first = run.partition_point(|segment| precedes(&segment.meta().last_key, start));
        let overlaps = run
            .get(first)
            .is_some_and(|segment| precedes(&segment.meta().first_key, end));
        if overlaps && max_seq > above {
            sources.push(Source::Run(RunCursor::new(run.clone(), true), max_seq));
        }
    }
    Merge::new(sources)
}

/// A cursor over one memtable or one run.
#[allow(
    clippy::large_enum_variant,
    reason = "a box would cost each scan an allocation"
)]
pub(crate) enum Source {
    Memtable(MemtableCursor),
    /// With the run's highest sequence number.
    Run(RunCursor, Seq),
}

impl Source {
    /// Whether it is known to hold nothing from `seq` on.
    pub(crate) fn is_older_than(&self, seq: Seq) -> bool {
        matches!(self, Source::Run(_, max_seq) if *max_seq < seq)
    }
}

macro_rules! each_source {
    ($source:expr, $cursor:ident => $call:expr) => {
        match $source {
            Source::Memtable($cursor) => $call,
            Source::Run($cursor, _) => $call,
        }
    };
}

impl Cursor for Source {
    fn seek(&mut self, key: &[u8]) -> Result<()> {
        each_source!(self, cursor => cursor.seek(key))
    }

    fn seek_before(&mut self, key: &[u8]) -> Result<()> {
        each_source!(self, cursor => cursor.seek_before(key))
    }

    #[inline]
    fn next(&mut self) -> Result<()> {
        each_source!(self, cursor => cursor.next())
    }

    #[inline]
    fn prev(&mut self) -> Result<()> {
        each_source!(self, cursor => cursor.prev())
    }

    #[inline]
    fn entry(&self) -> Option<Entry<'_>> {
        each_source!(self, cursor => cursor.entry())
    }
}
