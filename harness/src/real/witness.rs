//! Follows one database through its writers' lives, and tells the oracle what they said.
//!
//! A real power cut ends the process at once, but a writer outlives a shutdown by a moment. So what
//! it hears after the cut has begun places its commits in order, and promises nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Serialize;
use stormkeel_crashtest::{Invariant, Violation};

use super::life::unprovoked;
use super::load::{self, Commit, State};
use super::writer::{Line, Recovery, WriterEvent};
use crate::workloads::oracle::{LogLoss, Oracle, Promise, Reader};

/// What the writers got done.
#[derive(Default, Serialize)]
pub struct Work {
    /// Commits that returned while the filesystem had power.
    pub commits: u64,
    /// Commits that returned as buffered or too late, and that a cut then took.
    pub unsynced_commits_lost: u64,
    pub flushes: u64,
    pub compactions: u64,
    pub recoveries: u64,
    pub torn_tails: u64,
}

/// What ended a life.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Kill,
    FullDisk,
    PowerCut(Duration),
}

#[derive(Default)]
pub struct Witness {
    oracle: Oracle,
    operations: u32,
    /// The numbers of the commits that have returned since the last recovery.
    receipts: Vec<u64>,
    /// The flushes and compactions that the database counted when it was last asked.
    upkeep: (u64, u64),
}

impl Witness {
    /// Hears the life of the writer that had `seed`.
    pub fn hear(
        &mut self,
        seed: u64,
        lines: Vec<Line>,
        ending: Ending,
        work: &mut Work,
    ) -> Result<(), Violation> {
        let is_late = |line: &Line| matches!(ending, Ending::PowerCut(cut) if line.at >= cut);
        let in_time = lines.iter().filter(|line| !is_late(line));
        let promised = BTreeSet::from_iter(in_time.filter_map(|line| match line.news {
            WriterEvent::Committed { number, .. } => Some(number),
            _ => None,
        }));
        work.commits += promised.len() as u64;

        let (mut commits, mut syncs) = (BTreeMap::new(), BTreeMap::new());
        let mut is_open = false;
        for line in lines {
            let is_late = is_late(&line);
            match line.news {
                WriterEvent::CommitBegan(number) => {
                    let Commit { changes, is_synced } = Commit::draw(seed, number);
                    let is_durable = is_synced && promised.contains(&number);
                    let operation = self.next_operation();
                    let commit = self.oracle.begin_commit(operation, changes, is_durable);
                    commits.insert(number, commit);
                }
                WriterEvent::Committed { number, seq } => {
                    self.oracle.acknowledge(commits[&number], Some(seq));
                    self.receipts.push(seq);
                }
                _ if is_late => {}
                WriterEvent::Opening => {}
                WriterEvent::Recovered(recovery) => {
                    is_open = true;
                    self.recovered(recovery, work)?;
                }
                WriterEvent::SyncBegan(number) => drop(syncs.insert(number, self.oracle.begin())),
                WriterEvent::Synced(number) => {
                    let call = syncs.remove(&number).expect("the sync has begun");
                    self.oracle.promise(call, Promise::Durable);
                }
                WriterEvent::Upkeep {
                    flushes,
                    compactions,
                } => {
                    work.flushes += flushes.saturating_sub(self.upkeep.0);
                    work.compactions += compactions.saturating_sub(self.upkeep.1);
                    self.upkeep = (flushes, compactions);
                }
                WriterEvent::Failed { is_full: true, .. } if ending == Ending::FullDisk => {}
                WriterEvent::Failed { message, .. } => return Err(unprovoked(&message, is_open)),
            }
        }
        if let Ending::PowerCut(_) = ending {
            self.oracle.power_cut();
        }
        Ok(())
    }

    /// Judges all that has happened up to a writable open.
    pub fn recovered(&mut self, recovery: Recovery, work: &mut Work) -> Result<(), Violation> {
        let (operation, last_seq) = (self.next_operation(), recovery.last_seq);
        let claims = load::claims(recovery.state);
        self.oracle
            .recovered(operation, claims, last_seq, LogLoss::default())?;
        if !recovery.damage.is_empty() {
            let found = recovery.damage.join("\n");
            return Err(Violation::new(Invariant::Opens, "sound files", found));
        }
        let lost = self.receipts.drain(..).filter(|seq| *seq > last_seq);
        work.unsynced_commits_lost += lost.count() as u64;
        work.recoveries += 1;
        work.torn_tails += u64::from(recovery.has_torn_tail);
        Ok(())
    }

    /// Notes what a read-only open shows. The next recovery judges it.
    pub fn read(&mut self, state: State) {
        let (operation, call) = (self.next_operation(), self.oracle.begin());
        let reader = Reader::ReadOnly;
        let view = self.oracle.view(operation, call, reader);
        self.oracle.claim(operation, view, load::claims(state));
        self.oracle.release(view);
    }

    fn next_operation(&mut self) -> u32 {
        self.operations += 1;
        self.operations
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One commit returns at second 2, and the next recovery finds an empty database.
    fn lose_a_commit(is_synced: bool, ending: Ending) -> Result<(), Invariant> {
        let fits = |seed: &u64| Commit::draw(*seed, 0).is_synced == is_synced;
        let seed = (0..100).find(fits).unwrap();
        let (number, seq) = (0, Commit::draw(seed, 0).changes.len() as u64);
        let at = Duration::from_secs(2);
        let news = [
            WriterEvent::CommitBegan(number),
            WriterEvent::Committed { number, seq },
        ];
        let lines = news.map(|news| Line { at, news }).into();

        let (mut witness, mut work) = (Witness::default(), Work::default());
        witness.hear(seed, lines, ending, &mut work).unwrap();
        let empty = Recovery::of(&stormkeel::Db::in_memory().unwrap()).unwrap();
        let verdict = witness.recovered(empty, &mut work);
        verdict.map_err(|violation| violation.invariant)
    }

    #[test]
    fn only_what_was_promised_in_time_must_survive() {
        let cut = |second| Ending::PowerCut(Duration::from_secs(second));
        assert_eq!(lose_a_commit(true, cut(3)), Err(Invariant::Durable));
        assert_eq!(lose_a_commit(true, cut(1)), Ok(()));
        assert_eq!(lose_a_commit(false, cut(3)), Ok(()));
        let on_full_disk = lose_a_commit(false, Ending::FullDisk);
        assert_eq!(on_full_disk, Err(Invariant::Durable));
    }
}
