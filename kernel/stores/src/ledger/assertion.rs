//! Claims, and the assertions that signing makes of them.

use super::codec::{self, Envelope, Fields, MAX_NAME_BYTES, MAX_TEXT_BYTES};
use super::numbers::canonical;
use super::{AgentId, AgentKey, Hash, Result, Signature, Timestamp};

const KIND: u8 = b'A';
const WHAT: &str = "assertion";

/// What an agent is about to assert. Signing it checks the fields.
///
/// ```
/// use stormkeel_stores::ledger::{AgentKey, Claim, Timestamp};
///
/// let key = AgentKey::from_secret(&[7; 32]);
/// let claim = Claim::new("pluto", "class", "planet", Timestamp::from_micros(0));
/// let assertion = claim.confidence(0.8).source("an old atlas").sign(&key)?;
/// assert_eq!(assertion.agent(), key.agent());
/// # Ok::<(), stormkeel_stores::ledger::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Claim {
    subject: String,
    predicate: String,
    value: String,
    time: Timestamp,
    confidence: f64,
    epoch: String,
    source: String,
}

impl Claim {
    /// The claim that, at `time`, `subject` has `value` for `predicate`. Only the value may be empty.
    pub fn new(
        subject: impl Into<String>,
        predicate: impl Into<String>,
        value: impl Into<String>,
        time: Timestamp,
    ) -> Claim {
        Claim {
            subject: subject.into(),
            predicate: predicate.into(),
            value: value.into(),
            time,
            confidence: 1.0,
            epoch: String::new(),
            source: String::new(),
        }
    }

    /// How sure the agent is, from 0 to 1. Default: 1.
    pub fn confidence(mut self, confidence: f64) -> Claim {
        self.confidence = confidence;
        self
    }

    /// The epoch that it belongs to, and ends with. An empty name is none, which is the default.
    pub fn epoch(mut self, name: impl Into<String>) -> Claim {
        self.epoch = name.into();
        self
    }

    /// Where the agent has it from. Empty text is none, which is the default.
    pub fn source(mut self, source: impl Into<String>) -> Claim {
        self.source = source.into();
        self
    }

    /// Signs it.
    pub fn sign(self, key: &AgentKey) -> Result<Assertion> {
        self.seal(key.agent(), |hash| key.sign(hash))
    }

    /// Joins it with a signature that was made elsewhere, which submitting will check.
    pub fn with_signature(self, agent: AgentId, signature: Signature) -> Result<Assertion> {
        self.seal(agent, |_| signature)
    }

    fn seal(self, agent: AgentId, sign: impl FnOnce(Hash) -> Signature) -> Result<Assertion> {
        let claim = self.checked()?;
        let hash = Hash::of(&claim.encode(agent));
        Ok(Assertion {
            claim,
            agent,
            hash,
            signature: sign(hash),
        })
    }

    fn checked(mut self) -> Result<Claim> {
        codec::check_name("subject", &self.subject)?;
        codec::check_name("predicate", &self.predicate)?;
        codec::check_length("value", &self.value, MAX_TEXT_BYTES)?;
        codec::check_length("epoch", &self.epoch, MAX_NAME_BYTES)?;
        codec::check_length("source", &self.source, MAX_TEXT_BYTES)?;
        self.time.check()?;
        self.confidence = canonical("confidence", self.confidence, 0.0..=1.0)?;
        Ok(self)
    }

    fn encode(&self, agent: AgentId) -> Vec<u8> {
        let texts = [
            &self.subject,
            &self.predicate,
            &self.value,
            &self.epoch,
            &self.source,
        ];
        let text_bytes: usize = texts.iter().map(|text| 4 + text.len()).sum();
        let mut bytes = codec::begin(KIND, agent, self.time, 8 + text_bytes);
        bytes.extend(self.confidence.to_le_bytes());
        for text in texts {
            codec::push_text(&mut bytes, text);
        }
        bytes
    }
}

/// A [`Claim`] with its agent and signature.
#[derive(Clone, Debug, PartialEq)]
pub struct Assertion {
    claim: Claim,
    agent: AgentId,
    hash: Hash,
    signature: Signature,
}

impl Assertion {
    /// Its address, which covers everything but the signature.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// Who makes it.
    pub fn agent(&self) -> AgentId {
        self.agent
    }

    /// What it is about.
    pub fn subject(&self) -> &str {
        &self.claim.subject
    }

    /// Which property of the subject it gives.
    pub fn predicate(&self) -> &str {
        &self.claim.predicate
    }

    /// What it says that property is.
    pub fn value(&self) -> &str {
        &self.claim.value
    }

    /// The time that its agent gave it.
    pub fn time(&self) -> Timestamp {
        self.claim.time
    }

    /// How sure its agent is, from 0 to 1.
    pub fn confidence(&self) -> f64 {
        self.claim.confidence
    }

    /// The epoch that it belongs to.
    pub fn epoch(&self) -> Option<&str> {
        Some(&*self.claim.epoch).filter(|name| !name.is_empty())
    }

    /// Where its agent has it from.
    pub fn source(&self) -> Option<&str> {
        Some(&*self.claim.source).filter(|source| !source.is_empty())
    }

    /// Its signature.
    pub fn signature(&self) -> Signature {
        self.signature
    }

    /// Checks that its agent signed it.
    pub fn check_signature(&self) -> Result<()> {
        self.signature.check(WHAT, self.agent, self.hash)
    }

    /// Its canonical encoding, and then its signature.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.claim.encode(self.agent);
        bytes.extend(self.signature.as_bytes());
        bytes
    }

    /// The reverse of [`to_bytes`](Assertion::to_bytes). It does not check the signature.
    pub fn from_bytes(bytes: &[u8]) -> Result<Assertion> {
        let envelope = Envelope::open(KIND, WHAT, bytes)?;
        let claim = Fields::whole(envelope.rest, |fields| {
            Some(Claim {
                time: envelope.time,
                confidence: fields.float()?,
                subject: fields.text()?.to_owned(),
                predicate: fields.text()?.to_owned(),
                value: fields.text()?.to_owned(),
                epoch: fields.text()?.to_owned(),
                source: fields.text()?.to_owned(),
            })
        });
        Ok(Assertion {
            claim: claim.ok_or_else(|| codec::malformed(WHAT))?.checked()?,
            agent: envelope.agent,
            hash: Hash::of(envelope.encoding),
            signature: envelope.signature,
        })
    }
}
