//! Lets `ciborium` read text and bytes of any length.
//!
//! It serves a request for a name, a `&str` or a `&[u8]` from a buffer of 4 KiB, and fails on what
//! does not fit. [`AnyLength`] turns those requests into ones with no such limit. It wraps each
//! `serde` object that leads to another deserializer, and passes all else on unchanged.

use std::fmt;

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

pub(super) struct AnyLength<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for AnyLength<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(AnyLength(deserializer)).map(AnyLength)
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for AnyLength<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(AnyLength(deserializer))
    }
}

type Name = &'static str;
type Names = &'static [&'static str];

macro_rules! requests {
    ($($method:ident($($argument:ident: $type:ty),*))*) => {
        requests!($($method($($argument: $type),*) => $method)*);
    };
    ($($method:ident($($argument:ident: $type:ty),*) => $target:ident)*) => {$(
        fn $method<V: Visitor<'de>>(
            self,
            $($argument: $type,)*
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            self.0.$target($($argument,)* AnyLength(visitor))
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for AnyLength<D> {
    type Error = D::Error;

    requests! {
        deserialize_identifier() => deserialize_any
        deserialize_str() => deserialize_string
        deserialize_bytes() => deserialize_byte_buf
    }

    requests! {
        deserialize_any() deserialize_ignored_any() deserialize_bool() deserialize_char()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_string() deserialize_byte_buf()
        deserialize_option() deserialize_unit() deserialize_seq() deserialize_map()
        deserialize_unit_struct(name: Name)
        deserialize_newtype_struct(name: Name)
        deserialize_tuple(len: usize)
        deserialize_tuple_struct(name: Name, len: usize)
        deserialize_struct(name: Name, fields: Names)
        deserialize_enum(name: Name, variants: Names)
    }

    fn is_human_readable(&self) -> bool {
        self.0.is_human_readable()
    }
}

macro_rules! visits {
    ($($method:ident($($value:ident: $type:ty)?))*) => {$(
        fn $method<E: Error>(self $(, $value: $type)?) -> Result<V::Value, E> {
            self.0.$method($($value)?)
        }
    )*};
}

macro_rules! nested_visits {
    ($($method:ident($trait:ident))*) => {$(
        fn $method<A: $trait<'de>>(self, inner: A) -> Result<V::Value, A::Error> {
            self.0.$method(AnyLength(inner))
        }
    )*};
}

/// It has the visits that `ciborium` makes.
impl<'de, V: Visitor<'de>> Visitor<'de> for AnyLength<V> {
    type Value = V::Value;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(formatter)
    }

    visits! {
        visit_none() visit_unit() visit_bool(value: bool) visit_char(value: char)
        visit_i64(value: i64) visit_i128(value: i128) visit_f64(value: f64)
        visit_u8(value: u8) visit_u64(value: u64) visit_u128(value: u128)
        visit_str(value: &str) visit_string(value: String)
        visit_bytes(value: &[u8]) visit_byte_buf(value: Vec<u8>)
    }

    nested_visits! {
        visit_some(Deserializer) visit_newtype_struct(Deserializer)
        visit_seq(SeqAccess) visit_map(MapAccess) visit_enum(EnumAccess)
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for AnyLength<A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(AnyLength(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for AnyLength<A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(AnyLength(seed))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.0.next_value_seed(AnyLength(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de, A: EnumAccess<'de>> EnumAccess<'de> for AnyLength<A> {
    type Error = A::Error;
    type Variant = AnyLength<A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, variant) = self.0.variant_seed(AnyLength(seed))?;
        Ok((name, AnyLength(variant)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for AnyLength<A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(AnyLength(seed))
    }

    requests!(tuple_variant(len: usize) struct_variant(fields: Names));
}
