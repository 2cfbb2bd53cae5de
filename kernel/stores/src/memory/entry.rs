//! What the store holds: entries, and edges between them.

use serde_json::Value;

use super::Id;

/// An entry's own fields, as JSON values by name.
pub type Metadata = serde_json::Map<String, Value>;

/// A stored entry. To change it, edit it and give it to [`update`](super::MemoryStore::update).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Entry {
    /// Its name.
    pub id: Id,
    /// Its text.
    pub content: String,
    /// Its vector, exactly as it was given. Searches find only entries that have one.
    pub embedding: Option<Vec<f32>>,
    /// What searches can filter by.
    pub metadata: Metadata,
    /// Nanoseconds since the Unix epoch.
    pub timestamp_ns: i64,
    /// The caller's hash of the situation that it arose in.
    pub context_hash: Option<u64>,
    /// How sure the caller is of it, from 0 to 1.
    pub confidence: Option<f32>,
    /// A label of the caller's, such as `pending` or `failed`.
    pub status: Option<String>,
}

/// An entry that is about to be written.
///
/// ```
/// use stormkeel_stores::memory::Draft;
///
/// let draft = Draft::new("Deployed version 2")
///     .embedding([0.3, 0.1, 0.7])
///     .metadata("user", "ada")
///     .status("done")
///     .parent(7, "follows", 1.0);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Draft {
    pub(super) id: Option<Id>,
    pub(super) content: String,
    pub(super) embedding: Option<Vec<f32>>,
    pub(super) metadata: Metadata,
    pub(super) timestamp_ns: Option<i64>,
    pub(super) context_hash: Option<u64>,
    pub(super) confidence: Option<f32>,
    pub(super) status: Option<String>,
    pub(super) parents: Vec<(Id, String, f32)>,
}

impl Draft {
    /// An entry with this text and nothing else.
    pub fn new(content: impl Into<String>) -> Draft {
        Draft {
            content: content.into(),
            ..Draft::default()
        }
    }

    /// Sets the id. Default: a random UUID.
    pub fn id(mut self, id: impl Into<Id>) -> Draft {
        self.id = Some(id.into());
        self
    }

    /// Sets the vector.
    pub fn embedding(mut self, embedding: impl Into<Vec<f32>>) -> Draft {
        self.embedding = Some(embedding.into());
        self
    }

    /// Sets one field of the metadata.
    pub fn metadata(mut self, name: impl Into<String>, value: impl Into<Value>) -> Draft {
        self.metadata.insert(name.into(), value.into());
        self
    }

    /// Sets the time. Default: that of the entry that it replaces, or else the time of the commit.
    pub fn timestamp_ns(mut self, timestamp_ns: i64) -> Draft {
        self.timestamp_ns = Some(timestamp_ns);
        self
    }

    /// Sets the context hash.
    pub fn context_hash(mut self, hash: u64) -> Draft {
        self.context_hash = Some(hash);
        self
    }

    /// Sets the confidence, from 0 to 1.
    pub fn confidence(mut self, confidence: f32) -> Draft {
        self.confidence = Some(confidence);
        self
    }

    /// Sets the status.
    pub fn status(mut self, status: impl Into<String>) -> Draft {
        self.status = Some(status.into());
        self
    }

    /// Adds an edge from this entry to `parent`, which is written in the same commit.
    pub fn parent(
        mut self,
        parent: impl Into<Id>,
        relation: impl Into<String>,
        weight: f32,
    ) -> Draft {
        self.parents.push((parent.into(), relation.into(), weight));
        self
    }
}

impl From<Entry> for Draft {
    fn from(entry: Entry) -> Draft {
        Draft {
            id: Some(entry.id),
            content: entry.content,
            embedding: entry.embedding,
            metadata: entry.metadata,
            timestamp_ns: Some(entry.timestamp_ns),
            context_hash: entry.context_hash,
            confidence: entry.confidence,
            status: entry.status,
            parents: Vec::new(),
        }
    }
}

/// A directed edge. Two entries can have one in each direction for each relation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Edge {
    /// Where it starts.
    pub from: Id,
    /// Where it ends.
    pub to: Id,
    /// What it means.
    pub relation: String,
    /// How strong it is. Any finite number.
    pub weight: f32,
}

impl Edge {
    /// The edge with these parts.
    pub fn new(
        from: impl Into<Id>,
        to: impl Into<Id>,
        relation: impl Into<String>,
        weight: f32,
    ) -> Edge {
        Edge {
            from: from.into(),
            to: to.into(),
            relation: relation.into(),
            weight,
        }
    }
}
