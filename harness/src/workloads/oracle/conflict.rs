//! Judges transactions: one that commits still has what it read, and one that is refused has cause.

use stormkeel_crashtest::internal::ViolationExt;
use stormkeel_crashtest::{Invariant, Violation};

use super::diagnosis::{show, show_value};
use super::history::History;
use super::judge::Trial;
use super::terms::Span;

/// Checks what the commit at `position` requires of the state right before it.
pub(super) fn check_requirements(history: &History, position: usize) -> Result<(), Violation> {
    let commit = history.commit(position);
    let mut claims = commit.requires.iter();
    let Some(claim) = claims.find(|claim| !history.bears_out(claim, position - 1)) else {
        return Ok(());
    };
    let mut expected = "a refusal, because what the commit rests on has changed".to_owned();
    if let Some(first) = history.differences(claim, position - 1).first() {
        let (key, value) = (show(first.key), show_value(first.found));
        expected += &format!(": {key} in {} was {value}", first.table);
    }
    Err(Violation::new(Invariant::Atomic, expected, "it took effect").at(commit.operation))
}

/// Checks that some commit past the position `since` has written into `spans`.
pub(super) fn check_cause(
    trial: &Trial<'_>,
    since: usize,
    spans: &[(&'static str, Span)],
) -> Result<(), Violation> {
    let future = &trial.positions[trial.begun..];
    let later = (since + 1..=trial.history.end()).filter(|position| !future.contains(position));
    // One of its own group counts, though that group has failed.
    let begun = trial.unsettled[..trial.begun].iter();
    let failed = begun.filter(|commit| commit.abandoned_at.is_some());
    let commits = later.map(|position| trial.history.commit(position));
    let mut changes = (commits.chain(failed)).flat_map(|commit| commit.changes.iter());
    let has_cause = changes.any(|change| {
        let mut spans = spans.iter();
        spans.any(|(table, read)| change.span_in(table).is_some_and(|own| own.overlaps(read)))
    });
    if has_cause {
        return Ok(());
    }
    let expected = "the transaction to commit, since nothing has written into what it read";
    Err(Violation::new(Invariant::Live, expected, "a conflict"))
}
