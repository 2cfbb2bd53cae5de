//! Decides which entries a flush or a compaction keeps.
//!
//! Snapshots cut the sequence numbers into stripes. No reader can tell two numbers of one stripe
//! apart, so only a key's newest version in each stripe matters.

use crate::entry::{Entry, Kind};
use crate::ids::Seq;
use crate::levels::{self, Run};
use crate::range_deletes::RangeDeletes;

pub(crate) struct GarbageFilter<'a> {
    /// Ascending. A snapshot taken later is newer than every entry.
    snapshots: &'a [Seq],
    range_deletes: &'a RangeDeletes,
    /// Every run that is older than the entries.
    below: &'a [Run],
    key: Vec<u8>,
    /// The top of the stripe of the last entry, if there was one.
    stripe: Option<Seq>,
}

impl<'a> GarbageFilter<'a> {
    pub(crate) fn new(
        snapshots: &'a [Seq],
        range_deletes: &'a RangeDeletes,
        below: &'a [Run],
    ) -> GarbageFilter<'a> {
        GarbageFilter {
            snapshots,
            range_deletes,
            below,
            key: Vec::new(),
            stripe: None,
        }
    }

    /// Takes each entry once, in order.
    #[inline]
    pub(crate) fn keeps(&mut self, entry: &Entry<'_>) -> bool {
        let older_snapshots = self.snapshots.partition_point(|&seq| seq < entry.seq);
        let stripe = self
            .snapshots
            .get(older_snapshots)
            .copied()
            .unwrap_or(Seq::MAX);
        if self.key != entry.key {
            self.key.clear();
            self.key.extend_from_slice(entry.key);
        } else if self.stripe == Some(stripe) {
            return false;
        }
        self.stripe = Some(stripe);

        let deletes = self.range_deletes;
        if !deletes.is_empty() && deletes.covering(entry.key, entry.seq, stripe).is_some() {
            return false;
        }
        // An older snapshot may be a transaction's, which must still find that the key changed.
        entry.kind != Kind::Delete || older_snapshots > 0 || self.may_lie_below(entry.key)
    }

    fn may_lie_below(&self, key: &[u8]) -> bool {
        self.below
            .iter()
            .any(|run| levels::segment_for(run, key).is_some())
    }
}
