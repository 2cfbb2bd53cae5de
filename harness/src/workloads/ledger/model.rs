//! The rules of the lenses, by brute force over a ledger's content. It shares no code with the
//! store, and takes from it only the hashes that break the last ties.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use stormkeel_stores::ledger::Hash;

use super::content::Content;
use super::pool::{EPOCHS, POOL, PooledAssertion};

pub const LENSES: [&str; 4] = ["recency", "votes", "consensus", "authority"];

/// What a query lets through.
#[derive(Clone, Copy, Debug, Default)]
pub struct QueryFilter {
    pub as_of: Option<i64>,
    /// A bit for each agent.
    pub agents: Option<u8>,
}

impl QueryFilter {
    fn passes(&self, agent: usize, time: i64) -> bool {
        self.as_of.is_none_or(|as_of| time <= as_of)
            && self.agents.is_none_or(|bits| bits & (1 << agent) != 0)
    }
}

fn said(number: usize) -> &'static PooledAssertion {
    &POOL.assertions[number]
}

fn lateness(number: usize) -> (i64, u8, Hash) {
    let said = said(number);
    (said.time, said.confidence_tenths, said.signed.hash())
}

impl Content {
    /// Oldest first.
    pub fn history(&self, topic: usize) -> Vec<usize> {
        let mut history = Vec::from_iter(self.assertions.iter().copied());
        history.retain(|number| said(*number).topic == topic);
        history.sort_by_key(|number| lateness(*number));
        history
    }

    /// How many agents have voted on an assertion, and their weight in tenths.
    pub fn tally(&self, on: usize, filter: QueryFilter) -> (u64, i64) {
        let votes = self.votes.range((on, 0)..(on + 1, 0));
        let mut votes = Vec::from_iter(votes.map(|&(_, number)| &said(on).votes[number]));
        votes.retain(|cast| filter.passes(cast.agent, cast.time));
        votes.sort_by_key(|cast| (cast.time, cast.signed.hash()));
        let mut latest = BTreeMap::new();
        for cast in votes {
            latest.insert(cast.agent, cast.weight_tenths);
        }
        (latest.len() as u64, latest.values().sum())
    }

    /// The assertions that a lens ranks, best first.
    pub fn ranking(&self, topic: usize, lens: &str, filter: QueryFilter) -> Vec<usize> {
        let mut rivals = self.history(topic);
        rivals.retain(|&number| {
            let said = said(number);
            filter.passes(said.agent, said.time)
                && !said
                    .epoch
                    .is_some_and(|epoch| self.has_ended(epoch, filter))
        });
        if lens == "consensus" {
            let all = rivals.clone();
            let last_of = |agent| all.iter().rfind(|other| said(**other).agent == agent);
            rivals.retain(|number| last_of(said(*number).agent) == Some(number));
        }

        let all = rivals.clone();
        let score = |number: usize| match lens {
            "recency" => 0,
            "votes" => self.tally(number, filter).1,
            "consensus" => {
                let agrees = |other: &&usize| said(**other).value == said(number).value;
                all.iter().filter(agrees).count() as i64
            }
            _ => {
                let rank = self.trust_tenths.get(&said(number).agent);
                rank.map_or(5, |tenths| i64::from(*tenths))
            }
        };
        rivals.sort_by_cached_key(|number| Reverse((score(*number), lateness(*number))));
        rivals
    }

    fn has_ended(&self, epoch: usize, filter: QueryFilter) -> bool {
        self.epochs.iter().any(|later| {
            let (_, time, supersedes) = EPOCHS[*later];
            supersedes == Some(epoch) && filter.as_of.is_none_or(|as_of| time <= as_of)
        })
    }
}
