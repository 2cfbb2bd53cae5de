//! Draws sizes and counts at which some width, buffer or limit of the kernel ends.
//!
//! Large ones cost time, so a seed has few edges of its own and meets them a few times.

use stormkeel::{MAX_KEY_BYTES, MAX_NAME_BYTES};
use stormkeel_crashtest::Random;

use super::data::{Key, Space, Value};
use super::operation::{Excess, Operation};

/// A varint grows at 2^7, 2^14 and 2^21, and the rows of a block at 2^6, 2^14 and 2^22. The others
/// are an inline value, a byte, a sector, a log block, 16 bits and the buffers for writing.
const VALUE_EDGES: &[(u64, u64)] = &[
    (30, 8),
    (1 << 6, 8),
    (1 << 7, 8),
    (1 << 8, 8),
    (1 << 9, 8),
    (1 << 12, 12),
    (1 << 13, 4),
    (1 << 14, 12),
    (1 << 15, 4),
    (1 << 16, 24),
    (1 << 17, 2),
    (1 << 18, 3),
];

/// The first three are what a memtable compares at once, an inline key and a key on the stack.
const KEY_EDGES: &[(u64, u64)] = &[
    (16, 4),
    (30, 4),
    (96, 4),
    (1 << 7, 6),
    (1 << 8, 12),
    (1 << 12, 2),
    (1 << 14, 2),
    (MAX_KEY_BYTES as u64, 5),
];

/// Of the writes in one batch.
const COUNT_EDGES: &[(u64, u64)] = &[
    (1 << 5, 8),
    (1 << 7, 8),
    (1 << 8, 16),
    (1 << 9, 4),
    (1 << 11, 2),
    (1 << 16, 1),
];

const NAME_EDGES: &[u16] = &[1, 125, 126, 127, 253, 254, 255, 256, MAX_NAME_BYTES as u16];

/// About the most that the kernel adds to a value within a record or a block.
const FRAMING_BYTES: u64 = 64;
/// The longest prefix of a keyspace, and the byte that ends an inclusive range.
const KEY_FRAMING_BYTES: u64 = 6;
/// From this size on, a seed meets an edge only a few times.
const COSTLY_BYTES: u64 = 4000;

/// The edges of one seed.
pub(super) struct Edges {
    value: Option<u64>,
    key: Option<u64>,
    count: Option<u64>,
    name_bytes: u16,
    /// How many keyspaces to make first, so that the ids of the others lie around 255, where
    /// their prefix grows.
    pub crowd: Option<u16>,
    /// How many more costly sizes it may draw.
    allowance: u64,
}

impl Edges {
    pub fn draw(random: &mut Random) -> Edges {
        Edges {
            value: random.one_in(4).then(|| random.weighted(VALUE_EDGES)),
            key: random.one_in(6).then(|| random.weighted(KEY_EDGES)),
            count: random.one_in(12).then(|| random.weighted(COUNT_EDGES)),
            name_bytes: random.pick(NAME_EDGES),
            crowd: random.one_in(80).then(|| random.between(250..=255) as u16),
            allowance: random.between(2..=6),
        }
    }

    /// Now and then, a length for a value.
    pub fn value_bytes(&mut self, random: &mut Random) -> Option<u32> {
        let edge = self.value.filter(|edge| self.is_due(*edge, random))?;
        let length = match random.one_in(3) {
            true => edge.saturating_sub(random.between(2..=FRAMING_BYTES)),
            false => random.between(edge - 1..=edge + 1),
        };
        Some(length as u32)
    }

    /// Now and then, a key to write. Those of a seed differ only in their last bytes.
    pub fn key(&mut self, random: &mut Random) -> Option<Key> {
        let edge = self.key.filter(|edge| self.is_due(*edge, random))?;
        let length = match random.one_in(3) {
            true => edge - random.between(2..=KEY_FRAMING_BYTES),
            false => random.between(edge - 2..=edge + 1),
        };
        let mut key = vec![Key::STEM; (length as usize).min(MAX_KEY_BYTES) - 1];
        key.push(random.pick(&[0, b'a', u8::MAX]));
        Some(Key(key))
    }

    /// Now and then, a batch of very many writes.
    pub fn bulk(&mut self, keyspace: Space, random: &mut Random) -> Option<Operation> {
        let edge = self.count.filter(|_| random.one_in(60))?;
        self.count.take_if(|edge| *edge > 1 << 8);
        let writes = random.between(edge - 1..=edge + 1) as u32;
        Some(Operation::Bulk {
            keyspace,
            writes,
            keys: match edge <= 1 << 11 && random.one_in(2) {
                true => writes as u16,
                false => random.scaled(1..=15) as u16,
            },
            // Long enough to show which write it is.
            value: Value::Text(10),
        })
    }

    pub fn long_named_keyspace(&self) -> Operation {
        Operation::Crowd {
            count: 1,
            name_bytes: self.name_bytes,
        }
    }

    pub fn idle_cursor(&self, random: &mut Random) -> Operation {
        Operation::IdleCursor {
            name_bytes: self.name_bytes,
            remove: random.one_in(3),
        }
    }

    fn is_due(&mut self, edge: u64, random: &mut Random) -> bool {
        if edge < COSTLY_BYTES {
            return random.one_in(12);
        }
        let is_due = self.allowance > 0 && random.one_in(50);
        self.allowance -= u64::from(is_due);
        is_due
    }
}

pub(super) const EXCESSES: &[Excess] = &[
    Excess::Key,
    Excess::DeletedKey,
    Excess::RangeStart,
    Excess::RangeEnd,
    Excess::Value,
    Excess::CursorName,
    Excess::KeyspaceName,
];
