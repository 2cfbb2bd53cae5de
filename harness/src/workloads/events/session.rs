//! One process's store, and the reads that are held against the model.
//!
//! A view says which commit it shows, but the client that made that commit may not have returned
//! yet. So an answer waits until no commit is in flight, and is then judged at its own place.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::rc::Rc;

use stormkeel::Db;
use stormkeel_crashtest::internal::ViolationExt;
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_stores::events::{Error, EventStore, Replay, Result, View};

use super::model::{Effect, Model, Row};
use super::operation::{Keep, Operation, Settings};
use super::question::Question;
use super::reading;
use crate::workloads::oracle::Reader;
use crate::workloads::store::{Client, Lazy};

/// The handles that the clients of one process share.
pub struct EventsSession {
    /// The first operation that needs the store opens it, with the settings of that moment.
    opened: Lazy<Opened>,
}

/// What the workload remembers from one process to the next.
#[derive(Default)]
pub(super) struct Memory {
    settings: Cell<Settings>,
    /// The id that each acknowledged batch was told of.
    pub first_ids: RefCell<BTreeMap<u32, u64>>,
    /// Each query that was to be remembered, by the text that the store prints for it.
    pub definitions: RefCell<BTreeMap<String, Rc<Definition>>>,
}

/// A remembered query, and how much of its answer is kept.
type Definition = (Question, Option<Keep>);

pub(super) struct Opened {
    pub store: EventStore,
    /// The state at open, which the oracle has confirmed.
    base: Model,
    /// The commits since, by sequence number, each with its operation.
    pub journal: RefCell<BTreeMap<u64, (u32, Effect)>>,
    pub in_flight: Cell<usize>,
    checks: RefCell<Vec<(u64, Check)>>,
}

type Check = Box<dyn FnOnce(&Model) -> Option<Violation>>;

impl EventsSession {
    pub(super) fn new(db: &Db) -> EventsSession {
        let opened = Lazy::new(db, "events.session");
        EventsSession { opened }
    }

    pub(super) fn apply(&self, client: &Client<'_>, operation: &Operation) -> Result<()> {
        if let Operation::Tune { settings } = operation {
            client.memory::<Memory>().settings.set(*settings);
            return Ok(());
        }
        let opened = self.opened.get_or_open(|| Opened::new(client))?;
        let ending = opened.apply(client, operation);
        opened.judge(client);
        ending
    }
}

impl Opened {
    fn new(client: &Client<'_>) -> Result<Opened> {
        let memory = client.memory::<Memory>();
        let settings = memory.settings.get();
        let store = EventStore::builder(client.db())
            .shards(settings.shards)
            .zone_rows(settings.zone_rows)
            .threads(settings.threads)
            .sort_rows(settings.sort_rows)
            .index_policy(if settings.indexes {
                |_, _| true
            } else {
                |_, _| false
            })
            .open()?;
        let (view, state) = view(&store, client)?;
        let contents = reading::contents(&view)?;
        client.claim(&state, contents.claims());

        for batch in contents.rows.chunk_by(|a, b| a.operation == b.operation) {
            let Row { id, operation, .. } = *batch[0];
            if let Some(told) = memory
                .first_ids
                .borrow()
                .get(&operation)
                .filter(|told| **told != id)
            {
                let expected = format!("the events of operation {operation} to begin at id {told}");
                client.fail(Violation::new(
                    Invariant::Monotone,
                    expected,
                    format!("id {id}"),
                ));
            }
        }
        let defined = |(name, text)| Some((name, memory.definitions.borrow().get(&text)?.clone()));
        let opened = Opened {
            base: Model {
                types: contents.types,
                rows: contents.rows,
                remembered: contents
                    .remembered
                    .into_iter()
                    .filter_map(defined)
                    .collect(),
            },
            store,
            journal: RefCell::default(),
            in_flight: Cell::new(0),
            checks: RefCell::default(),
        };
        // Whatever a crash has left of their frames, they must still equal a fresh query.
        for name in opened.base.remembered.keys() {
            opened.show(client, &view, name)?;
        }
        Ok(opened)
    }

    fn apply(&self, client: &Client<'_>, operation: &Operation) -> Result<()> {
        let view = || view(&self.store, client).map(|(view, _)| view);
        match operation.clone() {
            Operation::Tune { .. } => unreachable!("it needs no store"),
            Operation::Define { r#type, adding } => self.define(client, r#type, adding),
            Operation::Append { events } => self.append(client, events),
            Operation::Load { events, abandoned } => self.load(client, events, abandoned),
            Operation::Remember {
                name,
                question,
                keep,
            } => self.remember(client, name, question, keep),
            Operation::Forget { name } => self.forget(client, name),
            Operation::Flush => self.store.flush(),
            // The fault that stopped a background task may have come long before this operation.
            Operation::Settle => match self.store.settle() {
                Err(Error::Kernel(error)) => {
                    client.failed_in_background(error);
                    Ok(())
                }
                other => other,
            },
            Operation::Query { question } => {
                let (view, text) = (view()?, question.to_string());
                let found = reading::table_or_refusal(view.query(&text.parse()?))?;
                self.expect(client, view.seq().get(), text, found, move |model| {
                    model.answer(&question)
                });
                Ok(())
            }
            Operation::Replay { context } => self.replay(client, &view()?, context),
            Operation::Export => self.export(client, &view()?),
            Operation::Show { name, refresh } => {
                match refresh.then(|| self.store.refresh(&name)) {
                    None | Some(Err(Error::NotRemembered { .. })) => {}
                    Some(ending) => ending?,
                }
                self.show(client, &view()?, &name)
            }
        }
    }

    fn show(&self, client: &Client<'_>, view: &View, name: &str) -> Result<()> {
        let found = reading::table_or_refusal(view.show(name))?;
        let (kept_since, name) = (reading::kept_since(view, name)?, name.to_owned());
        let what = format!("SHOW {name}");
        self.expect(client, view.seq().get(), what, found, move |model| {
            model.show(&name, kept_since.as_ref())
        });
        Ok(())
    }

    fn replay(&self, client: &Client<'_>, view: &View, context: String) -> Result<()> {
        let events = view.replay(&Replay::new(&context))?;
        let found = events.map(|event| Ok(Rc::new(reading::row_of_event(&event?))));
        let (found, what) = (
            found.collect::<Result<Vec<_>>>()?,
            format!("REPLAY FOR {context}"),
        );
        self.expect(client, view.seq().get(), what, found, move |model| {
            let own = model.rows.iter().filter(|row| row.event.context == context);
            own.cloned().collect()
        });
        Ok(())
    }

    fn export(&self, client: &Client<'_>, view: &View) -> Result<()> {
        let mut found = Vec::new();
        for line in view.export()? {
            let line: serde_json::Value = serde_json::from_str(&line?).unwrap_or_default();
            if line["record"] == "event" {
                found.push(serde_json::json!([
                    line["id"],
                    line["type"],
                    line["context"],
                    line["timestamp"],
                    line["payload"]
                ]));
            }
        }
        self.expect(
            client,
            view.seq().get(),
            "a snapshot".into(),
            found,
            |model| {
                let line = |Row {
                                id,
                                operation,
                                event,
                            }: &Row| {
                    let mut payload = event.payload.clone();
                    payload.insert("op".into(), (*operation).into());
                    serde_json::json!([id, event.r#type, event.context, event.time, payload])
                };
                model.rows.iter().map(|row| line(row)).collect()
            },
        );
        Ok(())
    }

    /// Notes that `found` must be what the model gives in the state of the commit `seq`.
    pub fn expect<T: PartialEq + Debug + 'static>(
        &self,
        client: &Client<'_>,
        seq: u64,
        what: String,
        found: T,
        expected: impl FnOnce(&Model) -> T + 'static,
    ) {
        let operation = client.operation();
        let check = move |model: &Model| {
            let expected = Some(expected(model)).filter(|expected| *expected != found)?;
            let expected = format!("{what} to give {expected:?}");
            Some(Violation::new(Invariant::Snapshot, expected, format!("{found:?}")).at(operation))
        };
        self.checks.borrow_mut().push((seq, Box::new(check)));
    }

    fn judge(&self, client: &Client<'_>) {
        if self.in_flight.get() > 0 || self.checks.borrow().is_empty() {
            return;
        }
        let (mut checks, journal) = (self.checks.take(), self.journal.borrow());
        checks.sort_by_key(|(seq, _)| *seq);
        let (mut model, mut commits) = (self.base.clone(), journal.iter().peekable());
        for (seq, check) in checks {
            while let Some((_, (operation, effect))) = commits.next_if(|(at, _)| **at <= seq) {
                if !model.apply(effect) {
                    let expected = "a refusal of what the state before it does not allow";
                    let violation = Violation::new(Invariant::Atomic, expected, "it took effect");
                    client.fail(violation.at(*operation));
                }
            }
            if let Some(violation) = check(&model) {
                client.fail(violation);
            }
        }
    }
}

/// A view, which the oracle holds to a state that was current while it was taken.
fn view(store: &EventStore, client: &Client<'_>) -> Result<(View, crate::workloads::store::View)> {
    let call = client.begin();
    match store.view() {
        Ok(view) => {
            let seq = view.seq().get();
            Ok((view, client.viewed(call, Reader::Snapshot { seq })))
        }
        Err(error) => {
            client.abandon(call);
            Err(error)
        }
    }
}
