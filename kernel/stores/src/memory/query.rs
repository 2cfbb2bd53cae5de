//! What a search asks for, and which entries pass its filter.

use std::ops::{RangeBounds, RangeInclusive};

use serde_json::Value;

use super::format::{Tags, scramble};
use super::reads::inclusive;
use super::{Id, Metadata};

/// A search for the entries nearest to a vector. Filters add up: an entry must pass them all.
///
/// ```
/// use stormkeel_stores::memory::Query;
///
/// let query = Query::new(&[0.3, 0.1, 0.7], 10)
///     .matching("user", "ada")
///     .between(1_700_000_000_000_000_000..);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Query<'a> {
    pub(super) vector: &'a [f32],
    pub(super) top: usize,
    pub(super) ef: Option<usize>,
    pub(super) exact: bool,
    /// None if no time passes.
    times: Option<RangeInclusive<i64>>,
    fields: Vec<(String, Value)>,
    signature: u64,
}

/// One result of a search.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The entry.
    pub id: Id,
    /// Its score by the store's [`Metric`](super::Metric), from the stored vector.
    pub score: f64,
}

impl<'a> Query<'a> {
    /// Asks for the `top` nearest entries. There are fewer only if fewer pass the filters.
    pub fn new(vector: &'a [f32], top: usize) -> Query<'a> {
        Query {
            vector,
            top,
            ef: None,
            exact: false,
            times: Some(i64::MIN..=i64::MAX),
            fields: Vec::new(),
            signature: 0,
        }
    }

    /// Sets how many candidates to keep. More find more of the truly nearest, and take longer.
    /// It counts as at least twice `top`. Default: the store's `ef_search`.
    pub fn ef(mut self, ef: usize) -> Query<'a> {
        self.ef = Some(ef);
        self
    }

    /// Sets whether to consider every entry, so that none of the truly nearest is missed.
    pub fn exact(mut self, exact: bool) -> Query<'a> {
        self.exact = exact;
        self
    }

    /// Admits only entries whose metadata has this value under this name, or an array that holds
    /// it. The numbers 1 and 1.0 are the same, and the text `"1"` is not.
    pub fn matching(mut self, name: impl Into<String>, value: impl Into<Value>) -> Query<'a> {
        let (name, value) = (name.into(), value.into());
        self.signature |= bits(&name, &value);
        self.fields.push((name, value));
        self
    }

    /// Admits only entries whose timestamps lie in this range of nanoseconds.
    pub fn between(mut self, timestamps_ns: impl RangeBounds<i64>) -> Query<'a> {
        let both = self.times.zip(inclusive(&timestamps_ns));
        self.times = both.map(|(a, b)| *a.start().max(b.start())..=*a.end().min(b.end()));
        self
    }

    /// Whether an entry with these tags may pass. If it [needs metadata](Query::needs_metadata),
    /// only that can tell for sure.
    #[inline]
    pub(super) fn may_admit(&self, tags: Tags) -> bool {
        let is_in_time = |times: &RangeInclusive<i64>| times.contains(&tags.timestamp_ns);
        tags.signature & self.signature == self.signature
            && self.times.as_ref().is_some_and(is_in_time)
    }

    pub(super) fn has_filter(&self) -> bool {
        self.needs_metadata() || self.times != Some(i64::MIN..=i64::MAX)
    }

    pub(super) fn needs_metadata(&self) -> bool {
        !self.fields.is_empty()
    }

    pub(super) fn admits(&self, metadata: &Metadata) -> bool {
        self.fields.iter().all(|(name, wanted)| {
            let mut offered = metadata.get(name).into_iter().flat_map(with_items);
            offered.any(|value| is_same(value, wanted))
        })
    }
}

/// The Bloom filter of all that a query can match in `metadata`.
pub(super) fn signature(metadata: &Metadata) -> u64 {
    let fields = metadata.iter();
    let all = fields.flat_map(|(name, value)| with_items(value).map(|one| bits(name, one)));
    all.fold(0, |signature, bits| signature | bits)
}

fn with_items(value: &Value) -> impl Iterator<Item = &Value> {
    std::iter::once(value).chain(value.as_array().into_iter().flatten())
}

fn is_same(left: &Value, right: &Value) -> bool {
    match left.is_f64() || right.is_f64() {
        true => left.as_f64() == right.as_f64(),
        false => left == right,
    }
}

/// Two bits for a text, a number or a truth value, and none for anything else.
fn bits(name: &str, value: &Value) -> u64 {
    let number = (value.as_f64().unwrap_or_default() + 0.0).to_le_bytes();
    let bytes = match value {
        Value::String(text) => text.as_bytes(),
        Value::Number(_) => &number,
        Value::Bool(true) => &[1],
        Value::Bool(false) => &[0],
        Value::Null | Value::Array(_) | Value::Object(_) => return 0,
    };
    let all = name.as_bytes().iter().chain(&[0xFF]).chain(bytes);
    let fnv1a = all.fold(0xCBF2_9CE4_8422_2325, |hash: u64, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01B3)
    });
    let hash = scramble(fnv1a);
    (1 << (hash % 64)) | (1 << (hash / 64 % 64))
}
