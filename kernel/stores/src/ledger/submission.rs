//! Writes: what is checked before the commit, and what inside it.
//!
//! Invariant: a record is stored only with a good signature, with all that it names, and with its
//! agent's quota charged, all in one transaction. What is there already is neither written nor
//! charged.

use std::collections::BTreeSet;

use stormkeel::{Keyspace, Transaction};

use super::codec::check_name;
use super::layout::{self, Stored, key, tag};
use super::numbers::canonical;
use super::settings::Rank;
use super::{AgentId, Allowance, Assertion, Epoch, Error, Hash, Quota, Result, Timestamp, Vote};

/// Writes that [`Ledger::commit`](super::Ledger::commit) makes all together or not at all.
///
/// Each call checks what it can without a ledger, signatures included, and adds nothing if it
/// fails. Entries apply in order, so a vote may follow its assertion. Together they may take up to
/// [`stormkeel::MAX_BATCH_BYTES`].
#[derive(Clone, Debug, Default)]
#[must_use = "a submission does nothing until it is committed"]
pub struct Submission {
    entries: Vec<Entry>,
    size_bytes: usize,
}

#[derive(Clone, Debug)]
enum Entry {
    Record {
        key: Vec<u8>,
        bytes: Vec<u8>,
        agent: AgentId,
        needs: Option<Need>,
    },
    Epoch(Epoch),
    Quota(AgentId, Option<Quota>),
    /// A key, and its value or none.
    Setting(Vec<u8>, Option<Vec<u8>>),
}

#[derive(Clone, Debug)]
enum Need {
    Epoch(String),
    Assertion(Hash),
}

impl Submission {
    /// An empty one.
    pub fn new() -> Submission {
        Submission::default()
    }

    /// How many entries it has.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Adds an assertion. Its epoch, if it has one, must exist by then.
    pub fn submit(&mut self, assertion: &Assertion) -> Result<()> {
        assertion.check_signature()?;
        self.push(Entry::Record {
            key: layout::assertion_key(assertion.hash()).to_vec(),
            bytes: assertion.to_bytes(),
            agent: assertion.agent(),
            needs: assertion.epoch().map(|name| Need::Epoch(name.to_owned())),
        })
    }

    /// Adds a vote. Its assertion must exist by then.
    pub fn vote(&mut self, vote: &Vote) -> Result<()> {
        vote.check_signature()?;
        self.push(Entry::Record {
            key: layout::vote_key(vote),
            bytes: vote.to_bytes(),
            agent: vote.agent(),
            needs: Some(Need::Assertion(vote.assertion())),
        })
    }

    /// Adds an epoch, which ends the one that it `supersedes` at `time`. An epoch never changes.
    pub fn add_epoch(
        &mut self,
        name: &str,
        time: Timestamp,
        supersedes: Option<&str>,
    ) -> Result<()> {
        for name in [name].into_iter().chain(supersedes) {
            check_name("name of an epoch", name)?;
        }
        time.check()?;
        self.push(Entry::Epoch(Epoch {
            name: name.to_owned(),
            time,
            supersedes: supersedes.map(str::to_owned),
            ended: None,
            generation: 0,
        }))
    }

    /// Sets an agent's trust rank, from 0 to 1. It counts to nine decimal places.
    pub fn set_trust(&mut self, agent: AgentId, rank: f64) -> Result<()> {
        let rank = Rank(canonical("trust rank", rank, 0.0..=1.0)?);
        let key = key(tag::TRUST, &[agent.as_bytes()]);
        self.push(Entry::Setting(key, Some(rank.encode())))
    }

    /// Makes or replaces a trust pack.
    pub fn set_pack(
        &mut self,
        name: &str,
        agents: impl IntoIterator<Item = AgentId>,
    ) -> Result<()> {
        let agents = BTreeSet::from_iter(agents);
        self.push(Entry::Setting(pack_key(name)?, Some(agents.encode())))
    }

    /// Removes a trust pack. It need not exist.
    pub fn remove_pack(&mut self, name: &str) -> Result<()> {
        self.push(Entry::Setting(pack_key(name)?, None))
    }

    /// Sets or lifts an agent's quota. What the agent has spent carries over to a quota with
    /// periods of the same length.
    pub fn set_quota(&mut self, agent: AgentId, quota: Option<Quota>) -> Result<()> {
        self.push(Entry::Quota(agent, quota))
    }

    /// The kernel has the last word on size. This keeps an endless input from filling the memory.
    fn push(&mut self, entry: Entry) -> Result<()> {
        let size_bytes = self.size_bytes + entry.least_bytes();
        if size_bytes > stormkeel::MAX_BATCH_BYTES {
            let reason = "is too large: the limit is 1 GiB; split it";
            return Err(Error::invalid("submission", reason));
        }
        self.size_bytes = size_bytes;
        self.entries.push(entry);
        Ok(())
    }

    /// Makes the writes, and returns how many entries changed something.
    pub(super) fn apply(&self, transaction: &mut Transaction, records: &Keyspace) -> Result<usize> {
        let mut admission = Admission {
            transaction,
            records,
        };
        let mut changed = 0;
        for (index, entry) in self.entries.iter().enumerate() {
            match admission.admit(entry) {
                Ok(is_new) => changed += usize::from(is_new),
                Err(error @ (Error::Kernel(_) | Error::Damaged { .. })) => return Err(error),
                Err(refusal) => {
                    let cause = Box::new(refusal);
                    return Err(Error::Entry { index, cause });
                }
            }
        }
        Ok(changed)
    }
}

impl Entry {
    fn least_bytes(&self) -> usize {
        match self {
            Entry::Record { key, bytes, .. } => key.len() + bytes.len(),
            Entry::Epoch(epoch) => 2 * epoch.name.len() + 24,
            Entry::Quota(agent, _) => agent.as_bytes().len(),
            Entry::Setting(key, value) => key.len() + value.as_ref().map_or(0, Vec::len),
        }
    }
}

fn pack_key(name: &str) -> Result<Vec<u8>> {
    check_name("name of a trust pack", name)?;
    Ok(key(tag::PACK, &[name.as_bytes()]))
}

struct Admission<'a> {
    transaction: &'a mut Transaction,
    records: &'a Keyspace,
}

impl Admission<'_> {
    /// Returns whether the entry changes anything.
    fn admit(&mut self, entry: &Entry) -> Result<bool> {
        match entry {
            Entry::Record {
                key,
                bytes,
                agent,
                needs,
            } => {
                if self.transaction.get(self.records, key)?.is_some() {
                    return Ok(false);
                }
                if let Some(need) = needs {
                    self.require(need)?;
                }
                self.charge(*agent)?;
                self.transaction.put(self.records, key, bytes);
                Ok(true)
            }
            Entry::Epoch(epoch) => self.add_epoch(epoch.clone()),
            Entry::Quota(agent, quota) => {
                let key = key(tag::QUOTA, &[agent.as_bytes()]);
                let earlier = self.get(&key)?;
                let value = quota.map(|quota| Allowance::new(quota, earlier).encode());
                self.set(&key, value.as_deref())
            }
            Entry::Setting(key, value) => self.set(key, value.as_deref()),
        }
    }

    fn get<T: Stored>(&self, key: &[u8]) -> Result<Option<T>> {
        T::found(self.transaction.get(self.records, key)?)
    }

    fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        if self.transaction.get(self.records, key)?.as_deref() == value {
            return Ok(false);
        }
        match value {
            Some(value) => self.transaction.put(self.records, key, value),
            None => self.transaction.delete(self.records, key),
        }
        Ok(true)
    }

    fn require(&self, need: &Need) -> Result<()> {
        match need {
            Need::Epoch(name) => self.epoch(name).map(drop),
            &Need::Assertion(hash) => {
                let key = layout::assertion_key(hash);
                let found = self.transaction.get(self.records, key)?;
                found.map(drop).ok_or(Error::UnknownAssertion { hash })
            }
        }
    }

    fn epoch(&self, name: &str) -> Result<Epoch> {
        let found = self.get(&key(tag::EPOCH, &[name.as_bytes()]))?;
        found.ok_or_else(|| Error::UnknownEpoch {
            name: name.to_owned(),
        })
    }

    fn put_epoch(&mut self, epoch: &Epoch) {
        let key = key(tag::EPOCH, &[epoch.name.as_bytes()]);
        self.transaction.put(self.records, key, epoch.encode());
    }

    /// An epoch can supersede only one that exists, so there is never a cycle.
    fn add_epoch(&mut self, mut epoch: Epoch) -> Result<bool> {
        match self.epoch(&epoch.name) {
            Ok(old) if (old.time, &old.supersedes) == (epoch.time, &epoch.supersedes) => {
                return Ok(false);
            }
            Ok(_) => return Err(Error::EpochExists { name: epoch.name }),
            Err(Error::UnknownEpoch { .. }) => {}
            Err(other) => return Err(other),
        }
        if let Some(name) = &epoch.supersedes {
            let mut earlier = self.epoch(name)?;
            epoch.generation = earlier.generation.saturating_add(1);
            if !earlier.has_ended(Some(epoch.time)) {
                earlier.ended = Some(epoch.time);
                self.put_epoch(&earlier);
            }
        }
        self.put_epoch(&epoch);
        Ok(true)
    }

    fn charge(&mut self, agent: AgentId) -> Result<()> {
        let key = key(tag::QUOTA, &[agent.as_bytes()]);
        let Some(stored) = self.get::<Allowance>(&key)? else {
            return Ok(());
        };
        let mut allowance = stored.at(Timestamp::now(self.records.db().env()));
        let quota = allowance.quota;
        if allowance.spent >= quota.records {
            return Err(Error::QuotaSpent { agent, quota });
        }
        allowance.spent += 1;
        self.transaction.put(self.records, key, allowance.encode());
        Ok(())
    }
}
