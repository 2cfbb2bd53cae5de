//! Vectors at one byte a number, which is what the graph compares.
//!
//! Each code knows how far it lies from its vector. So [`Codes::least_distance`] is a true lower
//! bound, and a ranking that reads candidates until it is past that bound loses nothing to rounding.

use crate::memory::Metric;
use crate::memory::metric::square;
use crate::memory::simd::{self, Block, Dot};

use super::Slot;

/// Covers the rounding of `f64`, as a share of a vector's length.
const SLACK: f64 = 1e-6;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Scale {
    /// What one unit of the code stands for.
    pub step: f64,
    /// The square of the length of what the code stands for.
    pub square: f64,
    /// No less than the distance between that and the vector.
    pub error: f64,
}

pub(in crate::memory) struct Code {
    pub(super) blocks: Vec<Block>,
    pub(super) scale: Scale,
}

/// A code that is held elsewhere.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::memory) struct Probe<'a> {
    pub(super) blocks: &'a [Block],
    pub(super) scale: &'a Scale,
}

impl Code {
    pub fn probe(&self) -> Probe<'_> {
        Probe {
            blocks: &self.blocks,
            scale: &self.scale,
        }
    }
}

/// The codes of all nodes, by slot.
pub(super) struct Codes {
    pub metric: Metric,
    pub dimension: usize,
    /// Blocks in each code.
    width: usize,
    blocks: Vec<Block>,
    scales: Vec<Scale>,
    dot: Dot,
}

impl Codes {
    pub fn new(metric: Metric, dimension: usize) -> Codes {
        Codes {
            metric,
            dimension,
            width: dimension.div_ceil(Block::NUMBERS),
            blocks: Vec::new(),
            scales: Vec::new(),
            dot: simd::fastest_dot().1,
        }
    }

    /// Under cosine, the code is that of the unit vector.
    pub fn encode(&self, vector: &[f32]) -> Code {
        let length = square(vector).sqrt();
        let unit = match self.metric {
            Metric::Cosine if length > 0.0 => length,
            _ => 1.0,
        };
        let largest = vector.iter().fold(0.0, |most, one| one.abs().max(most));
        let step = f64::from(largest) / 127.0;
        let per_step = if step > 0.0 { step.recip() } else { 0.0 };

        let mut blocks = vec![Block::ZERO; self.width];
        let mut missed = 0.0;
        for (block, numbers) in blocks.iter_mut().zip(vector.chunks(Block::NUMBERS)) {
            for (code, &number) in block.0.iter_mut().zip(numbers) {
                let steps = f64::from(number) * per_step;
                *code = (steps + 0.5_f64.copysign(steps)) as i8;
                let rest = steps - f64::from(*code);
                missed += rest * rest;
            }
        }
        let error = (missed.sqrt() * step + length * SLACK) / unit;
        self.assemble(blocks, step / unit, error)
    }

    pub fn assemble(&self, blocks: Vec<Block>, step: f64, error: f64) -> Code {
        let square = step * step * f64::from((self.dot)(&blocks, &blocks));
        let scale = Scale {
            step,
            square,
            error,
        };
        Code { blocks, scale }
    }

    pub fn reserve(&mut self, more: usize) {
        self.blocks.reserve_exact(more * self.width);
        self.scales.reserve_exact(more);
    }

    pub fn push(&mut self, code: Probe<'_>) {
        self.blocks.extend_from_slice(code.blocks);
        self.scales.push(*code.scale);
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Probe<'_> {
        Probe {
            blocks: &self.blocks[slot as usize * self.width..][..self.width],
            scale: &self.scales[slot as usize],
        }
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        let code = self.get(slot);
        simd::prefetch(code.scale);
        code.blocks.iter().take(8).for_each(simd::prefetch);
    }

    /// Orders nodes as the distance between the codes does.
    #[inline]
    pub fn estimate(&self, probe: Probe<'_>, slot: Slot) -> f64 {
        let node = self.get(slot);
        let dot = f64::from((self.dot)(probe.blocks, node.blocks));
        let product = probe.scale.step * node.scale.step * dot;
        match self.metric {
            Metric::Cosine | Metric::Dot => -product,
            Metric::L2 => probe.scale.square + node.scale.square - 2.0 * product,
        }
    }

    /// The exact distance between the two vectors is no less than this.
    #[inline]
    pub fn least_distance(&self, probe: Probe<'_>, slot: Slot) -> f64 {
        let estimate = self.estimate(probe, slot);
        let (a, b) = (probe.scale, self.get(slot).scale);
        match self.metric {
            Metric::Cosine | Metric::Dot => {
                let (length_a, length_b) = (a.square.sqrt(), b.square.sqrt());
                estimate - (a.error * length_b + b.error * length_a + a.error * b.error)
            }
            Metric::L2 => estimate.max(0.0).sqrt() - (a.error + b.error),
        }
    }

    pub fn bytes(&self) -> usize {
        self.blocks.capacity() * size_of::<Block>() + self.scales.capacity() * size_of::<Scale>()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::memory::metric::Target;

    proptest! {
        #[test]
        fn the_least_distance_is_never_above_the_exact_one(
            pairs in prop::collection::vec((-1.0..1.0_f32, -1.0..1.0_f32), 1..80),
            size in prop::sample::select(&[1e-40_f32, 1e-20, 1.0, 1e37][..]),
            offset in prop::sample::select(&[0.0_f32, 30.0][..]),
        ) {
            let place = |number: f32| (number + offset) * size;
            let (a, b): (Vec<_>, Vec<_>) = pairs.iter().map(|&(a, b)| (place(a), place(b))).unzip();
            prop_assume!(square(&a) > 0.0 && square(&b) > 0.0);
            let stored = Vec::from_iter(b.iter().map(|number| number.to_le_bytes()));
            for metric in [Metric::Cosine, Metric::Dot, Metric::L2] {
                let mut codes = Codes::new(metric, a.len());
                codes.push(codes.encode(&b).probe());
                for query in [&a, &b] {
                    let least = codes.least_distance(codes.encode(query).probe(), 0);
                    let exact = Target::new(metric, query).distance(&stored);
                    prop_assert!(least <= exact, "{metric}: {least} > {exact}");
                }
            }
        }
    }
}
