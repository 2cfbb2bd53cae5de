//! Keyspaces of Rust values, through `serde`. It needs the cargo feature `serde`, which is on by
//! default.
//!
//! Start at [`TypedKeyspace`]. The module is a layer over the public API, and the four functions
//! are its codecs. Their bytes never change, and `docs/format.md` specifies them.
//!
//! The bytes do not describe themselves: fields and variants go by position. A type may gain
//! variants at its end, but not fields, and attributes that need names or leave fields out
//! (`flatten`, `tag`, `untagged`, `skip_serializing_if`) do not work.

mod access;
mod as_key;
mod iter;
mod key_decoder;
mod key_encoder;
mod keyspace;
mod value;

use std::fmt::Display;

pub use access::{Reader, Writer};
pub use as_key::{AsKey, AsPrefix, AsRange};
pub use iter::TypedIter;
pub use key_decoder::decode_key;
pub use key_encoder::encode_key;
pub use keyspace::TypedKeyspace;
pub use value::{decode_value, encode_value};

use crate::Error;

/// In a string, a zero byte is followed by one of these two.
const END_OF_STRING: u8 = 0x00;
const ESCAPED_ZERO: u8 = 0xFF;

/// Why a key cannot be encoded or decoded, in the shape that `serde` asks for.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct KeyError(String);

impl serde::ser::Error for KeyError {
    fn custom<T: Display>(message: T) -> KeyError {
        KeyError(message.to_string())
    }
}

impl serde::de::Error for KeyError {
    fn custom<T: Display>(message: T) -> KeyError {
        KeyError(message.to_string())
    }
}

fn undecodable<T>(what: &'static str, reason: impl Display) -> Error {
    Error::Decode {
        what,
        type_name: std::any::type_name::<T>(),
        reason: reason.to_string(),
    }
}

fn unencodable<T: ?Sized>(what: &str, reason: impl Display) -> Error {
    let type_name = std::any::type_name::<T>();
    Error::invalid(format!("a {type_name} cannot be a {what}: {reason}"))
}
