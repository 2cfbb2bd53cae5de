//! What a transaction read, and whether any of it has changed since.
//!
//! The transaction's snapshot keeps every newer delete in the tree, so the tree itself is the
//! record of what has changed, and no memory is set aside for that.

use crate::db::keys::Span;
use crate::db::read;
use crate::db::version::{SnapshotPin, Version};
use crate::entry::{Cursor, Entry, Kind};
use crate::error::Result;
use crate::ids::Seq;

pub(crate) struct Reads {
    since: Seq,
    /// Sorted, and apart from each other.
    spans: Vec<Span>,
    /// Stands in for the transaction's snapshot, if that may be gone before the check.
    pin: Option<SnapshotPin>,
}

impl Reads {
    pub(crate) fn new(since: Seq, mut spans: Vec<Span>) -> Reads {
        spans.retain(|span| !span.is_empty());
        spans.sort_by(|left, right| left.start.cmp(&right.start));
        spans.dedup_by(|next, kept| {
            let overlaps = next.start < kept.end;
            if overlaps && next.end > kept.end {
                kept.end = std::mem::take(&mut next.end);
            }
            overlaps
        });
        let pin = None;
        Reads { since, spans, pin }
    }

    pub(crate) fn keep(&mut self, pin: SnapshotPin) {
        self.pin = Some(pin);
    }

    /// Whether a write that is not in the tree yet touches what was read.
    pub(crate) fn touched_by(&self, write: &Entry<'_>) -> bool {
        let index = self
            .spans
            .partition_point(|span| span.end.as_slice() <= write.key);
        self.spans.get(index).is_some_and(|span| match write.kind {
            Kind::DeleteRange => span.start.as_slice() < write.value,
            Kind::Put | Kind::Delete => span.start.as_slice() <= write.key,
        })
    }

    pub(crate) fn changed_in(&self, version: &Version) -> Result<bool> {
        if version.visible() == self.since {
            return Ok(false);
        }
        for span in &self.spans {
            let deleted = read::find_in_range_deletes(version, |deletes| {
                deletes
                    .overlapping(&span.start, &span.end, self.since)
                    .then_some(())
            });
            if deleted.is_some() || self.written_in(version, span)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn written_in(&self, version: &Version, span: &Span) -> Result<bool> {
        if let Some(key) = span.single_key() {
            let newest = read::newest(version, key, self.since, Seq::MAX)?;
            return Ok(newest.is_some_and(|found| found.seq > self.since));
        }
        let mut cursor = read::cursor(version, &span.start, &span.end, self.since);
        cursor.seek(&span.start)?;
        while let Some(entry) = cursor
            .entry()
            .filter(|entry| entry.key < span.end.as_slice())
        {
            if entry.seq > self.since {
                return Ok(true);
            }
            cursor.next()?;
        }
        Ok(false)
    }
}
