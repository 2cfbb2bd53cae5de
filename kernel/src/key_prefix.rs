//! The start of a key as a number, which compares in a few instructions.

/// How much of a key its prefix holds.
pub(crate) const KEY_PREFIX_BYTES: usize = 16;

/// Whether `left < right`. Most pairs of keys are told apart with no call to `memcmp`.
#[inline(always)]
pub(crate) fn precedes(left: &[u8], right: &[u8]) -> bool {
    if let (Some(left), Some(right)) = (left.first_chunk(), right.first_chunk())
        && left != right
    {
        return u64::from_be_bytes(*left) < u64::from_be_bytes(*right);
    }
    match (left.first(), right.first()) {
        (Some(left), Some(right)) if left != right => left < right,
        _ => left < right,
    }
}

/// The key's first bytes, padded with zeros. Keys whose prefixes differ are ordered as their
/// prefixes are; equal prefixes say nothing.
#[inline]
pub(crate) fn key_prefix(key: &[u8]) -> u128 {
    if let Some(bytes) = key.first_chunk() {
        return u128::from_be_bytes(*bytes);
    }
    // Two loads that overlap cost less than a copy of unknown length.
    let padding_bits = 8 * (KEY_PREFIX_BYTES - key.len());
    if let (Some(first), Some(last)) = (key.first_chunk(), key.last_chunk()) {
        let [first, last] = [first, last].map(|bytes| u128::from(u64::from_be_bytes(*bytes)));
        return (first << 64) | (last << padding_bits);
    }
    let mut word = 0;
    for (index, &byte) in key.iter().enumerate() {
        word |= u64::from(byte) << (56 - 8 * index);
    }
    u128::from(word) << 64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_of_any_length_is_cut_or_padded() {
        for length in 0..20 {
            let mut key: Vec<u8> = (0xE0..).take(length).collect();
            let prefix = key_prefix(&key);
            key.resize(KEY_PREFIX_BYTES, 0);
            assert_eq!(prefix.to_be_bytes()[..], key);
        }
    }
}
