//! Reading the graph: neighbours and walks.

use std::collections::BTreeSet;

use stormkeel::Iter;

use super::format::decode_edge;
use super::view::View;
use super::{Edge, Id, MemoryStore, Result};

/// Which edges of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Those that start at it, as the ones to its parents do.
    Outgoing,
    /// Those that end at it.
    Incoming,
    /// All of them.
    Both,
}

/// An entry that a walk has come to.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reached {
    /// The entry.
    pub id: Id,
    /// The fewest edges that lead to it.
    pub depth: usize,
    /// The last edge of one such way.
    pub edge: Edge,
}

impl MemoryStore {
    /// The edges of an entry: the outgoing ones first, each kind by its other end and relation.
    /// An id that is not stored has none.
    pub fn neighbours(&self, id: impl Into<Id>, direction: Direction) -> Result<Vec<Edge>> {
        match self.view()? {
            Some(view) => view.edges_of(id.into(), direction),
            None => Ok(Vec::new()),
        }
    }

    /// The entries up to `depth` edges away from `start`, each once, the nearest first.
    ///
    /// ```
    /// # use stormkeel_stores::memory::{Direction, Draft, MemoryStore};
    /// # let store = MemoryStore::open(&stormkeel::Db::in_memory()?)?;
    /// let cause = store.insert(Draft::new("disk full"))?;
    /// let effect = store.insert(Draft::new("write failed").parent(cause, "caused by", 1.0))?;
    /// let alarm = store.insert(Draft::new("paged").parent(effect, "caused by", 1.0))?;
    /// let causes = store.walk(alarm, Direction::Outgoing, 5)?;
    /// assert_eq!((causes[1].id, causes[1].depth), (cause, 2));
    /// # Ok::<(), stormkeel_stores::memory::Error>(())
    /// ```
    pub fn walk(
        &self,
        start: impl Into<Id>,
        direction: Direction,
        depth: usize,
    ) -> Result<Vec<Reached>> {
        self.walk_where(start, direction, depth, |_| true)
    }

    /// As [`walk`](MemoryStore::walk), along only those edges that `follows` accepts.
    pub fn walk_where(
        &self,
        start: impl Into<Id>,
        direction: Direction,
        depth: usize,
        mut follows: impl FnMut(&Edge) -> bool,
    ) -> Result<Vec<Reached>> {
        let (start, mut reached) = (start.into(), Vec::new());
        let Some(view) = self.view()? else {
            return Ok(reached);
        };
        let mut seen = BTreeSet::from([start]);
        let mut frontier = vec![start];
        for depth in 1..=depth {
            for here in std::mem::take(&mut frontier) {
                for edge in view.edges_of(here, direction)? {
                    let id = if edge.from == here {
                        edge.to
                    } else {
                        edge.from
                    };
                    if follows(&edge) && seen.insert(id) {
                        frontier.push(id);
                        reached.push(Reached { id, depth, edge });
                    }
                }
            }
            if frontier.is_empty() {
                break;
            }
        }
        Ok(reached)
    }

    /// Every edge, by its start, its end and its relation.
    pub fn edges(&self) -> Result<Edges> {
        let view = self.view()?;
        let pairs = view.map(|view| view.snapshot.iter(&view.keyspaces.outgoing));
        Ok(Edges(pairs))
    }
}

impl View {
    pub fn edges_of(&self, id: Id, direction: Direction) -> Result<Vec<Edge>> {
        let under = |keyspace| Edges(Some(self.snapshot.prefix(keyspace, id.to_key())));
        let mut edges = match direction {
            Direction::Incoming => Vec::new(),
            _ => under(&self.keyspaces.outgoing).collect::<Result<_>>()?,
        };
        if direction != Direction::Outgoing {
            for mirrored in under(&self.keyspaces.incoming) {
                let mut edge = mirrored?;
                (edge.from, edge.to) = (edge.to, edge.from);
                // A loop is among the outgoing ones already.
                if direction == Direction::Incoming || edge.from != id {
                    edges.push(edge);
                }
            }
        }
        Ok(edges)
    }
}

/// Edges in order. It streams, and shows the store as it was when it was made.
#[derive(Debug)]
#[must_use]
pub struct Edges(Option<Iter>);

impl Iterator for Edges {
    type Item = Result<Edge>;

    fn next(&mut self) -> Option<Result<Edge>> {
        Some(match self.0.as_mut()?.next_borrowed()? {
            Ok((key, value)) => decode_edge(key, value),
            Err(error) => Err(error.into()),
        })
    }
}
