//! The operations that commit. Each tells the oracle beforehand, and the journal afterwards.

use std::rc::Rc;

use serde_json::Value as Json;
use stormkeel::Receipt;
use stormkeel_stores::events::{Appended, Error, Result, Statement, ValueRef};

use super::model::{Effect, Model, Row};
use super::operation::{Draft, FIRST_FIELDS, Keep, LATER_FIELDS};
use super::question::Question;
use super::reading::{LAST, batch_key, batch_value, field_key};
use super::session::{Memory, Opened};
use super::{ARRIVAL, BATCHES, FIELDS, REMEMBERED};
use crate::workloads::oracle::Write;
use crate::workloads::store::Client;

fn write(table: &'static str, key: impl Into<Vec<u8>>, value: Option<&[u8]>) -> Write {
    let (key, value) = (key.into(), value.map(Into::into));
    Write { table, key, value }
}

impl Opened {
    pub fn define(&self, client: &Client<'_>, name: String, adding: Option<String>) -> Result<()> {
        let later = LATER_FIELDS
            .into_iter()
            .filter(|(field, _)| adding.as_deref() == Some(field));
        let fields = FIRST_FIELDS.into_iter().chain(later);
        let fields = Vec::from_iter(fields.map(|(field, holds)| format!("{field:?}: {holds}")));
        let Statement::Define(schema) =
            format!("DEFINE {name} FIELDS {{{}}}", fields.join(", ")).parse()?
        else {
            unreachable!("the text is a definition");
        };
        let fields = adding.iter().map(Some).chain([None]);
        let writes = fields.map(|field| write(FIELDS, field_key(&name, field), Some(&[])));
        let effect = Effect::Defined(name.clone(), adding.clone());
        let define = || Ok(self.store.define(&schema)?.map(|receipt| (receipt, effect)));
        if !self.commit(client, writes.collect(), define)? {
            let seq = client.db().snapshot().seq().get();
            self.expect(
                client,
                seq,
                "a definition that changes nothing".into(),
                true,
                move |model| {
                    let later = model.types.get(&name);
                    later.is_some_and(|later| adding.iter().all(|field| later.contains(field)))
                },
            );
        }
        Ok(())
    }

    pub fn append(&self, client: &Client<'_>, drafts: Vec<Draft>) -> Result<()> {
        let mut events = Vec::new();
        for Draft {
            r#type,
            context,
            time,
            payload,
        } in &drafts
        {
            let mut payload = payload.clone();
            payload.insert("op".into(), client.operation().into());
            let payload = serde_json::json!(payload);
            match format!("STORE {type} FOR {context} AT {time:?} PAYLOAD {payload}").parse()? {
                Statement::Store(event) => events.push(event),
                _ => unreachable!("the text stores an event"),
            }
        }
        let before = client.db().snapshot().seq().get();
        self.commit_events(client, before, drafts, || self.store.append_all(&events))
    }

    pub fn load(&self, client: &Client<'_>, drafts: Vec<Draft>, abandoned: bool) -> Result<()> {
        let before = client.db().snapshot().seq().get();
        let (mut loader, operation) = (self.store.loader()?, Json::from(client.operation()));
        let pushed = drafts.iter().try_for_each(|draft| {
            let mut values = Vec::new();
            for field in loader.schema(&draft.r#type)?.fields() {
                let own = (field.name() == "op").then_some(&operation);
                values.push(value_of(own.or(draft.payload.get(field.name()))));
            }
            // A value with no field makes the list too long, which the loader refuses.
            let filled = values
                .iter()
                .filter(|value| **value != ValueRef::Null)
                .count();
            values.extend((filled <= draft.payload.len()).then_some(ValueRef::Null));
            loader.push(
                &draft.r#type,
                &draft.context,
                draft.time.parse()?,
                &mut values,
            )
        });
        match pushed {
            Err(Error::Kernel(error)) => Err(error.into()),
            _ if abandoned => Ok(()),
            _ => self.commit_events(client, before, drafts, || {
                pushed.and_then(|()| loader.commit())
            }),
        }
    }

    pub fn remember(
        &self,
        client: &Client<'_>,
        name: String,
        question: Question,
        keep: Option<Keep>,
    ) -> Result<()> {
        let clause = match keep {
            Some(Keep::Rows(rows)) => format!("KEEP {rows} ROWS"),
            Some(Keep::Seconds(seconds)) => format!("KEEP {seconds} SECONDS"),
            None => String::new(),
        };
        let Statement::Remember(_, query, retention) =
            format!("REMEMBER {question} AS {name} {clause}").parse()?
        else {
            unreachable!("the text remembers a query");
        };
        let (text, definition) = (
            format!("{query} KEEP {retention}"),
            Rc::new((question, keep)),
        );
        let writes = vec![write(REMEMBERED, name.clone(), Some(text.as_bytes()))];
        let memory = client.memory::<Memory>();
        memory
            .definitions
            .borrow_mut()
            .insert(text, definition.clone());

        let effect = Effect::Remembered(name.clone(), definition.clone());
        let remember = || {
            Ok(Some((
                self.store.remember(&name, &query, retention)?,
                effect,
            )))
        };
        if !self.commit(client, writes, remember)? {
            self.expect_cause(client, move |model| {
                model.remembered.contains_key(&name) || !model.can_answer(&definition.0)
            });
        }
        Ok(())
    }

    pub fn forget(&self, client: &Client<'_>, name: String) -> Result<()> {
        let forget = || {
            Ok(Some((
                self.store.forget(&name)?,
                Effect::Forgot(name.clone()),
            )))
        };
        if !self.commit(client, vec![write(REMEMBERED, name.clone(), None)], forget)? {
            self.expect_cause(client, move |model| !model.remembered.contains_key(&name));
        }
        Ok(())
    }

    /// Beside other clients, the cause of a refusal may have come and gone within the call.
    fn expect_cause(&self, client: &Client<'_>, has_cause: impl FnOnce(&Model) -> bool + 'static) {
        if client.is_alone() {
            self.expect(
                client,
                u64::MAX,
                "a refusal's cause".into(),
                true,
                has_cause,
            );
        }
    }

    /// Types only grow, so a refusal needs a cause in the state `before` the call.
    fn commit_events(
        &self,
        client: &Client<'_>,
        before: u64,
        drafts: Vec<Draft>,
        store: impl FnOnce() -> Result<Appended>,
    ) -> Result<()> {
        let operation = client.operation();
        if drafts.is_empty() {
            return Ok(());
        }
        let writes = vec![
            write(BATCHES, batch_key(operation), Some(&batch_value(&drafts))),
            write(ARRIVAL, LAST, Some(&batch_key(operation))),
        ];
        let is_stored = self.commit(client, writes, || {
            let appended = store()?;
            let (first_id, memory) = (appended.first_id().get(), client.memory::<Memory>());
            memory.first_ids.borrow_mut().insert(operation, first_id);
            let row = |(id, event)| {
                Rc::new(Row {
                    id,
                    operation,
                    event,
                })
            };
            let rows = (first_id..).zip(drafts.clone()).map(row).collect();
            Ok(Some((appended.receipt(), Effect::Appended(rows))))
        })?;
        if !is_stored {
            let has_cause = move |model: &Model| !drafts.iter().all(|draft| model.accepts(draft));
            self.expect(client, before, "a refusal's cause".into(), true, has_cause);
        }
        Ok(())
    }

    /// Returns whether the call wrote anything, rather than refuse or find nothing to change.
    fn commit(
        &self,
        client: &Client<'_>,
        writes: Vec<Write>,
        call: impl FnOnce() -> Result<Option<(Receipt, Effect)>>,
    ) -> Result<bool> {
        let commit = client.begin_commit(writes, true);
        self.in_flight.update(|count| count + 1);
        let ending = call();
        self.in_flight.update(|count| count - 1);
        match ending {
            Ok(Some((receipt, effect))) => {
                let (seq, entry) = (receipt.seq().get(), (client.operation(), effect));
                self.journal.borrow_mut().insert(seq, entry);
                // Any check makes the model hear of the commit, and judge it.
                self.expect(client, seq, String::new(), (), |_| ());
                client.conclude(commit, Ok(Some(receipt)))?;
                Ok(true)
            }
            Err(Error::Kernel(error)) => Ok(client.conclude(commit, Err(error)).map(|()| false)?),
            refusal => {
                client.withdraw(commit);
                match refusal {
                    Err(damage @ Error::Damaged { .. }) => Err(damage),
                    _ => Ok(false),
                }
            }
        }
    }
}

fn value_of(json: Option<&Json>) -> ValueRef<'_> {
    match json {
        Some(Json::Bool(truth)) => ValueRef::Bool(*truth),
        Some(Json::String(text)) => ValueRef::Text(text),
        Some(Json::Number(number)) => match number.as_i64() {
            Some(int) => ValueRef::Int(int),
            None => ValueRef::Float(number.as_f64().unwrap_or_default()),
        },
        _ => ValueRef::Null,
    }
}
