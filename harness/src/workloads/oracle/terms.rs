//! The terms in which clients speak to the oracle: what a commit changes, and what a read found.

use std::ops::Bound;
use std::sync::Arc;

use super::LogLoss;

/// A range of keys.
pub type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// A range of keys in the one form that it has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first key.
    pub start: Vec<u8>,
    /// The first key past the range, if there is one.
    pub end: Option<Vec<u8>>,
}

impl Span {
    /// The same keys as `bounds`.
    pub fn of((lower, upper): &Bounds) -> Span {
        let after = |key: &[u8]| [key, &[0]].concat();
        Span {
            start: match lower {
                Bound::Included(key) => key.clone(),
                Bound::Excluded(key) => after(key),
                Bound::Unbounded => Vec::new(),
            },
            end: match upper {
                Bound::Included(key) => Some(after(key)),
                Bound::Excluded(key) => Some(key.clone()),
                Bound::Unbounded => None,
            },
        }
    }

    /// Whether it has no keys.
    pub fn is_empty(&self) -> bool {
        !self.contains(&self.start)
    }

    /// Whether it has this key.
    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_deref().is_none_or(|end| key < end)
    }

    /// Whether some key is in both.
    pub fn overlaps(&self, other: &Span) -> bool {
        let first = (&self.start).max(&other.start);
        self.contains(first) && other.contains(first)
    }

    /// As bounds again.
    pub fn bounds(&self) -> Bounds {
        let upper = self.end.clone().map_or(Bound::Unbounded, Bound::Excluded);
        (Bound::Included(self.start.clone()), upper)
    }
}

/// One change to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    /// The name of the map that holds the key.
    pub table: &'static str,
    /// The key.
    pub key: Vec<u8>,
    /// The new value, or none to delete.
    pub value: Option<Arc<[u8]>>,
}

/// One step of a commit. It takes at least one sequence number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// A put or a delete.
    Write(Write),
    /// A write that the change feed leaves out.
    Unfed(Write),
    /// Deletes these keys of a table. The span is not empty.
    Clear(&'static str, Span),
}

impl Change {
    /// The keys of `table` that it writes, if any.
    pub fn span_in(&self, table: &str) -> Option<Span> {
        match self {
            Change::Write(write) | Change::Unfed(write) => (write.table == table).then(|| Span {
                start: write.key.clone(),
                end: Some([&write.key[..], &[0]].concat()),
            }),
            Change::Clear(own, span) => (*own == table).then(|| span.clone()),
        }
    }
}

/// What a read claims: these keys of a table hold exactly these entries.
#[derive(Clone, Debug)]
pub struct Claim {
    /// The name of the map that was read.
    pub table: &'static str,
    /// The keys that the read covered.
    pub bounds: Bounds,
    /// What it found, in ascending order.
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
    /// If set, the reader sees the table only in states that have this entry, and in all others
    /// sees nothing. So it is with the handle of a keyspace that is dropped and made again.
    pub only_while: Option<Arc<Write>>,
}

impl Claim {
    /// The claim that one key has this value, or none.
    pub fn point(table: &'static str, key: &[u8], value: Option<&[u8]>) -> Claim {
        Claim {
            table,
            bounds: (Bound::Included(key.into()), Bound::Included(key.into())),
            entries: Vec::from_iter(value.map(|value| (key.into(), value.into()))),
            only_while: None,
        }
    }

    /// The claim that a table holds these entries and no others.
    pub fn whole(table: &'static str, entries: Vec<(Vec<u8>, Vec<u8>)>) -> Claim {
        Claim {
            table,
            bounds: (Bound::Unbounded, Bound::Unbounded),
            entries,
            only_while: None,
        }
    }

    /// A claim that is never true, for a store that finds fault with what it has read. The
    /// violation is reported in these words.
    pub fn complaint(expected: &str, found: &str) -> Claim {
        Claim::whole(COMPLAINTS, vec![(expected.into(), found.into())])
    }
}

/// No commit writes this table, so no state bears out an entry in it.
pub(super) const COMPLAINTS: &str = "complaints";

/// The answer of one call to a change feed.
#[derive(Clone, Debug)]
pub struct Delivery {
    /// The feed's offset before the call.
    pub from: u64,
    /// Its offset after the call.
    pub to: u64,
    /// The sequence number that it delivered last, or that of the snapshot which it started from.
    pub after_seq: Option<u64>,
    /// The commit's number and changes, or none if the feed says that it has caught up.
    pub commit: Option<(u64, Vec<Change>)>,
    /// How far the feed must have come to say so.
    pub reach: FeedHorizon,
    /// What may have taken vouchers from the log that a read-only handle reads.
    pub loss: LogLoss,
}

/// Which commits a change feed owes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FeedHorizon {
    /// All that are durable, in the writer's process.
    Durable,
    /// All that the log vouches for, on a read-only handle.
    Vouched,
}
