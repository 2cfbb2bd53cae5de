//! Threads submit assertions that are signed already, to each contender in turn.
//!
//! Each contender checks each signature, and syncs before it answers. The ledger's time includes
//! all of its indexing. fjall is handed its keys ready-made, and reads nothing.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use fjall::{Database, KeyspaceCreateOptions, PersistMode};
use stormkeel::{Change, Db};
use stormkeel_stores::ledger::{Assertion, Ledger};

use super::{Agents, median, subject};

#[derive(clap::Args)]
pub struct Writes {
    /// How many threads submit
    #[arg(long, default_value_t = 16)]
    threads: usize,

    /// How many assertions each contender gets in a round
    #[arg(long, default_value_t = 30_000)]
    assertions: u64,

    /// How many assertions share a subject
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    rivals: u64,

    /// How many turns each contender gets
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,

    /// Where to make the databases, which should be on the disk to be measured
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    dir: PathBuf,
}

/// An assertion, and every key that the ledger writes for it when it comes alone.
struct Job {
    assertion: Assertion,
    /// The record comes first. No value is a delete.
    writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Writes {
    pub fn run(self) -> Result<()> {
        let jobs = self.prepare()?;
        let names = ["ledger", "fjall, the same keys", "fjall, the record alone"];
        let mut rates = [const { Vec::new() }; 3];
        for _ in 0..self.rounds {
            for (contender, rates) in rates.iter_mut().enumerate() {
                let dir = tempfile::tempdir_in(&self.dir)?;
                let seconds = match contender {
                    0 => self.ledger(dir.path(), &jobs)?,
                    1 => self.fjall(dir.path(), &jobs, usize::MAX)?,
                    _ => self.fjall(dir.path(), &jobs, 1)?,
                };
                rates.push(jobs.len() as f64 / seconds);
            }
        }

        let keys = jobs.iter().map(|job| job.writes.len()).sum::<usize>();
        let keys = keys as f64 / jobs.len() as f64;
        println!("{} threads, {keys:.1} keys an assertion", self.threads);
        let ours = median(rates[0].clone());
        for (name, rates) in names.into_iter().zip(rates) {
            let rate = median(rates.clone());
            let ratio = ours / rate;
            println!("{name:24} {rate:7.0} a second   ledger {ratio:.2} x   rounds {rates:.0?}");
        }
        Ok(())
    }

    /// Learns the keys from the change feed of a ledger in memory.
    fn prepare(&self) -> Result<Vec<Job>> {
        let (agents, db) = (Agents::new(), Db::in_memory()?);
        let ledger = Ledger::open(&db)?;
        let mut feed = db.feed(db.feed_offsets().end)?;
        let mut jobs = Vec::new();
        for number in 0..self.assertions {
            let subject = subject(number % self.assertions.div_ceil(self.rivals));
            let assertion = agents.assertion(&subject, number)?;
            ledger.wait_indexed(&ledger.submit(&assertion)?)?;
            db.sync()?;
            let mut writes = Vec::new();
            while let Some(commit) = feed.try_next()? {
                writes.extend(commit.changes().filter_map(|change| match change {
                    // The stamp only tells how far the indexer has come.
                    Change::Put { key: b"z", .. } => None,
                    Change::Put { key, value, .. } => Some((key.to_vec(), Some(value.to_vec()))),
                    Change::Delete { key, .. } => Some((key.to_vec(), None)),
                    _ => None,
                }));
            }
            jobs.push(Job { assertion, writes });
        }
        Ok(jobs)
    }

    fn ledger(&self, dir: &Path, jobs: &[Job]) -> Result<f64> {
        let ledger = Ledger::open(&Db::open(dir)?)?;
        let start = Instant::now();
        self.share_out(jobs, |job| Ok(ledger.submit(&job.assertion).map(drop)?))?;
        ledger.catch_up()?;
        ledger.db().sync()?;
        let seconds = start.elapsed().as_secs_f64();

        let report = ledger.verify_indexes()?;
        let is_whole = report.assertions == self.assertions && report.findings.is_empty();
        ensure!(is_whole && report.is_indexed, "{report:?}");
        Ok(seconds)
    }

    fn fjall(&self, dir: &Path, jobs: &[Job], most_keys: usize) -> Result<f64> {
        let db = Database::builder(dir).open()?;
        let keyspace = db.keyspace("ledger", KeyspaceCreateOptions::default)?;
        let start = Instant::now();
        self.share_out(jobs, |job| {
            job.assertion.check_signature()?;
            let mut batch = db.batch().durability(Some(PersistMode::SyncData));
            for (key, value) in job.writes.iter().take(most_keys) {
                match value {
                    Some(value) => batch.insert(&keyspace, &key[..], &value[..]),
                    None => batch.remove(&keyspace, &key[..]),
                }
            }
            Ok(batch.commit()?)
        })?;
        Ok(start.elapsed().as_secs_f64())
    }

    fn share_out(&self, jobs: &[Job], submit: impl Fn(&Job) -> Result<()> + Sync) -> Result<()> {
        let next = AtomicUsize::new(0);
        let work =
            || std::iter::from_fn(|| jobs.get(next.fetch_add(1, Relaxed))).try_for_each(&submit);
        std::thread::scope(|scope| {
            let threads = Vec::from_iter((0..self.threads).map(|_| scope.spawn(work)));
            let mut endings = threads.into_iter().map(|thread| thread.join());
            endings.try_for_each(|ending| ending.expect("no thread panics"))
        })
    }
}
