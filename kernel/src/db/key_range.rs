//! Rust's ranges, as ranges of a user's keys.

use std::ops::{self, Bound};

/// A range of keys: `a..b`, `a..=b`, `a..`, `..b`, `..=b`, `..` or a pair of [`Bound`]s, over
/// anything that is `AsRef<[u8]>`. Keys compare as bytes. A range that ends before it starts is
/// empty.
pub trait KeyRange {
    /// Where the range starts and ends.
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>);
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> KeyRange for $range {
            fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
                let start = ops::RangeBounds::<K>::start_bound(self);
                let end = ops::RangeBounds::<K>::end_bound(self);
                (start.map(K::as_ref), end.map(K::as_ref))
            }
        }
    )*};
}

key_ranges!(
    ops::Range<K>,
    ops::RangeInclusive<K>,
    ops::RangeFrom<K>,
    ops::RangeTo<K>,
    ops::RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

impl KeyRange for ops::RangeFull {
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Unbounded, Bound::Unbounded)
    }
}
