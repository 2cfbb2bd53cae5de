//! Picks the calls that a story tells, beside those that were lost or met a fault.
//!
//! A lost write explains little by itself. The reader also needs what its task did around it, where
//! its file went, and the call with which the recovery came to grief.

use stormkeel_sim::{Call, CallKind};

use super::timeline::{Entry, Kind};
use crate::invariant::Violation;

/// How many changes and syncs are told on each side of a call that went wrong.
const NEIGHBOURS: usize = 5;

pub(super) fn tell(entries: &mut [Entry], violation: Option<&Violation>) {
    let went_wrong = |index: &usize| {
        let entry = &entries[*index];
        entry.call.is_some() && (entry.is_told || entry.is_cut_short)
    };
    let mut told = Vec::new();
    for index in (0..entries.len()).filter(went_wrong) {
        told.extend(neighbours(entries, index, (0..index).rev()));
        told.extend(neighbours(entries, index, index + 1..entries.len()));
        told.extend(later_names(entries, index));
    }
    for index in last_errors(entries, violation) {
        told.push(index);
        told.extend(last_naming(entries, index));
    }
    for index in told {
        entries[index].is_told = true;
    }
}

/// The call of an entry, if it returned no error.
fn done(entry: &Entry) -> Option<&Call> {
    entry.call.as_ref().filter(|call| call.error.is_none())
}

/// The nearest changes and syncs along `way` that the same task made in the same operation,
/// and the next rename beyond them, as that is how a change is published.
fn neighbours(entries: &[Entry], index: usize, way: impl Iterator<Item = usize>) -> Vec<usize> {
    let is_boundary = |kind| matches!(kind, Kind::Start | Kind::Operation | Kind::Crash);
    let is_neighbour = |entry: &Entry| {
        let counts = done(entry).is_some_and(|call| call.kind != CallKind::Lock);
        counts && entry.kind != Kind::Look && entry.task == entries[index].task
    };
    let operation = way.take_while(|&other| !is_boundary(entries[other].kind));
    let mut all = operation.filter(|&other| is_neighbour(&entries[other]));
    let mut nearest = Vec::from_iter(all.by_ref().take(NEIGHBOURS));
    let is_rename = |call: &Call| call.kind == CallKind::Rename;
    nearest.extend(all.find(|&other| done(&entries[other]).is_some_and(is_rename)));
    nearest
}

/// The renames and links that give a spoiled file the name under which it is found.
fn later_names(entries: &[Entry], index: usize) -> Vec<usize> {
    let call = entries[index].call.as_ref();
    let mut names = Vec::from_iter(call.map(|call| &call.path));
    let mut found = Vec::new();
    if !call.is_some_and(|call| matches!(call.kind, CallKind::Write | CallKind::SyncData)) {
        return found;
    }
    for (later, entry) in entries.iter().enumerate().skip(index + 1) {
        let Some(call) = done(entry) else {
            continue;
        };
        let is_its = names.contains(&&call.path);
        if matches!(call.kind, CallKind::Rename | CallKind::RemoveFile) {
            names.retain(|name| **name != call.path && Some(*name) != call.to.as_ref());
        }
        if let Some(to) = call.to.as_ref().filter(|_| is_its) {
            names.push(to);
            found.push(later);
        }
        if names.is_empty() {
            break;
        }
    }
    found
}

/// The errors of the last process that may be its undoing: one that the finding quotes, one in its
/// very last call, and one on a name that a power cut took. Others are likely to be expected.
fn last_errors(entries: &[Entry], violation: Option<&Violation>) -> Vec<usize> {
    let start = entries.iter().rposition(|entry| entry.kind == Kind::Start);
    let calls = entries.iter().enumerate().skip(start.unwrap_or(0));
    let calls = calls.filter_map(|(index, entry)| Some((index, entry.call.as_ref()?)));
    let last_call = calls.clone().next_back().map(|(index, _)| index);
    let failed =
        calls.filter(|(index, call)| call.error.is_some() && !entries[*index].is_cut_short);

    let is_quoted = |call: &Call| {
        let pair = violation.zip(call.error.as_ref());
        pair.is_some_and(|(violation, error)| violation.found.contains(error))
    };
    let is_lost = |failed: &Call| {
        let lost = entries.iter().filter(|entry| entry.kind == Kind::Lost);
        let mut lost = lost.filter_map(|entry| entry.call.as_ref());
        lost.any(|call| *call.to.as_ref().unwrap_or(&call.path) == failed.path)
    };
    let chosen = [
        failed.clone().rfind(|(_, call)| is_quoted(call)),
        failed.clone().rfind(|(index, _)| Some(*index) == last_call),
        failed.clone().rfind(|(_, call)| is_lost(call)),
    ];
    Vec::from_iter(chosen.into_iter().flatten().map(|(index, _)| index))
}

/// The call that last made or took away the name on which the call at `index` failed.
fn last_naming(entries: &[Entry], index: usize) -> Option<usize> {
    use CallKind::*;
    let path = &entries[index].call.as_ref()?.path;
    entries[..index].iter().rposition(|entry| {
        done(entry).is_some_and(|call| {
            let names = matches!(call.kind, Create | CreateDir | RemoveFile | RemoveDir);
            call.to.as_ref() == Some(path) || (call.path == *path && (names || call.kind == Rename))
        })
    })
}
