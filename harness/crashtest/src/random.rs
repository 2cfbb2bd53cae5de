//! Seeded choices. Each concern draws from a stream of its own, so that a change to one leaves
//! the others as they were.

use std::ops::RangeInclusive;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

/// One stream of a seed's choices. Saved traces depend on its numbers, so they are the same in
/// every release.
#[derive(Clone, Debug)]
pub struct Random(ChaCha8Rng);

impl Random {
    /// The stream that `seed` has for `concern`.
    pub fn new(seed: u64, concern: &str) -> Random {
        let mut source = ChaCha8Rng::seed_from_u64(seed);
        let name = concern.bytes().map(u64::from);
        source.set_stream(name.fold(0, |stream, byte| mix(stream ^ byte)));
        Random(source)
    }

    /// Any number.
    pub fn number(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// A number in `range`, which must not be empty, each as likely as the others.
    pub fn between(&mut self, range: RangeInclusive<u64>) -> u64 {
        assert!(!range.is_empty(), "no number lies in {range:?}");
        let width = u128::from(range.end() - range.start()) + 1;
        range.start() + ((u128::from(self.number()) * width) >> 64) as u64
    }

    /// A number in `range`, which must not be empty, each order of magnitude as likely as the others.
    pub fn scaled(&mut self, range: RangeInclusive<u64>) -> u64 {
        let bits = |number: u64| u64::from(u64::BITS - number.leading_zeros());
        let width = self.between(bits(*range.start())..=bits(*range.end()));
        let past = 1_u128 << width;
        let lowest = ((past / 2) as u64).max(*range.start());
        let highest = ((past - 1) as u64).min(*range.end());
        self.between(lowest..=highest)
    }

    /// True once in `odds` times. `odds` must not be zero.
    pub fn one_in(&mut self, odds: u64) -> bool {
        self.between(1..=odds) == 1
    }

    /// One of `items`, which must not be empty.
    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        assert!(!items.is_empty(), "there is nothing to pick from");
        items[self.between(0..=items.len() as u64 - 1) as usize].clone()
    }

    /// One of `choices`, by weight. Some weight must be above zero.
    pub fn weighted<T: Clone>(&mut self, choices: &[(T, u64)]) -> T {
        let total = choices.iter().map(|(_, weight)| weight).sum();
        let mut rest = self.between(1..=total);
        for (choice, weight) in choices {
            if rest <= *weight {
                return choice.clone();
            }
            rest -= weight;
        }
        unreachable!("the weights add up to the total")
    }

    /// One seed's own weights: a quarter of `choices` are left out, and the others are made more
    /// or less common. Some bugs show only when an operation is absent, or crowds out the rest.
    pub(crate) fn swarm<T: Clone>(&mut self, choices: &[(T, u64)]) -> Vec<(T, u64)> {
        let kept = self.weighted(&Vec::from_iter(
            choices.iter().map(|(_, weight)| *weight).enumerate(),
        ));
        let mut drawn = choices.to_vec();
        for (index, (_, weight)) in drawn.iter_mut().enumerate() {
            let left_out = index != kept && self.one_in(4);
            *weight *= if left_out { 0 } else { self.scaled(1..=7) };
        }
        drawn
    }
}

/// Scrambles a number, one to one.
pub fn mix(number: u64) -> u64 {
    let mut mixed = number.wrapping_add(0x9E37_79B9_7F4A_7C15);
    mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    mixed ^ (mixed >> 31)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn draws_reach_both_ends_of_their_range_and_no_further() {
        let mut random = Random::new(1, "test");
        for range in [0..=0, 0..=9, 3..=20, u64::MAX - 2..=u64::MAX] {
            let all = BTreeSet::from_iter(range.clone());
            let even = BTreeSet::from_iter((0..2000).map(|_| random.between(range.clone())));
            let scaled = BTreeSet::from_iter((0..2000).map(|_| random.scaled(range.clone())));
            assert_eq!((&even, &scaled), (&all, &all));
        }
    }

    #[test]
    fn the_numbers_that_saved_traces_depend_on_stay() {
        let mut random = Random::new(7, "step");
        let drawn = [
            random.number(),
            random.between(10..=1000),
            random.scaled(1..=1000),
            random.pick(&[1, 2, 3, 4, 5]),
            random.weighted(&[(1, 3), (2, 5), (3, 9)]),
        ];
        assert_eq!(drawn, [3_929_876_924_977_226_433, 62, 44, 2, 3]);
    }

    #[test]
    fn streams_depend_on_seed_and_concern_alone() {
        let first = |seed, concern| Random::new(seed, concern).number();
        assert_eq!(first(1, "faults"), first(1, "faults"));
        assert_ne!(first(1, "faults"), first(2, "faults"));
        assert_ne!(first(1, "faults"), first(1, "settings"));
    }
}
