//! Walks a value, and counts the two things that a codec can lose while the bytes still decode.
//!
//! With a field left out, compact bytes can pass for another value. CBOR has one null, so
//! `Some(None)` is written as `None` is. A value that has either is compared with what it reads
//! back as, by these counts.

use serde::ser::{self, Serialize};

use super::Reason;
use super::stack::Gauge;

#[derive(Clone, Copy, Default)]
pub(super) struct Survey {
    /// The fields that `skip_serializing_if` left out.
    pub skipped_fields: u64,
    /// Each `Some` around what CBOR writes as null.
    pub wrapped_nulls: u64,
}

pub(super) fn survey<V: Serialize + ?Sized>(value: &V, gauge: &Gauge) -> Result<Survey, Reason> {
    let mut walker = Walker {
        found: Survey::default(),
        gauge,
    };
    value.serialize(&mut walker)?;
    Ok(walker.found)
}

struct Walker<'a> {
    found: Survey,
    gauge: &'a Gauge,
}

/// Whether what was walked is a null to CBOR.
type IsNull = Result<bool, Reason>;
type Name = &'static str;

macro_rules! leaves {
    ($is_null:literal: $($method:ident($($type:ty),*))*) => {$(
        #[inline]
        fn $method(self $(, _: $type)*) -> IsNull {
            Ok($is_null)
        }
    )*};
}

macro_rules! compounds {
    ($($method:ident($($type:ty),*))*) => {$(
        #[inline]
        fn $method(self $(, _: $type)*) -> Result<Self, Reason> {
            self.gauge.check()?;
            Ok(self)
        }
    )*};
}

impl ser::Serializer for &mut Walker<'_> {
    type Ok = bool;
    type Error = Reason;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    leaves!(true: serialize_none() serialize_unit() serialize_unit_struct(Name));
    leaves! {
        false: serialize_bool(bool) serialize_char(char) serialize_f32(f32) serialize_f64(f64)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
        serialize_i128(i128) serialize_u128(u128) serialize_str(&str) serialize_bytes(&[u8])
        serialize_unit_variant(Name, u32, Name)
    }
    compounds! {
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_tuple_struct(Name, usize) serialize_tuple_variant(Name, u32, Name, usize)
        serialize_struct(Name, usize) serialize_struct_variant(Name, u32, Name, usize)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> IsNull {
        self.gauge.check()?;
        let is_null = value.serialize(&mut *self)?;
        self.found.wrapped_nulls += u64::from(is_null);
        Ok(is_null)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> IsNull {
        self.gauge.check()?;
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        _: u32,
        _: Name,
        value: &T,
    ) -> IsNull {
        self.gauge.check()?;
        value.serialize(self).map(|_| false)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! members {
    ($trait:ident, $($method:ident)+ $(, $name:ty)?) => {
        impl ser::$trait for &mut Walker<'_> {
            type Ok = bool;
            type Error = Reason;

            members!(@walk $($method)+ $(, $name)?);

            #[inline]
            fn end(self) -> IsNull {
                Ok(false)
            }
        }
    };
    (@walk $($method:ident)+) => {$(
        #[inline]
        fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Reason> {
            value.serialize(&mut **self).map(drop)
        }
    )+};
    (@walk $method:ident, $name:ty) => {
        #[inline]
        fn $method<T: Serialize + ?Sized>(&mut self, _: $name, value: &T) -> Result<(), Reason> {
            value.serialize(&mut **self).map(drop)
        }

        fn skip_field(&mut self, _: $name) -> Result<(), Reason> {
            self.found.skipped_fields += 1;
            Ok(())
        }
    };
}

members!(SerializeSeq, serialize_element);
members!(SerializeTuple, serialize_element);
members!(SerializeTupleStruct, serialize_field);
members!(SerializeTupleVariant, serialize_field);
members!(SerializeMap, serialize_key serialize_value);
members!(SerializeStruct, serialize_field, Name);
members!(SerializeStructVariant, serialize_field, Name);
