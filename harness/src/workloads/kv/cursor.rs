//! Turns the steps of an iterator into claims about ranges of keys.

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use stormkeel::{Bytes, Iter, Result};

use super::catalog::Handle;
use super::operation::End;
use super::typed::Entries;
use crate::workloads::oracle::{Bounds, Claim, Write};

pub(super) struct Cursor<I = Iter> {
    iter: Entries<I>,
    table: &'static str,
    era: Option<Arc<Write>>,
    /// The keys that neither end has passed.
    rest: Bounds,
}

impl<I: DoubleEndedIterator<Item = Result<(Bytes, Bytes)>>> Cursor<I> {
    pub fn new(iter: Entries<I>, handle: &Handle, rest: Bounds) -> Cursor<I> {
        Cursor {
            iter,
            table: handle.space.name(),
            era: handle.era.clone(),
            rest,
        }
    }

    /// Takes up to `steps` entries. What came before an error is claimed too.
    pub fn advance(&mut self, from: End, steps: Option<u32>) -> (Vec<Claim>, Result<()>) {
        let (lower, upper) = self.rest.clone();
        let (mut front, mut back) = (Vec::new(), Vec::new());
        let mut ending = Ok(());
        let mut whole = false;
        for step in 0..steps.unwrap_or(u32::MAX) {
            let backward = from == End::Back || (from == End::Both && step % 3 == 1);
            let taken = if backward { &mut back } else { &mut front };
            match self.iter.take_one(backward) {
                Ok(Some(entry)) => taken.push(entry),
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
                only_while: self.era.clone(),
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
