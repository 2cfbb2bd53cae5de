//! A scan that decodes what it finds.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;

use super::{Codec, decode_key};
use crate::{Bytes, Iter, Result};

type Raw = Result<(Bytes, Bytes)>;

/// Typed entries in key order, from either end. An entry that does not decode is an error in its
/// place, and the scan goes on after it.
#[derive(Debug)]
#[must_use = "a scan reads nothing until it is iterated"]
pub struct TypedIter<K, V, I = Iter>(I, Codec, PhantomData<fn() -> (K, V)>);

impl<K: DeserializeOwned, V: DeserializeOwned, I> TypedIter<K, V, I> {
    pub(super) fn new(raw: I, codec: Codec) -> Self {
        TypedIter(raw, codec, PhantomData)
    }

    fn decode(&self, entry: Raw) -> Result<(K, V)> {
        let (key, value) = entry?;
        Ok((decode_key(&key)?, self.1.decode(&value)?))
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, I: Iterator<Item = Raw>> Iterator
    for TypedIter<K, V, I>
{
    type Item = Result<(K, V)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|entry| self.decode(entry))
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, I: DoubleEndedIterator<Item = Raw>>
    DoubleEndedIterator for TypedIter<K, V, I>
{
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back().map(|entry| self.decode(entry))
    }
}
