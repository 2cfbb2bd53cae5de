//! Holds the simulated disk against a real one: the same calls must give the same results, and a
//! real power cut must leave a tree that a simulated one can leave too.
//!
//! Several sequences share each cut, in directories of their own. Their calls are interleaved, so
//! that one's sync commits the journal in the middle of another.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use stormkeel::env::{Fs, OsFs};
use stormkeel_crashtest::Random;
use stormkeel_sim::Disk;

use super::calls::{self, Call, describe, read_tree};
use super::reachability::{Reachability, reach};
use super::scratch::Scratch;

#[derive(Default, Serialize)]
pub struct Comparison {
    pub cuts: u64,
    pub sequences: u64,
    pub calls: u64,
    /// Real trees that a model would miss if it kept all that is unsynced or none of it.
    pub mixed: u64,
    /// Real trees that hold bytes which the simulator has as noise.
    pub with_noise: u64,
}

struct Sequence {
    root: PathBuf,
    disk: Disk,
    calls: Vec<Call>,
    done: usize,
}

impl Sequence {
    /// Makes the next call on both disks, and tells how they disagree, if they do.
    fn step(&mut self) -> Result<Option<String>> {
        let (call, model) = (self.calls[self.done], self.disk.driver_mount());
        self.done += 1;
        let on = |fs: &dyn Fs, root| -> Result<_> {
            let result = call.run(fs, root).map_err(|error| error.kind());
            Ok((result, read_tree(fs, root)?))
        };
        let (real, simulated) = (on(&OsFs::new(), &self.root)?, on(&model, "/".as_ref())?);
        Ok((real != simulated).then(|| {
            let [real, simulated] = [real, simulated].map(|it| (it.0, describe(&it.1)));
            let calls = &self.calls[..self.done];
            format!(
                "the disks disagree after {calls:?}\n  real: {real:?}\n  simulated: {simulated:?}"
            )
        }))
    }
}

/// Runs some sequences up to one cut, and returns what speaks against the simulator.
pub fn compare(scratch: &mut Scratch, seed: u64, tally: &mut Comparison) -> Result<Vec<String>> {
    let mut random = Random::new(seed, "calls");
    let (os, folder) = (OsFs::new(), scratch.empty_folder()?);
    let mut sequences = Vec::new();
    for index in 0..random.scaled(1..=31) {
        let root = folder.join(index.to_string());
        os.create_dir(&root)?;
        sequences.push(Sequence {
            root,
            disk: Disk::default(),
            calls: calls::sequence(&mut random),
            done: 0,
        });
    }
    os.sync_dir(&folder)?;

    let mut unfinished = Vec::from_iter(0..sequences.len());
    while !unfinished.is_empty() {
        if let Some(disagreement) = sequences[random.pick(&unfinished)].step()? {
            return Ok(vec![disagreement]);
        }
        tally.calls += 1;
        unfinished.retain(|&index| sequences[index].done < sequences[index].calls.len());
    }
    // Writeback that was started may or may not get done.
    std::thread::sleep(Duration::from_micros(random.scaled(1..=5000)));
    scratch.cut_power()?;
    scratch.restore_power()?;
    tally.cuts += 1;

    let mut objections = Vec::new();
    for sequence in sequences {
        let (real, calls) = (read_tree(&os, &sequence.root)?, sequence.calls);
        let changes_bytes = |call: &&Call| matches!(call, Call::Write { .. } | Call::SetSize(..));
        let versions = calls.iter().filter(changes_bytes).count() as u32;
        tally.sequences += 1;
        match reach(&sequence.disk, &real, versions)? {
            Reachability::AllOrNothing => {}
            Reachability::Mixed => tally.mixed += 1,
            Reachability::WithNoise => tally.with_noise += 1,
            Reachability::Never => objections.push(format!(
                "no simulated cut leaves {}\n  after {calls:?}",
                describe(&real)
            )),
        }
    }
    Ok(objections)
}
