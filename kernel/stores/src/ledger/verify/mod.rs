//! Checks a ledger from one snapshot, without writing.
//!
//! An index that is behind is not damaged. It must agree with itself and hold nothing that the
//! records lack; once it has caught up, it must also lack nothing that they hold.

mod topics;

use std::collections::BTreeSet;

use super::identity::to_hex;
use super::index::entries::{self, Ballot, Place, Topic};
use super::layout::{self, Stored, key, tag};
use super::settings::Rank;
use super::{AgentId, Allowance, Epoch, Error, Hash, Reader, Result, Tally};

/// A report lists no more findings than this.
const MAX_FINDINGS: usize = 100;

/// What [`Reader::verify`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerifyReport {
    /// How many assertions were checked.
    pub assertions: u64,
    /// How many votes.
    pub votes: u64,
    /// How many entries of the indexes and caches.
    pub index_entries: u64,
    /// Whether the indexer had caught up. If not, what it has yet to do is not held against it.
    pub is_indexed: bool,
    /// What is wrong, in words: the first hundred findings.
    pub findings: Vec<String>,
    /// How many findings there are in all.
    pub finding_count: u64,
}

impl Reader {
    /// Checks every hash, signature, setting, index entry, cached tally and materialized winner.
    /// What is wrong goes into the report; an error means that the check could not be finished.
    pub fn verify(&self) -> Result<VerifyReport> {
        Verifier::run(self, true)
    }

    /// The same without the signatures, which take most of the time.
    pub fn verify_indexes(&self) -> Result<VerifyReport> {
        Verifier::run(self, false)
    }
}

struct Verifier {
    reader: Reader,
    checks_signatures: bool,
    report: VerifyReport,
    /// How many entries of the index have a reason to be there.
    explained: u64,
}

impl Verifier {
    fn run(reader: &Reader, checks_signatures: bool) -> Result<VerifyReport> {
        let reader = reader.snapshot();
        let mut verifier = Verifier {
            report: VerifyReport {
                is_indexed: reader.is_indexed()?,
                ..VerifyReport::default()
            },
            reader,
            checks_signatures,
            explained: 0,
        };
        verifier.each(verifier.reader.records(&[]), Verifier::record)?;
        verifier.tallies()?;
        verifier.topics()?;
        verifier.count_entries()?;
        for audit in verifier.reader.audits() {
            verifier.note(audit)?;
        }
        Ok(verifier.report)
    }

    fn find(&mut self, finding: String) {
        self.report.finding_count += 1;
        if self.report.findings.len() < MAX_FINDINGS {
            self.report.findings.push(finding);
        }
    }

    /// Makes a finding of any error but the kernel's.
    fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(error @ Error::Kernel(_)) => return Err(error),
            Err(Error::Damaged { reason }) => self.find(reason),
            Err(other) => self.find(other.to_string()),
        }
        Ok(None)
    }

    fn each(
        &mut self,
        mut entries: stormkeel::Iter,
        mut check: impl FnMut(&mut Verifier, &[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        while let Some((key, value)) = entries.next_borrowed().transpose()? {
            let outcome = check(self, key, value);
            self.note(outcome)?;
        }
        Ok(())
    }

    /// Checks that the index has exactly this entry.
    fn expect(&mut self, key: &[u8], value: &[u8], what: impl Fn() -> String) -> Result<()> {
        let found = self.reader.indexed(key)?;
        self.explained += u64::from(found.is_some());
        match found {
            Some(found) if found == value => {}
            Some(_) => self.find(format!("{} is wrong", what())),
            None => self.find(format!("{} is missing", what())),
        }
        Ok(())
    }

    fn record(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match key.split_first() {
            Some((&tag::ASSERTION, _)) => self.assertion(key, value),
            Some((&tag::VOTE, _)) => self.vote(key, value),
            Some((&tag::EPOCH, name)) => self.epoch(name, &Epoch::decode(value)?),
            Some((&tag::TRUST, agent)) => AgentId::decode(agent).and(Rank::decode(value).map(drop)),
            Some((&tag::QUOTA, agent)) => {
                AgentId::decode(agent).and(Allowance::decode(value).map(drop))
            }
            Some((&tag::PACK, _)) => BTreeSet::<AgentId>::decode(value).map(drop),
            Some((&(tag::FORMAT | tag::STAMP), [])) => Ok(()),
            _ => Err(Error::damaged(format!(
                "the record under the key {} is of no known kind",
                to_hex(key)
            ))),
        }
    }

    fn assertion(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.report.assertions += 1;
        let assertion = layout::read_assertion(key, value)?;
        let hash = assertion.hash();
        if self.checks_signatures {
            self.note(assertion.check_signature())?;
        }
        if let Some(name) = assertion.epoch()
            && self.reader.epoch(name)?.is_none()
        {
            self.find(format!(
                "the assertion {hash} is in the missing epoch {name:?}"
            ));
        }
        let key = Topic::of(&assertion).history_key(Place::of(&assertion));
        if self.report.is_indexed && self.reader.indexed(&key)?.is_none() {
            self.find(format!("the assertion {hash} is not indexed"));
        }
        Ok(())
    }

    fn vote(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.report.votes += 1;
        let vote = layout::read_vote(key, value)?;
        let (hash, on) = (vote.hash(), vote.assertion());
        if self.checks_signatures {
            self.note(vote.check_signature())?;
        }
        if self.reader.record(&layout::assertion_key(on))?.is_none() {
            self.find(format!("the vote {hash} is on the missing assertion {on}"));
        }
        let counted = self
            .reader
            .indexed(&entries::ballot_key(on, vote.agent()))?;
        if self.report.is_indexed && Ballot::found(counted)? < Some(Ballot::of(&vote)) {
            self.find(format!("the vote {hash} is not counted"));
        }
        Ok(())
    }

    fn epoch(&mut self, name: &[u8], epoch: &Epoch) -> Result<()> {
        let own = &epoch.name;
        if own.as_bytes() != name {
            self.find(format!("the epoch {own:?} is stored under another name"));
        }
        if let Some(earlier) = &epoch.supersedes
            && !(self.reader.epoch(earlier)?).is_some_and(|one| one.has_ended(Some(epoch.time)))
        {
            self.find(format!("the epoch {own:?} has not ended {earlier:?}"));
        }
        Ok(())
    }

    /// Recounts each cached tally from the stored votes that the index says count.
    fn tallies(&mut self) -> Result<()> {
        let mut open: Option<(Hash, Tally)> = None;
        let ballots = self.reader.all_indexed(&[entries::tag::BALLOT]);
        self.each(ballots, |verifier, ballot_key, value| {
            verifier.explained += 1;
            let (on, agent) = ballot_key[1..].split_at(32.min(ballot_key.len() - 1));
            let (on, ballot) = (Hash::decode(on)?, Ballot::decode(value)?);
            if let Some(done) = open.take_if(|(assertion, _)| *assertion != on) {
                verifier.tally(done)?;
            }
            let (time, hash) = (ballot.time.to_key(), ballot.hash);
            let vote_key = key(tag::VOTE, &[on.as_bytes(), agent, &time, hash.as_bytes()]);
            let stored = verifier.reader.record(&vote_key)?;
            let vote = stored.and_then(|bytes| layout::read_vote(&vote_key, &bytes).ok());
            if vote.as_ref().map(Ballot::of) != Some(ballot) {
                let reason = format!("the vote {hash} is not stored as it is counted");
                return Err(Error::damaged(reason));
            }
            let (_, tally) = open.get_or_insert((on, Tally::default()));
            tally.add(ballot.weight);
            Ok(())
        })?;
        open.map_or(Ok(()), |done| self.tally(done))
    }

    fn tally(&mut self, (assertion, tally): (Hash, Tally)) -> Result<()> {
        let what = || format!("the cached tally of the assertion {assertion}");
        self.expect(&entries::tally_key(assertion), &tally.encode(), what)
    }

    /// Each entry that should be there has been counted once, so any more are strays.
    fn count_entries(&mut self) -> Result<()> {
        self.each(self.reader.all_indexed(&[]), |verifier, key, _| {
            let is_bookkeeping = key == [tag::STAMP] || key.starts_with(&[entries::tag::JOB]);
            verifier.report.index_entries += u64::from(!is_bookkeeping);
            Ok(())
        })?;
        let strays = self.report.index_entries.saturating_sub(self.explained);
        if strays > 0 {
            self.find(format!("index entries that no record explains: {strays}"));
        }
        Ok(())
    }
}
