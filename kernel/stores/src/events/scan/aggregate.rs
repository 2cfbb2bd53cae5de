//! Counts, sums, means and extremes.
//!
//! Within a zone, groups are slots of an array and sums are of codes. Values are looked up only
//! when a zone's slots are merged into the groups of its shard.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::exact_sum::ExactSum;
use super::partition::{PartitionScan, ShardWork, drive};
use crate::events::builder::Settings;
use crate::events::error::{Error, Result};
use crate::events::key::{Class, Key, float_of, number_of};
use crate::events::plan::{Measure, Order, Plan, Shape};
use crate::events::zone::{Column, Mask, Zone};
use crate::events::{Aggregate, Value};

/// What is known of one measure of one group.
#[derive(Clone, Default)]
struct Partial {
    /// Whether any row belongs to the group, with a value or not.
    has_rows: bool,
    count: u64,
    ints: i128,
    floats: ExactSum,
    extreme: Option<Key>,
}

/// By the value of the `BY` field, which is none for null.
type Groups = BTreeMap<Option<Key>, Vec<Partial>>;

struct Grouper {
    scan: PartitionScan,
    groups: Groups,
}

/// The group of each row of a zone. The last slot is that of null.
struct Slots {
    of_row: Vec<u16>,
    count: usize,
    /// The code of each slot, unless slots are codes.
    codes: Option<Vec<u64>>,
}

pub fn run(plan: &Arc<Plan>, settings: &Settings) -> Result<Vec<Vec<Value>>> {
    let (by, measures, order) = shape(plan);
    let grouper = |scan| Grouper {
        scan,
        groups: Groups::new(),
    };
    let groupers = PartitionScan::all(plan, settings).into_iter().map(grouper);
    let mut groups = Groups::new();
    if by.is_none() {
        groups.insert(None, vec![Partial::default(); measures.len()]);
    }
    for grouper in drive(groupers.collect(), settings)? {
        for (key, partials) in grouper.groups {
            merge(&mut groups, key, partials.into_iter(), measures);
        }
    }

    let schema = &plan.table.event_type.schema;
    let of_null = groups.remove_entry(&None);
    let mut rows = Vec::with_capacity(groups.len() + 1);
    for (key, partials) in groups.into_iter().chain(of_null) {
        let mut row = Vec::new();
        if let Some(by) = by {
            row.push(key.map_or(Ok(Value::Null), |key| key.into_value(schema.class(by)))?);
        }
        for (measure, partial) in measures.iter().zip(partials) {
            let class = measure.column.map_or(Class::Int, |at| schema.class(at));
            row.push(partial.finish(&measure.aggregate, class)?);
        }
        rows.push(row);
    }
    if let Some(Order { column, descending }) = order {
        rows.sort_by(|a, b| compare(&a[column], &b[column], descending));
    }
    Ok(rows)
}

fn shape(plan: &Plan) -> (Option<usize>, &[Measure], Option<Order>) {
    match &plan.shape {
        Shape::Groups {
            by,
            measures,
            order,
        } => (*by, measures, *order),
        Shape::Events { .. } => unreachable!("only groups are aggregated"),
    }
}

impl ShardWork for Grouper {
    fn has_work(&self) -> bool {
        !self.scan.has_ended()
    }

    fn step(&mut self) -> Result<()> {
        let plan = self.scan.plan.clone();
        let (by, measures, _) = shape(&plan);
        self.scan.step(|zone, rows| {
            let by = by.map(|column| zone.column(column)).transpose()?;
            let slots = by.as_deref().map(|by| Slots::new(by, rows, zone.rows()));
            let mut by_measure = Vec::new();
            for measure in measures {
                by_measure.push(fold(measure, zone, rows, slots.as_ref())?);
            }
            for slot in 0..by_measure[0].len() {
                if !by_measure[0][slot].has_rows {
                    continue;
                }
                let key = match (&by, &slots) {
                    (Some(by), Some(slots)) if slot + 1 < slots.count => {
                        let codes = slots.codes.as_ref();
                        Some(by.key(codes.map_or(slot as u64, |codes| codes[slot]))?)
                    }
                    _ => None,
                };
                let partials = by_measure
                    .iter_mut()
                    .map(|all| std::mem::take(&mut all[slot]));
                merge(&mut self.groups, key, partials, measures);
            }
            Ok(())
        })
    }
}

impl Slots {
    fn new(by: &Column, rows: &Mask, zone_rows: usize) -> Slots {
        let is_dense = 1_u128 << by.code_bits() <= zone_rows as u128;
        let mut slots = match is_dense.then(|| by.unpack()).flatten() {
            Some(of_row) => Slots {
                of_row,
                count: (1 << by.code_bits()) + 1,
                codes: None,
            },
            None => {
                let mut codes = Vec::new();
                rows.for_each(|row| codes.push(by.code(row)));
                codes.sort_unstable();
                codes.dedup();
                let mut of_row = vec![0; zone_rows];
                rows.for_each(|row| {
                    let code = by.code(row);
                    of_row[row] = codes.partition_point(|other| *other < code) as u16;
                });
                Slots {
                    of_row,
                    count: codes.len() + 1,
                    codes: Some(codes),
                }
            }
        };
        if let Some(nulls) = by.nulls() {
            nulls.for_each(|row| slots.of_row[row] = (slots.count - 1) as u16);
        }
        slots
    }
}

/// One measure of each slot of a zone.
fn fold(
    measure: &Measure,
    zone: &mut Zone,
    rows: &Mask,
    slots: Option<&Slots>,
) -> Result<Vec<Partial>> {
    let mut partials = vec![Partial::default(); slots.map_or(1, |slots| slots.count)];
    let column = measure.column.map(|at| zone.column(at)).transpose()?;
    let of_row = slots.map_or(&[][..], |slots| &slots.of_row);
    let slot = |row: usize| of_row.get(row).map_or(0, |slot| usize::from(*slot));
    let mut filled = rows.clone();
    if let Some(nulls) = column.as_ref().and_then(|column| column.nulls()) {
        let mut empty = rows.clone();
        empty.intersect(nulls);
        empty.for_each(|row| partials[slot(row)].has_rows = true);
        filled.subtract(nulls);
    }

    match (&measure.aggregate, column.as_deref()) {
        (Aggregate::Sum(_) | Aggregate::Avg(_), Some(column)) => {
            add(column, &filled, slot, &mut partials);
        }
        (aggregate @ (Aggregate::Min(_) | Aggregate::Max(_)), Some(column)) => {
            // With its bits flipped, the greatest code is the least.
            let flip = 0_u64.wrapping_sub(matches!(aggregate, Aggregate::Max(_)).into());
            let mut least = vec![u64::MAX; partials.len()];
            filled.for_each(|row| {
                let slot = slot(row);
                partials[slot].count += 1;
                least[slot] = least[slot].min(column.code(row) ^ flip);
            });
            for (partial, least) in partials.iter_mut().zip(least) {
                partial.extreme = (partial.count > 0)
                    .then(|| column.key(least ^ flip))
                    .transpose()?;
            }
        }
        _ if slots.is_none() => partials[0].count = filled.count() as u64,
        _ => filled.for_each(|row| partials[slot(row)].count += 1),
    }
    for partial in &mut partials {
        partial.has_rows |= partial.count > 0;
    }
    Ok(partials)
}

fn add(column: &Column, rows: &Mask, slot: impl Fn(usize) -> usize, partials: &mut [Partial]) {
    let scale = column.scale().filter(|_| column.class() == Class::Int);
    if let Some((scale, codes)) = scale.and_then(|scale| Some((scale, column.unpack()?))) {
        // A zone's codes add up to less than 32 bits, so one addition keeps the count as well.
        let mut totals = vec![0_u64; partials.len()];
        rows.for_each(|row| totals[slot(row)] += 1 << 32 | u64::from(codes[row]));
        for (partial, total) in partials.iter_mut().zip(totals) {
            partial.count = total >> 32;
            partial.ints = i128::from(scale.base) * i128::from(partial.count)
                + i128::from(scale.step) * i128::from(total as u32);
        }
        return;
    }
    rows.for_each(|row| {
        let (partial, number) = (&mut partials[slot(row)], column.number(column.code(row)));
        partial.count += 1;
        match column.class() {
            Class::Float => partial.floats.add(float_of(number)),
            _ => partial.ints += i128::from(number),
        }
    });
}

fn merge(
    groups: &mut Groups,
    key: Option<Key>,
    partials: impl Iterator<Item = Partial>,
    measures: &[Measure],
) {
    let group = match groups.entry(key) {
        Entry::Occupied(group) => group.into_mut(),
        Entry::Vacant(group) => {
            group.insert(partials.collect());
            return;
        }
    };
    for ((own, other), measure) in group.iter_mut().zip(partials).zip(measures) {
        own.count += other.count;
        own.ints += other.ints;
        own.floats.merge(&other.floats);
        let extremes = own.extreme.take().into_iter().chain(other.extreme);
        own.extreme = match measure.aggregate {
            Aggregate::Max(_) => extremes.max(),
            _ => extremes.min(),
        };
    }
}

impl Partial {
    fn finish(self, aggregate: &Aggregate, class: Class) -> Result<Value> {
        let total = match class {
            Class::Float => self.floats.total(),
            _ => self.ints as f64,
        };
        Ok(match (aggregate, self.extreme) {
            (Aggregate::Count | Aggregate::CountOf(_), _) => Value::Int(self.count as i64),
            (_, Some(extreme)) => extreme.into_value(class)?,
            _ if self.count == 0 => Value::Null,
            _ if !total.is_finite() => {
                let field = aggregate.field().unwrap_or_default();
                return Err(Error::bad_value(
                    field,
                    "adds up to more than a float holds",
                ));
            }
            (Aggregate::Avg(_), _) => Value::Float(total / self.count as f64),
            _ => match i64::try_from(self.ints) {
                Ok(sum) if class == Class::Int => Value::Int(sum),
                _ => Value::Float(total),
            },
        })
    }
}

/// Nulls come last either way. Ints meet floats where some sums have outgrown 64 bits.
fn compare(a: &Value, b: &Value, descending: bool) -> Ordering {
    let ascending = match (a, b) {
        (Value::Null, _) | (_, Value::Null) => {
            return (*a == Value::Null).cmp(&(*b == Value::Null));
        }
        (Value::Text(a), Value::Text(b)) => a.cmp(b),
        (Value::Int(int), Value::Float(float)) => i128::from(*int).cmp(&(*float as i128)),
        (Value::Float(float), Value::Int(int)) => (*float as i128).cmp(&i128::from(*int)),
        _ => number_of(a.borrowed()).cmp(&number_of(b.borrowed())),
    };
    if descending {
        ascending.reverse()
    } else {
        ascending
    }
}
