//! Reading records, settings and indexes. Each record is checked against its hash as it is read.

use std::collections::BTreeSet;
use std::sync::Arc;

use stormkeel::{Bytes, Db, Iter, Keyspace, Snapshot};

use super::audit::Auditor;
use super::index::entries::{self, Place, Topic};
use super::layout::{self, Keyspaces, Stored, key, tag};
use super::settings::Rank;
use super::{
    AgentId, Allowance, Assertion, DEFAULT_TRUST, Epoch, Error, Hash, Result, Tally, Timestamp,
    Vote,
};

/// Reads a ledger. Clones are cheap, and each keeps the database open.
///
/// Records and settings show as soon as they are written. Whatever goes by subject, and cached
/// tallies, show once they are indexed.
#[derive(Clone, Debug)]
pub struct Reader {
    shared: Arc<Shared>,
    snapshot: Option<Snapshot>,
}

#[derive(Debug)]
struct Shared {
    keyspaces: Keyspaces,
    auditor: Option<Auditor>,
}

impl Reader {
    /// Opens the ledger that `db` has. It writes nothing and starts no indexer.
    pub fn open(db: &Db) -> Result<Reader> {
        Ok(Reader::new(Keyspaces::find(db)?, None))
    }

    /// The database.
    pub fn db(&self) -> &Db {
        self.keyspaces().db()
    }

    /// A reader that goes on seeing what this one sees now.
    #[must_use]
    pub fn snapshot(&self) -> Reader {
        let snapshot = self.snapshot.clone();
        Reader {
            shared: self.shared.clone(),
            snapshot: Some(snapshot.unwrap_or_else(|| self.db().snapshot())),
        }
    }

    /// Whether the indexes hold every write. They do not for a moment after one, during a rebuild,
    /// and after a crash until a [`Ledger`](super::Ledger) is opened for writing.
    pub fn is_indexed(&self) -> Result<bool> {
        let fixed = self.snapshot();
        let stamp = [tag::STAMP];
        if fixed.record(&stamp)? != fixed.indexed(&stamp)? {
            return Ok(false);
        }
        let job = fixed.all_indexed(&[entries::tag::JOB]).next();
        Ok(job.transpose()?.is_none())
    }

    /// The assertion with this address.
    pub fn assertion(&self, hash: Hash) -> Result<Option<Assertion>> {
        let key = layout::assertion_key(hash);
        let found = self.record(&key)?;
        found
            .map(|bytes| layout::read_assertion(&key, &bytes))
            .transpose()
    }

    /// Every assertion, by hash.
    pub fn assertions(&self) -> impl Iterator<Item = Result<Assertion>> + use<> {
        decoded(self.records(&[tag::ASSERTION]), layout::read_assertion)
    }

    /// The assertions about a subject, by predicate and then oldest first.
    pub fn by_subject(
        &self,
        subject: &str,
    ) -> impl DoubleEndedIterator<Item = Result<Assertion>> + use<> {
        self.history_under(&Topic::of_subject(subject))
    }

    /// The assertions about a subject and a predicate, oldest first, whatever their epoch.
    pub fn history(
        &self,
        subject: &str,
        predicate: &str,
    ) -> impl DoubleEndedIterator<Item = Result<Assertion>> + use<> {
        self.history_under(&Topic::new(subject, predicate))
    }

    /// Every vote, those that later ones have replaced included.
    pub fn all_votes(&self) -> impl Iterator<Item = Result<Vote>> + use<> {
        decoded(self.records(&[tag::VOTE]), layout::read_vote)
    }

    /// The votes that count on an assertion, which are each agent's latest, by agent.
    pub fn votes(&self, assertion: Hash) -> Result<Vec<Vote>> {
        self.latest_votes(assertion, |_| true)
    }

    /// The cached count and weight of those votes.
    pub fn tally(&self, assertion: Hash) -> Result<Tally> {
        let found = self.indexed(&entries::tally_key(assertion))?;
        Ok(Tally::found(found)?.unwrap_or_default())
    }

    /// An agent's trust rank, which is [`DEFAULT_TRUST`] unless it was set.
    pub fn trust(&self, agent: AgentId) -> Result<f64> {
        let rank = self.setting::<Rank>(tag::TRUST, agent.as_bytes())?;
        Ok(rank.map_or(DEFAULT_TRUST, |rank| rank.0))
    }

    /// The ranks that were set, by agent.
    pub fn trust_ranks(&self) -> impl Iterator<Item = Result<(AgentId, f64)>> + use<> {
        decoded(self.records(&[tag::TRUST]), |key, value| {
            Ok((AgentId::decode(&key[1..])?, Rank::decode(value)?.0))
        })
    }

    /// The epoch of this name.
    pub fn epoch(&self, name: &str) -> Result<Option<Epoch>> {
        self.setting(tag::EPOCH, name.as_bytes())
    }

    /// Every epoch, each after the one that it supersedes.
    pub fn epochs(&self) -> Result<Vec<Epoch>> {
        let all = decoded(self.records(&[tag::EPOCH]), |_, value| Epoch::decode(value));
        let mut epochs = all.collect::<Result<Vec<_>>>()?;
        epochs.sort_by_key(|epoch| (epoch.generation, epoch.time));
        Ok(epochs)
    }

    /// The agents in the trust pack of this name.
    pub fn pack(&self, name: &str) -> Result<Option<BTreeSet<AgentId>>> {
        self.setting(tag::PACK, name.as_bytes())
    }

    /// Every trust pack, by name.
    pub fn packs(&self) -> impl Iterator<Item = Result<(String, BTreeSet<AgentId>)>> + use<> {
        decoded(self.records(&[tag::PACK]), |key, value| {
            let name = String::from_utf8(key[1..].to_vec());
            let name = name.map_err(|_| Error::damaged("the name of a trust pack is not text"))?;
            Ok((name, Stored::decode(value)?))
        })
    }

    /// An agent's quota, if it has one.
    pub fn quota(&self, agent: AgentId) -> Result<Option<Allowance>> {
        let stored = self.setting::<Allowance>(tag::QUOTA, agent.as_bytes())?;
        Ok(stored.map(|allowance| allowance.at(self.now())))
    }

    /// Every quota, by agent.
    pub fn quotas(&self) -> impl Iterator<Item = Result<(AgentId, Allowance)>> + use<> {
        let now = self.now();
        decoded(self.records(&[tag::QUOTA]), move |key, value| {
            let allowance = Allowance::decode(value)?;
            Ok((AgentId::decode(&key[1..])?, allowance.at(now)))
        })
    }

    pub(super) fn new(keyspaces: Keyspaces, auditor: Option<Auditor>) -> Reader {
        Reader {
            shared: Arc::new(Shared { keyspaces, auditor }),
            snapshot: None,
        }
    }

    pub(super) fn keyspaces(&self) -> &Keyspaces {
        &self.shared.keyspaces
    }

    pub(super) fn auditor(&self) -> Option<&Auditor> {
        self.shared.auditor.as_ref()
    }

    pub(super) fn now(&self) -> Timestamp {
        Timestamp::now(self.db().env())
    }

    /// An assertion that an index names, and so must exist.
    pub(super) fn existing_assertion(&self, hash: Hash) -> Result<Assertion> {
        self.assertion(hash)?.ok_or_else(|| layout::missing(hash))
    }

    /// Whether an assertion's epoch has ended by a time, or else at all.
    pub(super) fn is_superseded(
        &self,
        assertion: &Assertion,
        as_of: Option<Timestamp>,
    ) -> Result<bool> {
        let Some(name) = assertion.epoch() else {
            return Ok(false);
        };
        Ok(self.epoch(name)?.is_some_and(|one| one.has_ended(as_of)))
    }

    /// Each agent's latest among the stored votes that `counts` lets through.
    pub(super) fn latest_votes(
        &self,
        assertion: Hash,
        counts: impl Fn(&Vote) -> bool,
    ) -> Result<Vec<Vote>> {
        let stored = self.records(&key(tag::VOTE, &[assertion.as_bytes()]));
        let mut latest = Vec::<Vote>::new();
        for vote in decoded(stored, layout::read_vote) {
            let vote = vote?;
            if counts(&vote) {
                latest.pop_if(|last| last.agent() == vote.agent());
                latest.push(vote);
            }
        }
        Ok(latest)
    }

    pub(super) fn record(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.get(&self.keyspaces().records, key)
    }

    pub(super) fn indexed(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.get(&self.keyspaces().index, key)
    }

    pub(super) fn records(&self, prefix: &[u8]) -> Iter {
        self.scan(&self.keyspaces().records, prefix)
    }

    pub(super) fn all_indexed(&self, prefix: &[u8]) -> Iter {
        self.scan(&self.keyspaces().index, prefix)
    }

    pub(super) fn scan(&self, keyspace: &Keyspace, prefix: &[u8]) -> Iter {
        match &self.snapshot {
            Some(snapshot) => snapshot.prefix(keyspace, prefix),
            None => keyspace.prefix(prefix),
        }
    }

    fn get(&self, keyspace: &Keyspace, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(match &self.snapshot {
            Some(snapshot) => snapshot.get(keyspace, key)?,
            None => keyspace.get(key)?,
        })
    }

    fn setting<T: Stored>(&self, tag: u8, name: &[u8]) -> Result<Option<T>> {
        T::found(self.record(&key(tag, &[name]))?)
    }

    fn history_under(
        &self,
        topic: &Topic,
    ) -> impl DoubleEndedIterator<Item = Result<Assertion>> + use<> {
        let reader = self.clone();
        let entries = self.all_indexed(&key(entries::tag::HISTORY, &[topic.bytes()]));
        decoded(entries, move |key, _| {
            reader.existing_assertion(Place::split_key(key)?.1.hash)
        })
    }
}

pub(super) fn decoded<T>(
    entries: Iter,
    decode: impl Fn(&[u8], &[u8]) -> Result<T>,
) -> impl DoubleEndedIterator<Item = Result<T>> {
    entries.map(move |entry| {
        let (key, value) = entry?;
        decode(&key, &value)
    })
}
