//! The pieces that every file format is made of: integers, checksums and the preamble.
//!
//! Decoding never panics and never allocates: what runs past the input is `None`.

use std::path::Path;

use crate::error::{Error, Result};

/// The format that this release writes, and the newest that it reads.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// Magic, version, feature flags and their checksum.
pub(crate) const PREAMBLE_BYTES: usize = 20;

/// CRC-32 (IEEE) of `bytes`, continuing from `seed`.
#[inline]
pub(crate) fn checksum(seed: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    hasher.update(bytes);
    hasher.finalize()
}

#[inline]
pub(crate) fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Appends the length as a varint, then the bytes.
#[inline]
pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Appends what every file starts with.
pub(crate) fn put_preamble(out: &mut Vec<u8>, magic: &[u8; 8]) {
    let start = out.len();
    out.extend_from_slice(magic);
    out.extend_from_slice(&FORMAT_VERSION.to_le_bytes());
    out.extend_from_slice(&0u32.to_le_bytes());
    let sum = checksum(0, &out[start..]);
    out.extend_from_slice(&sum.to_le_bytes());
}

/// Checks that `bytes` start with a preamble that this release reads. The preamble has a checksum
/// of its own, so that a flipped bit is not taken for a newer format.
pub(crate) fn check_preamble(bytes: &[u8], magic: &[u8; 8], path: &Path) -> Result<()> {
    let mut decoder = Decoder::new(bytes);
    let mut fields = || {
        Some((
            decoder.array()?,
            decoder.u32()?,
            decoder.u32()?,
            decoder.u32()?,
        ))
    };
    let Some((found, version, flags, sum)) = fields() else {
        return Err(Error::corruption(
            path,
            0,
            "the file ends inside its header",
        ));
    };
    if found != *magic {
        return Err(Error::corruption(
            path,
            0,
            "the file does not start with its magic number",
        ));
    }
    if sum != checksum(0, &bytes[..PREAMBLE_BYTES - 4]) {
        let reason = if version > FORMAT_VERSION {
            format!("the header claims the newer format version {version} but fails its checksum")
        } else {
            "the header fails its checksum".to_owned()
        };
        return Err(Error::corruption(path, 0, reason));
    }
    if version != FORMAT_VERSION || flags != 0 {
        let path = path.to_owned();
        return Err(Error::NewerFormat {
            path,
            version,
            flags,
        });
    }
    Ok(())
}

/// Reads little-endian fields off the front of a slice.
#[derive(Clone, Copy)]
pub(crate) struct Decoder<'a>(&'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Decoder<'a> {
        Decoder(bytes)
    }

    /// What has not been read yet.
    #[inline]
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub(crate) fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    #[inline]
    pub(crate) fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub(crate) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub(crate) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline]
    pub(crate) fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        let mut shift = 0;
        loop {
            let byte = self.u8()?;
            if shift == 63 && byte > 1 {
                return None;
            }
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Some(number);
            }
            shift += 7;
        }
    }

    /// Reads what [`put_bytes`] wrote.
    #[inline]
    pub(crate) fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.varint()?).ok()?;
        self.take(length)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn fields_round_trip_and_no_prefix_decodes(number: u64, shift in 0..64, bytes: Vec<u8>) {
            let number = number >> shift;
            let mut out = Vec::new();
            put_varint(&mut out, number);
            put_bytes(&mut out, &bytes);
            let decode = |input| {
                let mut decoder = Decoder::new(input);
                Some((decoder.varint()?, decoder.bytes()?))
            };
            prop_assert_eq!(decode(&out), Some((number, &bytes[..])));
            for cut in 0..out.len() {
                prop_assert_eq!(decode(&out[..cut]), None);
            }
        }
    }

    #[test]
    fn a_varint_past_64_bits_is_refused() {
        assert_eq!(Decoder::new(&[0xFF; 11]).varint(), None);
    }

    #[test]
    fn a_flipped_bit_in_a_preamble_is_damage_and_no_newer_format() {
        let mut good = Vec::new();
        put_preamble(&mut good, b"TESTFILE");
        check_preamble(&good, b"TESTFILE", Path::new("f")).unwrap();
        for bit in 0..PREAMBLE_BYTES * 8 {
            let mut bad = good.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            let result = check_preamble(&bad, b"TESTFILE", Path::new("f"));
            assert!(matches!(result, Err(Error::Corruption { .. })), "bit {bit}");
        }
    }
}
