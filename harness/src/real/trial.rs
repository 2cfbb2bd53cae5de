//! One database on the scratch filesystem, and what can be done to it: power cuts and a full disk.
//!
//! A broken invariant comes back as an error that holds a [`Violation`].

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use stormkeel::Db;
use stormkeel_crashtest::{Random, Sabotage};

use super::life::{self, PATIENCE, WriterProcess, unprovoked};
use super::scratch::Scratch;
use super::witness::{Ending, Witness, Work};
use super::writer::{Job, Recovery, WriterEvent};
use super::{load, sys};

const BLOCK_BYTES: u64 = 4096;

pub struct Trial<'a> {
    scratch: &'a mut Scratch,
    work: &'a mut Work,
    random: Random,
    sabotage: Option<Sabotage>,
    witness: Witness,
    /// It holds the database, which makes a directory of its own, and the ballast.
    folder: PathBuf,
}

impl<'a> Trial<'a> {
    pub fn new(
        scratch: &'a mut Scratch,
        work: &'a mut Work,
        seed: u64,
        sabotage: Option<Sabotage>,
    ) -> Result<Trial<'a>> {
        Ok(Trial {
            folder: scratch.empty_folder()?,
            scratch,
            work,
            random: Random::new(seed, "trial"),
            sabotage,
            witness: Witness::default(),
        })
    }

    fn start(&mut self) -> Result<(WriterProcess, u64)> {
        let job = Job {
            path: self.folder.join("db"),
            seed: self.random.number(),
            sabotage: self.sabotage,
        };
        Ok((WriterProcess::start(&job)?, job.seed))
    }

    /// Cuts the power under a writer that commits.
    pub fn cut_commits(&mut self) -> Result<()> {
        let (mut life, seed) = self.start()?;
        life.await_commits(self.random.scaled(10..=600))?;
        let delay = Duration::from_micros(self.random.between(0..=3000));
        self.cut(life, seed, delay)
    }

    /// Cuts the power under a writer that creates or recovers the database, and returns whether
    /// the cut came before it had finished.
    pub fn cut_opening(&mut self) -> Result<bool> {
        let recoveries = self.work.recoveries;
        let (mut life, seed) = self.start()?;
        life.await_opening()?;
        let delay = Duration::from_micros(self.random.scaled(200..=30_000));
        self.cut(life, seed, delay)?;
        Ok(self.work.recoveries == recoveries)
    }

    fn cut(&mut self, life: WriterProcess, seed: u64, delay: Duration) -> Result<()> {
        std::thread::sleep(delay);
        let ending = Ending::PowerCut(self.scratch.cut_power()?);
        let lines = life.end()?;
        self.scratch.restore_power()?;
        Ok(self.witness.hear(seed, lines, ending, self.work)?)
    }

    /// Has one more recovery judged, so that no cut is left unchecked.
    pub fn finish(mut self) -> Result<()> {
        let (mut life, seed) = self.start()?;
        life.await_recovery()?;
        let lines = life.end()?;
        Ok(self.witness.hear(seed, lines, Ending::Kill, self.work)?)
    }

    /// Takes all free space from under a writer until each of its threads has failed, opens the
    /// database on the full disk, and gives the space back. Returns the first error's text.
    pub fn fill(&mut self) -> Result<String> {
        let (mut life, seed) = self.start()?;
        life.await_commits(self.random.scaled(10..=600))?;
        self.scratch.open_root()?;
        let ballast_path = self.folder.join("ballast");
        let ballast = File::create_new(&ballast_path)?;
        let began = Instant::now();
        // Compaction keeps giving space back.
        while !life.has_ended()? {
            if began.elapsed() > PATIENCE {
                bail!(life::stuck());
            }
            take_free_space(&ballast)?;
            std::thread::sleep(Duration::from_millis(1));
        }
        let lines = life.end()?;
        let message = lines.iter().find_map(|line| match &line.news {
            WriterEvent::Failed { message, .. } => Some(message.clone()),
            _ => None,
        });
        (self.witness).hear(seed, lines, Ending::FullDisk, self.work)?;

        take_free_space(&ballast)?;
        self.open_on_full_disk(seed)?;
        drop(ballast);
        fs::remove_file(ballast_path)?;
        self.scratch.open_root()?.sync_all()?;
        let folder = format!("{}/", self.folder.display());
        Ok(message.unwrap_or_default().replace(&folder, ""))
    }

    /// A read-only open must work. A writable one may instead say that the disk is full.
    fn open_on_full_disk(&mut self, seed: u64) -> Result<()> {
        let path = self.folder.join("db");
        let refused = |error: stormkeel::Error| unprovoked(&error.to_string(), false);
        let reader = Db::builder(&path).read_only(true).open();
        let state = reader.and_then(|db| load::read_state(&db));
        self.witness.read(state.map_err(refused)?);

        let writer = load::builder(&path, seed).open();
        match writer.and_then(|db| Recovery::of(&db)) {
            Ok(recovery) => Ok(self.witness.recovered(recovery, self.work)?),
            Err(error) if error.io_kind() == Some(ErrorKind::StorageFull) => Ok(()),
            Err(error) => bail!(refused(error)),
        }
    }
}

/// Grows `ballast` until not one more block is to be had.
pub fn take_free_space(ballast: &File) -> Result<()> {
    let mut step_bytes = 16 << 20;
    while step_bytes >= BLOCK_BYTES {
        match sys::allocate(ballast, ballast.metadata()?.len(), step_bytes) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::StorageFull => step_bytes /= 16,
            Err(error) => bail!("could not fill the scratch filesystem: {error}"),
        }
    }
    Ok(())
}
