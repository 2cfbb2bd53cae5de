//! Bulk loads. Zones are built and staged with ids that count from zero, and get their place in
//! the order of arrival only in the batch that makes them all visible.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use stormkeel::Durability;

use super::seal::SealScope;
use super::{Appended, Stage, State, Writer, put_type};
use crate::events::error::{Error, Result};
use crate::events::layout::Partition;
use crate::events::zone::{Descriptor, Head, ZoneBuilder};
use crate::events::{
    EventStore, EventType, Query, Retention, Schema, Timestamp, ValueRef, remember,
};

/// Many events on their way in, from [`EventStore::loader`]. None of them, and none of its types,
/// shows before [`commit`](Loader::commit), and dropping it takes all back. Appends go on meanwhile.
///
/// It holds one unfinished zone for each shard, and a summary of each finished one.
///
/// ```
/// use stormkeel_stores::events::{EventStore, Kind, Schema, ValueRef};
///
/// let events = EventStore::open(&stormkeel::Db::in_memory()?)?;
/// let mut loader = events.loader()?;
/// loader.define(&Schema::new("reading").required("celsius", Kind::Float))?;
/// loader.push("reading", "roof", "2024-03-01".parse()?, &mut [ValueRef::Float(3.5)])?;
/// assert_eq!(loader.commit()?.count(), 1);
/// # Ok::<(), stormkeel_stores::events::Error>(())
/// ```
#[must_use = "a load does nothing until it is committed"]
pub struct Loader {
    writer: Arc<Writer>,
    targets: BTreeMap<String, Target>,
    remembered: Vec<(String, Query, Retention)>,
    staged: Staged,
    count: u64,
    /// The last field, because dropping the store waits for the background tasks.
    _store: EventStore,
}

struct Target {
    event_type: Arc<EventType>,
    /// What the load was told to define, if anything.
    definition: Option<Schema>,
    /// By shard.
    builders: Vec<ZoneBuilder>,
}

#[derive(Default)]
struct Staged {
    stage: Option<Stage>,
    zones: Vec<(Partition, Head, Vec<u8>)>,
    /// Whether a zone was lost to a failed write.
    is_broken: bool,
}

impl Target {
    fn new(event_type: Arc<EventType>, definition: Option<Schema>) -> Target {
        let builders = event_type
            .partitions()
            .map(|_| ZoneBuilder::new(&event_type));
        Target {
            builders: builders.collect(),
            event_type,
            definition,
        }
    }

    /// The type that committing makes of the stored one, if that is another.
    fn redefined(&self, writer: &Writer, state: &State) -> Result<Option<EventType>> {
        let Some(definition) = &self.definition else {
            return Ok(None);
        };
        let old = state.types.get(definition.name()).map(|old| &**old);
        let new = writer.defined(old, definition)?;
        let mut pairs = self
            .event_type
            .schema
            .fields()
            .iter()
            .zip(new.schema.fields());
        if !pairs.all(|(loaded, stored)| loaded.name() == stored.name()) {
            let name = definition.name();
            let reason = format!("{name} gained other fields during the load; load it again");
            return Err(Error::invalid(reason));
        }
        Ok((old != Some(&new)).then_some(new))
    }
}

impl Staged {
    fn add(
        &mut self,
        writer: &Writer,
        partition: Partition,
        builder: &mut ZoneBuilder,
    ) -> Result<()> {
        let was_broken = std::mem::replace(&mut self.is_broken, true);
        let stage = match &mut self.stage {
            Some(stage) => stage,
            none => none.insert(Stage::new(writer, None)?),
        };
        let zone = builder.finish(stage.run, self.zones.len() as u32);
        stage.put_parts(&zone);
        stage.spill()?;
        self.zones.push((partition, zone.head, zone.summaries));
        self.is_broken = was_broken;
        Ok(())
    }
}

impl Loader {
    /// Defines or widens a type as part of the load, before any of its events. Returns the schema
    /// that [`push`](Loader::push) goes by.
    pub fn define(&mut self, schema: &Schema) -> Result<&Schema> {
        let name = schema.name();
        if self.targets.contains_key(name) {
            let reason = format!("a load defines {name} at most once, and before its events");
            return Err(Error::invalid(reason));
        }
        let old = self.writer.state.lock().types.get(name).cloned();
        let new = Arc::new(self.writer.defined(old.as_deref(), schema)?);
        let target = Target::new(new, Some(schema.clone()));
        let target = self.targets.entry(name.to_owned()).or_insert(target);
        Ok(&target.event_type.schema)
    }

    /// The schema that [`push`](Loader::push) goes by for a type.
    pub fn schema(&mut self, event_type: &str) -> Result<&Schema> {
        if !self.targets.contains_key(event_type) {
            let stored = self.writer.state.lock().event_type(event_type)?.clone();
            let target = Target::new(stored, None);
            self.targets.insert(event_type.to_owned(), target);
        }
        Ok(&self.targets[event_type].event_type.schema)
    }

    /// Adds an event, with a value for each field in the schema's order. The values are converted
    /// in place. An event that is refused as invalid leaves the load as it was.
    pub fn push(
        &mut self,
        event_type: &str,
        context: &str,
        timestamp: Timestamp,
        values: &mut [ValueRef<'_>],
    ) -> Result<()> {
        let Some(target) = self.targets.get_mut(event_type) else {
            self.schema(event_type)?;
            return self.push(event_type, context, timestamp, values);
        };
        target.event_type.schema.validate(context, values)?;
        let shard = target.event_type.shard_of(context);
        let builder = &mut target.builders[usize::from(shard)];
        let built_in = [ValueRef::Text(context), ValueRef::Datetime(timestamp)];
        builder.push(
            self.count,
            built_in.into_iter().chain(values.iter().copied()),
        );
        self.count += 1;
        if builder.is_full(self.writer.shared.settings.zone_rows) {
            let partition = target.event_type.partition(shard);
            self.staged.add(&self.writer, partition, builder)?;
        }
        Ok(())
    }

    /// Makes the whole load durable and visible, after every event that has arrived so far.
    pub fn commit(mut self) -> Result<Appended> {
        let writer = &self.writer;
        for target in self.targets.values_mut() {
            for (partition, builder) in target.event_type.partitions().zip(&mut target.builders) {
                if builder.rows() > 0 {
                    self.staged.add(writer, partition, builder)?;
                }
            }
        }
        if self.staged.is_broken {
            return Err(Error::invalid(
                "part of the load could not be written; load it again",
            ));
        }
        let stage = self.staged.stage.take();
        let mut stage = stage.map_or_else(|| Stage::new(writer, None), Ok)?;

        let _remembering = (!self.remembered.is_empty()).then(|| writer.remembering.lock());
        for (name, query, retention) in &self.remembered {
            let event_type = &self.targets[&query.event_type].event_type;
            remember::restore(writer, &mut stage, event_type, name, query, *retention)?;
        }
        let mut state = writer.state.lock();
        let mut defined = Vec::new();
        for target in self.targets.values() {
            defined.extend(target.redefined(writer, &state)?);
        }
        self.seal_earlier_events(&state)?;

        let first_id = state.take_ids(self.count, &mut stage.batch, &stage.keyspace);
        for event_type in &defined {
            put_type(&mut stage.batch, &stage.keyspace, event_type)?;
        }
        for (partition, head, summaries) in &self.staged.zones {
            assert!(
                head.last_id < self.count,
                "a load uses only the ids that it has taken"
            );
            let placed = Head {
                first_id: first_id.0 + head.first_id,
                last_id: first_id.0 + head.last_id,
                id_shift: first_id.0,
                ..*head
            };
            stage.put(
                partition.zone(placed.last_id),
                Descriptor::write(&placed, summaries),
            );
        }
        let receipt = stage.commit(Durability::Sync)?;
        for event_type in defined {
            let name = event_type.schema.name().to_owned();
            state.types.insert(name, Arc::new(event_type));
        }
        drop(state);
        writer.scheduler.note_appended(writer, Vec::new());
        Ok(Appended {
            first_id,
            count: self.count,
            receipt,
        })
    }

    pub(in crate::events) fn new(store: EventStore, writer: Arc<Writer>) -> Loader {
        Loader {
            writer,
            targets: BTreeMap::new(),
            remembered: Vec::new(),
            staged: Staged::default(),
            count: 0,
            _store: store,
        }
    }

    /// Adds a remembered query, whose rows the first refresh will store.
    pub(in crate::events) fn remember(
        &mut self,
        name: String,
        query: Query,
        retention: Retention,
    ) -> Result<()> {
        self.schema(&query.event_type)?;
        self.remembered.push((name, query, retention));
        Ok(())
    }

    /// A partition's zones come before its recent rows, so those must be sealed before zones are added.
    /// Holding `state` keeps new ones out.
    fn seal_earlier_events(&self, state: &State) -> Result<()> {
        // Appends that are still queued commit before this does.
        self.writer.shared.db.sync()?;
        let stored = self.targets.keys().filter_map(|name| state.types.get(name));
        for partition in stored.flat_map(|event_type| event_type.partitions()) {
            if self.staged.zones.iter().any(|(own, ..)| *own == partition) {
                self.writer.seal_and_merge(&partition, SealScope::Recent)?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Loader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader")
            .field("count", &self.count)
            .finish_non_exhaustive()
    }
}
