//! What a repair may cost: only what its report gives up, and of that only what the rot reached.

use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;

use stormkeel::RepairReport;
use stormkeel_crashtest::{Invariant, Violation};

use super::truth::{Contents, Logged, Place};
use crate::workloads::oracle::Excuse;

/// What the rot has reached, as the harness knows it.
#[derive(Clone, Debug, Default)]
pub(super) struct Harm {
    /// The files that have rotted or are missing.
    pub files: Vec<PathBuf>,
    /// The log offsets whose bytes have changed.
    pub log_offsets: Vec<Range<u64>>,
    /// The log from here on may be given up, if the report says so.
    pub tail_from: Option<u64>,
    /// The log from here on may pass for torn, so that nothing can report it.
    pub blind_from: Option<u64>,
    /// Whether a crash has left files that the lost checkpoint did not name.
    pub has_strays: bool,
    /// What missing segments held, if the checkpoint that named them is lost too.
    pub unnoticed: Admitted,
}

/// What a [`RepairReport`] gives up.
#[derive(Clone, Debug, Default)]
pub(super) struct Admitted {
    pub keys: Vec<GivenUp>,
    /// Sequence numbers, and whether no commit survives after them.
    pub commits: Vec<(RangeInclusive<u64>, bool)>,
    pub commits_end_at: Option<u64>,
    pub feed_starts_at: Option<u64>,
    pub rebuilt_checkpoint: bool,
    pub keyspaces_may_be_gone: bool,
    pub recovered_keyspaces: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct GivenUp {
    pub path: PathBuf,
    pub keyspace: Option<String>,
    pub first: Option<Vec<u8>>,
    pub last: Option<Vec<u8>>,
    pub older_values_may_show: bool,
}

impl Admitted {
    pub fn of(report: &RepairReport) -> Admitted {
        let keys = report.lost_keys.iter().map(|lost| GivenUp {
            path: lost.path.clone(),
            keyspace: lost.keyspace.clone(),
            first: lost.first.clone(),
            last: lost.last.clone(),
            older_values_may_show: lost.older_values_may_show,
        });
        let commits = report.lost_commits.iter().map(|lost| {
            let seqs = lost.seqs.start().get()..=lost.seqs.end().get();
            (seqs, lost.at_the_end)
        });
        Admitted {
            keys: keys.collect(),
            commits: commits.collect(),
            commits_end_at: report.commits_end_at.map(|seq| seq.get()),
            feed_starts_at: report.feed_starts_at.map(|offset| offset.get()),
            rebuilt_checkpoint: report.rebuilt_checkpoint,
            keyspaces_may_be_gone: report.keyspaces_may_be_gone,
            recovered_keyspaces: report.recovered_keyspaces.clone(),
        }
    }

    fn has_lost(&self, seq: u64) -> bool {
        self.commits.iter().any(|(seqs, _)| seqs.contains(&seq))
    }
}

/// One repair, and what came of it.
pub(super) struct Case<'a> {
    /// The database with the rot undone.
    pub whole: &'a Contents,
    /// The commits that the writer made after those, of which a crash had torn the first.
    pub behind_tear: &'a [Logged],
    pub harm: &'a Harm,
    pub admitted: &'a Admitted,
    pub found: &'a Contents,
}

impl Case<'_> {
    /// Returns the excuses that it takes.
    pub fn judge(&self) -> Result<Vec<Excuse>, Violation> {
        let mut truth = self.whole.clone();
        let mut later = self.kept_behind_tear().into_iter();
        // With the checkpoint rebuilt, nothing tells where the commits end.
        if !self.admitted.rebuilt_checkpoint {
            later.by_ref().for_each(|commit| truth.apply(commit));
        }
        let mut verdict = self.compare(&truth);
        while let (Err(_), Some(commit)) = (&verdict, later.next()) {
            truth.apply(commit);
            verdict = self.compare(&truth).or(verdict);
        }
        let mut excuses = verdict?;
        if truth.log.len() > self.whole.log.len() {
            excuses.push(Excuse::RepairPastTear);
        }
        self.check_numbers()?;
        self.check_feed(&truth)?;
        Ok(excuses)
    }

    /// Rot over a tear leaves the same bytes as rot in a log that was synced to its end, so repair
    /// keeps the whole commits that follow. So it does with a copy that a recovery had begun.
    fn kept_behind_tear(&self) -> Vec<&Logged> {
        let admitted = self.admitted;
        let mut holes = admitted
            .commits
            .iter()
            .filter(|(_, at_the_end)| !at_the_end);
        let hides_tear = holes.any(|(seqs, _)| *seqs.end() >= self.whole.last_seq);
        let end = match admitted.rebuilt_checkpoint {
            true if self.harm.has_strays || hides_tear => u64::MAX,
            false if hides_tear => admitted.commits_end_at.unwrap_or(0),
            _ => 0,
        };
        let is_kept = |commit: &&Logged| commit.seq <= end && !admitted.has_lost(commit.seq);
        self.behind_tear.iter().filter(is_kept).collect()
    }

    fn compare(&self, truth: &Contents) -> Result<Vec<Excuse>, Violation> {
        let mut excuses = Vec::new();
        for place in truth.differences(self.found) {
            let shown = self.found.entries.get(place);
            if matches!(place, Place::Keyspace(name) if self.is_recovered(name)) {
                continue;
            }
            let Some(excuse) = self.excuse(truth, place, shown) else {
                let what = match place {
                    Place::Key(id, key) => format!("\"{}\" of keyspace {id}", key.escape_ascii()),
                    Place::Keyspace(name) => format!("the keyspace {name:?}"),
                    Place::Cursor(name) => format!("the cursor {name:?}"),
                };
                let expected = format!("repair to keep {what}, or to report that rot took it");
                let found = shown.map_or("it is absent", |_| "it has a wrong value");
                return Err(Violation::new(Invariant::Honest, expected, found));
            };
            if !excuses.contains(&excuse) {
                excuses.push(excuse);
            }
        }
        Ok(excuses)
    }

    fn is_recovered(&self, name: &String) -> bool {
        self.admitted.recovered_keyspaces.contains(name)
    }

    fn excuse(&self, truth: &Contents, place: &Place, shown: Option<&Vec<u8>>) -> Option<Excuse> {
        if self.is_given_up(self.admitted, truth, place, shown.is_some()) {
            return Some(Excuse::RepairLostKeys);
        }
        if self.is_given_up(&self.harm.unnoticed, truth, place, shown.is_some()) {
            return Some(Excuse::RepairMissingFile);
        }
        // A stray file can undo a delete, and nothing else.
        let stray = (self.admitted.rebuilt_checkpoint && self.harm.has_strays)
            .then_some(Excuse::RepairStrayFile);
        if !truth.entries.contains_key(place) && stray.is_some() {
            return stray;
        }
        if matches!(place, Place::Cursor(_)) {
            return self.excuse_for_cursors(truth);
        }
        // It may have the value from before each lost commit, back to one that is not lost.
        let mut excuse = None;
        for commit in truth.log.iter().rev() {
            let Some(value) = commit.value_at(place) else {
                continue;
            };
            if value == shown {
                return excuse;
            }
            excuse = self.excuse_for_losing(commit);
            if excuse.is_none() {
                return stray.filter(|_| value.is_none());
            }
        }
        // What it held before the log begins is not known.
        excuse
    }

    /// The feed leaves out the moves of cursors, so any lost stretch of the log may hold one.
    fn excuse_for_cursors(&self, truth: &Contents) -> Option<Excuse> {
        if !self.admitted.commits.is_empty() && !self.harm.log_offsets.is_empty() {
            return Some(Excuse::RepairLostCommits);
        }
        if truth.log.len() > self.whole.log.len() {
            return Some(Excuse::RepairPastTear);
        }
        self.harm.blind_from.map(|_| Excuse::BlindSpot)
    }

    fn excuse_for_losing(&self, commit: &Logged) -> Option<Excuse> {
        let Range { start, end } = commit.offsets;
        let mut harmed = self.harm.log_offsets.iter();
        let is_reached = harmed.any(|rot| rot.start < end && start < rot.end);
        let is_in_tail = self.harm.tail_from.is_some_and(|from| from < end);
        let is_reported = self.admitted.commits.iter().any(|(seqs, at_the_end)| {
            seqs.contains(&commit.seq) && (is_reached || (*at_the_end && is_in_tail))
        });
        match is_reported {
            true => Some(Excuse::RepairLostCommits),
            false => self.is_in_blind_spot(commit).then_some(Excuse::BlindSpot),
        }
    }

    fn is_in_blind_spot(&self, commit: &Logged) -> bool {
        let last = self.admitted.commits_end_at.unwrap_or(self.found.last_seq);
        (self.harm.blind_from).is_some_and(|from| from < commit.offsets.end)
            && (commit.seq > last || self.admitted.rebuilt_checkpoint)
    }

    fn is_given_up(&self, by: &Admitted, truth: &Contents, place: &Place, has_value: bool) -> bool {
        let all = by.keys.iter();
        let mut rotten = all.filter(|lost| self.harm.files.contains(&lost.path));
        let Place::Key(keyspace, key) = place else {
            // A name that is given up may leave the older one of a keyspace that was dropped.
            return rotten
                .any(|lost| lost.keyspace.is_none() && (lost.older_values_may_show || !has_value));
        };
        // A keyspace whose name was lost, or that is back from a drop, goes by another name.
        let names = [truth, self.found].map(|contents| contents.name_of(*keyspace));
        // One that `by` did not find at all may have come back in part, from a stray file.
        let is_unseen = |name| self.is_recovered(name) && !by.recovered_keyspaces.contains(name);
        let is_gone = by.keyspaces_may_be_gone && names[1].is_none_or(is_unseen);
        rotten.any(|lost| {
            let holds = (lost.keyspace.as_ref()).is_some_and(|name| names.contains(&Some(name)))
                && lost.first.as_ref().is_none_or(|first| first <= key)
                && lost.last.as_ref().is_none_or(|last| key <= last);
            is_gone || (holds && (lost.older_values_may_show || !has_value))
        })
    }

    /// No sequence number, log offset or keyspace id is used again, outside the blind spot.
    fn check_numbers(&self) -> Result<(), Violation> {
        let (whole, found) = (self.whole, self.found);
        let mut log = whole.log.iter();
        let last = log.rfind(|commit| !self.is_in_blind_spot(commit));
        let (mut seq, offset) = last.map_or((0, 0), |last| (last.seq, last.offsets.end));
        let mut keyspace = 0;
        if self.harm.blind_from.is_none() {
            (seq, keyspace) = (whole.last_seq, whole.next_keyspace);
        }
        for (what, least, found) in [
            ("sequence numbers", seq, found.last_seq),
            ("log offsets", offset, found.log_offsets.end),
            ("keyspace ids", keyspace.into(), found.next_keyspace.into()),
        ] {
            if found < least {
                let expected = format!("{what} to go on from {least} or above, after repair");
                let found = format!("they go on from {found}");
                return Err(Violation::new(Invariant::Monotone, expected, found));
            }
        }
        Ok(())
    }

    /// The feed starts where the report says, and from there gives the true commits with no gap.
    fn check_feed(&self, truth: &Contents) -> Result<(), Violation> {
        let start = self.found.log_offsets.start;
        let stated = (self.admitted.feed_starts_at).unwrap_or(truth.log_offsets.start);
        let mut owed = truth.log.iter().filter(|commit| commit.offsets.end > start);
        let is_next = |fed: &Logged| {
            let key = |commit: &Logged| (commit.seq, commit.offsets.end);
            owed.next()
                .is_some_and(|next| key(next) == key(fed) && next.edits == fed.edits)
        };
        let has_gap = !self.found.log.iter().all(is_next);
        let found = match owed.find(|commit| self.excuse_for_losing(commit).is_none()) {
            _ if start > stated => format!("it starts at offset {start}"),
            _ if has_gap => "it skips or changes a commit".to_owned(),
            Some(commit) => format!("it ends before commit {}", commit.seq),
            None => return Ok(()),
        };
        let expected = format!("the feed to give each commit from offset {stated}, after repair");
        Err(Violation::new(Invariant::Prefix, expected, found))
    }
}
