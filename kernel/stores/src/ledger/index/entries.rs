//! The keys and values of `ledger.index`. `docs/ledger.md` has the table.

use crate::ledger::codec::Fields;
use crate::ledger::layout::{Stored, key};
use crate::ledger::{
    AgentId, Assertion, Hash, Result, Score, StandardLens, Tally, Timestamp, Vote,
};

/// The first byte of each key. `heap` has three more, and the stamp uses `layout::tag::STAMP`.
pub mod tag {
    pub const BALLOT: u8 = b'b';
    pub const SUPPORT: u8 = b'c';
    pub const MEMBER: u8 = b'e';
    pub const HISTORY: u8 = b'h';
    pub const JOB: u8 = b'j';
    pub const STANCE: u8 = b's';
    pub const TALLY: u8 = b't';
    pub const WINNERS: u8 = b'w';
}

/// A subject and a predicate, as part of a key. No topic starts another.
#[derive(Clone, PartialEq, Eq)]
pub struct Topic(Vec<u8>);

impl Topic {
    pub fn new(subject: &str, predicate: &str) -> Topic {
        Topic(terminated(&[subject, predicate]))
    }

    pub fn of(assertion: &Assertion) -> Topic {
        Topic::new(assertion.subject(), assertion.predicate())
    }

    /// The start of each topic with this subject.
    pub fn of_subject(subject: &str) -> Topic {
        Topic(terminated(&[subject]))
    }

    pub fn from_bytes(bytes: &[u8]) -> Topic {
        Topic(bytes.to_vec())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn history_key(&self, place: Place) -> Vec<u8> {
        key(tag::HISTORY, &[&self.0, &place.encode()])
    }

    pub fn winners_key(&self) -> Vec<u8> {
        key(tag::WINNERS, &[&self.0])
    }

    pub fn stance_key(&self, agent: AgentId) -> Vec<u8> {
        key(tag::STANCE, &[agent.as_bytes(), &self.0])
    }

    pub fn support_key(&self, value: Hash) -> Vec<u8> {
        key(tag::SUPPORT, &[&self.0, value.as_bytes()])
    }
}

/// Each text with its bytes raised by one, which UTF-8 leaves room for, and then a zero. So texts
/// keep their order, and none holds its terminator.
fn terminated(texts: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(texts.iter().map(|text| text.len() + 1).sum());
    for text in texts {
        bytes.extend(text.bytes().map(|byte| byte + 1));
        bytes.push(0);
    }
    bytes
}

/// The start of the keys that name an epoch's live assertions.
pub fn members_prefix(epoch: &str) -> Vec<u8> {
    key(tag::MEMBER, &[&terminated(&[epoch])])
}

pub fn member_key(assertion: &Assertion) -> Option<Vec<u8>> {
    let mut key = members_prefix(assertion.epoch()?);
    key.extend(assertion.hash().as_bytes());
    Some(key)
}

pub fn tally_key(assertion: Hash) -> Vec<u8> {
    key(tag::TALLY, &[assertion.as_bytes()])
}

pub fn ballot_key(assertion: Hash, agent: AgentId) -> Vec<u8> {
    key(tag::BALLOT, &[assertion.as_bytes(), agent.as_bytes()])
}

/// Stands for an assertion's value in keys.
pub fn value_id(assertion: &Assertion) -> Hash {
    Hash::of(assertion.value().as_bytes())
}

/// Where an assertion stands in a ranking. The greater wins, and the bytes sort the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub score: Score,
    pub time: Timestamp,
    /// The bits of a float that is not negative, which sort as it does.
    pub confidence: u64,
    pub hash: Hash,
}

impl Place {
    const BYTES: usize = 64;

    pub fn of(assertion: &Assertion) -> Place {
        Place {
            score: Score::ZERO,
            time: assertion.time(),
            confidence: assertion.confidence().to_bits(),
            hash: assertion.hash(),
        }
    }

    pub fn scored(self, score: Score) -> Place {
        Place { score, ..self }
    }

    pub fn unscored(self) -> Place {
        self.scored(Score::ZERO)
    }

    /// Splits a key that ends in a place.
    pub fn split_key(key: &[u8]) -> Result<(&[u8], Place)> {
        let (start, place) = key.split_at(key.len().saturating_sub(Place::BYTES));
        Ok((start, Place::decode(place)?))
    }
}

impl Stored for Place {
    const WHAT: &str = "a place in a ranking";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.score.to_key());
        self.time.write(bytes);
        self.confidence.write(bytes);
        self.hash.write(bytes);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Place> {
        Some(Place {
            score: Score::from_key(fields.array()?),
            time: Stored::read(fields)?,
            confidence: Stored::read(fields)?,
            hash: Stored::read(fields)?,
        })
    }
}

/// Whether an indexed assertion competes, or its epoch has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Retired,
    Live,
}

impl Stored for Liveness {
    const WHAT: &str = "an entry of a history";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.push(*self as u8);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Liveness> {
        match fields.array()? {
            [0] => Some(Liveness::Retired),
            [1] => Some(Liveness::Live),
            _ => None,
        }
    }
}

/// The top of each standard lens's ranking for one topic.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Winners([Option<Place>; 4]);

impl Winners {
    pub fn get(&self, lens: StandardLens) -> Option<&Place> {
        self.0[lens as usize].as_ref()
    }

    pub fn top(&mut self, lens: StandardLens) -> &mut Option<Place> {
        &mut self.0[lens as usize]
    }

    /// None if there is no winner, in which case there is no entry.
    pub fn entry(self) -> Option<Winners> {
        (self != Winners::default()).then_some(self)
    }
}

impl Stored for Winners {
    const WHAT: &str = "an entry of winners";

    fn write(&self, bytes: &mut Vec<u8>) {
        self.0.iter().for_each(|top| top.write(bytes));
    }

    fn read(fields: &mut Fields<'_>) -> Option<Winners> {
        let mut winners = Winners::default();
        for top in &mut winners.0 {
            *top = Stored::read(fields)?;
        }
        Some(winners)
    }
}

/// An agent's latest live assertion on a topic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stance {
    /// Its score is the trust rank under which it stands in the `authority` ranking.
    pub place: Place,
    pub value: Hash,
}

impl Stored for Stance {
    const WHAT: &str = "an agent's stance";

    fn write(&self, bytes: &mut Vec<u8>) {
        self.place.write(bytes);
        self.value.write(bytes);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Stance> {
        Some(Stance {
            place: Stored::read(fields)?,
            value: Stored::read(fields)?,
        })
    }
}

/// The vote that counts, of one agent on one assertion. The later is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ballot {
    pub time: Timestamp,
    pub hash: Hash,
    pub weight: Score,
}

impl Ballot {
    pub fn of(vote: &Vote) -> Ballot {
        Ballot {
            time: vote.time(),
            hash: vote.hash(),
            weight: Score::from_f64(vote.weight()),
        }
    }
}

impl Stored for Ballot {
    const WHAT: &str = "an agent's latest vote";

    fn write(&self, bytes: &mut Vec<u8>) {
        self.time.write(bytes);
        self.hash.write(bytes);
        bytes.extend(self.weight.to_key());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Ballot> {
        Some(Ballot {
            time: Stored::read(fields)?,
            hash: Stored::read(fields)?,
            weight: Score::from_key(fields.array()?),
        })
    }
}

impl Stored for Tally {
    const WHAT: &str = "a tally";

    fn write(&self, bytes: &mut Vec<u8>) {
        self.count.write(bytes);
        bytes.extend(self.weight.to_key());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Tally> {
        Some(Tally {
            count: Stored::read(fields)?,
            weight: Score::from_key(fields.array()?),
        })
    }
}
