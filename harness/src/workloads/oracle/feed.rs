//! Judges a change feed: each delivery is the next commit of the history, as it was made.
//!
//! Receipts tell where most commits lie. Where commits without one overlap and every order of them
//! gives the same states, nothing has told their order, so they may come in any.

use stormkeel_crashtest::{Invariant, Violation};

use super::diagnosis;
use super::history::{Commit, History};
use super::terms::{Change, Delivery};

pub(super) struct FeedCheck<'a> {
    pub history: &'a History,
    pub dropped: &'a [Commit],
    /// The position before the commits whose order is on trial, and the last number used up to it.
    pub settled: usize,
    pub settled_seq: u64,
    /// The commits up to here were due when the call began.
    pub floor: usize,
    /// The commits past here had not begun when it ended.
    pub ceiling: usize,
}

impl FeedCheck<'_> {
    /// Returns the position of the delivered commit, if it is known.
    pub fn judge(&self, delivery: &Delivery) -> Result<Option<usize>, Violation> {
        self.check_nothing_skipped(delivery)?;
        let Some((seq, changes)) = &delivery.commit else {
            return Ok(None);
        };
        if delivery.to <= delivery.from || delivery.after_seq >= Some(*seq) {
            let expected = format!("the feed to go on past offset {}", delivery.from);
            let found = format!("commit {seq} again, at offset {}", delivery.to);
            return Err(Violation::new(Invariant::Monotone, expected, found));
        }

        let commits = self.history.up_to(self.ceiling);
        let position = commits.iter().rposition(|commit| commit.number == *seq);
        let position = position.map(|index| index + 1);
        let known = position.filter(|&at| at > self.settled || commits[at - 1].number_is_sure);
        let Some(position) = known else {
            let all = commits.iter().chain(self.dropped);
            let mut unsure = all.filter(|commit| !commit.number_is_sure);
            if *seq <= self.settled_seq && unsure.any(|commit| commit.fed().eq(changes)) {
                return Ok(None);
            }
            let found = format!("the feed gives {} as commit {seq}", show(changes));
            return Err(Violation::new(
                Invariant::NoGhost,
                "a commit of the history",
                found,
            ));
        };

        let commit = self.history.commit(position);
        if changes.is_empty() || !commit.fed().eq(changes) {
            let (operation, made) = (commit.operation, Vec::from_iter(commit.fed().cloned()));
            let expected = format!("{}, as operation {operation} made it", show(&made));
            let found = format!("the feed gives {} as commit {seq}", show(changes));
            return Err(Violation::new(Invariant::Atomic, expected, found));
        }
        if let Some(offset) = commit.offset.filter(|offset| *offset != delivery.to) {
            let expected = format!("commit {seq} to end at offset {offset}, as its receipt says");
            let found = format!("the feed gives offset {}", delivery.to);
            return Err(Violation::new(Invariant::Monotone, expected, found));
        }
        Ok(Some(position))
    }

    fn check_nothing_skipped(&self, delivery: &Delivery) -> Result<(), Violation> {
        let is_ahead = |commit: &Commit| {
            let is_later = |seq| commit.number_is_sure && commit.number > seq;
            commit.offset > Some(delivery.from) || delivery.after_seq.is_some_and(is_later)
        };
        let commits = self.history.up_to(self.history.end()).iter();
        let mut fed = (1..)
            .zip(commits)
            .filter(|(_, commit)| is_ahead(commit) && commit.fed().next().is_some());
        let Some((position, next)) = fed.next() else {
            return Ok(());
        };
        let passed = next.offset.is_some_and(|offset| offset <= delivery.to);
        let found = match delivery.commit {
            Some((seq, _)) if seq > next.number => format!("it goes on with commit {seq}"),
            None if passed || position <= self.floor => "it says there is no more".to_owned(),
            _ => return Ok(()),
        };
        let (number, operation) = (next.number, next.operation);
        let expected = format!("the feed to give commit {number}, of operation {operation}");
        Err(Violation::new(Invariant::Prefix, expected, found))
    }
}

fn show(changes: &[Change]) -> String {
    let shown = changes.iter().map(|change| match change {
        Change::Write(write) | Change::Unfed(write) => {
            let value = diagnosis::show_value(write.value.as_deref());
            let key = diagnosis::show(&write.key);
            format!("{key} in {} is {value}", write.table)
        }
        Change::Clear(table, span) => {
            let start = diagnosis::show(&span.start);
            let end = span.end.as_deref().map(diagnosis::show);
            format!("{start}..{} in {table} go", end.unwrap_or_default())
        }
    });
    format!("[{}]", Vec::from_iter(shown).join(", "))
}
