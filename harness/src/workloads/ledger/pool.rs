//! The records that every seed draws from. Signing is slow, so each process signs them once.
//!
//! They have few topics, values and times, so that most of them are rivals and many tie. Traces
//! name them by number: a change here changes what a saved trace means.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

use stormkeel_crashtest::Random;
use stormkeel_stores::ledger::{AgentId, AgentKey, Assertion, Claim, Hash, Timestamp, Vote};

pub const AGENTS: usize = 6;

/// The agents from this one on have quotas, of these sizes.
pub const FIRST_METERED: usize = 4;
pub const QUOTAS: [u64; AGENTS - FIRST_METERED] = [3, 12];

/// A careless key layout would run these together.
pub const TOPICS: [(&str, &str); 3] = [("a", "b\0c"), ("a\0b", "c"), ("a", "b")];

pub const VALUES: [&str; 3] = ["", "x", "a longer value, to fill a block or two"];

/// The name and the time of each epoch, and the one that it supersedes.
pub const EPOCHS: [(&str, i64, Option<usize>); 6] = [
    ("e", 0, None),
    ("e1", 4, Some(0)),
    ("e2", 3, Some(1)),
    ("e3", 2, Some(0)),
    ("e4", 6, Some(2)),
    ("apart", 1, None),
];

pub const LAST_TIME: u64 = 7;

/// The assertions that are submitted alone come first, and then the bundles.
pub const SINGLES: usize = 96;
pub const BUNDLES: usize = 4;
const BUNDLE_LENGTH: usize = 10;

/// For each assertion. The first on a bundle's assertion is part of the bundle.
pub const VOTES: usize = 8;

pub static POOL: LazyLock<Pool> = LazyLock::new(Pool::sign);

pub struct Pool {
    pub agents: Vec<AgentId>,
    pub assertions: Vec<PooledAssertion>,
    pub by_hash: BTreeMap<Hash, usize>,
}

/// An assertion in the model's terms, and as it is signed.
pub struct PooledAssertion {
    pub agent: usize,
    pub topic: usize,
    pub value: usize,
    pub time: i64,
    pub confidence_tenths: u8,
    pub epoch: Option<usize>,
    pub signed: Assertion,
    pub votes: Vec<PooledVote>,
}

/// The same for a vote. Tenths have no exact floats, so a sum of floats would go astray.
pub struct PooledVote {
    pub agent: usize,
    pub time: i64,
    pub weight_tenths: i64,
    pub signed: Vote,
}

pub fn bundle(number: usize) -> Range<usize> {
    let first = SINGLES + number * BUNDLE_LENGTH;
    first..first + BUNDLE_LENGTH
}

pub fn quota(agent: usize) -> Option<u64> {
    QUOTAS.get(agent.checked_sub(FIRST_METERED)?).copied()
}

impl Pool {
    fn sign() -> Pool {
        let keys =
            Vec::from_iter((0..AGENTS).map(|agent| AgentKey::from_secret(&[agent as u8; 32])));
        let mut random = Random::new(0, "ledger pool");
        let count = bundle(BUNDLES).start;
        let assertions =
            Vec::from_iter((0..count).map(|n| PooledAssertion::sign(n, &keys, &mut random)));
        let hashes = assertions.iter().map(|said| said.signed.hash());
        Pool {
            agents: keys.iter().map(AgentKey::agent).collect(),
            by_hash: hashes.zip(0..).collect(),
            assertions,
        }
    }
}

impl PooledAssertion {
    fn sign(number: usize, keys: &[AgentKey], random: &mut Random) -> PooledAssertion {
        let mut agent = random.between(0..=AGENTS as u64 - 1) as usize;
        let mut topic = random.pick(&[0, 0, 0, 0, 1, 2]);
        let value = random.pick(&[0, 1, 1, 2]);
        let time = random.between(1..=LAST_TIME) as i64;
        let confidence_tenths = random.pick(&[0, 5, 10, 10]);
        let mut epoch = random.pick(&[0, 0, 0, 0, 1, 2, 5].map(Some));
        epoch = epoch.filter(|_| random.one_in(2));
        // No quota refuses a bundle. It crowds the top of one ranking, and ends with one epoch.
        let is_bundled = number >= SINGLES;
        if is_bundled {
            (agent, topic, epoch) = (agent % FIRST_METERED, 0, Some(0));
        }

        let (subject, predicate) = TOPICS[topic];
        let claim = Claim::new(
            subject,
            predicate,
            VALUES[value],
            Timestamp::from_micros(time),
        )
        .confidence(f64::from(confidence_tenths) / 10.0)
        .epoch(epoch.map_or("", |epoch| EPOCHS[epoch].0))
        .source(number.to_string());
        let signed = claim.sign(&keys[agent]).expect("the claim is valid");

        let mut votes = Vec::<PooledVote>::new();
        while votes.len() < VOTES {
            let time = random.between(1..=LAST_TIME) as i64;
            let (agent, weight_tenths) = match is_bundled && votes.is_empty() {
                true => (0, 10),
                false => (
                    random.pick(&[0, 0, 1, 1, 2, 4, 5]),
                    random.pick(&[-10, -1, 0, 1, 2, 3, 10]),
                ),
            };
            let weight = weight_tenths as f64 / 10.0;
            let vote = Vote::sign(
                signed.hash(),
                weight,
                Timestamp::from_micros(time),
                &keys[agent],
            );
            let vote = vote.expect("the vote is valid");
            if votes.iter().all(|other| other.signed != vote) {
                votes.push(PooledVote {
                    agent,
                    time,
                    weight_tenths,
                    signed: vote,
                });
            }
        }
        PooledAssertion {
            agent,
            topic,
            value,
            time,
            confidence_tenths,
            epoch,
            signed,
            votes,
        }
    }
}
