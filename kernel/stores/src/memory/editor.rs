//! Turns the steps of a checked batch into the writes of one kernel transaction.
//!
//! After each step the entries, vectors, times, edges and counts agree.

use stormkeel::Transaction;
use stormkeel::env::Env;
use stormkeel::typed::encode_value;

use super::batch::Step;
use super::format::{HEAD_KEY, Head, Record, Tags, Vector, decode_edge, edge_key, time_key};
use super::index::retirement_key;
use super::query::signature;
use super::view::Keyspaces;
use super::{Batch, Committed, Draft, Id, Result};
use crate::common::unix_time;

pub(super) struct Editor<'a> {
    env: &'a Env,
    keyspaces: &'a Keyspaces,
    transaction: Transaction,
    head: Head,
    now_ns: i64,
    replaced: usize,
}

impl<'a> Editor<'a> {
    /// `head` must have been read through `transaction`.
    pub fn new(
        env: &'a Env,
        keyspaces: &'a Keyspaces,
        transaction: Transaction,
        head: Head,
    ) -> Self {
        Editor {
            env,
            keyspaces,
            transaction,
            head,
            now_ns: unix_time::clamped(unix_time::nanos(env.clock().wall())),
            replaced: 0,
        }
    }

    /// Also returns whether any vector has changed, so that the index needs an update.
    pub fn commit(mut self, batch: &Batch) -> Result<(Committed, bool)> {
        let serial_before = self.head.serial;
        let (mut ids, mut deleted, mut unlinked) = (Vec::new(), 0, 0);
        for step in &batch.steps {
            match step {
                Step::Write(_, draft) => ids.push(self.write(draft)?),
                Step::Delete(id) => deleted += usize::from(self.delete(*id)?),
                Step::Link(edge) => self.link(edge.from, edge.to, &edge.relation, edge.weight)?,
                Step::Unlink(from, to, relation) => {
                    unlinked += usize::from(self.unlink(*from, *to, relation)?);
                }
            }
        }
        // Even if nothing has changed: a durable delete that finds nothing must make the buffered
        // one before it durable.
        let head = self.head.encode()?;
        self.transaction.put(&self.keyspaces.head, HEAD_KEY, head);
        self.transaction.set_durability(batch.durability);
        let committed = Committed {
            ids,
            replaced: self.replaced,
            deleted,
            unlinked,
            receipt: self.transaction.commit()?,
        };
        Ok((committed, self.head.serial != serial_before))
    }

    fn write(&mut self, draft: &Draft) -> Result<Id> {
        let id = draft.id.unwrap_or_else(|| Id::generate(self.env));
        let old_time = self.retire(id)?;
        self.replaced += usize::from(old_time.is_some());
        let timestamp_ns = draft.timestamp_ns.or(old_time).unwrap_or(self.now_ns);

        let serial = draft.embedding.as_ref().map(|embedding| {
            let tags = Tags {
                timestamp_ns,
                signature: signature(&draft.metadata),
            };
            self.put_vector(id, tags, embedding)
        });
        let record = encode_value(&Record {
            serial,
            timestamp_ns,
            content: draft.content.clone(),
            metadata: serde_json::to_string(&draft.metadata).expect("JSON values can be written"),
            context_hash: draft.context_hash,
            confidence: draft.confidence,
            status: draft.status.clone(),
        })?;
        let Keyspaces { entries, times, .. } = self.keyspaces;
        self.transaction.put(entries, id.to_key(), record);
        self.transaction.put(times, time_key(timestamp_ns, id), []);
        self.head.entries += 1;

        for (parent, relation, weight) in &draft.parents {
            self.link(id, *parent, relation, *weight)?;
        }
        Ok(id)
    }

    fn put_vector(&mut self, id: Id, tags: Tags, embedding: &[f32]) -> u64 {
        let dimension = *self.head.dimension.get_or_insert(embedding.len());
        assert_eq!(dimension, embedding.len(), "the batch has been checked");
        self.head.embeddings += 1;
        self.head.serial += 1;
        let key = self.head.serial.to_be_bytes();
        let vector = Vector::encode(id, tags, embedding);
        self.transaction.put(&self.keyspaces.vectors, key, vector);
        self.head.serial
    }

    /// Removes the vector and the time of an entry, and returns that time if there is an entry.
    fn retire(&mut self, id: Id) -> Result<Option<i64>> {
        let (keyspaces, transaction) = (self.keyspaces, &mut self.transaction);
        let Some(bytes) = transaction.get(&keyspaces.entries, id.to_key())? else {
            return Ok(None);
        };
        let record = Record::decode(&bytes)?;
        transaction.delete(&keyspaces.times, time_key(record.timestamp_ns, id));
        self.head.entries = self.head.entries.saturating_sub(1);
        if let Some(old) = record.serial.map(u64::to_be_bytes) {
            self.head.embeddings = self.head.embeddings.saturating_sub(1);
            self.head.serial += 1;
            transaction.delete(&keyspaces.vectors, old);
            transaction.put(&keyspaces.index, retirement_key(self.head.serial), old);
        }
        Ok(Some(record.timestamp_ns))
    }

    fn delete(&mut self, id: Id) -> Result<bool> {
        if self.retire(id)?.is_none() {
            return Ok(false);
        }
        let keyspaces = self.keyspaces;
        self.transaction.delete(&keyspaces.entries, id.to_key());
        for (keyspace, is_outgoing) in [(&keyspaces.outgoing, true), (&keyspaces.incoming, false)] {
            let pairs = self.transaction.prefix(keyspace, id.to_key());
            for (key, value) in pairs.collect::<Result<Vec<_>, _>>()? {
                let edge = decode_edge(&key, &value)?;
                match is_outgoing {
                    true => self.remove_edge(id, edge.to, &edge.relation),
                    false => self.remove_edge(edge.to, id, &edge.relation),
                }
            }
        }
        Ok(true)
    }

    fn link(&mut self, from: Id, to: Id, relation: &str, weight: f32) -> Result<()> {
        self.head.edges += u64::from(!self.has_edge(from, to, relation)?);
        let (keyspaces, transaction) = (self.keyspaces, &mut self.transaction);
        let weight = weight.to_le_bytes();
        transaction.put(&keyspaces.outgoing, edge_key(from, to, relation), weight);
        transaction.put(&keyspaces.incoming, edge_key(to, from, relation), weight);
        Ok(())
    }

    fn unlink(&mut self, from: Id, to: Id, relation: &str) -> Result<bool> {
        let exists = self.has_edge(from, to, relation)?;
        if exists {
            self.remove_edge(from, to, relation);
        }
        Ok(exists)
    }

    fn has_edge(&self, from: Id, to: Id, relation: &str) -> Result<bool> {
        let key = edge_key(from, to, relation);
        Ok(self
            .transaction
            .get(&self.keyspaces.outgoing, key)?
            .is_some())
    }

    fn remove_edge(&mut self, from: Id, to: Id, relation: &str) {
        let (keyspaces, transaction) = (self.keyspaces, &mut self.transaction);
        transaction.delete(&keyspaces.outgoing, edge_key(from, to, relation));
        transaction.delete(&keyspaces.incoming, edge_key(to, from, relation));
        self.head.edges = self.head.edges.saturating_sub(1);
    }
}
