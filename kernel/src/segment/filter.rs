//! A Bloom filter that keeps all of a key's bits in one 64-byte line, one in each of its words.
//!
//! The hash is part of the format: it never changes, and is the same on every machine.

const LINE_BYTES: usize = 64;
const BITS_PER_KEY: usize = 10;

/// A key to look for, hashed once for all segments.
pub(crate) struct Lookup<'a> {
    key: &'a [u8],
    pub(super) hash: u64,
}

impl<'a> Lookup<'a> {
    #[inline]
    pub(crate) fn new(key: &'a [u8]) -> Lookup<'a> {
        let hash = hash(key);
        Lookup { key, hash }
    }

    #[inline]
    pub(crate) fn key(&self) -> &'a [u8] {
        self.key
    }
}

#[inline]
fn fold(number: u64) -> u64 {
    let product = u128::from(number) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}

#[inline]
pub(super) fn hash(key: &[u8]) -> u64 {
    let (words, rest) = key.as_chunks::<8>();
    let mut state = fold(!(key.len() as u64));
    for word in words {
        state = fold(state ^ u64::from_le_bytes(*word));
    }
    let last = match key.last_chunk::<8>() {
        Some(word) => u64::from_le_bytes(*word),
        None => (rest.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    fold(fold(state ^ last))
}

#[inline]
fn line_of(hash: u64, lines: usize) -> usize {
    (((hash >> 32) * lines as u64) >> 32) as usize
}

/// The bit for each word of the line.
#[inline]
fn masks(hash: u64) -> [u64; 8] {
    let bits = fold(hash);
    std::array::from_fn(|word| 1 << ((bits >> (6 * word)) & 63))
}

/// Appends a filter of the keys with these hashes.
pub(super) fn put_filter(out: &mut Vec<u8>, hashes: &[u64]) {
    let count = (hashes.len() * BITS_PER_KEY)
        .div_ceil(LINE_BYTES * 8)
        .max(1);
    let start = out.len();
    out.resize(start + count * LINE_BYTES, 0);
    let (lines, _) = out[start..].as_chunks_mut::<LINE_BYTES>();
    for &hash in hashes {
        let (words, _) = lines[line_of(hash, count)].as_chunks_mut::<8>();
        for (word, mask) in words.iter_mut().zip(masks(hash)) {
            *word = (u64::from_le_bytes(*word) | mask).to_le_bytes();
        }
    }
}

/// False only if no key with this hash went into `filter`.
#[inline]
pub(super) fn may_contain(filter: &[u8], hash: u64) -> bool {
    let (lines, _) = filter.as_chunks::<LINE_BYTES>();
    let Some(line) = lines.get(line_of(hash, lines.len())) else {
        return true;
    };
    let (words, _) = line.as_chunks::<8>();
    let mut missing = 0;
    for (word, mask) in words.iter().zip(masks(hash)) {
        missing |= mask & !u64::from_le_bytes(*word);
    }
    missing == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_of_key_is_found_and_few_others_are() {
        let shapes: [fn(u64) -> Vec<u8>; 4] = [
            |number| number.to_be_bytes().to_vec(),
            |number| number.to_le_bytes()[..3].to_vec(),
            |number| format!("tenant/0042/orders/{number:012}").into_bytes(),
            |number| [&number.to_le_bytes()[..], &[0; 40]].concat(),
        ];
        for shape in shapes {
            let hashes: Vec<u64> = (0..2_000).map(|number| hash(&shape(number * 2))).collect();
            let mut filter = Vec::new();
            put_filter(&mut filter, &hashes);
            assert!(hashes.iter().all(|&hash| may_contain(&filter, hash)));
            let passes = |number: &u64| may_contain(&filter, hash(&shape(number * 2 + 1)));
            let wrong = (0..20_000).filter(passes).count();
            assert!(wrong < 300, "{wrong} of 20,000 absent keys pass");
        }
    }
}
