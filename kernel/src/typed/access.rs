//! What snapshots, batches and transactions have in common, so that one typed call serves each.

use crate::{
    Batch, Bytes, Iter, KeyRange, Keyspace, Result, Snapshot, Transaction, TransactionIter,
};

pub trait Sealed {}

impl Sealed for Snapshot {}
impl Sealed for Batch {}
impl Sealed for Transaction {}

/// A [`Snapshot`] or a [`Transaction`].
pub trait Reader: Sealed {
    /// What its scans return.
    type Iter<'a>: DoubleEndedIterator<Item = Result<(Bytes, Bytes)>>
    where
        Self: 'a;

    /// As [`Snapshot::get`].
    fn get(&self, keyspace: &Keyspace, key: &[u8]) -> Result<Option<Bytes>>;
    /// As [`Snapshot::range`].
    fn range(&self, keyspace: &Keyspace, range: impl KeyRange) -> Self::Iter<'_>;
    /// As [`Snapshot::prefix`].
    fn prefix(&self, keyspace: &Keyspace, prefix: &[u8]) -> Self::Iter<'_>;
}

/// A [`Batch`] or a [`Transaction`].
pub trait Writer: Sealed {
    /// As [`Batch::put`].
    fn put(&mut self, keyspace: &Keyspace, key: &[u8], value: &[u8]);
    /// As [`Batch::delete`].
    fn delete(&mut self, keyspace: &Keyspace, key: &[u8]);
    /// As [`Batch::delete_range`].
    fn delete_range(&mut self, keyspace: &Keyspace, range: impl KeyRange);
}

macro_rules! reader {
    ($type:ident, $iter:ty) => {
        impl Reader for $type {
            type Iter<'a> = $iter;

            fn get(&self, keyspace: &Keyspace, key: &[u8]) -> Result<Option<Bytes>> {
                $type::get(self, keyspace, key)
            }

            fn range(&self, keyspace: &Keyspace, range: impl KeyRange) -> Self::Iter<'_> {
                $type::range(self, keyspace, range)
            }

            fn prefix(&self, keyspace: &Keyspace, prefix: &[u8]) -> Self::Iter<'_> {
                $type::prefix(self, keyspace, prefix)
            }
        }
    };
}

macro_rules! writer {
    ($type:ident) => {
        impl Writer for $type {
            fn put(&mut self, keyspace: &Keyspace, key: &[u8], value: &[u8]) {
                $type::put(self, keyspace, key, value);
            }

            fn delete(&mut self, keyspace: &Keyspace, key: &[u8]) {
                $type::delete(self, keyspace, key);
            }

            fn delete_range(&mut self, keyspace: &Keyspace, range: impl KeyRange) {
                $type::delete_range(self, keyspace, range);
            }
        }
    };
}

reader!(Snapshot, Iter);
reader!(Transaction, TransactionIter<'a>);
writer!(Batch);
writer!(Transaction);
