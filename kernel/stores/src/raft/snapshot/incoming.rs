//! A snapshot that arrives, written as it comes into a generation that nobody reads yet.
//!
//! Invariant: the generation holds the verified pairs of one stream. After any failure it is
//! discarded and the stream starts over, since openraft sends it again to the same receiver.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use stormkeel::Durability;

use super::format::{Decoder, Pair};
use crate::raft::generations::Generations;
use crate::raft::job_queue::{JobQueue, Reply};
use crate::raft::{Error, Result};

/// The most that one write takes. openraft's default chunk fits, so it is taken whole or not at all.
const WRITE_BYTES: usize = 4 << 20;

pub(in crate::raft) struct Incoming {
    jobs: JobQueue,
    generations: Arc<Generations>,
    /// The generation, once something may be in it.
    number: Option<u64>,
    decoder: Decoder,
    staging: Option<Reply<()>>,
}

impl Incoming {
    pub(super) fn new(generations: &Arc<Generations>) -> Incoming {
        Incoming {
            jobs: JobQueue::new(generations.db.env(), "stormkeel-raft-receive"),
            generations: generations.clone(),
            number: None,
            decoder: Decoder::default(),
            staging: None,
        }
    }

    pub(super) fn is_for(&self, generations: &Arc<Generations>) -> bool {
        Arc::ptr_eq(&self.generations, generations)
    }

    pub(super) fn received_bytes(&self) -> u64 {
        self.decoder.received_bytes()
    }

    /// The applied position that the stream states.
    pub(in crate::raft) fn position(&self) -> &[u8] {
        &self.decoder.position
    }

    /// Hands the generation over, so that it is not discarded. The stream must have finished.
    pub(in crate::raft) fn keep(mut self) -> u64 {
        assert!(self.decoder.has_ended(), "the whole stream has come");
        assert!(self.staging.is_none(), "every pair is in the database");
        (self.number.take()).unwrap_or_else(|| self.generations.allocate())
    }

    /// Takes some of `bytes`, which belong at `offset`. Those that came before are passed over.
    pub(super) fn poll_write_at(
        &mut self,
        context: &mut Context<'_>,
        offset: u64,
        bytes: &[u8],
    ) -> Poll<Result<usize>> {
        ready!(self.poll_staged(context))?;
        let bytes = &bytes[..bytes.len().min(WRITE_BYTES)];
        let received = self.received_bytes();
        let Some(known) = received.checked_sub(offset) else {
            let reason = format!("it goes on at offset {offset}, but only {received} bytes came");
            return Poll::Ready(Err(Error::bad_snapshot(reason)));
        };
        let new = &bytes[known.min(bytes.len() as u64) as usize..];
        let pairs = self.decoder.push(new).inspect_err(|_| self.start_over())?;
        if !pairs.is_empty() {
            assert!(
                self.staging.is_none(),
                "no failure of an earlier batch is lost"
            );
            let generations = self.generations.clone();
            let number = *self.number.get_or_insert_with(|| generations.allocate());
            self.staging = Some(self.jobs.run(move || stage(&generations, number, pairs)));
        }
        Poll::Ready(Ok(bytes.len()))
    }

    /// Waits until the database has every pair so far.
    pub(super) fn poll_staged(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        let Some(staging) = &mut self.staging else {
            return Poll::Ready(Ok(()));
        };
        let outcome = ready!(Pin::new(staging).poll(context));
        self.staging = None;
        Poll::Ready(outcome.inspect_err(|_| self.start_over()))
    }

    /// Like [`poll_staged`](Incoming::poll_staged), and refuses a stream without its end.
    pub(super) fn poll_finished(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        ready!(self.poll_staged(context))?;
        if self.decoder.has_ended() {
            return Poll::Ready(Ok(()));
        }
        let reason = format!("it is cut short at offset {}", self.received_bytes());
        self.start_over();
        Poll::Ready(Err(Error::bad_snapshot(reason)))
    }

    fn start_over(&mut self) {
        self.decoder = Decoder::default();
        if let Some(number) = self.number.take() {
            let generations = self.generations.clone();
            // If this fails, the next open removes the generation.
            drop(self.jobs.run(move || generations.discard(number)));
        }
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.start_over();
    }
}

fn stage(generations: &Generations, number: u64, pairs: Vec<Pair>) -> Result<()> {
    let state = generations.keyspace(number)?;
    let mut batch = generations.db.batch();
    batch.set_durability(Durability::Buffered);
    for (key, value) in pairs {
        batch.put(&state, key, value);
    }
    batch.commit()?;
    Ok(())
}
