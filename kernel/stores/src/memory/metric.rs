//! How two embeddings are compared, exactly.
//!
//! Inside the store everything is a *distance*, which is lower for a better match. Sums are in
//! `f64`, so no finite `f32` overflows or vanishes.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::simd;

/// What a search ranks by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Metric {
    /// The score is the cosine of the angle, from -1 to 1. Higher is better.
    #[default]
    Cosine,
    /// The score is the dot product. Higher is better.
    Dot,
    /// The score is the Euclidean distance. Lower is better.
    L2,
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Metric {
    pub(super) fn score(self, distance: f64) -> f64 {
        match self {
            Metric::Cosine | Metric::Dot => 0.0 - distance,
            Metric::L2 => distance,
        }
    }
}

/// A query's vector, ready to be compared with stored ones.
pub(super) struct Target<'a> {
    metric: Metric,
    vector: &'a [f32],
    square: f64,
}

impl<'a> Target<'a> {
    pub fn new(metric: Metric, vector: &'a [f32]) -> Target<'a> {
        Target {
            metric,
            vector,
            square: square(vector),
        }
    }

    pub fn distance(&self, stored: &[[u8; 4]]) -> f64 {
        let sums = simd::sums(self.vector, stored);
        match self.metric {
            Metric::Cosine => {
                let cosine = sums.product / (self.square * sums.square).sqrt();
                0.0 - cosine.clamp(-1.0, 1.0)
            }
            Metric::Dot => 0.0 - sums.product,
            Metric::L2 => sums.square_of_difference.sqrt(),
        }
    }
}

/// The square of the length.
pub(super) fn square(vector: &[f32]) -> f64 {
    let wide = vector.iter().copied().map(f64::from);
    wide.map(|number| number * number).sum()
}

/// A distance that sorts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Distance(i64);

impl Distance {
    pub fn new(distance: f64) -> Distance {
        Distance(flip(distance.to_bits().cast_signed()))
    }

    pub fn get(self) -> f64 {
        f64::from_bits(flip(self.0).cast_unsigned())
    }
}

/// The bits of negative numbers sort backwards. This is its own inverse.
fn flip(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}
