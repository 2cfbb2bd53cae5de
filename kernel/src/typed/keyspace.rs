//! The handle of a keyspace whose keys and values have types.

use std::fmt;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::key_decoder::check_readable;
use super::{AsKey, AsPrefix, AsRange, Codec, Reader, TypedIter, Writer, encode_key};
use crate::{Keyspace, Result};

/// A keyspace as an ordered map from `K` to `V`, from [`Keyspace::typed`]. The calls that end in
/// `_in` go through a batch, a snapshot or a transaction; one that fails adds nothing to it.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// let scores = db.keyspace("scores")?.typed::<(String, i32), u64>();
/// scores.put(("alice", 10), &1)?;
/// scores.put(("alice", -2), &2)?;
/// db.transact(|transaction| {
///     let score = scores.get_in(transaction, ("alice", 10))?.unwrap_or(0);
///     scores.put_in(transaction, ("bob", 10), &(score + 1))
/// })?;
///
/// let first = scores.prefix(("alice",))?.next().transpose()?;
/// assert_eq!(first, Some((("alice".to_owned(), -2), 2)));
/// assert_eq!(scores.range(("alice", 0)..)?.count(), 2);
/// # Ok::<(), stormkeel::Error>(())
/// ```
pub struct TypedKeyspace<K, V> {
    raw: Keyspace,
    codec: Codec,
    types: PhantomData<fn() -> (K, V)>,
}

impl Keyspace {
    /// This keyspace with keys of type `K` and values of type `V`, in [`Codec::Compact`]. The
    /// types are not stored.
    pub fn typed<K, V>(&self) -> TypedKeyspace<K, V> {
        self.typed_with(Codec::Compact)
    }

    /// Like [`typed`](Keyspace::typed), with the values in `codec`.
    ///
    /// ```
    /// use serde_json::{Value, json};
    /// use stormkeel::typed::Codec;
    ///
    /// # let db = stormkeel::Db::in_memory()?;
    /// let documents = db.keyspace("documents")?.typed_with::<u64, Value>(Codec::Cbor);
    /// documents.put(1, &json!({ "tags": ["new"] }))?;
    /// assert_eq!(documents.get(1)?.unwrap()["tags"][0], "new");
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn typed_with<K, V>(&self, codec: Codec) -> TypedKeyspace<K, V> {
        TypedKeyspace {
            raw: self.clone(),
            codec,
            types: PhantomData,
        }
    }
}

impl<K: DeserializeOwned, V: Serialize + DeserializeOwned> TypedKeyspace<K, V> {
    /// The same keyspace as bytes.
    pub fn raw(&self) -> &Keyspace {
        &self.raw
    }

    /// The bytes of an entry that is known to read back.
    fn encode(&self, key: impl AsKey<K>, value: &V) -> Result<(Vec<u8>, Vec<u8>)> {
        let key = encode_key(&key)?;
        check_readable::<K>(&key)?;
        Ok((key, self.codec.encode(value)?))
    }

    fn scan<I>(&self, raw: I) -> TypedIter<K, V, I> {
        TypedIter::new(raw, self.codec)
    }

    /// Sets the value of `key`, durably. A key or a value that would not read back is refused with
    /// [`Error::Invalid`](crate::Error::Invalid).
    pub fn put(&self, key: impl AsKey<K>, value: &V) -> Result<()> {
        let (key, value) = self.encode(key, value)?;
        self.raw.put(key, value)
    }

    /// Removes `key`, durably. It need not exist.
    pub fn delete(&self, key: impl AsKey<K>) -> Result<()> {
        self.raw.delete(encode_key(&key)?)
    }

    /// Removes every key in a range, durably.
    pub fn delete_range(&self, range: impl AsRange<K>) -> Result<()> {
        self.raw.delete_range(range.encode()?)
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsKey<K>) -> Result<Option<V>> {
        let value = self.raw.get(encode_key(&key)?)?;
        value.map(|bytes| self.codec.decode(&bytes)).transpose()
    }

    /// Every entry.
    pub fn iter(&self) -> TypedIter<K, V> {
        self.scan(self.raw.iter())
    }

    /// The entries in a range of keys.
    pub fn range(&self, range: impl AsRange<K>) -> Result<TypedIter<K, V>> {
        Ok(self.scan(self.raw.range(range.encode()?)))
    }

    /// The entries whose keys start with these elements.
    pub fn prefix(&self, prefix: impl AsPrefix<K>) -> Result<TypedIter<K, V>> {
        Ok(self.scan(self.raw.prefix(encode_key(&prefix)?)))
    }

    /// Adds a put to a batch or a transaction.
    pub fn put_in(&self, writer: &mut impl Writer, key: impl AsKey<K>, value: &V) -> Result<()> {
        let (key, value) = self.encode(key, value)?;
        writer.put(&self.raw, &key, &value);
        Ok(())
    }

    /// Adds a delete to a batch or a transaction.
    pub fn delete_in(&self, writer: &mut impl Writer, key: impl AsKey<K>) -> Result<()> {
        writer.delete(&self.raw, &encode_key(&key)?);
        Ok(())
    }

    /// Adds a range delete to a batch or a transaction.
    pub fn delete_range_in(&self, writer: &mut impl Writer, range: impl AsRange<K>) -> Result<()> {
        writer.delete_range(&self.raw, range.encode()?);
        Ok(())
    }

    /// The value of `key` in a snapshot or a transaction.
    pub fn get_in(&self, reader: &impl Reader, key: impl AsKey<K>) -> Result<Option<V>> {
        let value = reader.get(&self.raw, &encode_key(&key)?)?;
        value.map(|bytes| self.codec.decode(&bytes)).transpose()
    }

    /// The entries of a snapshot or a transaction in a range of keys.
    pub fn range_in<'a, R: Reader>(
        &self,
        reader: &'a R,
        range: impl AsRange<K>,
    ) -> Result<TypedIter<K, V, R::Iter<'a>>> {
        Ok(self.scan(reader.range(&self.raw, range.encode()?)))
    }

    /// The entries of a snapshot or a transaction whose keys start with these elements.
    pub fn prefix_in<'a, R: Reader>(
        &self,
        reader: &'a R,
        prefix: impl AsPrefix<K>,
    ) -> Result<TypedIter<K, V, R::Iter<'a>>> {
        Ok(self.scan(reader.prefix(&self.raw, &encode_key(&prefix)?)))
    }
}

impl<K, V> Clone for TypedKeyspace<K, V> {
    fn clone(&self) -> Self {
        self.raw.typed_with(self.codec)
    }
}

impl<K, V> fmt::Debug for TypedKeyspace<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedKeyspace")
            .field(&self.raw.name())
            .finish()
    }
}
