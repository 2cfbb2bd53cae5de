//! One ledger with a crowded topic, topics of ten assertions and topics of one.
//!
//! It times materialized reads beside the kernel's gets, and writes to the crowded topic beside
//! writes to those of ten. The contenders alternate, so that the machine's moods touch both.

use std::hint::black_box;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use stormkeel::Db;
use stormkeel_stores::ledger::{Ledger, Query, StandardLens, Submission};

use super::{Agents, median, scramble, subject};

const CROWDED: &str = "crowded";
const TOPICS_OF_TEN: u64 = 2000;
const LOAD_BATCH: u64 = 1000;
const READS: u64 = 100_000;
const READ_ROUNDS: usize = 7;

#[derive(clap::Args)]
pub struct Scale {
    /// How many assertions the crowded topic has. A tenth as many topics have one each
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(10..))]
    assertions: u64,

    /// Only load a ledger into this directory, for a later run with --loaded
    #[arg(long, value_name = "DIR")]
    load: Option<PathBuf>,

    /// Measure the ledger in this directory, once, instead of loading a temporary one
    #[arg(long, value_name = "DIR", conflicts_with = "load")]
    loaded: Option<PathBuf>,
}

impl Scale {
    pub fn run(self) -> Result<()> {
        let scratch = tempfile::tempdir()?;
        let dir = self.load.as_deref().or(self.loaded.as_deref());
        let ledger = Ledger::open(&Db::open(dir.unwrap_or(scratch.path()))?)?;
        let agents = Agents::new();
        if self.loaded.is_none() {
            self.fill(&ledger, &agents)?;
        }
        if self.load.is_none() {
            self.reads(&ledger)?;
            self.writes(&ledger, &agents)?;
        }
        Ok(())
    }

    fn lone_topics(&self) -> u64 {
        self.assertions / 10
    }

    fn total(&self) -> u64 {
        self.lone_topics() + 10 * TOPICS_OF_TEN + self.assertions
    }

    fn topic_of_ten(&self, number: u64) -> String {
        subject(self.lone_topics() + number % TOPICS_OF_TEN)
    }

    fn fill(&self, ledger: &Ledger, agents: &Agents) -> Result<()> {
        let start = Instant::now();
        let mut submission = Submission::new();
        for number in 0..self.total() {
            let subject = match number.checked_sub(self.lone_topics()) {
                None => subject(number),
                Some(rest) if rest < 10 * TOPICS_OF_TEN => self.topic_of_ten(rest),
                Some(_) => CROWDED.to_owned(),
            };
            submission.submit(&agents.assertion(&subject, number)?)?;
            if number % LOAD_BATCH == 0 || number + 1 == self.total() {
                ledger.commit(&std::mem::take(&mut submission))?;
            }
        }
        ledger.catch_up()?;
        let seconds = start.elapsed().as_secs_f64();
        let levels = ledger.db().stats()?.levels;
        let mib = levels.iter().map(|level| level.file_bytes).sum::<u64>() >> 20;
        println!(
            "{} assertions loaded in {seconds:.0} s, {mib} MiB of segments",
            self.total()
        );
        Ok(())
    }

    /// The kernel's gets are of the very records that the reads return.
    fn reads(&self, ledger: &Ledger) -> Result<()> {
        let records = ledger.db().keyspace("ledger.records")?;
        let winner = |subject: &str| {
            let winner = ledger.winner(Query::new(subject, "state"), StandardLens::Consensus)?;
            winner.context("a topic has no winner")
        };
        let subjects =
            Vec::from_iter((0..READS).map(|n| subject(scramble(n) % self.lone_topics())));
        let mut keys = Vec::new();
        for subject in &subjects {
            keys.push([b"a", &winner(subject)?.hash().as_bytes()[..]].concat());
        }

        let micros = |read: &dyn Fn(usize) -> Result<()>| -> Result<f64> {
            let start = Instant::now();
            (0..subjects.len()).try_for_each(read)?;
            Ok(start.elapsed().as_secs_f64() * 1e6 / READS as f64)
        };
        let get = |index: usize| {
            ensure!(black_box(records.get(&keys[index])?).is_some());
            Ok(())
        };
        let mut rounds = [const { Vec::new() }; 3];
        for _ in 0..READ_ROUNDS {
            rounds[0].push(micros(&get)?);
            rounds[1].push(micros(&|index| {
                winner(&subjects[index]).map(|one| drop(black_box(one)))
            })?);
            rounds[2].push(micros(&|_| {
                winner(CROWDED).map(|one| drop(black_box(one)))
            })?);
        }
        let [get, any, crowded] = rounds.map(median);
        println!("kernel get                     {get:6.2} us");
        println!(
            "winner of a random topic       {any:6.2} us  {:.2} gets",
            any / get
        );
        println!(
            "winner of the crowded topic    {crowded:6.2} us  {:.2} gets",
            crowded / get
        );
        Ok(())
    }

    fn writes(&self, ledger: &Ledger, agents: &Agents) -> Result<()> {
        let committed = || anyhow::Ok(ledger.db().stats()?.totals.committed_bytes);
        let mut sums = [[0.0; 3]; 2];
        for step in 0..2 * TOPICS_OF_TEN {
            let subject = match step % 2 {
                0 => self.topic_of_ten(step / 2),
                _ => CROWDED.to_owned(),
            };
            let assertion = agents.assertion(&subject, self.total() + step)?;
            let (before, start) = (committed()?, Instant::now());
            let written = ledger.submit(&assertion)?;
            let submitted = start.elapsed();
            ledger.wait_indexed(&written)?;
            let indexed = start.elapsed() - submitted;
            ensure!(
                written.changed() == 1,
                "this ledger has been measured before"
            );

            let sums = &mut sums[step as usize % 2];
            sums[0] += submitted.as_secs_f64() * 1e6;
            sums[1] += indexed.as_secs_f64() * 1e6;
            sums[2] += (committed()? - before) as f64;
        }
        for (name, sums) in ["a topic of ten", "the crowded topic"]
            .into_iter()
            .zip(sums)
        {
            let [submit, index, bytes] = sums.map(|sum| sum / TOPICS_OF_TEN as f64);
            println!(
                "write to {name:18} {submit:5.0} us to submit, {index:4.0} us to index, {bytes:.0} bytes"
            );
        }
        Ok(())
    }
}
