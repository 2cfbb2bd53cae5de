//! Checks that the store's records agree with each other.
//!
//! Each entry must have its time and its vector, and each edge its ends and its mirror. With the
//! counts equal, there is then nothing else.

use stormkeel::Keyspace;

use super::format::{Record, Tags, Vector, decode_edge, edge_key, time_key, whole};
use super::index::{Graph, UpdateMode};
use super::view::View;
use super::{Error, Id, MemoryStore, Result, check};

/// What [`MemoryStore::verify`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerifyReport {
    /// What is wrong, in words: the first disagreement among the entries, the first among the
    /// edges, and the first in the vector index.
    pub findings: Vec<String>,
}

impl VerifyReport {
    fn note(&mut self, checked: Result<()>) -> Result<()> {
        match checked {
            Err(Error::Damaged { reason }) => self.findings.push(reason),
            other => other?,
        }
        Ok(())
    }
}

impl MemoryStore {
    /// Reads the whole store, and holds its entries, edges, time index and vector index against each
    /// other. What is wrong goes into the report; an error means that the check could not be
    /// finished. [`Db::verify`](stormkeel::Db::verify) checks the files below.
    ///
    /// Writes of vectors wait while it checks the index.
    pub fn verify(&self) -> Result<VerifyReport> {
        let mut report = VerifyReport::default();
        let Some(view) = self.view()? else {
            return Ok(report);
        };
        report.note(view.verify_entries())?;
        report.note(view.verify_edges())?;
        drop(view);
        report.note(self.verify_index())?;
        Ok(report)
    }

    fn verify_index(&self) -> Result<()> {
        loop {
            self.0.update_index(UpdateMode::CatchUp)?;
            let state = self.0.index.read();
            let Some(view) = self.view()? else {
                return Ok(());
            };
            if state.is_current(&view.head) {
                let graph = state.graph_for(&view.head);
                return graph.map_or(Ok(()), |graph| view.verify_graph(graph));
            }
        }
    }
}

impl View {
    fn verify_entries(&self) -> Result<()> {
        let (keyspaces, head) = (&*self.keyspaces, &self.head);
        let (mut entries, mut embeddings) = (0, 0);
        for pair in self.snapshot.iter(&keyspaces.entries) {
            let (key, value) = pair?;
            let (id, record) = (Id::from_key(whole(&key)?), Record::decode(&value)?);
            let tags = record.tags()?;
            let time = time_key(record.timestamp_ns, id);
            let is_timed = self.snapshot.get(&keyspaces.times, time)?.is_some();
            ensure(is_timed, || format!("the time index lacks entry {id}"))?;
            if let Some(serial) = record.serial {
                let fits = self.sound_vector(id, serial)? == Some(tags);
                ensure(fits, || format!("entry {id} lacks its vector"))?;
                embeddings += 1;
            }
            entries += 1;
        }
        same_count("entries", entries, head.entries)?;
        same_count("times", self.count(&keyspaces.times)?, head.entries)?;
        same_count("embeddings", embeddings, head.embeddings)?;
        same_count("vectors", self.count(&keyspaces.vectors)?, head.embeddings)
    }

    /// The tags of the vector, if it is there, is of this entry, and could have been written.
    pub fn sound_vector(&self, id: Id, serial: u64) -> Result<Option<Tags>> {
        let bytes = self.vector(serial)?;
        let vector = bytes.as_deref().map(|all| Vector::decode(all, &self.head));
        let sound = vector.and_then(Result::ok).filter(|vector| {
            vector.id == id && check::vector(&vector.to_vec(), self.head.metric, None).is_ok()
        });
        Ok(sound.map(|vector| vector.tags))
    }

    fn verify_edges(&self) -> Result<()> {
        let keyspaces = &*self.keyspaces;
        let mut edges = 0;
        for pair in self.snapshot.iter(&keyspaces.outgoing) {
            let (key, weight) = pair?;
            let edge = decode_edge(&key, &weight)?;
            let (from, to) = (edge.from, edge.to);
            self.existing_record(from, "an edge")?;
            self.existing_record(to, "an edge")?;
            let mirror = edge_key(to, from, &edge.relation);
            let is_mirrored = self.snapshot.get(&keyspaces.incoming, mirror)? == Some(weight);
            ensure(is_mirrored, || format!("{to} lacks its edge from {from}"))?;
            edges += 1;
        }
        same_count("edges", edges, self.head.edges)?;
        same_count("incoming edges", self.count(&keyspaces.incoming)?, edges)
    }

    fn verify_graph(&self, graph: &Graph) -> Result<()> {
        let mut live = graph.slots().filter(|&slot| graph.is_live(slot));
        self.vectors_after(0, |serial, vector| {
            let is_held = live.next().is_some_and(|slot| {
                (graph.serial(slot), graph.tags(slot)) == (serial, vector.tags)
                    && graph.has_code(slot, &graph.encode(&vector.to_vec()))
            });
            let id = vector.id;
            ensure(is_held, || {
                format!("the vector index is wrong at entry {id}")
            })
        })?;
        same_count("live nodes", graph.live() as u64, self.head.embeddings)
    }

    fn count(&self, keyspace: &Keyspace) -> Result<u64> {
        let (mut pairs, mut count) = (self.snapshot.iter(keyspace), 0);
        while pairs.next_borrowed().transpose()?.is_some() {
            count += 1;
        }
        Ok(count)
    }
}

fn ensure(holds: bool, reason: impl FnOnce() -> String) -> Result<()> {
    match holds {
        true => Ok(()),
        false => Err(Error::damaged(reason())),
    }
}

fn same_count(what: &str, found: u64, expected: u64) -> Result<()> {
    ensure(found == expected, || {
        format!("there are {found} {what}, and should be {expected}")
    })
}
