//! Turns the entries of a version into the keys and values of one moment, from both ends.

use std::sync::Arc;

use super::lookup::{self, Source, find_in_range_deletes};
use crate::db::keys::{Prefix, Span};
use crate::db::version::Version;
use crate::entry::{Cursor, Kind};
use crate::error::Result;
use crate::ids::Seq;
use crate::key_prefix::precedes;
use crate::merge::Merge;
use crate::range_deletes::RangeDelete;

/// A user's key and its value.
pub(crate) type Pair<'a> = (&'a [u8], &'a [u8]);

/// Two cursors that close in on each other. Once either end has given `None` or an error, the
/// scan must not be used again.
pub(crate) struct Scan {
    view: View,
    prefix_bytes: usize,
    /// The keys that neither end has dealt with.
    left: Span,
    front: Option<Merge<Source>>,
    back: Option<Merge<Source>>,
    /// The back cursor has passed a value by the time it is known to be the one that counts.
    back_value: Vec<u8>,
}

struct View {
    version: Arc<Version>,
    at: Seq,
    /// Whether any range delete reaches into the span. Later ones are newer than `at`.
    has_range_deletes: bool,
}

impl View {
    /// The range delete that hides this entry, if one does.
    #[inline]
    fn covering(&self, key: &[u8], seq: Seq) -> Option<RangeDelete> {
        if !self.has_range_deletes {
            return None;
        }
        find_in_range_deletes(&self.version, |deletes| {
            deletes.covering(key, seq, self.at).cloned()
        })
    }
}

impl Scan {
    #[inline]
    pub(crate) fn new(version: Arc<Version>, at: Seq, prefix: Prefix, span: Span) -> Scan {
        let overlap = find_in_range_deletes(&version, |deletes| {
            deletes
                .overlapping(&span.start, &span.end, Seq::ZERO)
                .then_some(())
        });
        Scan {
            view: View {
                version,
                at,
                has_range_deletes: overlap.is_some(),
            },
            prefix_bytes: prefix.len(),
            left: span,
            front: None,
            back: None,
            back_value: Vec::new(),
        }
    }

    pub(crate) fn next(&mut self) -> Result<Option<Pair<'_>>> {
        let Span { start, end } = &mut self.left;
        // The cursor moves on only when asked, so that damage after an entry does not hide it.
        let cursor = match &mut self.front {
            Some(cursor) => {
                cursor.next()?;
                cursor
            }
            unused => {
                let cursor =
                    unused.insert(lookup::cursor(&self.view.version, start, end, Seq::ZERO));
                cursor.seek(start)?;
                cursor
            }
        };
        loop {
            let Some(entry) = cursor.entry().filter(|entry| precedes(entry.key, end)) else {
                return Ok(None);
            };
            // The first entry that is old enough decides, and puts its key before `start`.
            if entry.seq <= self.view.at && !precedes(entry.key, start) {
                start.clear();
                start.extend_from_slice(entry.key);
                start.push(0);
                if let Some(delete) = self.view.covering(entry.key, entry.seq) {
                    let seq = entry.seq;
                    cursor.skip_forward(&delete.end, |source| source.is_older_than(delete.seq))?;
                    if cursor.entry().is_none_or(|entry| entry.seq != seq) {
                        continue;
                    }
                } else if entry.kind == Kind::Put {
                    break;
                }
            }
            cursor.next()?;
        }
        Ok(cursor
            .entry()
            .map(|entry| (&entry.key[self.prefix_bytes..], entry.value)))
    }

    pub(crate) fn next_back(&mut self) -> Result<Option<Pair<'_>>> {
        let Span { start, end } = &mut self.left;
        let cursor = match &mut self.back {
            Some(cursor) => cursor,
            unused => {
                let cursor =
                    unused.insert(lookup::cursor(&self.view.version, start, end, Seq::ZERO));
                cursor.seek_before(end)?;
                cursor
            }
        };
        while let Some(oldest) = cursor.entry().filter(|entry| !precedes(entry.key, start)) {
            end.clear();
            end.extend_from_slice(oldest.key);
            // A key's entries come oldest first, so the last that is old enough decides.
            let mut put_seq = None;
            while let Some(entry) = cursor.entry().filter(|entry| !precedes(entry.key, end)) {
                if entry.seq <= self.view.at {
                    put_seq = (entry.kind == Kind::Put).then_some(entry.seq);
                    self.back_value.clear();
                    self.back_value.extend_from_slice(entry.value);
                }
                cursor.prev()?;
            }
            match put_seq.map(|seq| self.view.covering(end, seq)) {
                None => {}
                Some(Some(delete)) => cursor
                    .skip_backward(&delete.start, |source| source.is_older_than(delete.seq))?,
                Some(None) => return Ok(Some((&end[self.prefix_bytes..], &self.back_value))),
            }
        }
        Ok(None)
    }
}
