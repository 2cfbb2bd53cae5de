//! The ledger's operations, and how a seed draws them. Numbers name the records of the pool.

use serde::{Deserialize, Serialize};
use stormkeel_crashtest::Random;
use stormkeel_crashtest::internal::RandomExt;

use super::pool::{AGENTS, BUNDLES, EPOCHS, LAST_TIME, SINGLES, TOPICS, VOTES, bundle};

/// A trace may be edited, so a number past the end of what it names goes round to the start.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Operation {
    Write {
        what: Subject,
        /// Whether it then waits for the indexer.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        wait: bool,
    },
    /// Submits an assertion and a vote, each with the signature of the other.
    Forge {
        assertion: usize,
    },
    /// Waits for the indexer, and checks all that it has made.
    CatchUp,
    /// Waits for the indexer, and resolves afresh under each lens.
    Resolve {
        topic: usize,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        as_of: Option<i64>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pack: bool,
    },
    /// Makes a query that leaves an audit record.
    Audit {
        topic: usize,
    },
    /// Has the ledger check itself, signatures included, wherever the indexer stands.
    VerifyLedger,
    Rebuild,
    /// Drops the ledger, so that the next operation opens it again.
    DropLedger,
    /// Writes beside the ledger, which pushes its cursor towards the feed's cap.
    Noise {
        bytes: u16,
    },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Subject {
    Assertion(usize),
    /// An assertion, and which of its votes.
    Vote(usize, usize),
    /// Several assertions and votes in one commit.
    Bundle(usize),
    Epoch(usize),
    /// An agent, and its rank in tenths.
    Trust(usize, u8),
    /// A bit for each agent in the one pack, or none to remove it.
    Pack(Option<u8>),
}

impl Operation {
    pub fn simpler(self) -> Option<Operation> {
        match self {
            Operation::Write { what, wait: true } => Some(Operation::Write { what, wait: false }),
            Operation::Resolve { topic, as_of, pack } if pack && as_of.is_some() => {
                let pack = false;
                Some(Operation::Resolve { topic, as_of, pack })
            }
            Operation::Resolve { .. } | Operation::Rebuild => Some(Operation::CatchUp),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
enum Kind {
    Assertion,
    Vote,
    Bundle,
    Epoch,
    Trust,
    Pack,
    Forge,
    CatchUp,
    Resolve,
    Audit,
    Verify,
    Rebuild,
    Drop,
    Noise,
}

const KINDS: &[(Kind, u64)] = &[
    (Kind::Assertion, 60),
    (Kind::Vote, 60),
    (Kind::Bundle, 4),
    (Kind::Epoch, 5),
    (Kind::Trust, 14),
    (Kind::Pack, 4),
    (Kind::Forge, 1),
    (Kind::CatchUp, 8),
    (Kind::Resolve, 10),
    (Kind::Audit, 3),
    (Kind::Verify, 1),
    (Kind::Rebuild, 2),
    (Kind::Drop, 4),
    (Kind::Noise, 6),
];

pub(super) struct Generator {
    kinds: Vec<(Kind, u64)>,
    /// The assertions that have been drawn so far, and the last write.
    drawn: Vec<usize>,
    last: Option<Subject>,
    /// One write in this many is waited for.
    wait_odds: u64,
    /// One write in this many repeats the last, perhaps while that is under way.
    repeat_odds: u64,
    has_epoch: bool,
    /// The seed keeps to this many of the pool's assertions, from the first that it picked on.
    first: usize,
    span: usize,
    /// No epoch ends before this many assertions are drawn, so that some end with many in them.
    calm: usize,
}

fn below(random: &mut Random, count: usize) -> usize {
    random.between(0..=count as u64 - 1) as usize
}

impl Generator {
    pub fn new(random: &mut Random) -> Generator {
        let span = random.scaled(4..=63) as usize;
        Generator {
            first: below(random, SINGLES),
            span,
            calm: below(random, span),
            kinds: random.swarm(KINDS),
            drawn: Vec::new(),
            last: None,
            wait_odds: random.scaled(2..=31),
            repeat_odds: random.scaled(4..=31),
            has_epoch: false,
        }
    }

    pub fn draw(&mut self, random: &mut Random) -> Operation {
        let topic = below(random, TOPICS.len() + 2).saturating_sub(2);
        let what = match random.weighted(&self.kinds) {
            // Much is refused until the first epoch is there.
            _ if !self.has_epoch && random.one_in(4) => {
                self.has_epoch = random.one_in(2);
                Subject::Epoch(0)
            }
            Kind::Vote if !self.drawn.is_empty() => self.vote(random),
            Kind::Assertion | Kind::Vote => {
                let number = (self.first + below(random, self.span)) % SINGLES;
                self.drawn.push(number);
                Subject::Assertion(number)
            }
            Kind::Bundle => {
                let number = (self.first + below(random, 1 + self.span / 32)) % BUNDLES;
                self.drawn.extend(bundle(number));
                Subject::Bundle(number)
            }
            Kind::Epoch if self.drawn.len() < self.calm => Subject::Epoch(0),
            Kind::Epoch => Subject::Epoch(below(random, EPOCHS.len())),
            Kind::Trust => Subject::Trust(below(random, AGENTS), random.pick(&[0, 1, 5, 9, 10])),
            Kind::Pack => {
                Subject::Pack((!random.one_in(6)).then(|| below(random, 1 << AGENTS) as u8))
            }
            Kind::Forge => {
                let assertion = below(random, SINGLES);
                return Operation::Forge { assertion };
            }
            Kind::Resolve => {
                let as_of = (!random.one_in(3)).then(|| random.between(0..=LAST_TIME) as i64);
                let pack = random.one_in(3);
                return Operation::Resolve { topic, as_of, pack };
            }
            Kind::Noise => {
                let bytes = random.scaled(16..=4095) as u16;
                return Operation::Noise { bytes };
            }
            Kind::Audit => return Operation::Audit { topic },
            Kind::CatchUp => return Operation::CatchUp,
            Kind::Verify => return Operation::VerifyLedger,
            Kind::Rebuild => return Operation::Rebuild,
            Kind::Drop => return Operation::DropLedger,
        };
        let repeated = self.last.filter(|_| random.one_in(self.repeat_odds));
        let what = *self.last.insert(repeated.unwrap_or(what));
        let wait = random.one_in(self.wait_odds);
        Operation::Write { what, wait }
    }

    /// Votes crowd on the first few assertions, so that agents change their minds.
    fn vote(&self, random: &mut Random) -> Subject {
        let place = random.scaled(0..=self.drawn.len() as u64 - 1);
        Subject::Vote(self.drawn[place as usize], below(random, VOTES))
    }
}
