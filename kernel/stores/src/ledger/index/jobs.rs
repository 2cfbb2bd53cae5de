//! Work that one write causes for many entries, done a batch at a time.
//!
//! A job is a walk over the keys with some prefix. It is stored with the last key that it dealt
//! with, in the batch that holds that work, so the cursor can move on and a crash loses nothing.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use stormkeel::LogOffset;

use super::apply;
use super::entries::{self, Topic};
use super::write_buffer::WriteBuffer;
use crate::ledger::codec::Fields;
use crate::ledger::layout::{self, Stored, key, tag};
use crate::ledger::{AgentId, Epoch, Error, Hash, Reader, Result};

/// The kinds of job, by what they walk over.
mod kind {
    /// Every assertion, to index those that the feed no longer holds.
    pub const ASSERTIONS: u8 = b'a';
    /// The live assertions of an epoch that has ended.
    pub const EPOCH: u8 = b'e';
    /// The stances of an agent whose rank has changed.
    pub const TRUST: u8 = b't';
    /// Every vote, as for assertions.
    pub const VOTES: u8 = b'v';
}

/// The unfinished jobs as they are stored: oldest first, each with the last key that it dealt with.
#[derive(Default)]
pub(super) struct Jobs(BTreeMap<Vec<u8>, Vec<u8>>);

/// The parts of a job's key.
struct Job<'a> {
    /// Where the feed stood before the write that caused it.
    since: LogOffset,
    kind: u8,
    prefix: &'a [u8],
}

impl<'a> Job<'a> {
    fn parse(key: &'a [u8]) -> Result<Job<'a>> {
        let mut fields = Fields(&key[1..]);
        let (Some(since), Some([kind])) = (u64::read(&mut fields), fields.array()) else {
            return Err(unreadable());
        };
        Ok(Job {
            since: LogOffset::new(since),
            kind,
            prefix: fields.0,
        })
    }

    fn visit(
        &self,
        reader: &Reader,
        buffer: &mut WriteBuffer,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        let rest = &key[self.prefix.len()..];
        match self.kind {
            // A damaged record is left out, so that the others can be read. `verify` names it.
            kind::ASSERTIONS => layout::read_assertion(key, value).map_or(Ok(()), |assertion| {
                apply::assertion(reader, buffer, &assertion)?;
                apply::trust(reader, buffer, assertion.agent(), &Topic::of(&assertion))
            }),
            kind::VOTES => layout::read_vote(key, value)
                .map_or(Ok(()), |vote| apply::vote(reader, buffer, &vote)),
            kind::EPOCH => {
                let assertion = reader.existing_assertion(Hash::decode(rest)?)?;
                apply::assertion(reader, buffer, &assertion)
            }
            kind::TRUST => {
                let agent = AgentId::decode(self.prefix.get(1..).unwrap_or_default())?;
                apply::trust(reader, buffer, agent, &Topic::from_bytes(rest))
            }
            _ => Err(unreadable()),
        }
    }
}

fn unreadable() -> Error {
    Error::damaged("one of the indexer's jobs is unreadable")
}

impl Jobs {
    pub fn load(reader: &Reader) -> Result<Jobs> {
        let mut jobs = Jobs::default();
        for entry in reader.all_indexed(&[entries::tag::JOB]) {
            let (key, last) = entry?;
            jobs.0.insert(key.to_vec(), last.to_vec());
        }
        Ok(jobs)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The offset past which some write is not wholly indexed.
    pub fn since(&self) -> Result<Option<LogOffset>> {
        let oldest = self.0.keys().next();
        oldest.map(|key| Ok(Job::parse(key)?.since)).transpose()
    }

    pub fn add_rescan(&mut self, buffer: &mut WriteBuffer) {
        self.add(buffer, LogOffset::ZERO, kind::ASSERTIONS, &[tag::ASSERTION]);
        self.add(buffer, LogOffset::ZERO, kind::VOTES, &[tag::VOTE]);
    }

    pub fn add_trust(&mut self, buffer: &mut WriteBuffer, since: LogOffset, agent: AgentId) {
        let prefix = key(entries::tag::STANCE, &[agent.as_bytes()]);
        self.add(buffer, since, kind::TRUST, &prefix);
    }

    pub fn add_epoch(&mut self, buffer: &mut WriteBuffer, since: LogOffset, epoch: &Epoch) {
        if epoch.has_ended(None) {
            let prefix = entries::members_prefix(&epoch.name);
            self.add(buffer, since, kind::EPOCH, &prefix);
        }
    }

    fn add(&mut self, buffer: &mut WriteBuffer, since: LogOffset, kind: u8, prefix: &[u8]) {
        let key = key(entries::tag::JOB, &[&since.get().encode(), &[kind], prefix]);
        buffer.set_bytes(key.clone(), Some(prefix.to_vec()));
        self.0.insert(key, prefix.to_vec());
    }

    /// Takes up to `steps` steps. A walk sees only committed keys, so `buffer` must start empty.
    /// The walks then miss nothing of each other: only a rescan makes new keys, and it makes them
    /// by the settings of the moment.
    pub fn work(
        &mut self,
        reader: &Reader,
        buffer: &mut WriteBuffer,
        mut steps: usize,
    ) -> Result<()> {
        assert!(buffer.is_empty(), "a walk would miss buffered keys");
        assert!(steps > 0, "a batch makes progress");
        while let Some((job_key, last)) = self.0.pop_first() {
            let job = Job::parse(&job_key)?;
            let keyspace = match job.kind {
                kind::ASSERTIONS | kind::VOTES => &reader.keyspaces().records,
                _ => &reader.keyspaces().index,
            };
            let mut entries = keyspace.range((Excluded(&last), Unbounded));
            while let Some((key, value)) = entries.next_borrowed().transpose()?
                && key.starts_with(job.prefix)
            {
                job.visit(reader, buffer, key, value)?;
                steps -= 1;
                if steps == 0 {
                    buffer.mark("ledger.job_took_several_batches");
                    buffer.set_bytes(job_key.clone(), Some(key.to_vec()));
                    self.0.insert(job_key, key.to_vec());
                    return Ok(());
                }
            }
            buffer.set_present(job_key, false);
        }
        Ok(())
    }
}
