//! The public iterator.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use super::Db;
use crate::bytes::Bytes;
use crate::db::keys::{Prefix, Span};
use crate::db::read::{Pair, Scan};
use crate::db::version::Version;
use crate::error::{Error, Result};
use crate::ids::Seq;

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
    state: State,
}

enum State {
    Going,
    /// The scan may not start, for this reason.
    Refused(Box<Error>),
    Ended,
}

impl Iter {
    /// Like `next`, but lends the key and the value until the next call, which saves copying them.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// # db.put("a", "four")?;
    /// let (mut entries, mut bytes) = (db.iter(), 0);
    /// while let Some(entry) = entries.next_borrowed() {
    ///     let (_key, value) = entry?;
    ///     bytes += value.len();
    /// }
    /// assert_eq!(bytes, 4);
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    #[inline]
    pub fn next_borrowed(&mut self) -> Option<Result<(&[u8], &[u8])>> {
        self.step(Scan::next)
    }

    /// Like [`next_borrowed`](Iter::next_borrowed), from the other end.
    #[inline]
    pub fn next_back_borrowed(&mut self) -> Option<Result<(&[u8], &[u8])>> {
        self.step(Scan::next_back)
    }

    #[inline]
    pub(super) fn new(db: Db, version: Arc<Version>, at: Seq, prefix: Prefix, span: Span) -> Iter {
        Iter {
            db,
            state: if span.is_empty() {
                State::Ended
            } else {
                State::Going
            },
            scan: Scan::new(version, at, prefix, span),
        }
    }

    /// Gives only the error, if `check` is one.
    pub(super) fn unless(mut self, check: Result<()>) -> Iter {
        if let Err(error) = check {
            self.state = State::Refused(Box::new(error));
        }
        self
    }

    #[inline(always)]
    fn step<'a>(
        &'a mut self,
        step: impl FnOnce(&'a mut Scan) -> Result<Option<Pair<'a>>>,
    ) -> Option<Result<Pair<'a>>> {
        let parts = self.db.parts();
        let ended = match self.state {
            State::Going => match parts
                .context
                .health
                .check_open()
                .and_then(|()| step(&mut self.scan))
            {
                Ok(Some(pair)) => return Some(Ok(pair)),
                Ok(None) => None,
                Err(error) => Some(parts.reader.explain(error)),
            },
            State::Refused(ref error) => Some(Error::clone(error)),
            State::Ended => None,
        };
        self.state = State::Ended;
        ended.map(Err)
    }
}

#[inline]
fn owned(entry: Result<Pair<'_>>) -> Result<(Bytes, Bytes)> {
    entry.map(|(key, value)| (key.into(), value.into()))
}

impl Iterator for Iter {
    type Item = Result<(Bytes, Bytes)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.next_borrowed().map(owned)
    }
}

impl DoubleEndedIterator for Iter {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_back_borrowed().map(owned)
    }
}

impl FusedIterator for Iter {}

impl fmt::Debug for Iter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
