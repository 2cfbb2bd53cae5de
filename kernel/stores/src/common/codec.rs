//! Bounds-checked reads from the front of a record, on which each store builds its own format.
//!
//! A read past the end gives `None` and consumes nothing. The caller says what that means: damage,
//! bad input, or a stream of which more is to come.

/// Removes the first `count` bytes from `bytes`, and returns them.
#[inline]
pub(crate) fn take<'a>(bytes: &mut &'a [u8], count: usize) -> Option<&'a [u8]> {
    let (taken, rest) = bytes.split_at_checked(count)?;
    *bytes = rest;
    Some(taken)
}

/// Like [`take`], for a field of fixed size.
#[inline]
pub(crate) fn take_array<const LENGTH: usize>(bytes: &mut &[u8]) -> Option<[u8; LENGTH]> {
    take(bytes, LENGTH)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_come_off_the_front_in_order() {
        let mut bytes = &b"abcde"[..];
        assert_eq!(take_array(&mut bytes), Some(*b"ab"));
        assert_eq!(take(&mut bytes, 3), Some(&b"cde"[..]));
        assert_eq!(take(&mut bytes, 0), Some(&b""[..]));
    }

    #[test]
    fn a_read_past_the_end_consumes_nothing() {
        let mut bytes = &b"abc"[..];
        assert_eq!(take_array::<4>(&mut bytes), None);
        assert_eq!(take(&mut bytes, usize::MAX), None);
        assert_eq!(bytes, b"abc");
    }
}
