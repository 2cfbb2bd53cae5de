//! Chooses links, for a new node and for one whose neighbours are being swept away.
//!
//! The long search needs only to read the graph, so other searches go on beside it. Its plan holds
//! for as long as nobody else changes the graph.
//!
//! Plain HNSW can prune the last link to an outlier, or to a copy of another vector, which no search
//! then finds. So a node's first link on level 0 is to its *anchor*, a near and older node, and
//! pruning spares that link in both directions. The anchors make a tree through the graph.

use super::beam::Neighbour;
use super::codes::Probe;
use super::graph::NodeState;
use super::{Graph, Slot};

/// An anchor gives about one in this many of its links to the nodes that hang on it.
const ANCHORED_ODDS: usize = 4;

#[derive(Default)]
pub(super) struct Plan {
    /// The neighbours that a node should have, from level 0 up.
    levels: Vec<Vec<Slot>>,
    /// Its anchor, if it needs a new one.
    anchor: Option<Slot>,
}

impl Graph {
    /// Plans the links of a node that is not in the graph yet.
    pub(super) fn plan_new(&self, serial: u64, probe: Probe<'_>, width: usize) -> Plan {
        self.plan(probe, self.level_for(serial), None, width)
    }

    /// Plans new links for a live node, if it links to one that is being swept.
    pub(super) fn plan_repair(&self, slot: Slot, width: usize) -> Option<Plan> {
        if !self.is_live(slot) {
            return None;
        }
        let level = self.level(slot);
        let mut links = (0..=level).flat_map(|level| self.links(slot, level));
        let needs_repair = links.any(|&to| self.node_state(to) == NodeState::Sweeping);
        needs_repair.then(|| self.plan(self.codes.get(slot), level, Some(slot), width))
    }

    /// Links a node with its planned neighbours both ways, in place of any that are being swept.
    pub(super) fn connect(&mut self, slot: Slot, plan: &Plan) {
        self.changed.insert(self.serial(slot));
        for (level, neighbours) in plan.levels.iter().enumerate() {
            let mut kept = self.links(slot, level).to_vec();
            kept.retain(|&to| self.node_state(to) != NodeState::Sweeping);
            let anchor = plan.anchor.filter(|_| level == 0);
            if let Some(anchor) = anchor {
                kept.retain(|&to| to != anchor);
                kept.insert(0, anchor);
            }
            self.restore_links(slot, level, &kept);
            self.add_links(slot, level, neighbours);
            for &neighbour in neighbours.iter().chain(&anchor) {
                self.add_links(neighbour, level, &[slot]);
            }
        }
    }

    fn plan(&self, probe: Probe<'_>, level: usize, own: Option<Slot>, width: usize) -> Plan {
        let Some(start) = self.descend(probe, level) else {
            return Plan::default();
        };
        let top = level.min(self.level(start.slot()));
        let mut starts = vec![start];
        let mut levels = vec![Vec::new(); top + 1];
        for level in (0..=top).rev() {
            starts.extend(own.map(|own| self.measure(probe, own)));
            let admits = |slot| self.is_live(slot) && Some(slot) != own;
            let found = self.beam(probe, &starts, level, width, admits).found;
            // With no live node in reach, a deleted one still leads here.
            if !found.is_empty() {
                starts = found.into_vec();
            }
            starts.retain(|start| Some(start.slot()) != own);
            starts.sort_unstable();
            levels[level] = self.select_diverse(&starts, self.capacity(level));
        }
        let anchor = self.choose_anchor(own, &starts);
        Plan { levels, anchor }
    }

    fn choose_anchor(&self, own: Option<Slot>, candidates: &[Neighbour]) -> Option<Slot> {
        let present = own.and_then(|own| self.anchor(own));
        if present.is_some_and(|anchor| self.node_state(anchor) != NodeState::Sweeping) {
            return None;
        }
        let has_room = |&slot: &Slot| {
            let links = self.links(slot, 0).iter();
            let anchored = links.filter(|&&to| self.anchor(to) == Some(slot));
            anchored.count() <= self.capacity(0) / ANCHORED_ODDS
        };
        let nearest_first = || candidates.iter().map(|candidate| candidate.slot());
        let mut older = nearest_first().filter(|&slot| own.is_none_or(|own| slot < own));
        older
            .find(has_room)
            .or_else(|| nearest_first().find(has_room))
    }

    fn anchor(&self, slot: Slot) -> Option<Slot> {
        self.links(slot, 0).first().copied()
    }

    fn add_links(&mut self, slot: Slot, level: usize, more: &[Slot]) {
        let before = self.links(slot, level);
        let new = more.iter().filter(|to| !before.contains(to));
        let mut links = Vec::from_iter(before.iter().chain(new).copied());
        if links.len() > self.capacity(level) {
            let probe = self.codes.get(slot);
            links.iter().for_each(|&to| self.codes.prefetch(to));
            let mut measured = Vec::from_iter(links.iter().map(|&to| self.measure(probe, to)));
            measured.sort_unstable();
            let is_spared = |to| Some(to) == self.anchor(slot) || self.anchor(to) == Some(slot);
            links.retain(|&to| level == 0 && is_spared(to));
            let mut chosen = self.select_diverse(&measured, self.capacity(level));
            chosen.retain(|to| !links.contains(to));
            links.extend(chosen);
            links.truncate(self.capacity(level));
        }
        if links != before {
            self.set_links(slot, level, &links);
        }
    }

    /// Takes up to `capacity` of the sorted candidates, passing over each that is nearer to one
    /// already taken than to the node itself. So links lead off in all directions.
    fn select_diverse(&self, candidates: &[Neighbour], capacity: usize) -> Vec<Slot> {
        let mut taken: Vec<Neighbour> = Vec::with_capacity(capacity);
        for &candidate in candidates {
            let probe = self.codes.get(candidate.slot());
            let hides =
                |other: &Neighbour| self.measure(probe, other.slot()).rank() < candidate.rank();
            // Copies of one vector do not hide each other, and must leave room for a way out.
            let equals = taken.iter().rev();
            let equals = equals.take_while(|other| other.rank() == candidate.rank());
            if equals.count() < capacity / 2 && !taken.iter().any(hides) {
                taken.push(candidate);
                if taken.len() == capacity {
                    break;
                }
            }
        }
        taken.into_iter().map(Neighbour::slot).collect()
    }
}
