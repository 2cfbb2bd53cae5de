//! Commits a batch, having told the oracle what it changes and what it needs.

use std::collections::BTreeMap;
use std::ops::Bound;

use stormkeel::Durability;
use stormkeel_stores::memory::{Batch, Draft, Edge, Error, Metric, Refusal};

use super::model::{self, EDGES, ENTRIES, Fact, NAMES, edge_key, entry_key, id_of, presence};
use super::operation::{Flaw, Item, Name, OutEdge, Point, Step, TARGETS};
use super::session::{Begun, Work};
use crate::workloads::oracle::{Bounds, Change, Reader, Span, Write};
use crate::workloads::store::{Checked, Stop};

/// A batch, and what it means.
#[derive(Default)]
struct Intent {
    batch: Batch,
    changes: Vec<Change>,
    entries: Vec<(Name, Option<Fact>)>,
    /// Which steps need which entries to be there, or not, before the batch.
    needs: Vec<(usize, Name, bool)>,
    /// The first step that must be refused, whatever is stored.
    doomed: Option<usize>,
    /// Whether each entry is there after the steps so far, if they settle it.
    settled: BTreeMap<Name, bool>,
    step: usize,
    operation: u32,
}

impl Work<'_> {
    pub fn write(&self, steps: &[Step], buffered: bool) -> Checked {
        let client = self.client;
        let mut intent = Intent::of(steps, client.operation(), self.operation.metric);
        if buffered {
            intent.batch.set_durability(Durability::Buffered);
        }
        let commit = client.begin_logical(intent.changes, !buffered);
        let needs = intent.needs.iter();
        let needs = needs.map(|&(_, name, is_there)| presence(name, is_there));
        client.require(commit, needs.collect());
        let batches = &self.session.batches;
        let index = batches.borrow().len();
        batches.borrow_mut().push(Begun {
            entries: intent.entries,
            has_ended: false,
        });

        let call = client.begin();
        let ending = self.store.commit(intent.batch);
        let is_in_doubt = matches!(ending, Err(Error::Kernel(_)));
        batches.borrow_mut()[index].has_ended = !is_in_doubt;
        let (step, cause) = match ending {
            Ok(committed) => {
                client.abandon(call);
                if let [Step::Delete(name)] = *steps {
                    client.require(commit, vec![presence(name, committed.deleted == 1)]);
                }
                client.conclude(commit, Ok(Some(committed.receipt)))?;
                let refusal = intent
                    .doomed
                    .map(|step| format!("a refusal of step {step}"));
                return refusal.map_or(Ok(()), |expected| Err(Stop::wrong(expected, "success")));
            }
            Err(Error::Kernel(error)) => {
                client.abandon(call);
                return Ok(client.conclude(commit, Err(error))?);
            }
            Err(Error::Refused { step, cause, .. }) => (step, cause),
            Err(other) => return Err(other.into()),
        };

        client.mark("memory.refused");
        client.withdraw(commit);
        let view = client.viewed(call, Reader::Live);
        let unmet = match cause {
            Refusal::AlreadyExists(id) => Some((step, model::name_of(id), false)),
            Refusal::NoSuchEntry(id) | Refusal::EdgeToNothing(id) => {
                Some((step, model::name_of(id), true))
            }
            _ => None,
        };
        match unmet.filter(|need| intent.needs.contains(need)) {
            Some((_, name, needed)) => client.claim(&view, vec![presence(name, !needed)]),
            None if intent.doomed == Some(step) => {}
            None => {
                return Err(Stop::wrong(
                    format!("step {step} to pass"),
                    cause.to_string(),
                ));
            }
        }
        Ok(())
    }
}

impl Intent {
    fn of(steps: &[Step], operation: u32, metric: Metric) -> Intent {
        let mut intent = Intent {
            operation,
            ..Intent::default()
        };
        for (index, step) in steps.iter().enumerate() {
            intent.step = index;
            intent.add(step, metric);
        }
        intent
    }

    fn add(&mut self, step: &Step, metric: Metric) {
        match *step {
            Step::Insert(ref item) => {
                self.need(item.name, false);
                let draft = self.put(item, metric);
                self.batch.insert(draft);
            }
            Step::Update(ref item) => {
                self.need(item.name, true);
                let draft = self.put(item, metric);
                self.batch.update(draft);
            }
            Step::Put(ref item) => {
                let draft = self.put(item, metric);
                self.batch.put(draft);
            }
            Step::Delete(name) => {
                self.batch.delete(id_of(name));
                self.set(name, None);
                let starts = (0..TARGETS).map(|to| edge_key(name, to, ""));
                let prefixes = starts.chain([entry_key(name)]);
                let spans = prefixes.map(|prefix| Span::of(&starting_with(prefix)));
                self.changes
                    .extend(spans.map(|span| Change::Clear(EDGES, span)));
            }
            Step::Link(from, arrow) => {
                let edge = self.link(from, arrow);
                self.batch.link(edge);
            }
            Step::Unlink(from, arrow) => {
                let (to, relation) = (arrow.target(), relation(arrow));
                self.change(EDGES, edge_key(from, to, &relation), None);
                self.batch.unlink(id_of(from), id_of(to), relation);
            }
        }
    }

    fn put(&mut self, item: &Item, metric: Metric) -> Draft {
        let is_zero = metric == Metric::Cosine && item.point == Some(Point::default());
        if is_zero || item.flaw.is_some() {
            self.doomed.get_or_insert(self.step);
        }
        let (operation, step) = (self.operation, self.step);
        let padding = ".".repeat(item.padding.into());
        let is_marked = operation.is_multiple_of(3);
        let fact = Fact {
            content: format!("{operation}.{step}{padding}"),
            embedding: match item.flaw {
                Some(Flaw::Short) => Some(vec![1.0]),
                Some(Flaw::Nan) => Some(vec![1.0, f32::NAN, 1.0]),
                None => item.point.map(model::vector),
            },
            tag: item.tag.map(u64::from),
            time: item.time.into(),
            context_hash: is_marked.then_some(!u64::from(operation)),
            confidence: is_marked.then_some(0.25),
            status: is_marked.then(|| "done".to_owned()),
        };
        let mut draft = draft_of(&fact).id(id_of(item.name));
        self.set(item.name, Some(fact));
        for &arrow in &item.parents {
            let edge = self.link(item.name, arrow);
            draft = draft.parent(edge.to, edge.relation, edge.weight);
        }
        draft
    }

    fn set(&mut self, name: Name, fact: Option<Fact>) {
        self.change(ENTRIES, entry_key(name), fact.as_ref().map(Fact::value));
        self.change(NAMES, entry_key(name), fact.as_ref().map(|_| Vec::new()));
        self.settled.insert(name, fact.is_some());
        self.entries.push((name, fact));
    }

    fn link(&mut self, from: Name, arrow: OutEdge) -> Edge {
        self.need(from, true);
        self.need(arrow.target(), true);
        let weight = self.operation as f32 + 0.5;
        let edge = Edge::new(id_of(from), id_of(arrow.target()), relation(arrow), weight);
        let (key, value) = model::edge_pair(&edge);
        self.change(EDGES, key, Some(value));
        edge
    }

    fn need(&mut self, name: Name, is_there: bool) {
        match self.settled.get(&name) {
            Some(&settled) if settled == is_there => {}
            Some(_) => drop(self.doomed.get_or_insert(self.step)),
            None => self.needs.push((self.step, name, is_there)),
        }
    }

    fn change(&mut self, table: &'static str, key: Vec<u8>, value: Option<Vec<u8>>) {
        let value = value.map(Into::into);
        self.changes
            .push(Change::Write(Write { table, key, value }));
    }
}

fn draft_of(fact: &Fact) -> Draft {
    let mut draft = Draft::new(&fact.content).timestamp_ns(fact.time);
    if let Some(embedding) = &fact.embedding {
        draft = draft.embedding(embedding.clone());
    }
    if let Some(tag) = fact.tag {
        draft = draft.metadata("tag", tag);
    }
    match (fact.context_hash, fact.confidence, &fact.status) {
        (Some(hash), Some(confidence), Some(status)) => draft
            .context_hash(hash)
            .confidence(confidence)
            .status(status),
        _ => draft,
    }
}

/// The first is empty, and so is the start of all the others.
fn relation(arrow: OutEdge) -> String {
    "r".repeat(arrow.relation.into())
}

/// The keys are ASCII.
pub(super) fn starting_with(prefix: Vec<u8>) -> Bounds {
    let past = [&prefix[..], &[0x7F]].concat();
    (Bound::Included(prefix), Bound::Excluded(past))
}
