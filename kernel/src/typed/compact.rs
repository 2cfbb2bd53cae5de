//! Values as bincode 2 in its standard configuration. Nothing else names that crate.

use bincode::config::standard;
use bincode::de::read::{BorrowReader, Reader};
use bincode::de::{BorrowDecode, DecoderImpl};
use bincode::enc::write::Writer;
use bincode::error::{DecodeError, EncodeError};
use bincode::serde::{self as bridge, BorrowCompat};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::stack::Gauge;
use super::{NEEDS_NAMES, Reason, whole};
use crate::MAX_VALUE_BYTES;

/// Bincode counts a number at its full width against its limit, and one byte can hold a `u128`.
const COUNTED_PER_BYTE: usize = 16;

pub(super) fn encode<V: Serialize + ?Sized>(value: &V, gauge: &Gauge) -> Result<Vec<u8>, Reason> {
    let mut output = Output {
        bytes: Vec::new(),
        gauge,
    };
    match bridge::encode_into_writer(value, &mut output, standard()) {
        Ok(()) => Ok(output.bytes),
        Err(EncodeError::Serde(bridge::EncodeError::SequenceMustHaveLength)) => Err(Reason(
            "it has a map or a sequence of unstated length, as `flatten` makes".into(),
        )),
        Err(error) => Err(Reason(error.to_string())),
    }
}

pub(super) fn decode<V: DeserializeOwned>(bytes: &[u8], gauge: &Gauge) -> Result<V, Reason> {
    use bridge::DecodeError::{AnyNotSupported, IdentifierNotSupported, IgnoredAnyNotSupported};

    let mut rest = bytes;
    let input = Input {
        rest: &mut rest,
        gauge,
    };
    // The limit is a constant to bincode, so it follows the input in steps.
    let decoded = match bytes.len().saturating_mul(COUNTED_PER_BYTE) {
        ..0x1_0000 => decode_within::<V, 0x1_0000>(input),
        0x1_0000..0x40_0000 => decode_within::<V, 0x40_0000>(input),
        0x40_0000..0x1000_0000 => decode_within::<V, 0x1000_0000>(input),
        _ => decode_within::<V, { MAX_VALUE_BYTES.saturating_mul(COUNTED_PER_BYTE) }>(input),
    };
    Err(Reason(match decoded {
        Ok(value) => return whole(value, rest),
        Err(DecodeError::LimitExceeded) => "it states a length that it does not have".into(),
        Err(DecodeError::UnexpectedEnd { .. }) => "it ends too soon".into(),
        Err(DecodeError::Serde(
            AnyNotSupported | IdentifierNotSupported | IgnoredAnyNotSupported,
        )) => NEEDS_NAMES.into(),
        Err(error) => error.to_string(),
    }))
}

fn decode_within<V: DeserializeOwned, const LIMIT: usize>(
    input: Input<'_, '_>,
) -> Result<V, DecodeError> {
    let mut decoder = DecoderImpl::new(input, standard().with_limit::<LIMIT>(), ());
    BorrowCompat::<V>::borrow_decode(&mut decoder).map(|value| value.0)
}

/// Each level of a recursive value has a byte of its own, so the stack is checked at each write.
struct Output<'a> {
    bytes: Vec<u8>,
    gauge: &'a Gauge,
}

impl Writer for Output<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> Result<(), EncodeError> {
        (self.gauge.check()).map_err(|_| EncodeError::UnexpectedEnd)?;
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }
}

/// Checks the stack at each read.
struct Input<'a, 'de> {
    rest: &'a mut &'de [u8],
    gauge: &'a Gauge,
}

impl Reader for Input<'_, '_> {
    #[inline]
    fn read(&mut self, bytes: &mut [u8]) -> Result<(), DecodeError> {
        bytes.copy_from_slice(self.take_bytes(bytes.len())?);
        Ok(())
    }
}

impl<'de> BorrowReader<'de> for Input<'_, 'de> {
    #[inline]
    fn take_bytes(&mut self, length: usize) -> Result<&'de [u8], DecodeError> {
        match self.rest.split_off(..length) {
            Some(taken) if self.gauge.check().is_ok() => Ok(taken),
            _ => Err(DecodeError::UnexpectedEnd { additional: length }),
        }
    }
}
