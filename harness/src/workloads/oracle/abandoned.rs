//! The end of a log that a resume has abandoned.
//!
//! The records of a failed group may be whole in the cache. A read-only handle that looked before
//! the resume may show them, on top of a state of the history, until it looks again.

use super::history::{Commit, History};
use super::terms::Claim;

/// What one view of the files may show of such commits.
#[derive(Clone, Default)]
pub(super) struct Abandoned {
    /// Those that were in doubt at a resume which came after the view's call began.
    candidates: Vec<Commit>,
    /// The position and the candidates on top of it, once the view has shown some.
    shown: Option<(usize, Vec<usize>)>,
}

impl Abandoned {
    pub fn seen_by(call: u64, begun: &[Commit]) -> Abandoned {
        let candidates = begun.iter().filter(|one| one.abandoned_at >= Some(call));
        Abandoned {
            candidates: candidates.cloned().collect(),
            shown: None,
        }
    }

    /// Whether it takes some of these commits to bear out `claims`, on top of one of `positions`.
    /// From then on the view may show that state alone, so no position is left to it.
    pub fn explains(
        &mut self,
        claims: &[Claim],
        positions: &mut Vec<usize>,
        history: &mut History,
    ) -> bool {
        if let Some((position, order)) = &self.shown {
            return on_top_of(*position, history, |history| {
                (order.iter()).for_each(|&index| history.push(self.candidates[index].clone()));
                is_true(claims, history, history.end())
            });
        }
        if self.candidates.is_empty() || positions.iter().any(|&at| is_true(claims, history, at)) {
            self.candidates.clear();
            return false;
        }
        self.shown = positions.iter().find_map(|&position| {
            let mut order = Vec::new();
            let search = |history: &mut History| self.extend(&mut order, claims, history);
            on_top_of(position, history, search).then_some((position, order))
        });
        if self.shown.is_some() {
            positions.clear();
        }
        self.shown.is_some()
    }

    /// Adds candidates to `order` and `history` until the claims are true, if they can be.
    fn extend(&self, order: &mut Vec<usize>, claims: &[Claim], history: &mut History) -> bool {
        for (index, commit) in self.candidates.iter().enumerate() {
            // The commits of one operation are made in the order in which they begin, unless
            // another task makes one.
            let comes_later = |&other: &usize| {
                let is_sibling = self.candidates[other].operation == commit.operation;
                other == index || (other > index && is_sibling && !commit.is_racing)
            };
            if order.iter().any(comes_later) {
                continue;
            }
            order.push(index);
            history.push(commit.clone());
            if is_true(claims, history, history.end()) || self.extend(order, claims, history) {
                return true;
            }
            history.cut(history.end() - 1);
            order.pop();
        }
        false
    }
}

fn is_true(claims: &[Claim], history: &History, position: usize) -> bool {
    claims.iter().all(|one| history.bears_out(one, position))
}

/// Lets `ask` add to a history that ends at `position`, and then restores it.
fn on_top_of(
    position: usize,
    history: &mut History,
    ask: impl FnOnce(&mut History) -> bool,
) -> bool {
    let later = history.cut(position);
    let answer = ask(history);
    history.cut(position);
    later.into_iter().for_each(|commit| history.push(commit));
    answer
}
