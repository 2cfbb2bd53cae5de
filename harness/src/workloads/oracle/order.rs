//! The orders in which overlapping commits may have happened.
//!
//! Receipts order the commits that have them. One without a receipt lies in a gap that their
//! sequence numbers leave, or after them all.

use stormkeel_crashtest::internal::ViolationExt;
use stormkeel_crashtest::{Invariant, Violation};

use super::history::{Commit, Fate};

/// Lists each possible order as indexes into `commits`, all of which come after `last_seq`.
pub(super) fn possible(commits: &[Commit], last_seq: u64) -> Result<Vec<Vec<usize>>, Violation> {
    let mut numbered = Vec::new();
    let mut unnumbered = Vec::new();
    for (index, commit) in commits.iter().enumerate() {
        match commit.seq {
            _ if commit.fate == Fate::Withdrawn => {}
            Some(seq) => numbered.push((seq, index)),
            None => unnumbered.push(index),
        }
    }
    numbered.sort_unstable();
    // The likeliest order comes first: nothing is acknowledged after a failed write.
    unnumbered.sort_by_key(|&index| commits[index].fate.is_in_doubt());

    let mut previous = last_seq;
    for &(seq, index) in &numbered {
        let commit = &commits[index];
        let count = commit.least_numbers();
        if seq < previous + count {
            let expected = format!("{count} new sequence numbers, all above {previous}");
            let found = format!("a receipt that ends at {seq}");
            return Err(Violation::new(Invariant::Monotone, expected, found).at(commit.operation));
        }
        previous = seq;
    }

    let mut search = Search {
        commits,
        order: Vec::with_capacity(commits.len()),
        found: Vec::new(),
    };
    search.extend(&numbered, &unnumbered, last_seq);
    Ok(search.found)
}

struct Search<'a> {
    commits: &'a [Commit],
    order: Vec<usize>,
    found: Vec<Vec<usize>>,
}

impl Search<'_> {
    fn extend(&mut self, numbered: &[(u64, usize)], unnumbered: &[usize], last_seq: u64) {
        if unnumbered.is_empty() {
            let rest = numbered.iter().map(|&(_, index)| index);
            let order = self.order.iter().copied().chain(rest).collect();
            return self.found.push(order);
        }
        let commits = self.commits;
        let count = |index: usize| commits[index].least_numbers();
        let room = match numbered.first() {
            Some(&(seq, index)) => seq - count(index) - last_seq,
            None => u64::MAX,
        };
        // A commit follows those of its own operation, and those that had finished.
        let follows = |index: usize, other: usize| match commits[other].fate {
            Fate::Acknowledged(begun) if begun <= index => true,
            _ if commits[other].is_racing => false,
            _ => other < index && commits[other].operation == commits[index].operation,
        };
        for (place, &index) in unnumbered.iter().enumerate() {
            // A store's own commits leave gaps, but none is acknowledged after one that failed.
            let is_last = commits[index].is_logical && commits[index].fate.is_in_doubt();
            let fits = count(index) <= room && (!is_last || numbered.is_empty());
            if fits && !unnumbered.iter().any(|&other| follows(index, other)) {
                let mut others = unnumbered.to_vec();
                others.remove(place);
                self.order.push(index);
                self.extend(numbered, &others, last_seq + count(index));
                self.order.pop();
            }
        }
        if let Some((&(seq, index), later)) = numbered.split_first() {
            self.order.push(index);
            self.extend(later, unnumbered, seq);
            self.order.pop();
        }
    }
}
