//! The inner loops, with the widest instructions that the processor turns out to have.
//!
//! Every version gives the same bits, so an index and a simulated run are the same on any machine.
//! All of the store's `unsafe` is here.

const LANES: usize = 8;

/// One cache line of a quantized vector. Each number is from -127 to 127.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, align(64))]
pub(super) struct Block(pub [i8; Block::NUMBERS]);

impl Block {
    pub const NUMBERS: usize = 64;
    pub const ZERO: Block = Block([0; Block::NUMBERS]);
}

/// The dot product of two quantized vectors.
pub(super) type Dot = fn(&[Block], &[Block]) -> i32;

/// Each version that runs here, with its name. The fastest is first.
pub(super) fn dots() -> impl Iterator<Item = (&'static str, Dot)> {
    #[cfg(target_arch = "x86_64")]
    let special = x86::dots();
    #[cfg(not(target_arch = "x86_64"))]
    let special = std::iter::empty();
    special.chain([("portable", portable_dot as Dot)])
}

pub(super) fn fastest_dot() -> (&'static str, Dot) {
    dots().next().expect("the portable one runs anywhere")
}

/// The compiler vectorises this for the target's baseline, which is NEON on 64-bit ARM.
fn portable_dot(left: &[Block], right: &[Block]) -> i32 {
    let block = |(left, right): (&Block, &Block)| -> i32 {
        let pairs = left.0.iter().zip(&right.0);
        pairs.map(|(&a, &b)| i32::from(a) * i32::from(b)).sum()
    };
    left.iter().zip(right).map(block).sum()
}

/// What the metrics need to know of a query `q` and a stored vector `x`.
#[derive(Debug, PartialEq)]
pub(super) struct Sums {
    /// q · x
    pub product: f64,
    /// x · x
    pub square: f64,
    /// (q - x) · (q - x)
    pub square_of_difference: f64,
}

pub(super) fn sums(query: &[f32], stored: &[[u8; 4]]) -> Sums {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has the feature.
        return unsafe { x86::sums(query, stored) };
    }
    portable_sums(query, stored)
}

/// The order of additions is spelled out, so vectorising cannot change the result.
#[inline(always)]
fn portable_sums(query: &[f32], stored: &[[u8; 4]]) -> Sums {
    let mut totals = [[0.0; LANES]; 3];
    let mut add = |lane: usize, q: f32, x: [u8; 4]| {
        let (q, x) = (f64::from(q), f64::from(f32::from_le_bytes(x)));
        totals[0][lane] += q * x;
        totals[1][lane] += x * x;
        totals[2][lane] += (q - x) * (q - x);
    };
    let (query, query_rest) = query.as_chunks::<LANES>();
    let (stored, stored_rest) = stored.as_chunks::<LANES>();
    for (q, x) in query.iter().zip(stored) {
        for lane in 0..LANES {
            add(lane, q[lane], x[lane]);
        }
    }
    for (&q, &x) in query_rest.iter().zip(stored_rest) {
        add(0, q, x);
    }
    let [product, square, square_of_difference] = totals.map(|lanes| lanes.iter().sum());
    Sums {
        product,
        square,
        square_of_difference,
    }
}

/// Asks for the cache line of `value`.
#[inline(always)]
pub(super) fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch cannot fault.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{Block, Dot, Sums};

    pub fn dots() -> impl Iterator<Item = (&'static str, Dot)> {
        let has_vnni =
            is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vnni");
        // SAFETY: it is handed out only if the processor has the features.
        let vnni: Dot = |left, right| unsafe { dot_vnni(left, right) };
        // SAFETY: the same.
        let avx2: Dot = |left, right| unsafe { dot_avx2(left, right) };
        let all = [
            has_vnni.then_some(("avx512-vnni", vnni)),
            is_x86_feature_detected!("avx2").then_some(("avx2", avx2)),
        ];
        all.into_iter().flatten()
    }

    /// The instruction wants one side unsigned, so this takes (a + 128) · b - 128 · b.
    #[target_feature(enable = "avx512f,avx512vnni")]
    fn dot_vnni(left: &[Block], right: &[Block]) -> i32 {
        let bias = _mm512_set1_epi8(i8::MIN);
        let (mut total, mut excess) = (_mm512_setzero_si512(), _mm512_setzero_si512());
        for (&a, &b) in left.iter().zip(right) {
            // SAFETY: both types are 128 bytes, of which any are valid.
            let [a, b] = unsafe { transmute::<[Block; 2], [__m512i; 2]>([a, b]) };
            total = _mm512_dpbusd_epi32(total, _mm512_xor_si512(a, bias), b);
            excess = _mm512_dpbusd_epi32(excess, bias, b);
        }
        _mm512_reduce_add_epi32(_mm512_sub_epi32(total, excess))
    }

    /// Here the sign of `a` moves over to `b`. Two products fit in 16 bits, as none is -128.
    #[target_feature(enable = "avx2")]
    fn dot_avx2(left: &[Block], right: &[Block]) -> i32 {
        let mut total = _mm256_setzero_si256();
        for (&a, &b) in left.iter().zip(right) {
            // SAFETY: both types are 128 bytes, of which any are valid.
            let [a, b] = unsafe { transmute::<[Block; 2], [[__m256i; 2]; 2]>([a, b]) };
            for (a, b) in [(a[0], b[0]), (a[1], b[1])] {
                let pairs = _mm256_maddubs_epi16(_mm256_abs_epi8(a), _mm256_sign_epi8(b, a));
                total = _mm256_add_epi32(total, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
            }
        }
        // SAFETY: both types are 32 bytes, of which any are valid.
        let lanes = unsafe { transmute::<__m256i, [i32; 8]>(total) };
        lanes.iter().sum()
    }

    #[target_feature(enable = "avx2")]
    pub fn sums(query: &[f32], stored: &[[u8; 4]]) -> Sums {
        super::portable_sums(query, stored)
    }
}

#[cfg(test)]
mod tests {
    use super::super::MAX_DIMENSION;
    use super::super::format::scramble;
    use super::*;

    #[test]
    fn every_dot_product_that_runs_here_is_exact() {
        let noise = |seed: u64| {
            let number = |index| (scramble(seed * 64 + index as u64) % 255) as i32 - 127;
            Block(std::array::from_fn(|index| number(index) as i8))
        };
        let (left, right) = ([1, 2, 3].map(noise), [4, 5, 6].map(noise));
        let longest = |number| vec![Block([number; 64]); MAX_DIMENSION / 64];
        let most = 127 * 127 * MAX_DIMENSION as i32;
        for (name, dot) in dots() {
            assert_eq!(dot(&left, &right), portable_dot(&left, &right), "{name}");
            assert_eq!(dot(&longest(127), &longest(127)), most, "{name}");
            assert_eq!(dot(&longest(127), &longest(-127)), -most, "{name}");
        }
    }

    #[test]
    fn sums_have_the_same_bits_at_any_width() {
        let number = |seed| scramble(seed) as f32 / 1e19 - 0.9;
        for length in [1, 8, 29] {
            let query = Vec::from_iter((0..length).map(number));
            let stored = Vec::from_iter((99..99 + length).map(|seed| number(seed).to_le_bytes()));
            assert_eq!(sums(&query, &stored), portable_sums(&query, &stored));
        }
    }
}
