//! The inverse of `key_encoder`. It accepts only bytes that the encoder could have written.

use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, IntoDeserializer, Visitor};

use super::stack::{self, Gauge, READ_BYTES, WRITE_BYTES};
use super::{
    END_OF_STRING, ESCAPED_ZERO, NEEDS_NAMES, Reason, undecodable, unencodable, unreadable, whole,
};

/// The key that [`encode_key`](super::encode_key) made these bytes of, or
/// [`Error::Decode`](crate::Error::Decode).
pub fn decode_key<K: DeserializeOwned>(bytes: &[u8]) -> crate::Result<K> {
    let decoded = stack::with_room(READ_BYTES, |gauge| decode(bytes, gauge));
    (decoded.unwrap_or_else(|error| Err(error.into())))
        .map_err(|reason| undecodable::<K>("key", reason))
}

/// Refuses the bytes of a key that a scan could not decode.
pub(super) fn check_readable<K: DeserializeOwned>(bytes: &[u8]) -> crate::Result<()> {
    let decoded = stack::with_room(WRITE_BYTES, |gauge| decode::<K>(bytes, gauge).map(drop));
    (decoded.unwrap_or_else(|error| Err(error.into())))
        .map_err(|reason| unencodable::<K>("key", unreadable(reason)))
}

fn decode<K: DeserializeOwned>(bytes: &[u8], gauge: &Gauge) -> Result<K> {
    let mut decoder = Decoder(bytes, gauge);
    whole(K::deserialize(&mut decoder)?, decoder.0)
}

type Result<T> = std::result::Result<T, Reason>;

struct Decoder<'a>(&'a [u8], &'a Gauge);

impl Decoder<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.1.check()?;
        let (taken, rest) = self
            .0
            .split_first_chunk()
            .ok_or_else(|| Reason("it ends too soon".into()))?;
        self.0 = rest;
        Ok(*taken)
    }

    fn flag(&mut self) -> Result<bool> {
        match self.take()? {
            [0] => Ok(false),
            [1] => Ok(true),
            [other] => Err(Reason(format!("it has {other} where 0 or 1 belongs"))),
        }
    }

    fn string(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let [byte] = self.take()?;
            if byte == 0 {
                match self.take()? {
                    [END_OF_STRING] => return Ok(bytes),
                    [ESCAPED_ZERO] => {}
                    _ => return Err(Reason("a string has a stray zero byte".into())),
                }
            }
            bytes.push(byte);
        }
    }
}

macro_rules! integers {
    ($($method:ident $visit:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            visitor.$visit(<$type>::from_be_bytes(self.take()?) ^ <$type>::MIN)
        }
    )*};
}

macro_rules! floats {
    ($($method:ident $visit:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let stored = <$type>::from_be_bytes(self.take()?);
            visitor.$visit(if stored.is_sign_negative() {
                -stored
            } else {
                <$type>::from_bits(!stored.to_bits())
            })
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'_> {
    type Error = Reason;

    integers!(deserialize_u8 visit_u8 u8, deserialize_i8 visit_i8 i8);
    integers!(deserialize_u16 visit_u16 u16, deserialize_i16 visit_i16 i16);
    integers!(deserialize_u32 visit_u32 u32, deserialize_i32 visit_i32 i32);
    integers!(deserialize_u64 visit_u64 u64, deserialize_i64 visit_i64 i64);
    integers!(deserialize_u128 visit_u128 u128, deserialize_i128 visit_i128 i128);
    floats!(deserialize_f32 visit_f32 f32, deserialize_f64 visit_f64 f64);
    serde::forward_to_deserialize_any!(map identifier ignored_any);

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_bool(self.flag()?)
    }

    fn deserialize_char<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let code = u32::from_be_bytes(self.take()?);
        visitor.visit_char(char::try_from(code).map_err(Reason::custom)?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_string(String::from_utf8(self.string()?).map_err(Reason::custom)?)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_byte_buf(visitor)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_byte_buf(self.string()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.flag()? {
            visitor.visit_some(self)
        } else {
            visitor.visit_none()
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(Elements {
            decoder: self,
            left: None,
        })
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(Elements {
            decoder: self,
            left: Some(len),
        })
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_enum(self)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        Err(Reason(NEEDS_NAMES.into()))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

struct Elements<'a, 'b> {
    decoder: &'a mut Decoder<'b>,
    /// `None` for a sequence, which has a flag before each element.
    left: Option<usize>,
}

impl<'de> de::SeqAccess<'de> for Elements<'_, '_> {
    type Error = Reason;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        match &mut self.left {
            Some(0) => return Ok(None),
            Some(left) => *left -= 1,
            None if self.decoder.flag()? => {}
            None => return Ok(None),
        }
        seed.deserialize(&mut *self.decoder).map(Some)
    }
}

impl<'de> de::EnumAccess<'de> for &mut Decoder<'_> {
    type Error = Reason;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self)> {
        let index = u32::from_be_bytes(self.take()?);
        let index = IntoDeserializer::<Reason>::into_deserializer(index);
        Ok((seed.deserialize(index)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Decoder<'_> {
    type Error = Reason;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_tuple(self, len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.tuple_variant(fields.len(), visitor)
    }
}
