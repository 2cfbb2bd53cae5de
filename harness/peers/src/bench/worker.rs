//! One engine in a child process, which takes orders as lines of JSON.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::to_string;

use crate::data::{Data, mix};
use crate::engines::{self, Setup};
use crate::usage::{self, Usage};
use crate::workloads::{Bench, Measured, Workload};

/// The first line that a worker gets.
#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    pub setup: Setup,
    pub data: Data,
    pub keys: u64,
    /// Whether the database is loaded already, so that opening ends with a first read.
    pub reopens: bool,
}

#[derive(Serialize, Deserialize)]
enum Order {
    Run(Workload, Duration),
    Usage,
    Compact,
}

pub fn serve() -> Result<()> {
    let mut lines = std::io::stdin().lines();
    let job: Job = serde_json::from_str(&lines.next().context("no job")??)?;
    usage::start_sampling();
    let started = Instant::now();
    let mut engine = engines::open(&job.setup)?;
    let (data, keys) = (job.data, job.keys);
    if job.reopens {
        Bench {
            engine: &*engine,
            data,
            keys,
            turn: Duration::ZERO,
            seed: 0,
        }
        .get_first()?;
    }
    println!("{}", to_string(&started.elapsed())?);

    for (number, line) in (0..).zip(lines) {
        let answer = match serde_json::from_str(&line?)? {
            Order::Run(workload, turn) => {
                let bench = Bench {
                    engine: &*engine,
                    data,
                    keys,
                    turn,
                    seed: mix(number),
                };
                to_string(&bench.run(workload)?)
            }
            Order::Usage => to_string(&usage::usage(&job.setup.dir)?),
            Order::Compact => to_string(&engine.compact()?),
        };
        println!("{}", answer?);
    }
    Ok(())
}

/// Dropping it kills the process.
pub struct Worker {
    pub job: Job,
    pub open_time: Duration,
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Worker {
    pub fn start(job: Job) -> Result<Worker> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut child = command
            .arg("--worker")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let answers = BufReader::new(child.stdout.take().context("no pipe")?);
        let mut worker = Worker {
            job: job.clone(),
            open_time: Duration::ZERO,
            child,
            answers,
        };
        worker.open_time = worker.ask(&job)?;
        Ok(worker)
    }

    pub fn run(&mut self, workload: Workload, turn: Duration) -> Result<Measured> {
        self.ask(&Order::Run(workload, turn))
    }

    pub fn usage(&mut self) -> Result<Usage> {
        self.ask(&Order::Usage)
    }

    pub fn compact(&mut self) -> Result<bool> {
        self.ask(&Order::Compact)
    }

    /// Kills the process, and opens its database in another.
    pub fn kill_and_reopen(self) -> Result<Worker> {
        let job = Job {
            reopens: true,
            ..self.job.clone()
        };
        drop(self);
        Worker::start(job)
    }

    fn ask<T: DeserializeOwned>(&mut self, question: &impl Serialize) -> Result<T> {
        writeln!(
            self.child.stdin.as_mut().context("no pipe")?,
            "{}",
            to_string(question)?
        )?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        serde_json::from_str(&line).with_context(|| format!("{} failed", self.job.setup.name))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
