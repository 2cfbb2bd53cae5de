//! Keyspaces of Rust values, through `serde`. It needs the cargo feature `serde`, which is on by
//! default.
//!
//! Start at [`TypedKeyspace`]. The module is a layer over the public API, and [`Codec`] and the
//! four functions are its codecs. Their bytes never change, and `docs/format.md` specifies them.
//!
//! A put refuses a key or a value that would not read back. A value may be nested to any depth
//! that memory allows: on x86-64, and on AArch64 under Unix, a deep one gets a stack of its own.

mod access;
mod as_key;
mod cbor;
mod compact;
mod iter;
mod key_decoder;
mod key_encoder;
mod keyspace;
mod stack;
mod survey;
mod value;

use std::fmt::Display;

pub use access::{Reader, Writer};
pub use as_key::{AsKey, AsPrefix, AsRange};
pub use iter::TypedIter;
pub use key_decoder::decode_key;
pub use key_encoder::encode_key;
pub use keyspace::TypedKeyspace;
pub use value::{Codec, decode_value, encode_value};

use crate::Error;

/// In a string, a zero byte is followed by one of these two.
const END_OF_STRING: u8 = 0x00;
const ESCAPED_ZERO: u8 = 0xFF;

const NEEDS_NAMES: &str = "the type needs a format that describes itself";

/// Why a key or a value cannot be encoded or decoded, in the shape that `serde` asks for.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Reason(String);

impl serde::ser::Error for Reason {
    fn custom<T: Display>(message: T) -> Reason {
        Reason(message.to_string())
    }
}

impl serde::de::Error for Reason {
    fn custom<T: Display>(message: T) -> Reason {
        Reason(message.to_string())
    }
}

impl From<stack::TooDeep> for Reason {
    fn from(error: stack::TooDeep) -> Reason {
        Reason(error.to_string())
    }
}

/// What was decoded, if that took all the bytes.
fn whole<T>(decoded: T, rest: &[u8]) -> Result<T, Reason> {
    match rest.len() {
        0 => Ok(decoded),
        left => Err(Reason(format!("{left} bytes are left over"))),
    }
}

fn unreadable(reason: impl Display) -> Reason {
    Reason(format!("it would not read back, since {reason}"))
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
