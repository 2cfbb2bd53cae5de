//! Sorts failures by cause, and shrinks, saves and explains one of each.
//!
//! A failure stands for another only if both are said in the same words, and the other met every
//! fault that the first still needs once it is shrunk. Shrinking keeps the words, so it cannot
//! slide from a rare cause to a common one. Nothing depends on the order in which failures come.

mod likeness;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::thread;

pub(crate) use likeness::likeness;

use crate::error::Result;
use crate::execute::execute_watched;
use crate::failure::Failure;
use crate::invariant::{Invariant, Violation};
use crate::run::Outcome;
use crate::trace::Trace;
use crate::workload::Workload;
use likeness::{Likeness, fault_families};

/// Shrinking takes time and stories take room, so further groups are only saved and named.
const SHRUNK_PER_INVARIANT: usize = 3;
/// Messages that quote their data may all differ. Further groups are only counted.
const LISTED_PER_INVARIANT: usize = 20;

/// Another member of a group is shrunk in turn, for as long as the best trace is not this short.
const MEMBERS_TRIED: usize = 4;
const SHORT_ENOUGH: usize = 8;

/// Failures by number, each with the `Detail` from which its trace can be made.
pub(crate) struct Groups<Detail>(BTreeMap<Likeness, Group<Detail>>);

/// Failures in the same words, by the families of fault that they met.
type Group<Detail> = BTreeMap<BTreeSet<&'static str>, Members<Detail>>;

struct Members<Detail> {
    count: u64,
    lowest: BTreeMap<u64, Member<Detail>>,
}

struct Member<Detail> {
    detail: Detail,
    violation: Violation,
    has_ended: bool,
}

/// Gives the trace of a member, and the path to save it at.
type Locate<'a, W, Detail> = &'a (dyn Fn(u64, &Detail, &Violation) -> (Trace<W>, PathBuf) + Sync);

impl<Detail> Default for Groups<Detail> {
    fn default() -> Groups<Detail> {
        Groups(BTreeMap::new())
    }
}

impl<Detail: Send> Groups<Detail> {
    /// Enters an outcome, if it is a failure.
    pub fn add(&mut self, number: u64, detail: Detail, outcome: &Outcome) {
        let Some(violation) = &outcome.violation else {
            return;
        };
        let group = self.0.entry(likeness(violation)).or_default();
        let members = group.entry(fault_families(outcome)).or_insert(Members {
            count: 0,
            lowest: BTreeMap::new(),
        });
        members.count += 1;
        let member = Member {
            detail,
            violation: violation.clone(),
            has_ended: outcome.has_ended(),
        };
        members.lowest.insert(number, member);
        if members.lowest.len() > MEMBERS_TRIED {
            members.lowest.pop_last();
        }
    }

    /// One failure for each cause: first those that have a story, and the commonest first.
    pub fn settle<W: Workload>(
        self,
        jobs: NonZeroUsize,
        stop: &AtomicBool,
        locate: Locate<'_, W, Detail>,
        mut announce: impl FnMut(u64),
    ) -> Result<Vec<Failure>> {
        let mut groups = Vec::from_iter(self.0);
        groups.sort_by_key(|(_, group)| Reverse(size(group)));
        let mut taken = BTreeMap::<Invariant, usize>::new();
        let (mut to_shrink, mut failures) = (Vec::new(), Vec::new());
        for ((invariant, _), group) in groups {
            let taken = taken.entry(invariant).or_default();
            *taken += 1;
            if *taken <= SHRUNK_PER_INVARIANT {
                to_shrink.push(group);
            } else if *taken <= LISTED_PER_INVARIANT {
                failures.push(unshrunk(&group, locate)?);
            }
        }

        while !to_shrink.is_empty() {
            let batch = Vec::from_iter(to_shrink.drain(..jobs.get().min(to_shrink.len())));
            announce(lowest(&batch[0])[0].0);
            let settled = thread::scope(|scope| {
                let each = batch.into_iter();
                let each = each.map(|group| scope.spawn(move || causes(group, locate, stop)));
                let threads = Vec::from_iter(each).into_iter();
                Vec::from_iter(threads.map(|one| one.join().expect("runs catch their panics")))
            });
            for causes in settled {
                failures.extend(causes?);
            }
        }
        failures.sort_by_key(|one| (one.story.lines().is_empty(), Reverse(one.alike), one.seed));
        Ok(failures)
    }
}

fn size<Detail>(group: &Group<Detail>) -> u64 {
    group.values().map(|members| members.count).sum()
}

fn lowest<Detail>(group: &Group<Detail>) -> Vec<(u64, &Member<Detail>)> {
    let all = group.values().flat_map(|members| &members.lowest);
    let all = BTreeMap::from_iter(all.map(|(number, member)| (*number, member)));
    all.into_iter().take(MEMBERS_TRIED).collect()
}

/// Shrinks one failure of a group, and then one of those that it does not explain, and so on.
fn causes<W: Workload, Detail>(
    mut group: Group<Detail>,
    locate: Locate<'_, W, Detail>,
    stop: &AtomicBool,
) -> Result<Vec<Failure>> {
    let mut failures = Vec::<Failure>::new();
    while !group.is_empty() {
        if failures.len() == SHRUNK_PER_INVARIANT {
            failures.push(unshrunk(&group, locate)?);
            break;
        }
        let (number, mut new) = best(&group, locate, stop)?;
        let before = size(&group);
        // Shrinking may turn a power cut into a kill, which its own run then never met.
        let needs = &new.needs;
        group.retain(|met, members| {
            !met.is_superset(needs) && !members.lowest.contains_key(&number)
        });
        new.alike = before - size(&group) - 1;
        match failures.iter_mut().find(|old| old.needs == new.needs) {
            Some(old) => merge(old, new),
            None => failures.push(new),
        }
    }
    Ok(failures)
}

/// Saves the shortest trace that the first members of a group shrink to, and says whose it is.
fn best<W: Workload, Detail>(
    group: &Group<Detail>,
    locate: Locate<'_, W, Detail>,
    stop: &AtomicBool,
) -> Result<(u64, Failure)> {
    let members = lowest(group);
    let (mut number, first) = members[0];
    let (mut trace, first_path) = locate(number, &first.detail, &first.violation);
    // Shrinking may be cut short, so a whole trace is saved first.
    trace.save(&first_path)?;
    let mut path = first_path.clone();

    let words = likeness(&first.violation);
    let length = |trace: &Trace<W>| trace.plan().operations.len();
    for (other, member) in members.iter().take_while(|(_, member)| member.has_ended) {
        let (whole, other_path) = locate(*other, &member.detail, &member.violation);
        if let Some(shrunk) = whole.shrink_keeping(stop, &|found| likeness(found) == words)
            && length(&shrunk) <= length(&trace)
        {
            (number, trace, path) = (*other, shrunk, other_path);
        }
        if length(&trace) <= SHORT_ENOUGH {
            break;
        }
    }
    trace.save(&path)?;
    if path != first_path {
        // A trace that is left over does no harm.
        let _ = std::fs::remove_file(&first_path);
    }
    let violation = trace.failure().unwrap_or(&first.violation).clone();
    let mut failure = trace.to_failure(violation, &path, first.has_ended);
    if first.has_ended {
        failure.needs = fault_families(&execute_watched(trace.workload(), trace.plan()));
    }
    Ok((number, failure))
}

/// Saves the first member of a group as it is.
fn unshrunk<W: Workload, Detail>(
    group: &Group<Detail>,
    locate: Locate<'_, W, Detail>,
) -> Result<Failure> {
    let (number, member) = lowest(group)[0];
    let (trace, path) = locate(number, &member.detail, &member.violation);
    trace.save(&path)?;
    let mut failure = trace.to_failure(member.violation.clone(), &path, false);
    failure.alike = size(group) - 1;
    Ok(failure)
}

/// Keeps the shorter of two failures that have turned out to need the same faults.
fn merge(old: &mut Failure, mut new: Failure) {
    let alike = old.alike + new.alike + 1;
    if new.operations < old.operations {
        std::mem::swap(old, &mut new);
    }
    old.alike = alike;
    // A trace that is left over does no harm.
    let _ = std::fs::remove_file(&new.trace);
}
