//! The nodes and links of the HNSW graph, in memory.
//!
//! Slots are in the order of the vectors' serials. A link on some level leads to a node that has
//! that level. A deleted node keeps its links, as a way to others, until a sweep removes it.

use std::collections::{BTreeMap, BTreeSet};

use super::Slot;
use super::codes::{Code, Codes, Probe};
use crate::memory::format::{Head, Tags, scramble};
use crate::memory::simd;

const MAX_LEVEL: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NodeState {
    Live,
    Deleted,
    /// Deleted before the present sweep began, so it goes when that ends.
    Sweeping,
}

pub(in crate::memory) struct Graph {
    pub(super) codes: Codes,
    max_links: usize,
    serials: Vec<u64>,
    tags: Vec<Tags>,
    node_states: Vec<NodeState>,
    /// For each node, how many links it has on level 0, and then room for all.
    base: Vec<Slot>,
    /// The links from level 1 up, of the few nodes that have any such level.
    upper: BTreeMap<Slot, Vec<Vec<Slot>>>,
    /// The first node of the highest level.
    entry_point: Option<Slot>,
    deleted: usize,
    /// Every vector up to this serial has been taken in, unless it was retired first.
    pub(super) added_through: u64,
    /// The serials of the nodes that have changed or gone since the last save.
    pub(super) changed: BTreeSet<u64>,
}

impl Graph {
    pub(super) fn new(head: &Head, dimension: usize) -> Graph {
        Graph::with(Codes::new(head.metric, dimension), head.links)
    }

    fn with(codes: Codes, max_links: usize) -> Graph {
        Graph {
            codes,
            max_links,
            serials: Vec::new(),
            tags: Vec::new(),
            node_states: Vec::new(),
            base: Vec::new(),
            upper: BTreeMap::new(),
            entry_point: None,
            deleted: 0,
            added_through: 0,
            changed: BTreeSet::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.serials.len()
    }

    pub fn live(&self) -> usize {
        self.len() - self.deleted
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        0..self.len() as Slot
    }

    pub fn added_through(&self) -> u64 {
        self.added_through
    }

    pub fn max_links(&self) -> usize {
        self.max_links
    }

    pub fn serial(&self, slot: Slot) -> u64 {
        self.serials[slot as usize]
    }

    #[inline]
    pub fn tags(&self, slot: Slot) -> Tags {
        self.tags[slot as usize]
    }

    #[inline]
    pub fn is_live(&self, slot: Slot) -> bool {
        self.deleted == 0 || self.node_state(slot) == NodeState::Live
    }

    pub fn encode(&self, vector: &[f32]) -> Code {
        self.codes.encode(vector)
    }

    pub fn has_code(&self, slot: Slot, code: &Code) -> bool {
        self.codes.get(slot) == code.probe()
    }

    #[inline]
    pub fn least_distance(&self, probe: Probe<'_>, slot: Slot) -> f64 {
        self.codes.least_distance(probe, slot)
    }

    pub(super) fn fits(&self, head: &Head) -> bool {
        let own = (
            self.codes.metric,
            Some(self.codes.dimension),
            self.max_links,
        );
        own == (head.metric, head.dimension, head.links) && self.added_through <= head.serial
    }

    pub(super) fn serials(&self) -> &[u64] {
        &self.serials
    }

    pub(super) fn slot_of(&self, serial: u64) -> Option<Slot> {
        Some(self.serials.binary_search(&serial).ok()? as Slot)
    }

    pub(super) fn node_state(&self, slot: Slot) -> NodeState {
        self.node_states[slot as usize]
    }

    pub(super) fn entry_point(&self) -> Option<Slot> {
        self.entry_point
    }

    /// The top level of a node. Each level has about one in `max_links` of the nodes below it.
    pub(super) fn level_for(&self, serial: u64) -> usize {
        let odds = self.max_links as u64;
        let draws = std::iter::successors(Some(scramble(serial)), |bits| Some(bits / odds));
        let reached = draws.take_while(|bits| bits % odds == 0);
        reached.take(MAX_LEVEL).count()
    }

    pub(super) fn level(&self, slot: Slot) -> usize {
        self.upper.get(&slot).map_or(0, Vec::len)
    }

    /// The most links that a node may have on `level`.
    pub(super) fn capacity(&self, level: usize) -> usize {
        self.max_links * if level == 0 { 2 } else { 1 }
    }

    #[inline]
    pub(super) fn links(&self, slot: Slot, level: usize) -> &[Slot] {
        if level > 0 {
            return &self.upper[&slot][level - 1];
        }
        let row = &self.base[self.row(slot)..];
        &row[1..=row[0] as usize]
    }

    #[inline]
    pub(super) fn prefetch_links(&self, slot: Slot) {
        let row = &self.base[self.row(slot)..][..=self.capacity(0)];
        row.iter().step_by(16).for_each(simd::prefetch);
    }

    pub(super) fn set_links(&mut self, slot: Slot, level: usize, links: &[Slot]) {
        self.changed.insert(self.serial(slot));
        self.restore_links(slot, level, links);
    }

    /// As [`set_links`](Graph::set_links), for links that are saved already.
    pub(super) fn restore_links(&mut self, slot: Slot, level: usize, links: &[Slot]) {
        assert!(
            links.len() <= self.capacity(level),
            "links are pruned first"
        );
        if level > 0 {
            let levels = self.upper.get_mut(&slot).expect("the node has the level");
            return links.clone_into(&mut levels[level - 1]);
        }
        let start = self.row(slot);
        self.base[start] = links.len() as Slot;
        self.base[start + 1..][..links.len()].copy_from_slice(links);
    }

    /// Adds a live node with no links. Its serial must be the highest.
    pub(super) fn push(&mut self, serial: u64, tags: Tags, code: Probe<'_>) -> Slot {
        assert!(
            self.serials.last().is_none_or(|&last| last < serial),
            "serials rise"
        );
        let slot = Slot::try_from(self.len()).expect("memory runs out before the slots do");
        if self.len() == self.serials.capacity() {
            // Doubling would leave too much unused.
            self.reserve(self.len() / 4 + 16);
        }
        self.codes.push(code);
        self.serials.push(serial);
        self.tags.push(tags);
        self.node_states.push(NodeState::Live);
        self.base.resize(self.row(slot + 1), 0);
        let level = self.level_for(serial);
        if level > 0 {
            self.upper.insert(slot, vec![Vec::new(); level]);
        }
        let is_highest = |entry_point| level > 0 && level > self.level(entry_point);
        if self.entry_point.is_none_or(is_highest) {
            self.entry_point = Some(slot);
        }
        slot
    }

    pub(super) fn reserve(&mut self, more: usize) {
        self.codes.reserve(more);
        self.serials.reserve_exact(more);
        self.tags.reserve_exact(more);
        self.node_states.reserve_exact(more);
        self.base.reserve_exact(more * (self.capacity(0) + 1));
    }

    pub(super) fn delete(&mut self, slot: Slot) {
        self.changed.insert(self.serial(slot));
        self.restore_deleted(slot);
    }

    /// As [`delete`](Graph::delete), for a node that is saved as deleted already.
    pub(super) fn restore_deleted(&mut self, slot: Slot) {
        if self.node_state(slot) == NodeState::Live {
            self.node_states[slot as usize] = NodeState::Deleted;
            self.deleted += 1;
        }
    }

    pub(super) fn mark_for_sweep(&mut self) {
        let deleted = self
            .node_states
            .iter_mut()
            .filter(|node_state| **node_state == NodeState::Deleted);
        deleted.for_each(|node_state| *node_state = NodeState::Sweeping);
    }

    /// A copy that takes no more room than it needs, without the nodes that are being swept.
    pub(super) fn purged(&self) -> Graph {
        let codes = Codes::new(self.codes.metric, self.codes.dimension);
        let mut graph = Graph::with(codes, self.max_links);
        graph.added_through = self.added_through;
        graph.changed = self.changed.clone();
        let stays = |slot| self.node_state(slot) != NodeState::Sweeping;
        graph.reserve(self.slots().filter(|&slot| stays(slot)).count());

        let mut copy = |slot| graph.push(self.serial(slot), self.tags(slot), self.codes.get(slot));
        let moved = Vec::from_iter(self.slots().map(|slot| stays(slot).then(|| copy(slot))));
        for (old, &new) in self.slots().zip(&moved) {
            let Some(new) = new else {
                graph.changed.insert(self.serial(old));
                continue;
            };
            if !self.is_live(old) {
                graph.restore_deleted(new);
            }
            for level in 0..=self.level(old) {
                let before = self.links(old, level);
                let after = Vec::from_iter(before.iter().filter_map(|&to| moved[to as usize]));
                match after.len() == before.len() {
                    true => graph.restore_links(new, level, &after),
                    false => graph.set_links(new, level, &after),
                }
            }
        }
        graph
    }

    pub(super) fn bytes(&self) -> usize {
        let node = size_of::<(u64, Tags)>() + size_of::<NodeState>();
        let lists = self.upper.values().flatten();
        let upper = lists.map(|links| 2 * size_of_val(links) + size_of_val(&links[..]));
        let base = self.base.capacity() * size_of::<Slot>();
        self.codes.bytes() + self.serials.capacity() * node + base + upper.sum::<usize>()
    }

    #[inline]
    fn row(&self, slot: Slot) -> usize {
        slot as usize * (self.capacity(0) + 1)
    }
}
