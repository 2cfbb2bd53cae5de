//! The name of an entry.

use std::fmt;
use std::str::FromStr;

use stormkeel::env::Env;
use uuid::Uuid;

/// 128 bits that name an entry: an integer or a UUID.
///
/// It prints as an integer if it fits in 64 bits and as a UUID if not, and parses from either.
///
/// ```
/// use stormkeel_stores::memory::Id;
///
/// assert_eq!("7".parse(), Ok(Id::from(7)));
/// assert_eq!(Id::new(1 << 64).to_string(), "00000000-0000-0001-0000-000000000000");
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(u128);

impl Id {
    /// The id with these bits. For a UUID they are its bytes, most significant first.
    pub const fn new(bits: u128) -> Id {
        Id(bits)
    }

    /// Its bits.
    pub const fn get(self) -> u128 {
        self.0
    }

    pub(super) fn generate(env: &Env) -> Id {
        let mut bytes = [0; 16];
        env.entropy().fill(&mut bytes);
        let uuid = uuid::Builder::from_random_bytes(bytes).into_uuid();
        Id(uuid.as_u128())
    }

    pub(super) fn to_key(self) -> [u8; 16] {
        self.0.to_be_bytes()
    }

    pub(super) fn from_key(key: [u8; 16]) -> Id {
        Id(u128::from_be_bytes(key))
    }
}

impl From<u64> for Id {
    fn from(number: u64) -> Id {
        Id(number.into())
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match u64::try_from(self.0) {
            Ok(number) => number.fmt(f),
            Err(_) => Uuid::from_u128(self.0).hyphenated().fmt(f),
        }
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Id({self})")
    }
}

/// The text is not an [`Id`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an id is a whole number from 0 to 2^128 - 1, or a UUID")]
#[non_exhaustive]
pub struct ParseIdError;

impl FromStr for Id {
    type Err = ParseIdError;

    /// Text of decimal digits alone is an integer, even if there are 32 of them.
    fn from_str(text: &str) -> Result<Id, ParseIdError> {
        let bits = match text.bytes().all(|byte| byte.is_ascii_digit()) {
            true => text.parse().ok(),
            false => Uuid::try_parse(text).ok().map(|uuid| uuid.as_u128()),
        };
        bits.map(Id).ok_or(ParseIdError)
    }
}
