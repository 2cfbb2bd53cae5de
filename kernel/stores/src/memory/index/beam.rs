//! Finds the nodes near a code: greedily down the upper levels, then with a beam.
//!
//! A node that is not admitted is walked through like any other, and only left out of the result.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::codes::Probe;
use super::{Graph, Slot};

/// A node with its estimated distance, in one word that sorts by distance and then by slot.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Neighbour(u64);

impl Neighbour {
    #[inline]
    fn new(estimate: f64, slot: Slot) -> Neighbour {
        let bits = (estimate as f32).to_bits();
        let sorting = if bits >> 31 == 1 {
            !bits
        } else {
            bits | 1 << 31
        };
        Neighbour(u64::from(sorting) << 32 | u64::from(slot))
    }

    #[inline]
    pub fn slot(self) -> Slot {
        self.0 as Slot
    }

    /// Sorts as the distance does.
    #[inline]
    pub fn rank(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

impl Graph {
    /// Up to `width` admitted nodes near `probe`, in no order. With them comes the nearest node that
    /// was passed over as one copy too many, if any was.
    pub fn nearest(
        &self,
        probe: Probe<'_>,
        width: usize,
        admits: impl Fn(Slot) -> bool,
    ) -> (Vec<Slot>, Option<Slot>) {
        let start = Vec::from_iter(self.descend(probe, 0));
        let beam = self.beam(probe, &start, 0, width, admits);
        let found = beam.found.into_iter().map(Neighbour::slot).collect();
        (found, beam.passed_over.map(Neighbour::slot))
    }

    #[inline]
    pub(super) fn measure(&self, probe: Probe<'_>, slot: Slot) -> Neighbour {
        Neighbour::new(self.codes.estimate(probe, slot), slot)
    }

    /// Where to start on `level`, or on the highest if there is no such level.
    pub(super) fn descend(&self, probe: Probe<'_>, level: usize) -> Option<Neighbour> {
        let entry_point = self.entry_point()?;
        let mut here = self.measure(probe, entry_point);
        for level in (level + 1..=self.level(entry_point)).rev() {
            loop {
                let links = self.links(here.slot(), level);
                links.iter().for_each(|&slot| self.codes.prefetch(slot));
                let measured = links.iter().map(|&slot| self.measure(probe, slot));
                match measured.min() {
                    Some(nearest) if nearest < here => here = nearest,
                    _ => break,
                }
            }
        }
        Some(here)
    }

    /// Looks for up to `width` admitted nodes on one level.
    pub(super) fn beam(
        &self,
        probe: Probe<'_>,
        starts: &[Neighbour],
        level: usize,
        width: usize,
        admits: impl Fn(Slot) -> bool,
    ) -> Beam {
        let mut beam = Beam {
            width,
            open: BinaryHeap::with_capacity(width.min(self.len()) * 4),
            found: BinaryHeap::with_capacity(width.min(self.len())),
            copies: 0,
            passed_over: None,
        };
        let mut seen = vec![0_u64; self.len().div_ceil(64)];
        let mut is_new = |slot: Slot| {
            let (word, bit) = (&mut seen[slot as usize / 64], 1 << (slot % 64));
            let is_new = *word & bit == 0;
            *word |= bit;
            is_new
        };
        for &start in starts.iter().filter(|start| is_new(start.slot())) {
            beam.offer(start, &admits);
        }

        let mut fresh = vec![0; self.capacity(level)];
        while let Some(here) = beam.next() {
            // Collects the unseen nodes without a branch, since one would often be mispredicted.
            let mut count = 0;
            for &slot in self.links(here.slot(), level) {
                fresh[count] = slot;
                count += usize::from(is_new(slot));
            }
            let fresh = &fresh[..count];
            fresh.iter().for_each(|&slot| self.codes.prefetch(slot));
            for &slot in fresh {
                let node = self.measure(probe, slot);
                let is_copy = node.rank() == here.rank() && admits(slot);
                if (!is_copy || beam.has_room_for_copy(node)) && beam.offer(node, &admits) {
                    self.prefetch_links(slot);
                }
            }
        }
        beam
    }
}

pub(super) struct Beam {
    width: usize,
    /// The nodes whose links are yet to be followed.
    open: BinaryHeap<Reverse<Neighbour>>,
    pub found: BinaryHeap<Neighbour>,
    copies: usize,
    passed_over: Option<Neighbour>,
}

impl Beam {
    /// Copies of one vector could fill the beam, and hide every way onward. They get half of it.
    fn has_room_for_copy(&mut self, node: Neighbour) -> bool {
        self.copies += 1;
        let has_room = self.copies <= self.width / 2;
        if !has_room {
            self.passed_over = Some(self.passed_over.map_or(node, |other| other.min(node)));
        }
        has_room
    }

    /// Returns whether the node is near enough to be followed.
    #[inline]
    fn offer(&mut self, node: Neighbour, admits: &impl Fn(Slot) -> bool) -> bool {
        if self.is_beyond(node) {
            return false;
        }
        self.open.push(Reverse(node));
        if admits(node.slot()) {
            if self.found.len() < self.width {
                self.found.push(node);
            } else if let Some(mut farthest) = self.found.peek_mut() {
                *farthest = node;
            }
        }
        true
    }

    #[inline]
    fn next(&mut self) -> Option<Neighbour> {
        let Reverse(nearest) = self.open.pop()?;
        (!self.is_beyond(nearest)).then_some(nearest)
    }

    #[inline]
    fn is_beyond(&self, node: Neighbour) -> bool {
        self.found.len() == self.width && self.found.peek().is_some_and(|&last| node > last)
    }
}
