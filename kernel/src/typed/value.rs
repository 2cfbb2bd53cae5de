//! Values as bincode 2 in its standard configuration. Nothing else names that crate.

use bincode::config::standard;
use bincode::error::DecodeError;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{undecodable, unencodable};
use crate::error::check_size;
use crate::{MAX_VALUE_BYTES, Result};

/// Bincode counts a number at its full width against its limit, and one byte can hold a `u128`.
const COUNTED_PER_BYTE: usize = 16;

/// The bytes of a value, of which there may be up to [`MAX_VALUE_BYTES`].
///
/// ```
/// use stormkeel::typed::{decode_value, encode_value};
///
/// let bytes = encode_value(&(7, "seven"))?;
/// assert_eq!(decode_value::<(i32, String)>(&bytes)?, (7, "seven".to_owned()));
/// # Ok::<(), stormkeel::Error>(())
/// ```
pub fn encode_value<V: Serialize + ?Sized>(value: &V) -> Result<Vec<u8>> {
    let bytes = bincode::serde::encode_to_vec(value, standard())
        .map_err(|error| unencodable::<V>("value", error))?;
    check_size("value", bytes.len(), MAX_VALUE_BYTES)?;
    Ok(bytes)
}

/// The value that [`encode_value`] made these bytes of, or [`Error::Decode`](crate::Error::Decode).
/// A length that is out of all proportion to `bytes` is refused before room is made for it.
pub fn decode_value<V: DeserializeOwned>(bytes: &[u8]) -> Result<V> {
    check_size("value", bytes.len(), MAX_VALUE_BYTES)?;
    // The limit is a constant to bincode, so it follows the input in steps.
    let decoded = match bytes.len().saturating_mul(COUNTED_PER_BYTE) {
        ..0x1_0000 => decode_within::<V, 0x1_0000>(bytes),
        0x1_0000..0x40_0000 => decode_within::<V, 0x40_0000>(bytes),
        0x40_0000..0x1000_0000 => decode_within::<V, 0x1000_0000>(bytes),
        _ => decode_within::<V, { MAX_VALUE_BYTES.saturating_mul(COUNTED_PER_BYTE) }>(bytes),
    };
    let reason = match decoded {
        Ok((value, read)) if read == bytes.len() => return Ok(value),
        Ok((_, read)) => format!("{} bytes are left over", bytes.len() - read),
        Err(DecodeError::LimitExceeded) => "it states a length that it does not have".to_owned(),
        Err(DecodeError::UnexpectedEnd { .. }) => "it ends too soon".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(undecodable::<V>("value", reason))
}

fn decode_within<V: DeserializeOwned, const LIMIT: usize>(
    bytes: &[u8],
) -> Result<(V, usize), DecodeError> {
    bincode::serde::decode_from_slice(bytes, standard().with_limit::<LIMIT>())
}
