//! Turns the versions in a tree into the keys and values of one moment.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use super::Db;
use super::keys::{Prefix, Span};
use super::tree::{Source, Tree};
use crate::bytes::Bytes;
use crate::entry::{Cursor, Kind};
use crate::error::{Error, Result};
use crate::ids::Seq;
use crate::merge::Merge;
use crate::range_deletes::RangeDelete;

/// Keys and their values in key order, from either end. It streams, and shows the database as it
/// was when the iterator was made. After an error it ends.
///
/// While it lives it keeps the memtables and files of that moment, and the database open.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// db.put("a", "1")?;
/// db.put("b", "2")?;
/// let (key, value) = db.iter().next_back().unwrap()?;
/// assert_eq!((&*key, &*value), (&b"b"[..], &b"2"[..]));
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[must_use]
pub struct Iter {
    db: Db,
    scan: Scan,
    /// Why the scan may not start.
    refusal: Option<Box<Error>>,
}

impl Iter {
    pub(super) fn new(db: Db, tree: Arc<Tree>, at: Seq, prefix: Prefix, span: Span) -> Iter {
        let scan = Scan::new(tree, at, prefix, span);
        Iter {
            db,
            scan,
            refusal: None,
        }
    }

    /// Gives only the error, if `check` is one.
    pub(super) fn unless(mut self, check: Result<()>) -> Iter {
        self.scan.done |= check.is_err();
        self.refusal = check.err().map(Box::new);
        self
    }

    #[inline]
    fn step(&mut self, step: fn(&mut Scan) -> Result<Option<Pair>>) -> Option<Result<Pair>> {
        if self.scan.done {
            return self.refusal.take().map(|error| Err(*error));
        }
        let core = self.db.core();
        match core.check_open().and_then(|()| step(&mut self.scan)) {
            Ok(Some(pair)) => Some(Ok(pair)),
            ended => {
                self.scan.done = true;
                ended.map_err(|error| core.explain(error)).transpose()
            }
        }
    }
}

impl Iterator for Iter {
    type Item = Result<(Bytes, Bytes)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.step(Scan::next)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Iter {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(Scan::next_back)
    }
}

impl FusedIterator for Iter {}

impl fmt::Debug for Iter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter")
            .field("at", &self.scan.at)
            .finish_non_exhaustive()
    }
}

type Pair = (Bytes, Bytes);

/// Two cursors that close in on each other.
pub(super) struct Scan {
    tree: Arc<Tree>,
    at: Seq,
    prefix_bytes: usize,
    /// The keys that neither end has dealt with.
    left: Span,
    front: Option<Merge<Source>>,
    back: Option<Merge<Source>>,
    /// Whether any range delete reaches into the span. Later ones are newer than `at`.
    has_range_deletes: bool,
    done: bool,
}

impl Scan {
    pub(super) fn new(tree: Arc<Tree>, at: Seq, prefix: Prefix, span: Span) -> Scan {
        let overlap = tree.find_in_range_deletes(|deletes| {
            deletes
                .overlapping(&span.start, &span.end, Seq::ZERO)
                .then_some(())
        });
        Scan {
            tree,
            at,
            prefix_bytes: prefix.len(),
            done: span.is_empty(),
            left: span,
            front: None,
            back: None,
            has_range_deletes: overlap.is_some(),
        }
    }

    #[inline]
    pub(super) fn next(&mut self) -> Result<Option<Pair>> {
        let Span { start, end } = &mut self.left;
        // The cursor moves on only when asked, so that damage after an entry does not hide it.
        let cursor = match &mut self.front {
            Some(cursor) => {
                cursor.next()?;
                cursor
            }
            unused => {
                let cursor = unused.insert(self.tree.cursor(start, end, Seq::ZERO));
                cursor.seek(start)?;
                cursor
            }
        };
        while let Some(entry) = cursor.entry().filter(|entry| entry.key < end.as_slice()) {
            // The first version that is old enough decides, and puts its key before `start`.
            if entry.seq <= self.at && entry.key >= start.as_slice() {
                start.clear();
                start.extend_from_slice(entry.key);
                start.push(0);
                let deleted = self
                    .has_range_deletes
                    .then(|| covering(&self.tree, entry.key, entry.seq, self.at));
                if let Some(delete) = deleted.flatten() {
                    let seq = entry.seq;
                    cursor.skip_forward(&delete.end, |source| source.is_older_than(delete.seq))?;
                    if cursor.entry().is_none_or(|entry| entry.seq != seq) {
                        continue;
                    }
                } else if entry.kind == Kind::Put {
                    return Ok(Some((
                        entry.key[self.prefix_bytes..].into(),
                        entry.value.into(),
                    )));
                }
            }
            cursor.next()?;
        }
        Ok(None)
    }

    fn next_back(&mut self) -> Result<Option<Pair>> {
        let Span { start, end } = &mut self.left;
        let cursor = match &mut self.back {
            Some(cursor) => cursor,
            unused => {
                let cursor = unused.insert(self.tree.cursor(start, end, Seq::ZERO));
                cursor.seek_before(end)?;
                cursor
            }
        };
        while let Some(oldest) = cursor.entry().filter(|entry| entry.key >= start.as_slice()) {
            end.clear();
            end.extend_from_slice(oldest.key);
            // The versions come oldest first, so the last that is old enough decides.
            let mut newest = None;
            while let Some(entry) = cursor.entry().filter(|entry| entry.key == end.as_slice()) {
                if entry.seq <= self.at {
                    newest =
                        (entry.kind == Kind::Put).then(|| (entry.seq, Bytes::from(entry.value)));
                }
                cursor.prev()?;
            }
            let Some((seq, value)) = newest else {
                continue;
            };
            match self
                .has_range_deletes
                .then(|| covering(&self.tree, end, seq, self.at))
                .flatten()
            {
                Some(delete) => cursor
                    .skip_backward(&delete.start, |source| source.is_older_than(delete.seq))?,
                None => return Ok(Some((end[self.prefix_bytes..].into(), value))),
            }
        }
        Ok(None)
    }
}

fn covering(tree: &Tree, key: &[u8], seq: Seq, at: Seq) -> Option<RangeDelete> {
    tree.find_in_range_deletes(|deletes| deletes.covering(key, seq, at).cloned())
}
