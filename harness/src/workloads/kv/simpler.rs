//! How each operation can be made simpler, for the shrinker.

use super::data::{Key, Keys, Space, Value};
use super::operation::{Change, Edit, End, Operation, Step};

impl Operation {
    /// Operations like this one that are each simpler in one way, boldest first.
    pub fn simpler(&self) -> Vec<Operation> {
        let mut all = Vec::new();
        match self {
            Operation::Put {
                keyspace,
                key,
                value,
            } => {
                let change = Change {
                    keyspace: *keyspace,
                    key: key.clone(),
                    value: Some(*value),
                };
                all.extend(change.simpler().into_iter().map(Change::alone));
            }
            Operation::Batch { buffered, writes } => {
                let mut add = |buffered, writes| all.push(Operation::Batch { buffered, writes });
                let (first, second) = writes.split_at(writes.len() / 2);
                if writes.len() > 3 {
                    add(*buffered, first.to_vec());
                    add(*buffered, second.to_vec());
                }
                for fewer in shorter(writes).filter(|fewer| !fewer.is_empty()) {
                    add(*buffered, fewer);
                }
                for (index, change) in writes.iter().enumerate() {
                    for simpler in change.simpler() {
                        let mut writes = writes.clone();
                        writes[index] = simpler;
                        add(*buffered, writes);
                    }
                }
                match (buffered, writes.as_slice()) {
                    (true, _) => add(false, writes.clone()),
                    (false, [Edit::Key(only)]) => all.push(only.clone().alone()),
                    _ => {}
                }
            }
            Operation::Scan { .. } => all.extend(self.plainer_scans()),
            Operation::Stale { then } => {
                all.push(Operation::clone(then));
                let simpler = then.simpler().into_iter().map(Box::new);
                all.extend(simpler.map(|then| Operation::Stale { then }));
            }
            Operation::Typed { then } => {
                let simpler = then.simpler().into_iter().map(Box::new);
                all.extend(simpler.map(|then| Operation::Typed { then }));
            }
            &Operation::Bulk {
                keyspace,
                writes,
                keys,
                value,
            } => {
                let smaller = [
                    (writes / 2, keys),
                    (writes, keys.min(1)),
                    (writes, keys / 2),
                ];
                let smaller = smaller.into_iter().filter(|one| *one != (writes, keys));
                all.extend(smaller.map(|(writes, keys)| Operation::Bulk {
                    keyspace,
                    writes,
                    keys,
                    value,
                }));
            }
            &Operation::Oversize {
                excess,
                route,
                ref writes,
            } => {
                all.extend(shorter(writes).map(|writes| Operation::Oversize {
                    excess,
                    route,
                    writes,
                }));
            }
            Operation::Tickets { batches, wait } => {
                all.extend(batches.iter().map(|one| Operation::Batch {
                    buffered: one.buffered,
                    writes: one.writes.clone(),
                }));
                let wait = *wait;
                all.extend(shorter(batches).map(|batches| Operation::Tickets { batches, wait }));
            }
            Operation::Transact { steps } => {
                all.push(writes_of(steps));
                all.extend(shorter(steps).map(|steps| Operation::Transact { steps }));
            }
            Operation::Contend { steps, rival } => {
                all.push(writes_of(steps));
                all.extend(shorter(steps).map(|steps| Operation::Contend {
                    steps,
                    rival: rival.clone(),
                }));
            }
            &Operation::Transaction {
                slot,
                ref steps,
                commit,
            } => {
                all.push(writes_of(steps));
                all.extend(shorter(steps).map(|steps| Operation::Transaction {
                    slot,
                    steps,
                    commit,
                }));
            }
            &Operation::Cursor {
                buffered,
                ref writes,
                ref later,
                slot,
                to,
            } => {
                all.push(Operation::Batch {
                    buffered,
                    writes: [&writes[..], later].concat(),
                });
                let cursor = |writes, later| Operation::Cursor {
                    buffered,
                    writes,
                    later,
                    slot,
                    to,
                };
                all.extend(shorter(writes).map(|writes| cursor(writes, later.clone())));
                all.extend(shorter(later).map(|later| cursor(writes.clone(), later)));
            }
            Operation::Follow {
                wake: Some(change), ..
            }
            | Operation::Swap { change, .. } => all.push(change.clone().alone()),
            _ => {}
        }
        all
    }

    fn plainer_scans(&self) -> impl Iterator<Item = Operation> {
        (0..4).filter_map(move |aspect| {
            let mut plainer = self.clone();
            match (&mut plainer, aspect) {
                (Operation::Scan { keys, .. }, 0) => *keys = Keys::All,
                (Operation::Scan { from, .. }, 1) => *from = End::Front,
                (Operation::Scan { snapshot, .. }, 2) => *snapshot = None,
                (Operation::Scan { keep, steps, .. }, _) => (*keep, *steps) = (None, None),
                _ => {}
            }
            (plainer != *self).then_some(plainer)
        })
    }
}

impl Change {
    /// As an operation of its own.
    pub fn alone(self) -> Operation {
        let (keyspace, key) = (self.keyspace, self.key);
        match self.value {
            Some(value) => Operation::Put {
                keyspace,
                key,
                value,
            },
            None => Operation::Delete { keyspace, key },
        }
    }

    fn simpler(&self) -> Vec<Change> {
        const PLAIN_BYTES: u32 = 8;
        let mut all = Vec::new();
        let mut add = |keyspace, key: &[u8], value| {
            let key = Key(key.to_vec());
            all.push(Change {
                keyspace,
                key,
                value,
            });
        };
        let (keyspace, key) = (self.keyspace, &self.key.0);
        if let Some(length) = self.value.map(Value::length) {
            if length > PLAIN_BYTES {
                add(keyspace, key, Some(Value::Text(PLAIN_BYTES)));
            }
            if length > 2 * PLAIN_BYTES {
                add(keyspace, key, Some(Value::Text(length / 2)));
            }
            add(keyspace, key, Some(Value::Text(length)));
        }
        add(Space::Default, key, self.value);
        add(keyspace, &key[key.len().saturating_sub(4)..], self.value);
        all.retain(|change| change != self);
        all
    }
}

impl Edit {
    fn simpler(&self) -> Vec<Edit> {
        match self {
            Edit::Key(change) => change.simpler().into_iter().map(Edit::Key).collect(),
            Edit::Range(_) => Vec::new(),
        }
    }
}

/// The list without each of its items in turn.
fn shorter<T: Clone>(items: &[T]) -> impl Iterator<Item = Vec<T>> {
    (0..items.len()).map(|index| [&items[..index], &items[index + 1..]].concat())
}

/// The writes among `steps`, as a plain batch.
fn writes_of(steps: &[Step]) -> Operation {
    let writes = steps.iter().filter_map(|step| match step {
        Step::Write(edit) => Some(edit.clone()),
        _ => None,
    });
    Operation::Batch {
        buffered: false,
        writes: writes.collect(),
    }
}
