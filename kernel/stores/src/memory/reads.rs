//! Entries by id and by time.

use std::fmt;
use std::ops::{Bound, RangeBounds, RangeInclusive};

use stormkeel::{Bytes, Iter};

use super::format::{Record, decode_time_key, time_key, whole};
use super::view::View;
use super::{Entry, Id, MemoryStore, Result};

impl MemoryStore {
    /// The entry with this id.
    pub fn get(&self, id: impl Into<Id>) -> Result<Option<Entry>> {
        self.view()?.map_or(Ok(None), |view| view.entry(id.into()))
    }

    /// The entry of each id, in order, all as of one moment.
    pub fn get_many(
        &self,
        ids: impl IntoIterator<Item = impl Into<Id>>,
    ) -> Result<Vec<Option<Entry>>> {
        let view = self.view()?;
        let get = |id: Id| view.as_ref().map_or(Ok(None), |view| view.entry(id));
        ids.into_iter().map(Into::into).map(get).collect()
    }

    /// Every entry, by id.
    pub fn entries(&self) -> Result<Entries> {
        let source = self.view()?.map(|view| Source {
            pairs: view.snapshot.iter(&view.keyspaces.entries),
            by_time: false,
            view,
        });
        Ok(Entries(source))
    }

    /// The entries whose timestamps lie in a range of nanoseconds, by time and then by id.
    ///
    /// ```
    /// # use stormkeel_stores::memory::{Draft, MemoryStore};
    /// # let store = MemoryStore::open(&stormkeel::Db::in_memory()?)?;
    /// store.insert(Draft::new("late").timestamp_ns(20))?;
    /// store.insert(Draft::new("early").timestamp_ns(10))?;
    /// assert_eq!(store.between(10..20)?.count(), 1);
    /// assert_eq!(store.between(..)?.next_back().unwrap()?.content, "late");
    /// # Ok::<(), stormkeel_stores::memory::Error>(())
    /// ```
    pub fn between(&self, timestamps_ns: impl RangeBounds<i64>) -> Result<Entries> {
        let source = self.view()?.zip(inclusive(&timestamps_ns));
        Ok(Entries(source.map(|(view, times)| {
            let first = time_key(*times.start(), Id::new(0));
            let last = time_key(*times.end(), Id::new(u128::MAX));
            Source {
                pairs: view.snapshot.range(&view.keyspaces.times, first..=last),
                by_time: true,
                view,
            }
        })))
    }
}

/// The same times, unless there are none.
pub(super) fn inclusive(times: &impl RangeBounds<i64>) -> Option<RangeInclusive<i64>> {
    let first = match times.start_bound() {
        Bound::Included(&time) => time,
        Bound::Excluded(&time) => time.checked_add(1)?,
        Bound::Unbounded => i64::MIN,
    };
    let last = match times.end_bound() {
        Bound::Included(&time) => time,
        Bound::Excluded(&time) => time.checked_sub(1)?,
        Bound::Unbounded => i64::MAX,
    };
    (first <= last).then_some(first..=last)
}

/// Entries from either end. It streams, and shows the store as it was when it was made.
#[must_use]
pub struct Entries(Option<Source>);

struct Source {
    view: View,
    pairs: Iter,
    by_time: bool,
}

impl Source {
    fn entry(&self, pair: stormkeel::Result<(Bytes, Bytes)>) -> Result<Entry> {
        let (key, value) = pair?;
        let (id, record) = if self.by_time {
            let (_, id) = decode_time_key(&key)?;
            (id, self.view.existing_record(id, "the time index")?)
        } else {
            (Id::from_key(whole(&key)?), Record::decode(&value)?)
        };
        self.view.complete(id, record)
    }
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        let source = self.0.as_mut()?;
        source.pairs.next().map(|pair| source.entry(pair))
    }
}

impl DoubleEndedIterator for Entries {
    fn next_back(&mut self) -> Option<Result<Entry>> {
        let source = self.0.as_mut()?;
        source.pairs.next_back().map(|pair| source.entry(pair))
    }
}

impl fmt::Debug for Entries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").finish_non_exhaustive()
    }
}
