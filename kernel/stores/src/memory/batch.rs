//! Writes that take effect together.

use stormkeel::{Durability, Receipt};

use super::{Draft, Edge, Id};

/// Steps that [`commit`](super::MemoryStore::commit) carries out in order, all or none. Each sees
/// those before it, so an edge may lead to an entry of the same batch.
///
/// ```
/// use stormkeel_stores::memory::{Batch, Draft, Edge, MemoryStore};
///
/// # let store = MemoryStore::open(&stormkeel::Db::in_memory()?)?;
/// let mut batch = Batch::new();
/// batch.insert(Draft::new("question").id(1));
/// batch.insert(Draft::new("answer").id(2));
/// batch.link(Edge::new(2, 1, "answers", 1.0));
/// assert_eq!(store.commit(batch)?.ids, [1.into(), 2.into()]);
/// # Ok::<(), stormkeel_stores::memory::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    pub(super) steps: Vec<Step>,
    pub(super) durability: Durability,
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    Write(Expect, Draft),
    Delete(Id),
    Link(Edge),
    Unlink(Id, Id, String),
}

/// What a write needs of the entry with its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Expect {
    Absent,
    Present,
    Either,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Batch {
        Batch::default()
    }

    /// Adds an entry. Its id must be free.
    pub fn insert(&mut self, entry: impl Into<Draft>) {
        self.steps.push(Step::Write(Expect::Absent, entry.into()));
    }

    /// Replaces an entry, which must exist. It keeps its edges.
    pub fn update(&mut self, entry: impl Into<Draft>) {
        self.steps.push(Step::Write(Expect::Present, entry.into()));
    }

    /// Adds an entry, or replaces the one with its id.
    pub fn put(&mut self, entry: impl Into<Draft>) {
        self.steps.push(Step::Write(Expect::Either, entry.into()));
    }

    /// Removes an entry with its edges in both directions. It need not exist.
    pub fn delete(&mut self, id: impl Into<Id>) {
        self.steps.push(Step::Delete(id.into()));
    }

    /// Adds an edge, or sets its weight. Both ends must exist.
    pub fn link(&mut self, edge: Edge) {
        self.steps.push(Step::Link(edge));
    }

    /// Removes an edge. It need not exist.
    pub fn unlink(&mut self, from: impl Into<Id>, to: impl Into<Id>, relation: impl Into<String>) {
        let step = Step::Unlink(from.into(), to.into(), relation.into());
        self.steps.push(step);
    }

    /// Sets how safe the commit must be before it returns. Default: [`Durability::Sync`].
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// How many steps it holds.
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}

/// What a commit has done.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// The id of each insert, update and put, in order.
    pub ids: Vec<Id>,
    /// How many of those took the place of an entry.
    pub replaced: usize,
    /// How many deletes found their entry.
    pub deleted: usize,
    /// How many unlinks found their edge.
    pub unlinked: usize,
    /// Where it stands in the database's history.
    pub receipt: Receipt,
}
