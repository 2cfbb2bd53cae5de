//! The writer process. It recovers a database, tells what it found, and when told to go on, commits
//! from several threads until it fails or is killed.
//!
//! It tells of a call before it makes it and of a result after it has it, so the order of its lines
//! never claims more than is true.

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use stormkeel::Db;
use stormkeel::env::Env;
use stormkeel_crashtest::Sabotage;

use super::load::{self, Commit, State};
use super::sys;

/// One call in this many is `Db::sync`.
const SYNC_EVERY: u32 = 61;

/// The first line of the writer's standard input. A second line tells it to commit.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub path: PathBuf,
    pub seed: u64,
    pub sabotage: Option<Sabotage>,
}

/// A line of the writer's standard output.
#[derive(Serialize, Deserialize)]
pub struct Line {
    pub at: Duration,
    pub news: WriterEvent,
}

#[derive(Serialize, Deserialize)]
pub enum WriterEvent {
    Opening,
    Recovered(Recovery),
    CommitBegan(u32),
    Committed { number: u32, seq: u64 },
    SyncBegan(u32),
    Synced(u32),
    Upkeep { flushes: u64, compactions: u64 },
    Failed { message: String, is_full: bool },
}

#[derive(Serialize, Deserialize)]
pub struct Recovery {
    pub state: State,
    pub last_seq: u64,
    pub has_torn_tail: bool,
    /// What `Db::verify` objects to.
    pub damage: Vec<String>,
}

impl Recovery {
    pub fn of(db: &Db) -> stormkeel::Result<Recovery> {
        let damage = db.verify()?.damage;
        Ok(Recovery {
            state: load::read_state(db)?,
            last_seq: db.recovery_report().last_seq.get(),
            has_torn_tail: db.recovery_report().torn_tail.is_some(),
            damage: Vec::from_iter(damage.iter().map(|damage| format!("{damage:?}"))),
        })
    }
}

/// The whole life of the writer process.
pub fn be_the_writer() -> Result<()> {
    let mut orders = io::stdin().lines();
    let job: Job = serde_json::from_str(&orders.next().context("no job was given")??)?;
    let env = job.sabotage.map_or_else(Env::os, |it| it.apply(Env::os()));

    tell(WriterEvent::Opening);
    let opened = load::builder(&job.path, job.seed).env(env).open();
    let db = match opened.and_then(|db| Ok((Recovery::of(&db)?, db))) {
        Ok((recovery, db)) => {
            tell(WriterEvent::Recovered(recovery));
            db
        }
        Err(error) => {
            tell(failure(&error));
            return Ok(());
        }
    };
    if orders.next().is_none() {
        return Ok(());
    }

    let next = AtomicU32::new(0);
    let call_until_failure = || loop {
        if let Err(error) = call(&db, job.seed, next.fetch_add(1, Ordering::Relaxed)) {
            return tell(failure(&error));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..load::THREADS {
            scope.spawn(call_until_failure);
        }
    });
    Ok(())
}

fn call(db: &Db, seed: u64, number: u32) -> stormkeel::Result<()> {
    if (number + 1).is_multiple_of(SYNC_EVERY) {
        let totals = db.stats()?.totals;
        tell(WriterEvent::Upkeep {
            flushes: totals.flushes,
            compactions: totals.compactions,
        });
        tell(WriterEvent::SyncBegan(number));
        db.sync()?;
        tell(WriterEvent::Synced(number));
    } else {
        let commit = Commit::draw(seed, number);
        tell(WriterEvent::CommitBegan(number));
        let seq = commit.apply(db)?;
        tell(WriterEvent::Committed { number, seq });
    }
    Ok(())
}

fn failure(error: &stormkeel::Error) -> WriterEvent {
    WriterEvent::Failed {
        message: error.to_string(),
        is_full: error.io_kind() == Some(ErrorKind::StorageFull),
    }
}

fn tell(news: WriterEvent) {
    let at = sys::now();
    let mut line = serde_json::to_vec(&Line { at, news }).expect("a line is plain data");
    line.push(b'\n');
    if io::stdout().write_all(&line).is_err() {
        // The parent is gone, and the mount stays until this process is too.
        std::process::exit(2);
    }
}
