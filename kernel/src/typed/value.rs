//! The codecs for values, and the check that what is written can be read.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::stack::{self, Gauge, READ_BYTES, WRITE_BYTES};
use super::survey::survey;
use super::{Reason, cbor, compact, undecodable, unencodable, unreadable};
use crate::error::check_size;
use crate::{MAX_VALUE_BYTES, Result};

/// How a [`TypedKeyspace`](super::TypedKeyspace) stores its values. The choice is not stored, so
/// give the same one each time.
///
/// ```
/// use serde::{Deserialize, Serialize};
/// use stormkeel::typed::Codec;
///
/// #[derive(Serialize, Deserialize)]
/// #[serde(tag = "kind")]
/// enum Shape {
///     Circle { radius: u32 },
/// }
///
/// let circle = Shape::Circle { radius: 2 };
/// assert!(Codec::Compact.encode(&circle).is_err());
/// let Shape::Circle { radius } = Codec::Cbor.decode(&Codec::Cbor.encode(&circle)?)?;
/// assert_eq!(radius, 2);
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Codec {
    /// The smaller and faster. Fields and variants go by position, so a type may gain variants at
    /// its end, but not fields. It refuses what needs names or leaves fields out:
    /// `serde_json::Value`, `flatten`, `tag`, `untagged` and `skip_serializing_if`.
    #[default]
    Compact,
    /// CBOR, which describes itself. It takes all of those, and a struct may lose fields, or gain
    /// ones that are an `Option` or have `#[serde(default)]`. It has one null, so it refuses a
    /// `Some(None)` or a `Some(())` that would read back as `None`.
    Cbor,
}

impl Codec {
    /// The bytes of a value, of which there may be up to [`MAX_VALUE_BYTES`]. It decodes them once,
    /// and gives [`Error::Invalid`](crate::Error::Invalid) for a value that would not read back.
    pub fn encode<V: Serialize + DeserializeOwned>(self, value: &V) -> Result<Vec<u8>> {
        let refuse = |reason: Reason| match self {
            Codec::Compact => unencodable::<V>("value", format!("{reason}; try `Codec::Cbor`")),
            Codec::Cbor => unencodable::<V>("value", reason),
        };
        let checked = stack::with_room(WRITE_BYTES, |gauge| {
            let losable = self.losable(value, gauge);
            let losable = losable.map_err(|reason| unencodable::<V>("value", reason))?;
            let bytes = self.write(value, gauge).map_err(refuse)?;
            check_size("value", bytes.len(), MAX_VALUE_BYTES)?;
            self.read_back::<V>(&bytes, losable, gauge)
                .map_err(refuse)?;
            Ok(bytes)
        });
        checked.map_err(|error| unencodable::<V>("value", error))?
    }

    /// The value that [`encode`](Codec::encode) made these bytes of, or
    /// [`Error::Decode`](crate::Error::Decode). A length that is out of all proportion to `bytes`
    /// is refused before room is made for it.
    pub fn decode<V: DeserializeOwned>(self, bytes: &[u8]) -> Result<V> {
        check_size("value", bytes.len(), MAX_VALUE_BYTES)?;
        let decoded = stack::with_room(READ_BYTES, |gauge| self.read(bytes, gauge));
        (decoded.unwrap_or_else(|error| Err(error.into())))
            .map_err(|reason| undecodable::<V>("value", reason))
    }

    fn write<V: Serialize>(self, value: &V, gauge: &Gauge) -> Result<Vec<u8>, Reason> {
        match self {
            Codec::Compact => compact::encode(value, gauge),
            Codec::Cbor => cbor::encode(value, gauge),
        }
    }

    fn read<V: DeserializeOwned>(self, bytes: &[u8], gauge: &Gauge) -> Result<V, Reason> {
        match self {
            Codec::Compact => compact::decode(bytes, gauge),
            Codec::Cbor => cbor::decode(bytes, gauge),
        }
    }

    /// How many things `value` has that this codec can lose with no error.
    fn losable<V: Serialize>(self, value: &V, gauge: &Gauge) -> Result<u64, Reason> {
        survey(value, gauge).map(|found| match self {
            Codec::Compact => found.skipped_fields,
            Codec::Cbor => found.wrapped_nulls,
        })
    }

    /// The copy is dropped here, where the stack has room for that.
    fn read_back<V: Serialize + DeserializeOwned>(
        self,
        bytes: &[u8],
        losable: u64,
        gauge: &Gauge,
    ) -> Result<(), Reason> {
        let copy = self.read::<V>(bytes, gauge);
        let is_faithful = match &copy {
            _ if losable == 0 => true,
            // If the copy skips as many fields and is as long, no bytes were read for those fields.
            Ok(copy) => {
                self.losable(copy, gauge)? == losable
                    && self.write(copy, gauge)?.len() == bytes.len()
            }
            Err(_) => self == Codec::Cbor,
        };
        match self {
            _ if is_faithful => copy.map(drop).map_err(unreadable),
            Codec::Compact => Err(unreadable("`skip_serializing_if` leaves a field out")),
            Codec::Cbor => Err(unreadable("a `Some` around a null would become `None`")),
        }
    }
}

/// The bytes of a value in [`Codec::Compact`], of which there may be up to [`MAX_VALUE_BYTES`].
/// Unlike [`Codec::encode`] it takes borrowed forms, and so cannot check that they read back.
///
/// ```
/// use stormkeel::typed::{decode_value, encode_value};
///
/// let bytes = encode_value(&(7, "seven"))?;
/// assert_eq!(decode_value::<(i32, String)>(&bytes)?, (7, "seven".to_owned()));
/// # Ok::<(), stormkeel::Error>(())
/// ```
pub fn encode_value<V: Serialize + ?Sized>(value: &V) -> Result<Vec<u8>> {
    let encoded = stack::with_room(WRITE_BYTES, |gauge| compact::encode(value, gauge));
    let bytes = (encoded.unwrap_or_else(|error| Err(error.into())))
        .map_err(|reason| unencodable::<V>("value", reason))?;
    check_size("value", bytes.len(), MAX_VALUE_BYTES)?;
    Ok(bytes)
}

/// [`Codec::decode`] for [`Codec::Compact`].
pub fn decode_value<V: DeserializeOwned>(bytes: &[u8]) -> Result<V> {
    Codec::Compact.decode(bytes)
}
