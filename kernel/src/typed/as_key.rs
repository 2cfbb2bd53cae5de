//! What may stand for a key, a prefix or a range, so that a wrong type does not compile.

use std::ops::{self, Bound, RangeBounds};

use serde::Serialize;

use super::encode_key;
use crate::Result;

/// Serializes exactly as a `K` does: `&K`, a number, `&str` for `String`, `&[T]` for `Vec<T>`, and
/// tuples of these. Implement it for a borrowed form of a key type of your own.
pub trait AsKey<K>: Serialize {}

/// The leading elements of the tuple `K`, as a tuple: `("alice",)` for `(String, u64)`.
pub trait AsPrefix<K>: Serialize {}

/// Any of Rust's ranges over what may stand for a `K`.
pub trait AsRange<K>: EncodeRange<K> {}

impl<K, R: EncodeRange<K>> AsRange<K> for R {}

/// Users cannot name this, which seals [`AsRange`].
pub trait EncodeRange<K> {
    fn encode(&self) -> Result<EncodedRange>;
}

type EncodedRange = (Bound<Vec<u8>>, Bound<Vec<u8>>);

impl<K: Serialize> AsKey<K> for &K {}
impl AsKey<String> for &str {}
impl<T: Serialize> AsKey<Vec<T>> for &[T] {}
impl<T: Serialize> AsKey<Vec<T>> for Vec<T> {}
impl<K, A: AsKey<K>> AsKey<Option<K>> for Option<A> {}

macro_rules! by_value {
    ($($type:ty),*) => {$(impl AsKey<$type> for $type {})*};
}

by_value!(
    u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize
);
by_value!(f32, f64, bool, char, String, ());

macro_rules! tuples {
    ($trait:ident: $($given:ident $key:ident)+; $($rest:ident)*) => {
        impl<$($key, $given: AsKey<$key>,)+ $($rest),*> $trait<($($key,)+ $($rest),*)>
            for ($($given,)+) {}
    };
}

tuples!(AsKey: A K;);
tuples!(AsKey: A K B L;);
tuples!(AsKey: A K B L C M;);
tuples!(AsKey: A K B L C M D N;);
tuples!(AsKey: A K B L C M D N E O;);
tuples!(AsPrefix: A K; L);
tuples!(AsPrefix: A K; L M);
tuples!(AsPrefix: A K; L M N);
tuples!(AsPrefix: A K; L M N O);
tuples!(AsPrefix: A K B L; M);
tuples!(AsPrefix: A K B L; M N);
tuples!(AsPrefix: A K B L; M N O);
tuples!(AsPrefix: A K B L C M; N);
tuples!(AsPrefix: A K B L C M; N O);
tuples!(AsPrefix: A K B L C M D N; O);

macro_rules! ranges {
    ($($range:ty),*) => {$(
        impl<K, A: AsKey<K>> EncodeRange<K> for $range {
            fn encode(&self) -> Result<EncodedRange> {
                let start = encode_bound(RangeBounds::<A>::start_bound(self))?;
                Ok((start, encode_bound(RangeBounds::<A>::end_bound(self))?))
            }
        }
    )*};
}

ranges!(ops::Range<A>, ops::RangeInclusive<A>, ops::RangeFrom<A>);
ranges!(
    ops::RangeTo<A>,
    ops::RangeToInclusive<A>,
    (Bound<A>, Bound<A>)
);

impl<K> EncodeRange<K> for ops::RangeFull {
    fn encode(&self) -> Result<EncodedRange> {
        Ok((Bound::Unbounded, Bound::Unbounded))
    }
}

fn encode_bound(bound: Bound<&impl Serialize>) -> Result<Bound<Vec<u8>>> {
    Ok(match bound {
        Bound::Included(key) => Bound::Included(encode_key(key)?),
        Bound::Excluded(key) => Bound::Excluded(encode_key(key)?),
        Bound::Unbounded => Bound::Unbounded,
    })
}
