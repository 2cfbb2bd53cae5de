//! The one writer of a database's events.
//!
//! Ids are handed out and their batch is queued under one lock. So events commit in the order of
//! their ids, and whoever sees an event sees all that came before it.
//!
//! Locks are taken in this order: `remembering`, `state`, one of `sealing`, and the scheduler's.

mod load;
mod scheduler;
mod seal;
mod stage;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use stormkeel::env::Mutex;
use stormkeel::{Batch, Keyspace, Receipt, Reservation};

pub use load::Loader;
pub(super) use stage::Stage;

use super::builder::Shared;
use super::bytes::Put;
use super::error::{Error, Result, shortened};
use super::layout::{self, Partition, Run};
use super::zone::recent_record;
use super::{EventId, EventType, FORMAT_VERSION, NewEvent, Schema, Timestamp, parallel};
use scheduler::Scheduler;
use seal::SealScope;

/// Events that were stored together. Their ids are consecutive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Appended {
    first_id: EventId,
    count: u64,
    receipt: Receipt,
}

impl Appended {
    /// The id of the first, or with none the id that it would have had.
    pub fn first_id(&self) -> EventId {
        self.first_id
    }

    /// How many there are.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The commit that made them visible.
    pub fn receipt(&self) -> Receipt {
        self.receipt
    }
}

pub(super) struct Writer {
    pub shared: Arc<Shared>,
    pub scheduler: Scheduler,
    /// Held while a remembered query changes.
    pub remembering: Mutex<()>,
    state: Mutex<State>,
    /// Held while the zones of a partition change. Partitions share them by shard.
    sealing: Vec<Mutex<()>>,
    next_run: AtomicU64,
    _reservation: Reservation,
}

struct State {
    types: BTreeMap<String, Arc<EventType>>,
    last_id: u64,
}

impl State {
    fn event_type(&self, name: &str) -> Result<&Arc<EventType>> {
        self.types.get(name).ok_or_else(|| Error::UnknownType {
            name: shortened(name.to_owned()),
            known: self.types.keys().cloned().collect(),
        })
    }

    /// Gives out the next `count` ids to the events of `batch`, and returns the first.
    fn take_ids(&mut self, count: u64, batch: &mut Batch, keyspace: &Keyspace) -> EventId {
        let first = EventId(self.last_id + 1);
        self.last_id += count;
        batch.put(keyspace, layout::LAST_ID, number(self.last_id));
        first
    }
}

impl Writer {
    pub fn open(shared: Arc<Shared>) -> Result<Writer> {
        let reservation = shared
            .db
            .reserve(layout::KEYSPACE)
            .ok_or(Error::AlreadyOpen)?;
        let source = shared.source()?;
        source.check_version()?;
        let named = |one: EventType| (one.schema.name().to_owned(), Arc::new(one));
        let mut state = State {
            types: source.event_types()?.into_iter().map(named).collect(),
            last_id: source.number(layout::LAST_ID)?,
        };
        state.last_id = layout::last_number(&state.last_id.to_be_bytes())?;
        // Every run that anything names has a key, so those past the last key are free.
        let next_run = match source.prefix(layout::DATA).next_back_borrowed()? {
            Some((key, _)) => Run::of_key(key)?.0 + 1,
            None => 1,
        };
        let (mut markers, mut abandoned) = (source.prefix(layout::STAGED), Vec::new());
        while let Some((key, _)) = markers.next_borrowed()? {
            abandoned.push(Run::of_key(key)?);
        }

        let (env, threads) = (shared.db.env(), shared.settings.threads);
        Ok(Writer {
            scheduler: Scheduler::new(&shared.settings, abandoned),
            remembering: Mutex::new(env, "events.remembering", ()),
            state: Mutex::new(env, "events.state", state),
            sealing: Vec::from_iter((0..threads).map(|_| Mutex::new(env, "events.sealing", ()))),
            next_run: AtomicU64::new(next_run),
            _reservation: reservation,
            shared,
        })
    }

    pub fn define(&self, schema: &Schema) -> Result<Option<Receipt>> {
        let mut state = self.state.lock();
        let old = state.types.get(schema.name()).map(|old| &**old);
        let new = self.defined(old, schema)?;
        if old == Some(&new) {
            let mut fields = new.schema.fields().iter();
            return match fields.find(|field| schema.position(field.name()).is_none()) {
                Some(left_out) => Err(Error::bad_value(left_out.name(), "cannot be removed")),
                None => Ok(None),
            };
        }
        let mut batch = self.shared.db.batch();
        put_type(&mut batch, &self.shared.keyspace_to_write()?, &new)?;
        let receipt = batch.commit()?;
        state.types.insert(schema.name().to_owned(), Arc::new(new));
        Ok(Some(receipt))
    }

    pub fn append(self: &Arc<Self>, events: &[NewEvent]) -> Result<Appended> {
        let mut state = self.state.lock();
        let now = Timestamp::from(self.shared.db.env().clock().wall());
        let (mut partitions, mut records) = (Vec::new(), Vec::new());
        for event in events {
            let event_type = state.event_type(&event.event_type)?;
            let mut values = event.values(&event_type.schema)?;
            event_type.schema.validate(&event.context, &mut values)?;
            partitions.push(event_type.partition(event_type.shard_of(&event.context)));
            let timestamp = event.timestamp.unwrap_or(now);
            records.push(recent_record(&event.context, timestamp, &values));
        }

        let (keyspace, count) = (self.shared.keyspace_to_write()?, events.len() as u64);
        let mut batch = self.shared.db.batch();
        let first_id = state.take_ids(count, &mut batch, &keyspace);
        for ((id, partition), record) in (first_id.0..).zip(&partitions).zip(records) {
            batch.put(&keyspace, partition.recent(id), record);
        }
        let ticket = batch.submit();
        drop(state);

        let receipt = ticket.wait()?;
        self.scheduler.note_appended(self, partitions);
        Ok(Appended {
            first_id,
            count,
            receipt,
        })
    }

    pub fn flush(self: &Arc<Self>) -> Result<()> {
        let types = Vec::from_iter(self.state.lock().types.values().cloned());
        let partitions = types.iter().flat_map(|event_type| event_type.partitions());
        let work = |(writer, partition): &mut (Arc<Writer>, Partition)| {
            writer.seal_and_merge(partition, SealScope::All).map(drop)
        };
        let jobs = partitions
            .map(|partition| (self.clone(), partition))
            .collect();
        let settings = &self.shared.settings;
        parallel::for_each(&settings.env, settings.threads, jobs, work).map(drop)
    }

    pub fn new_run(&self) -> Run {
        Run(self.next_run.fetch_add(1, Ordering::Relaxed))
    }

    fn defined(&self, old: Option<&EventType>, schema: &Schema) -> Result<EventType> {
        let settings = &self.shared.settings;
        EventType::define(old, schema, settings.shards as u8, settings.policy)
    }
}

fn put_type(batch: &mut Batch, keyspace: &Keyspace, event_type: &EventType) -> Result<()> {
    let key = layout::named(layout::TYPES, event_type.schema.name());
    batch.put(keyspace, layout::VERSION, number(FORMAT_VERSION));
    batch.put(keyspace, key, event_type.encode()?);
    Ok(())
}

fn number(number: u64) -> Vec<u8> {
    let mut record = Vec::new();
    record.put_number(number);
    record
}
