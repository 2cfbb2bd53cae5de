//! Turns the steps of an iterator into claims about ranges of keys.

use std::ops::{Bound, RangeBounds};

use stormkeel::{Iter, Result};

use super::operation::End;
use crate::oracle::{Bounds, Claim};

pub(super) struct Cursor {
    iter: Iter,
    table: &'static str,
    /// The keys that neither end has passed.
    rest: Bounds,
}

impl Cursor {
    pub fn new(iter: Iter, table: &'static str, rest: Bounds) -> Cursor {
        Cursor { iter, table, rest }
    }

    /// Takes up to `steps` entries. What came before an error is claimed too.
    pub fn advance(&mut self, from: End, steps: Option<u32>) -> (Vec<Claim>, Result<()>) {
        let (lower, upper) = self.rest.clone();
        let (mut front, mut back) = (Vec::new(), Vec::new());
        let mut ending = Ok(());
        let mut whole = false;
        for step in 0..steps.unwrap_or(u32::MAX) {
            let backward = from == End::Back || (from == End::Both && step % 3 == 1);
            let (next, taken) = match backward {
                true => (self.iter.next_back(), &mut back),
                false => (self.iter.next(), &mut front),
            };
            match next.transpose() {
                Ok(Some((key, value))) => taken.push((key.to_vec(), value.to_vec())),
                Ok(None) => whole = true,
                Err(error) => ending = Err(error),
            }
            if whole || ending.is_err() {
                break;
            }
            let key = &taken[taken.len() - 1].0;
            // A key out of turn stays in the claim, which no state can then bear out.
            whole = !self.rest.contains(key);
            match (whole, backward) {
                (true, _) => break,
                (_, true) => self.rest.1 = Bound::Excluded(key.clone()),
                (_, false) => self.rest.0 = Bound::Excluded(key.clone()),
            }
        }

        back.reverse();
        let table = self.table;
        let mut claims = Vec::new();
        let mut claim = |bounds, entries| {
            claims.push(Claim {
                table,
                bounds,
                entries,
            });
        };
        if whole {
            front.append(&mut back);
            claim((lower, upper), front);
            return (claims, ending);
        }
        if let Some((last, _)) = front.last() {
            claim((lower, Bound::Included(last.clone())), front);
        }
        if let Some((first, _)) = back.first() {
            claim((Bound::Included(first.clone()), upper), back);
        }
        (claims, ending)
    }
}
