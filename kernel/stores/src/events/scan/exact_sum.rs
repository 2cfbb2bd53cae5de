//! Adds floats with no rounding until the end, so that a sum does not depend on how the events are
//! spread over shards and zones. The method is Shewchuk's expansion.

/// Floats whose bits do not overlap, from the smallest up, and whose true sum is the total.
#[derive(Clone, Debug, Default)]
pub struct ExactSum(Vec<f64>);

impl ExactSum {
    #[inline]
    pub fn add(&mut self, mut carried: f64) {
        let mut kept = 0;
        for index in 0..self.0.len() {
            let (sum, lost) = two_sum(carried, self.0[index]);
            // Past an overflow nothing is worth keeping, and the parts must not pile up.
            if lost != 0.0 && lost.is_finite() {
                self.0[kept] = lost;
                kept += 1;
            }
            carried = sum;
        }
        self.0.truncate(kept);
        self.0.push(carried);
    }

    pub fn merge(&mut self, other: &ExactSum) {
        other.0.iter().for_each(|part| self.add(*part));
    }

    /// The nearest float, which is not finite after an overflow.
    pub fn total(&self) -> f64 {
        let mut parts = self.0.iter().rev().copied();
        let mut total = parts.next().unwrap_or(0.0);
        while let Some(part) = parts.next() {
            let (sum, lost) = two_sum(total, part);
            total = sum;
            if lost != 0.0 {
                // If that was a tie, a smaller part of the same sign breaks it.
                let pushes_on = parts
                    .next()
                    .is_some_and(|next| (next < 0.0) == (lost < 0.0));
                let beyond = total + 2.0 * lost;
                if pushes_on && beyond - total == 2.0 * lost {
                    total = beyond;
                }
                break;
            }
        }
        total
    }
}

/// The rounded sum, and exactly what the rounding lost.
#[inline]
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let of_b = sum - a;
    (sum, (a - (sum - of_b)) + (b - of_b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_is_rounded_once_in_any_order() {
        let tie = 2_f64.powi(53);
        let cases = [
            ([1e100, 1.0, -1e100], 1.0),
            ([0.1, 0.2, 0.3], 0.6),
            ([tie, 1.0, 1e-100], tie + 2.0),
            ([tie, 1.0, -1e-100], tie),
        ];
        for (mut floats, expected) in cases {
            for _ in 0..3 {
                floats.rotate_left(1);
                let mut sum = ExactSum::default();
                floats.iter().for_each(|float| sum.add(*float));
                assert_eq!(sum.total(), expected, "{floats:?}");
            }
        }
    }
}
