//! What a client of the key-value workload can do, and how each operation can be made simpler.
//!
//! Any sequence of operations is valid: one that names an empty slot reads the present state or
//! does nothing, and a write creates its keyspace. So the shrinker may remove whatever it likes.

use serde::{Deserialize, Serialize};

use super::data::{Key, Keys, Space, Value};

/// One operation of the [`Kv`](super::Kv) workload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct KvOperation(pub(super) Operation);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(super) enum Operation {
    Put {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        key: Key,
        value: Value,
    },
    Delete {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        key: Key,
    },
    Batch {
        #[serde(default, skip_serializing_if = "is_default")]
        buffered: bool,
        writes: Vec<Change>,
    },
    Get {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        key: Key,
        #[serde(default, skip_serializing_if = "is_default")]
        snapshot: Option<u8>,
    },
    /// Takes `steps` entries from a new iterator, or all, and leaves it in the slot `keep`.
    Scan {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        #[serde(default, skip_serializing_if = "is_default")]
        keys: Keys,
        #[serde(default, skip_serializing_if = "is_default")]
        from: End,
        #[serde(default, skip_serializing_if = "is_default")]
        steps: Option<u32>,
        #[serde(default, skip_serializing_if = "is_default")]
        snapshot: Option<u8>,
        #[serde(default, skip_serializing_if = "is_default")]
        keep: Option<u8>,
    },
    /// Goes on with a kept iterator.
    Advance {
        slot: u8,
        #[serde(default, skip_serializing_if = "is_default")]
        from: End,
        #[serde(default, skip_serializing_if = "is_default")]
        steps: Option<u32>,
    },
    Snapshot {
        slot: u8,
    },
    /// Drops the snapshot and the iterator in a slot.
    Release {
        slot: u8,
    },
    Keyspace {
        keyspace: Space,
    },
}

/// One write of a batch. With no value, it deletes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Change {
    #[serde(default, skip_serializing_if = "is_default")]
    pub keyspace: Space,
    pub key: Key,
    #[serde(default, skip_serializing_if = "is_default")]
    pub value: Option<Value>,
}

/// Which end of an iterator is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum End {
    #[default]
    Front,
    Back,
    Both,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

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
                for index in (0..writes.len()).filter(|_| writes.len() > 1) {
                    add(*buffered, [&writes[..index], &writes[index + 1..]].concat());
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
                    (false, [only]) => all.push(only.clone().alone()),
                    _ => {}
                }
            }
            Operation::Scan { .. } => all.extend(self.plainer_scans()),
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
