//! The parts that the canonical encodings share. Each record has exactly one encoding.

use super::{AgentId, Error, Result, Signature, Timestamp};
use crate::common::codec::{take, take_array};

/// The version of the encodings, and of the ledger's keys.
pub(super) const VERSION: u8 = 1;

/// The most bytes in a subject, a predicate, or the name of an epoch or a trust pack.
pub const MAX_NAME_BYTES: usize = 1024;

/// The most bytes in the value or the source of an assertion.
pub const MAX_TEXT_BYTES: usize = 1 << 20;

/// Takes fields off the front of some bytes. Each gives `None` if it is not there.
pub(super) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn array<const LENGTH: usize>(&mut self) -> Option<[u8; LENGTH]> {
        take_array(&mut self.0)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        let length = u32::from_le_bytes(self.array()?);
        str::from_utf8(take(&mut self.0, length as usize)?).ok()
    }

    /// Negative zero is not canonical.
    pub fn float(&mut self) -> Option<f64> {
        let bits = u64::from_le_bytes(self.array()?);
        (bits != (-0.0_f64).to_bits()).then(|| f64::from_bits(bits))
    }

    /// Reads all of `bytes` with `read`.
    pub fn whole<T>(bytes: &'a [u8], read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut fields = Fields(bytes);
        read(&mut fields).filter(|_| fields.0.is_empty())
    }
}

pub(super) fn push_text(bytes: &mut Vec<u8>, text: &str) {
    bytes.extend((text.len() as u32).to_le_bytes());
    bytes.extend(text.as_bytes());
}

/// The start of an encoding, with room for `more` bytes and a signature.
pub(super) fn begin(kind: u8, agent: AgentId, time: Timestamp, more: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(2 + 32 + 8 + more + 64);
    bytes.extend([kind, VERSION]);
    bytes.extend(agent.as_bytes());
    bytes.extend(time.micros().to_le_bytes());
    bytes
}

/// A signed record, taken apart as far as all kinds are alike.
pub(super) struct Envelope<'a> {
    pub encoding: &'a [u8],
    pub agent: AgentId,
    pub time: Timestamp,
    pub rest: &'a [u8],
    pub signature: Signature,
}

impl<'a> Envelope<'a> {
    pub fn open(kind: u8, what: &'static str, bytes: &'a [u8]) -> Result<Envelope<'a>> {
        if let [first, version, ..] = *bytes
            && first == kind
            && version > VERSION
        {
            let version = version.into();
            return Err(Error::NewerFormat { version });
        }
        let open = || {
            let (encoding, signature) = bytes.split_last_chunk()?;
            let mut fields = Fields(encoding.strip_prefix(&[kind, VERSION])?);
            Some(Envelope {
                encoding,
                agent: AgentId::from_bytes(fields.array()?),
                time: Timestamp::from_micros(i64::from_le_bytes(fields.array()?)),
                rest: fields.0,
                signature: Signature::from_bytes(*signature),
            })
        };
        open().ok_or_else(|| malformed(what))
    }
}

pub(super) fn malformed(what: &'static str) -> Error {
    Error::invalid(what, "is not in its canonical encoding")
}

pub(super) fn check_name(what: &'static str, name: &str) -> Result<()> {
    if name.is_empty() {
        return Err(Error::invalid(what, "must not be empty"));
    }
    check_length(what, name, MAX_NAME_BYTES)
}

pub(super) fn check_length(what: &'static str, text: &str, limit_bytes: usize) -> Result<()> {
    let bytes = text.len();
    if bytes > limit_bytes {
        let reason = format!("is too long: {bytes} bytes, and the limit is {limit_bytes}");
        return Err(Error::invalid(what, reason));
    }
    Ok(())
}
