//! Keys as bytes that sort as the keys do.
//!
//! Invariant: no value's encoding is a prefix of that of another value of the same type. So fields
//! need no separator, and the leading fields of a tuple encode to a prefix of its bytes.

use serde::ser::{self, Impossible, Serialize};

use super::stack::{self, Gauge, WRITE_BYTES};
use super::{END_OF_STRING, ESCAPED_ZERO, Reason, unencodable};
use crate::error::check_size;
use crate::{MAX_KEY_BYTES, Result};

/// The bytes of a key. They sort as a derived `Ord` does, and floats as `total_cmp` does.
///
/// ```
/// use stormkeel::typed::{decode_key, encode_key};
///
/// assert!(encode_key(&(-1, "z"))? < encode_key(&(0, "a"))?);
/// assert_eq!(decode_key::<u16>(&encode_key(&7_u16)?)?, 7);
/// # Ok::<(), stormkeel::Error>(())
/// ```
pub fn encode_key<K: Serialize + ?Sized>(key: &K) -> Result<Vec<u8>> {
    let encoded = stack::with_room(WRITE_BYTES, |gauge| {
        let mut encoder = Encoder(Vec::new(), gauge);
        key.serialize(&mut encoder).map(|()| encoder.0)
    });
    let bytes = (encoded.unwrap_or_else(|error| Err(error.into())))
        .map_err(|reason| unencodable::<K>("key", reason))?;
    check_size("key", bytes.len(), MAX_KEY_BYTES)?;
    Ok(bytes)
}

struct Encoder<'a>(Vec<u8>, &'a Gauge);

type Done = Result<(), Reason>;

/// XOR with the type's minimum flips the sign bit, so that negative numbers sort first.
macro_rules! integers {
    ($($method:ident $type:ty),*) => {$(
        fn $method(self, value: $type) -> Done {
            // Each level of a recursive key starts with a flag or a variant's number.
            self.1.check()?;
            self.0.extend((value ^ <$type>::MIN).to_be_bytes());
            Ok(())
        }
    )*};
}

macro_rules! floats {
    ($($method:ident $type:ty),*) => {$(
        fn $method(self, value: $type) -> Done {
            let bits = if value.is_sign_negative() {
                !value.to_bits()
            } else {
                (-value).to_bits()
            };
            bits.serialize(self)
        }
    )*};
}

impl ser::Serializer for &mut Encoder<'_> {
    type Ok = ();
    type Error = Reason;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Impossible<(), Reason>;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    integers!(serialize_u8 u8, serialize_u16 u16, serialize_u32 u32, serialize_u64 u64);
    integers!(serialize_i8 i8, serialize_i16 i16, serialize_i32 i32, serialize_i64 i64);
    integers!(serialize_u128 u128, serialize_i128 i128);
    floats!(serialize_f32 f32, serialize_f64 f64);

    fn serialize_bool(self, value: bool) -> Done {
        self.serialize_u8(value.into())
    }

    fn serialize_char(self, value: char) -> Done {
        self.serialize_u32(value.into())
    }

    fn serialize_str(self, value: &str) -> Done {
        self.serialize_bytes(value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Done {
        for &byte in value {
            self.0.push(byte);
            if byte == 0 {
                self.0.push(ESCAPED_ZERO);
            }
        }
        self.0.extend([0, END_OF_STRING]);
        Ok(())
    }

    fn serialize_none(self) -> Done {
        self.serialize_bool(false)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        (true, value).serialize(self)
    }

    fn serialize_unit(self) -> Done {
        Ok(())
    }

    fn serialize_unit_struct(self, _: &'static str) -> Done {
        Ok(())
    }

    fn serialize_unit_variant(self, _: &'static str, index: u32, _: &'static str) -> Done {
        self.serialize_u32(index)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Done {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        index: u32,
        _: &'static str,
        value: &T,
    ) -> Done {
        (index, value).serialize(self)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self, Reason> {
        Ok(self)
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Reason> {
        Ok(self)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Self, Reason> {
        Ok(self)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        index: u32,
        _: &'static str,
        _: usize,
    ) -> Result<Self, Reason> {
        self.serialize_u32(index)?;
        Ok(self)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self::SerializeMap, Reason> {
        Err(Reason(
            "a map has no fixed order; use a sorted list of pairs".into(),
        ))
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Self, Reason> {
        Ok(self)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        index: u32,
        _: &'static str,
        _: usize,
    ) -> Result<Self, Reason> {
        self.serialize_u32(index)?;
        Ok(self)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl ser::SerializeSeq for &mut Encoder<'_> {
    type Ok = ();
    type Error = Reason;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        (true, value).serialize(&mut **self)
    }

    fn end(self) -> Done {
        false.serialize(self)
    }
}

macro_rules! fields {
    ($trait:ident, $method:ident $(, $name:ty)?) => {
        impl ser::$trait for &mut Encoder<'_> {
            type Ok = ();
            type Error = Reason;

            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Done {
                value.serialize(&mut **self)
            }

            $(fn skip_field(&mut self, name: $name) -> Done {
                Err(Reason(format!("its field `{name}` is skipped, and could not be read back")))
            })?

            fn end(self) -> Done {
                Ok(())
            }
        }
    };
}

fields!(SerializeTuple, serialize_element);
fields!(SerializeTupleStruct, serialize_field);
fields!(SerializeTupleVariant, serialize_field);
fields!(SerializeStruct, serialize_field, &'static str);
fields!(SerializeStructVariant, serialize_field, &'static str);
