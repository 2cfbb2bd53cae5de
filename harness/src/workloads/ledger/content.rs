//! What a ledger has been given, in the pool's numbers, and how the oracle's tables hold it.

use std::collections::{BTreeMap, BTreeSet};

use stormkeel_stores::ledger::{AgentId, Quota, Reader, Timestamp};

use super::pool::{self, EPOCHS, POOL};
use crate::workloads::oracle::{Claim, Write};
use crate::workloads::store::{Checked, Stop, expect};

pub const PACK: &str = "pack";

/// An audited query that the oracle hears of has this "as of" time, plus its operation.
pub const AUDIT_TIMES: i64 = 1000;

const TABLES: [&str; 5] = ["assertions", "votes", "epochs", "settings", "audits"];

/// One entry of the oracle's tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    Assertion(usize),
    Vote(usize, usize),
    Epoch(usize),
    Trust(usize, u8),
    Pack(Option<u8>),
    Quota(usize),
    Audit(i64),
}

impl Fact {
    pub fn write(self) -> Write {
        let [assertions, votes, epochs, settings, audits] = TABLES;
        let there = || Some("there".to_owned());
        let (table, key, value) = match self {
            Fact::Assertion(number) => (assertions, number.to_string(), there()),
            Fact::Vote(on, number) => (votes, format!("{number} on {on}"), there()),
            Fact::Epoch(number) => (epochs, number.to_string(), there()),
            Fact::Trust(agent, rank) => {
                (settings, format!("trust {agent}"), Some(rank.to_string()))
            }
            Fact::Pack(bits) => (settings, PACK.to_owned(), bits.map(|bits| bits.to_string())),
            Fact::Quota(agent) => (settings, format!("quota {agent}"), there()),
            Fact::Audit(operation) => (audits, operation.to_string(), there()),
        };
        Write {
            table,
            key: key.into(),
            value: value.map(|value| value.as_bytes().into()),
        }
    }

    /// The claim that it holds, or else that its key has no value.
    pub fn claim(self, holds: bool) -> Claim {
        let Write { table, key, value } = self.write();
        Claim::point(table, &key, value.as_deref().filter(|_| holds))
    }

    /// What must be there before it.
    pub fn need(self) -> Option<Fact> {
        match self {
            Fact::Assertion(number) => POOL.assertions[number].epoch.map(Fact::Epoch),
            Fact::Vote(on, _) => Some(Fact::Assertion(on)),
            Fact::Epoch(number) => EPOCHS[number].2.map(Fact::Epoch),
            _ => None,
        }
    }

    /// Who signs it.
    pub fn agent(self) -> Option<usize> {
        match self {
            Fact::Assertion(number) => Some(POOL.assertions[number].agent),
            Fact::Vote(on, number) => Some(POOL.assertions[on].votes[number].agent),
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Content {
    pub assertions: BTreeSet<usize>,
    pub votes: BTreeSet<(usize, usize)>,
    pub epochs: BTreeSet<usize>,
    pub trust_tenths: BTreeMap<usize, u8>,
    pub pack: Option<u8>,
    /// What each agent with a quota has spent.
    pub spent: BTreeMap<usize, u64>,
    audits: Vec<i64>,
}

fn known<T>(number: Option<T>, found: &impl std::fmt::Debug) -> Checked<T> {
    number.ok_or_else(|| Stop::wrong("only what was submitted", format!("{found:?}")))
}

fn agent_number(agent: AgentId) -> Checked<usize> {
    known(POOL.agents.iter().position(|other| *other == agent), &agent)
}

impl Content {
    /// Each record must be the pool's in every field, its signature included.
    pub fn read(&mut self, reader: &Reader) -> Checked {
        for assertion in reader.assertions() {
            let assertion = assertion?;
            let number = POOL.by_hash.get(&assertion.hash()).copied();
            let number = number.filter(|number| POOL.assertions[*number].signed == assertion);
            self.assertions.insert(known(number, &assertion)?);
        }
        for vote in reader.all_votes() {
            let vote = vote?;
            let on = *known(POOL.by_hash.get(&vote.assertion()), &vote)?;
            let mut votes = POOL.assertions[on].votes.iter();
            let number = votes.position(|cast| cast.signed == vote);
            self.votes.insert((on, known(number, &vote)?));
        }
        self.read_settings(reader)?;
        for audit in reader.audits() {
            let audit = audit?;
            let time = known(audit.as_of, &audit)?;
            let operation = time.micros() - AUDIT_TIMES;
            self.audits.extend((operation >= 0).then_some(operation));
        }
        Ok(())
    }

    fn read_settings(&mut self, reader: &Reader) -> Checked {
        for epoch in reader.epochs()? {
            let number = EPOCHS.iter().position(|&(name, time, earlier)| {
                (name, Timestamp::from_micros(time)) == (&epoch.name, epoch.time)
                    && earlier.map(|earlier| EPOCHS[earlier].0) == epoch.supersedes.as_deref()
            });
            self.epochs.insert(known(number, &epoch)?);
        }
        for entry in reader.trust_ranks() {
            let (agent, rank) = entry?;
            let tenths = (0..=10).find(|tenths| f64::from(*tenths) / 10.0 == rank);
            self.trust_tenths
                .insert(agent_number(agent)?, known(tenths, &rank)?);
        }
        if let Some(agents) = reader.pack(PACK)? {
            let bits = agents
                .into_iter()
                .map(|agent| Ok(1 << agent_number(agent)?));
            self.pack = Some(bits.sum::<Checked<u8>>()?);
        }
        for entry in reader.quotas() {
            let (agent, allowance) = entry?;
            let agent = agent_number(agent)?;
            let quota = pool::quota(agent).map(Quota::total);
            expect(|| format!("quota {agent}"), quota, Some(allowance.quota))?;
            self.spent.insert(agent, allowance.spent);
        }
        Ok(())
    }

    /// The assertions and votes.
    pub fn records(&self) -> impl Iterator<Item = Fact> {
        let assertions = self.assertions.iter().copied().map(Fact::Assertion);
        let votes = self.votes.iter();
        assertions.chain(votes.map(|&(on, number)| Fact::Vote(on, number)))
    }

    pub fn claims(&self) -> Vec<Claim> {
        let ranks = self.trust_tenths.iter();
        let facts = (self.records())
            .chain(self.epochs.iter().copied().map(Fact::Epoch))
            .chain(ranks.map(|(&agent, &tenths)| Fact::Trust(agent, tenths)))
            .chain([Fact::Pack(self.pack)])
            .chain(self.spent.keys().copied().map(Fact::Quota))
            .chain(self.audits.iter().copied().map(Fact::Audit));

        let mut claims = Vec::from(TABLES.map(|table| Claim::whole(table, Vec::new())));
        for Write { table, key, value } in facts.map(Fact::write) {
            if let Some(claim) = claims.iter_mut().find(|claim| claim.table == table) {
                claim
                    .entries
                    .extend(value.map(|value| (key, value.to_vec())));
            }
        }
        claims.iter_mut().for_each(|claim| claim.entries.sort());
        claims
    }
}
