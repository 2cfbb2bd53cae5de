//! Votes, and what they add up to.

use super::codec::{self, Envelope, Fields};
use super::numbers::canonical;
use super::{AgentId, AgentKey, Hash, Result, Score, Signature, Timestamp};

const KIND: u8 = b'V';
const WHAT: &str = "vote";

/// The greatest weight of a vote, for or against. No number of such votes overflows a [`Score`].
pub const MAX_WEIGHT: f64 = 1e9;

/// An agent's signed weight for an assertion, or against it if negative.
///
/// Of one agent's votes on one assertion only the latest counts. At the same time, that is the one
/// with the greater hash.
#[derive(Clone, Debug, PartialEq)]
pub struct Vote {
    assertion: Hash,
    weight: f64,
    time: Timestamp,
    agent: AgentId,
    hash: Hash,
    signature: Signature,
}

impl Vote {
    /// Signs a vote. Its weight counts to nine decimal places.
    pub fn sign(assertion: Hash, weight: f64, time: Timestamp, key: &AgentKey) -> Result<Vote> {
        let blank = Signature::from_bytes([0; 64]);
        let mut vote = Vote::with_signature(assertion, weight, time, key.agent(), blank)?;
        vote.signature = key.sign(vote.hash);
        Ok(vote)
    }

    /// A vote with a signature that was made elsewhere, which submitting will check.
    pub fn with_signature(
        assertion: Hash,
        weight: f64,
        time: Timestamp,
        agent: AgentId,
        signature: Signature,
    ) -> Result<Vote> {
        let weight = canonical("weight", weight, -MAX_WEIGHT..=MAX_WEIGHT)?;
        time.check()?;
        Ok(Vote {
            assertion,
            weight,
            time,
            agent,
            hash: Hash::of(&encode(agent, time, weight, assertion)),
            signature,
        })
    }

    /// Its own address.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// Who casts it.
    pub fn agent(&self) -> AgentId {
        self.agent
    }

    /// What it is a vote on.
    pub fn assertion(&self) -> Hash {
        self.assertion
    }

    /// Its weight.
    pub fn weight(&self) -> f64 {
        self.weight
    }

    /// The time that its agent gave it.
    pub fn time(&self) -> Timestamp {
        self.time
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
        let mut bytes = encode(self.agent, self.time, self.weight, self.assertion);
        bytes.extend(self.signature.as_bytes());
        bytes
    }

    /// The reverse of [`to_bytes`](Vote::to_bytes). It does not check the signature.
    pub fn from_bytes(bytes: &[u8]) -> Result<Vote> {
        let Envelope {
            agent,
            time,
            rest,
            signature,
            ..
        } = Envelope::open(KIND, WHAT, bytes)?;
        let fields = Fields::whole(rest, |fields| Some((fields.float()?, fields.array()?)));
        let (weight, assertion) = fields.ok_or_else(|| codec::malformed(WHAT))?;
        Vote::with_signature(Hash::from_bytes(assertion), weight, time, agent, signature)
    }
}

fn encode(agent: AgentId, time: Timestamp, weight: f64, assertion: Hash) -> Vec<u8> {
    let mut bytes = codec::begin(KIND, agent, time, 8 + 32);
    bytes.extend(weight.to_le_bytes());
    bytes.extend(assertion.as_bytes());
    bytes
}

/// The votes that count on one assertion.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// How many agents have voted.
    pub count: u64,
    /// The sum of the weights of their latest votes.
    pub weight: Score,
}

impl Tally {
    /// Counts the vote of one more agent.
    pub(super) fn add(&mut self, weight: Score) {
        self.count = self.count.saturating_add(1);
        self.weight = self.weight.saturating_add(weight);
    }

    pub(super) fn of(votes: &[Vote]) -> Tally {
        let mut tally = Tally::default();
        for vote in votes {
            tally.add(Score::from_f64(vote.weight));
        }
        tally
    }
}
