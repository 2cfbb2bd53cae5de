//! Nearest neighbours.
//!
//! A search takes the index and then one committed state, so the index is never the newer of the
//! two. Each candidate is read from that state, which drops what has been deleted or superseded
//! since. Vectors that the index has yet to take in are compared one by one.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::sync::atomic::Ordering;

use stormkeel::env::Env;

use super::format::{Vector, scramble};
use super::index::{Graph, Probe, Slot, UpdateMode};
use super::metric::{Distance, Target};
use super::view::View;
use super::{Direction, Hit, Id, MemoryStore, Query, Refusal, Result, check};

/// How much wider than usual the search for new edges is.
const CANDIDATE_WIDENING: usize = 4;

/// How many nodes are looked at to guess the share that passes a filter.
const SAMPLES: usize = 256;

impl MemoryStore {
    /// The entries nearest to a query's vector, best first. Equal scores go by id.
    ///
    /// It sees each write that was acknowledged before it began.
    pub fn search(&self, query: &Query<'_>) -> Result<Vec<Hit>> {
        self.with_graph(|state| match state {
            Some((view, graph)) => self.rank(view, graph, query, &BTreeSet::new()),
            None => {
                let head = self.0.settings.new_head();
                check::vector(query.vector, head.metric, head.dimension)?;
                Ok(Vec::new())
            }
        })
    }

    /// The entries that `id` might have an edge to: the `top` nearest to it, other than itself and
    /// those that it has an edge to already. The search is four times as wide as usual.
    pub fn edge_candidates(&self, id: impl Into<Id>, top: usize) -> Result<Vec<Hit>> {
        let id = id.into();
        self.with_graph(|state| {
            let (view, graph) = state.ok_or(Refusal::NoSuchEntry(id))?;
            let entry = view.entry(id)?.ok_or(Refusal::NoSuchEntry(id))?;
            let vector = entry.embedding.ok_or(Refusal::NoEmbedding(id))?;
            let edges = view.edges_of(id, Direction::Outgoing)?;
            let excluded = edges.iter().map(|edge| edge.to).chain([id]).collect();
            let usual = self.0.settings.ef_search.max(top.saturating_mul(2));
            let query = Query::new(&vector, top).ef(usual.saturating_mul(CANDIDATE_WIDENING));
            self.rank(view, graph, &query, &excluded)
        })
    }

    /// Calls `read` with the present state, and with the graph if that is of the same history.
    fn with_graph<T>(
        &self,
        read: impl FnOnce(Option<(&View, Option<&Graph>)>) -> Result<T>,
    ) -> Result<T> {
        let shared = &*self.0;
        let mut may_catch_up = true;
        loop {
            let state = shared.index.read();
            let Some(view) = shared.view()? else {
                return read(None);
            };
            // A search does not wait for a write of this handle to finish with the index.
            let is_behind = !state.is_current(&view.head);
            if is_behind && may_catch_up && shared.writing.load(Ordering::Relaxed) == 0 {
                drop((state, view));
                shared.update_index(UpdateMode::CatchUp)?;
                may_catch_up = false;
                continue;
            }
            let _timer = shared.index.times.search.start(shared.db.env());
            return read(Some((&view, state.graph_for(&view.head))));
        }
    }

    fn rank(
        &self,
        view: &View,
        graph: Option<&Graph>,
        query: &Query<'_>,
        excluded: &BTreeSet<Id>,
    ) -> Result<Vec<Hit>> {
        let (env, head) = (self.db().env(), &view.head);
        check::vector(query.vector, head.metric, head.dimension)?;
        if query.top == 0 {
            return Ok(Vec::new());
        }
        let mut ranking = Ranking {
            env,
            view,
            query,
            excluded,
            target: Target::new(head.metric, query.vector),
            best: BinaryHeap::new(),
        };
        if let Some(graph) = graph {
            let ef = query.ef.unwrap_or(self.0.settings.ef_search);
            ranking.consult(graph, ef.max(query.top.saturating_mul(2)))?;
        }
        let indexed = graph.map_or(0, Graph::added_through);
        if indexed < head.serial {
            view.vectors_after(indexed, |_, vector| {
                env.mark("memory.search_ahead_of_index");
                ranking.offer(&vector)
            })?;
        }
        let best = ranking.best.into_sorted_vec().into_iter();
        Ok(Vec::from_iter(best.map(|(distance, id)| Hit {
            id,
            score: head.metric.score(distance.get()),
        })))
    }
}

/// The best entries so far, by their exact distances.
struct Ranking<'a> {
    env: &'a Env,
    view: &'a View,
    query: &'a Query<'a>,
    excluded: &'a BTreeSet<Id>,
    target: Target<'a>,
    best: BinaryHeap<(Distance, Id)>,
}

impl Ranking<'_> {
    /// Walks the graph, wider each time, until that settles the ranking or a scan is cheaper.
    fn consult(&mut self, graph: &Graph, mut width: usize) -> Result<()> {
        let query = self.query;
        let code = graph.encode(query.vector);
        let probe = code.probe();
        let has_filter = query.has_filter();
        let admits =
            |slot| graph.is_live(slot) && (!has_filter || query.may_admit(graph.tags(slot)));
        let share = match has_filter {
            true => share_of(graph, admits),
            false => graph.live() as f64 / graph.len().max(1) as f64,
        };

        // A walk meets about `width × links` nodes, over the share that it admits.
        let scan_cost = graph.len() as f64 * share;
        while !query.exact && scan_cost * share > width as f64 * graph.max_links() as f64 {
            self.env.mark("memory.search_walked");
            let (found, passed_over) = graph.nearest(probe, width, admits);
            let has_leftovers = self.refine(graph, probe, found.into_iter())?;
            let least = passed_over.map(|slot| Distance::new(graph.least_distance(probe, slot)));
            if has_leftovers && least.is_none_or(|least| self.is_out_of_reach(least)) {
                return Ok(());
            }
            self.env.mark("memory.search_widened");
            self.best.clear();
            width = width.saturating_mul(2);
        }
        let all = graph.slots().filter(|&slot| admits(slot));
        self.refine(graph, probe, all).map(drop)
    }

    /// Reads candidates, the most promising first, while one could still be among the best.
    /// Returns whether any was left over. If none was, a better one may lie just outside them.
    fn refine(
        &mut self,
        graph: &Graph,
        probe: Probe<'_>,
        candidates: impl Iterator<Item = Slot>,
    ) -> Result<bool> {
        let bounded = |slot| Reverse((Distance::new(graph.least_distance(probe, slot)), slot));
        let mut candidates = BinaryHeap::from_iter(candidates.map(bounded));
        while let Some(Reverse((least, slot))) = candidates.pop() {
            if self.is_out_of_reach(least) {
                return Ok(true);
            }
            match self.view.vector(graph.serial(slot))? {
                Some(bytes) => self.offer(&Vector::decode(&bytes, &self.view.head)?)?,
                None => self.env.mark("memory.search_met_deleted"),
            }
        }
        Ok(false)
    }

    fn offer(&mut self, vector: &Vector<'_>) -> Result<()> {
        if !self.query.may_admit(vector.tags) || self.excluded.contains(&vector.id) {
            return Ok(());
        }
        let distance = Distance::new(self.target.distance(vector.numbers));
        let offered = (distance, vector.id);
        if self.worst().is_some_and(|worst| offered > worst) {
            return Ok(());
        }
        if self.query.needs_metadata() {
            let record = self.view.existing_record(vector.id, "a vector")?;
            if !self.query.admits(&record.metadata()?) {
                return Ok(());
            }
        }
        self.best.push(offered);
        if self.best.len() > self.query.top {
            self.best.pop();
        }
        Ok(())
    }

    fn is_out_of_reach(&self, least: Distance) -> bool {
        self.worst().is_some_and(|(worst, _)| least > worst)
    }

    /// What a candidate must beat, once there are enough.
    fn worst(&self) -> Option<(Distance, Id)> {
        let is_full = self.best.len() == self.query.top;
        self.best.peek().copied().filter(|_| is_full)
    }
}

/// The samples are scattered, since an even stride could fall in step with the data.
fn share_of(graph: &Graph, admits: impl Fn(Slot) -> bool) -> f64 {
    let count = SAMPLES.min(graph.len());
    let slot = |index: usize| (scramble(index as u64) % graph.len() as u64) as Slot;
    let admitted = (0..count).map(slot).filter(|&slot| admits(slot)).count();
    admitted as f64 / count.max(1) as f64
}
