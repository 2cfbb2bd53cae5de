//! Hashes, agents, keys and signatures.
//!
//! Invariant: what is signed is a record's address, which covers the record's kind and its agent.
//! So no signature passes for another record, of whatever kind.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use stormkeel::env::Env;

use super::{Error, Result};

/// Keeps these signatures apart from whatever else a key may sign.
const CONTEXT: &[u8] = b"stormkeel ledger record\0";

macro_rules! hex_bytes {
    ($(#[$doc:meta])* $name:ident, $length:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, std::hash::Hash)]
        pub struct $name([u8; $length]);

        impl $name {
            /// From its bytes.
            pub const fn from_bytes(bytes: [u8; $length]) -> $name {
                $name(bytes)
            }

            /// Its bytes.
            pub const fn as_bytes(&self) -> &[u8; $length] {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&to_hex(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<$name> {
                from_hex($what, text).map($name)
            }
        }
    };
}

hex_bytes! {
    /// The address of a record: BLAKE3 of its canonical encoding. As text it is 64 hex digits.
    Hash, 32, "hash"
}

hex_bytes! {
    /// An agent, which is its Ed25519 public key. As text it is 64 hex digits.
    AgentId, 32, "agent"
}

hex_bytes! {
    /// An Ed25519 signature. As text it is 128 hex digits.
    Signature, 64, "signature"
}

impl Hash {
    pub(super) fn of(bytes: &[u8]) -> Hash {
        Hash(*blake3::hash(bytes).as_bytes())
    }
}

impl Signature {
    /// The check is the strict one, which refuses weak keys and reshaped signatures.
    pub(super) fn check(&self, kind: &'static str, agent: AgentId, hash: Hash) -> Result<()> {
        let signature = ed25519_dalek::Signature::from_bytes(&self.0);
        VerifyingKey::from_bytes(&agent.0)
            .and_then(|key| key.verify_strict(&message(hash), &signature))
            .map_err(|_| Error::BadSignature { kind, hash, agent })
    }
}

/// The secret key of an agent. The ledger never stores one.
#[derive(Clone)]
pub struct AgentKey(SigningKey);

impl AgentKey {
    /// A new key, from the entropy of `env`.
    pub fn generate(env: &Env) -> AgentKey {
        let mut secret = [0; 32];
        env.entropy().fill(&mut secret);
        AgentKey::from_secret(&secret)
    }

    /// The key whose Ed25519 seed is `secret`.
    pub fn from_secret(secret: &[u8; 32]) -> AgentKey {
        AgentKey(SigningKey::from_bytes(secret))
    }

    /// The key that [`to_secret_hex`](AgentKey::to_secret_hex) made this text of.
    pub fn from_secret_hex(text: &str) -> Result<AgentKey> {
        Ok(AgentKey::from_secret(&from_hex("secret key", text)?))
    }

    /// Its seed in 64 hex digits. Whoever has them can sign as this agent.
    pub fn to_secret_hex(&self) -> String {
        to_hex(self.0.as_bytes())
    }

    /// The agent that it signs as.
    pub fn agent(&self) -> AgentId {
        AgentId(self.0.verifying_key().to_bytes())
    }

    pub(super) fn sign(&self, hash: Hash) -> Signature {
        Signature(self.0.sign(&message(hash)).to_bytes())
    }
}

impl fmt::Debug for AgentKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AgentKey")
            .field("agent", &self.agent())
            .finish_non_exhaustive()
    }
}

fn message(hash: Hash) -> Vec<u8> {
    [CONTEXT, &hash.0].concat()
}

pub(super) fn to_hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    String::from_iter(digits.filter_map(|digit| char::from_digit(digit.into(), 16)))
}

/// The message does not repeat the text, which may be a secret.
fn from_hex<const LENGTH: usize>(what: &'static str, text: &str) -> Result<[u8; LENGTH]> {
    let refusal = || Error::invalid(what, format!("must be {} hex digits", 2 * LENGTH));
    if text.len() != 2 * LENGTH {
        return Err(refusal());
    }
    let mut bytes = [0; LENGTH];
    for (index, letter) in text.chars().enumerate() {
        let digit = letter.to_digit(16).ok_or_else(refusal)?;
        bytes[index / 2] = bytes[index / 2] << 4 | digit as u8;
    }
    Ok(bytes)
}
