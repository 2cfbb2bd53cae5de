//! What the writer commits. A commit follows from its number alone, so the writer need only tell
//! the number.

use std::path::Path;

use stormkeel::{Builder, Db, Durability, ReadMode};
use stormkeel_crashtest::Random;

use crate::workloads::oracle::{Change, Claim, Span, Write};

pub const THREADS: u32 = 4;
const KEYSPACES: [&str; 2] = ["default", "other"];
const KEYS: u64 = 300;

/// The entries of each keyspace, in order.
pub type State = [Vec<(Vec<u8>, Vec<u8>)>; KEYSPACES.len()];

/// Sizes at which a few dozen commits reach a flush, and a few hundred the deeper levels.
pub fn builder(path: &Path, seed: u64) -> Builder {
    let mut random = Random::new(seed, "sizes");
    Db::builder(path)
        .memtable_bytes(random.scaled(16 << 10..=256 << 10))
        .segment_bytes(random.scaled(8 << 10..=64 << 10))
        .write_ahead_bytes(random.pick(&[32 << 10, 1 << 20]))
        .hot_bytes(random.pick(&[32 << 10, 1 << 30]))
        .read_mode(random.pick(&[ReadMode::Mapped, ReadMode::Positional]))
        .level0_segments(2)
        .level_ratio(2)
}

pub struct Commit {
    pub changes: Vec<Change>,
    pub is_synced: bool,
}

impl Commit {
    pub fn draw(seed: u64, number: u32) -> Commit {
        let sync_odds = Random::new(seed, "sync odds").pick(&[1, 2, 5, 20]);
        let mut random = Random::new(seed, &format!("commit {number}"));
        let key = |index: u64| format!("key {index:04}").into_bytes();
        let first = random.between(0..=KEYS);
        let mut changes = Vec::new();
        if random.one_in(40) {
            let (start, end) = (key(first), Some(key(first + 10)));
            changes.push(Change::Clear(random.pick(&KEYSPACES), Span { start, end }));
        }
        for step in 0..random.between(1..=5) {
            // The first write is a put of a value that no other commit has.
            let is_put = step == 0 || !random.one_in(4);
            let value = format!("{seed:x}/{number} ").repeat(random.scaled(1..=200) as usize);
            changes.push(Change::Write(Write {
                table: random.pick(&KEYSPACES),
                key: key((first + step * 53) % KEYS),
                value: is_put.then(|| value.as_bytes().into()),
            }));
        }
        let is_synced = random.one_in(sync_odds);
        Commit { changes, is_synced }
    }

    /// Commits, and returns the last sequence number.
    pub fn apply(&self, db: &Db) -> stormkeel::Result<u64> {
        let mut batch = db.batch();
        for change in &self.changes {
            match change {
                Change::Write(Write { table, key, value }) => match value {
                    Some(value) => batch.put(&db.keyspace(table)?, key, value),
                    None => batch.delete(&db.keyspace(table)?, key),
                },
                Change::Clear(table, span) => {
                    batch.delete_range(&db.keyspace(table)?, span.bounds());
                }
                _ => unreachable!("no other change is drawn"),
            }
        }
        if !self.is_synced {
            batch.set_durability(Durability::Buffered);
        }
        Ok(batch.commit()?.seq().get())
    }
}

pub fn read_state(db: &Db) -> stormkeel::Result<State> {
    let mut state = State::default();
    for (name, entries) in KEYSPACES.iter().zip(&mut state) {
        let Some(keyspace) = db.find_keyspace(name)? else {
            continue;
        };
        for entry in keyspace.iter() {
            let (key, value) = entry?;
            entries.push((key.to_vec(), value.to_vec()));
        }
    }
    Ok(state)
}

pub fn claims(state: State) -> Vec<Claim> {
    let tables = KEYSPACES.into_iter().zip(state);
    Vec::from_iter(tables.map(|(name, entries)| Claim::whole(name, entries)))
}
