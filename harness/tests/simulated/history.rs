//! Seeded commits, and the state that any choice of them gives.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use stormkeel::env::Env;
use stormkeel::{Builder, Db, Durability, RepairReport, Seq};
use stormkeel_sim::{Disk, Random};

use crate::{builder, drive, run};

/// Made in this order, so that their ids are 1, 2 and 3.
const KEYSPACES: [&str; 3] = ["default", "left", "right"];

/// By keyspace id and key.
pub type State = BTreeMap<(u32, Vec<u8>), Vec<u8>>;

#[derive(Clone)]
enum Write {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    DeleteRange(Vec<u8>, Vec<u8>),
}

#[derive(Clone, Default)]
pub struct History {
    commits: Vec<(Seq, Vec<(u32, Write)>)>,
}

impl History {
    /// Writes `/db` with segments in several levels and commits in the log, and kills its writer
    /// once all of that log is vouched for.
    pub fn on_new_disk(seed: u64, commits: u64, tune: fn(Builder) -> Builder) -> (History, Disk) {
        let disk = Disk::default();
        let history = drive(&disk, seed, move |machine| {
            let process = machine.process("writer");
            let (env, own) = (process.env().clone(), process.clone());
            let writer = process.spawn("writer", move || {
                let db = tune(builder(&env, "/db")).open().unwrap();
                let mut random = Random::new(seed, "commits");
                let mut history = History::default();
                history.commit(&db, &mut random, commits);
                db.compact().unwrap();
                history.commit(&db, &mut random, commits / 3);
                db.checkpoint().unwrap();
                history.commit(&db, &mut random, 12);
                db.sync().unwrap();
                env.sleep(Duration::from_millis(50));
                own.kill();
                history
            });
            writer.join().unwrap()
        });
        (history, disk)
    }

    pub fn commit(&mut self, db: &Db, random: &mut Random, count: u64) {
        let keyspaces = KEYSPACES.map(|name| db.keyspace(name).unwrap());
        let key = |number: u64| format!("key\n{number:03}").into_bytes();
        for _ in 0..count {
            let mut batch = db.batch();
            let mut writes = Vec::new();
            for _ in 0..=random.below(3) {
                let keyspace = &keyspaces[random.below(3) as usize];
                let number = random.below(100);
                let repeats = if random.chance(2) { 1500 } else { 8 };
                let value = format!("{} ", self.commits.len()).repeat(repeats);
                let write = match random.below(30) {
                    0 => Write::DeleteRange(key(number), key(number + 5)),
                    1..5 => Write::Delete(key(number)),
                    _ => Write::Put(key(number), value.into()),
                };
                match &write {
                    Write::Put(key, value) => batch.put(keyspace, key, value),
                    Write::Delete(key) => batch.delete(keyspace, key),
                    Write::DeleteRange(start, end) => batch.delete_range(keyspace, start..end),
                };
                writes.push((keyspace.id().get(), write));
            }
            if random.chance(50) {
                batch.set_durability(Durability::Buffered);
            }
            self.commits.push((batch.commit().unwrap().seq(), writes));
        }
    }

    pub fn seqs(&self) -> impl Iterator<Item = Seq> {
        self.commits.iter().map(|(seq, _)| *seq)
    }

    pub fn state(&self, counts: impl Fn(Seq) -> bool) -> State {
        let mut state = State::new();
        let commits = self.commits.iter().filter(|(seq, _)| counts(*seq));
        for (id, write) in commits.flat_map(|(_, writes)| writes.clone()) {
            match write {
                Write::Put(key, value) => drop(state.insert((id, key), value)),
                Write::Delete(key) => drop(state.remove(&(id, key))),
                Write::DeleteRange(start, end) => {
                    state.retain(|(of, key), _| *of != id || !(&start..&end).contains(&key));
                }
            }
        }
        state
    }

    /// Checks that `/db` is whole, and that `report` owns up to each way in which it differs.
    pub fn check_repaired(&self, disk: &Disk, report: &RepairReport) -> State {
        let (found, ids) = run(disk, 0, |env| {
            assert_eq!(builder(env, "/db").verify().unwrap().damage, []);
            let db = builder(env, "/db").read_only(true).open().unwrap();
            (contents(&db), ids(&db))
        });
        let expected = self.state(|seq| !is_given_up(report, seq));
        for place @ (id, key) in expected.keys().chain(found.keys()) {
            let mut ranges = report.lost_keys.iter().filter(|lost| {
                let is_in_keyspace = match &lost.keyspace {
                    Some(name) => ids[name] == *id,
                    None => !ids.values().any(|named| named == id),
                };
                is_in_keyspace
                    && lost.first.as_ref().is_none_or(|first| first <= key)
                    && lost.last.as_ref().is_none_or(|last| key <= last)
            });
            let is_excused = match found.get(place) {
                value if value == expected.get(place) => true,
                None => ranges.next().is_some(),
                Some(value) => {
                    let may_show = ranges.any(|lost| lost.older_values_may_show);
                    (may_show || report.rebuilt_checkpoint) && self.ever_put(*id, key, value)
                }
            };
            assert!(is_excused, "{id} {} after:\n{report}", key.escape_ascii());
        }
        found
    }

    fn ever_put(&self, id: u32, key: &[u8], value: &[u8]) -> bool {
        let mut writes = self.commits.iter().flat_map(|(_, writes)| writes);
        writes.any(|write| matches!(write, (of, Write::Put(k, v)) if (*of, &k[..], &v[..]) == (id, key, value)))
    }
}

pub fn is_given_up(report: &RepairReport, seq: Seq) -> bool {
    report
        .lost_commits
        .iter()
        .any(|lost| lost.seqs.contains(&seq))
}

fn ids(db: &Db) -> BTreeMap<String, u32> {
    let names = db.keyspace_names().unwrap().into_iter();
    names
        .map(|name| (name.clone(), db.keyspace(&name).unwrap().id().get()))
        .collect()
}

pub fn contents(db: &Db) -> State {
    let mut state = State::new();
    for (name, id) in ids(db) {
        for entry in db.keyspace(&name).unwrap().iter() {
            let (key, value) = entry.unwrap();
            state.insert((id, key.to_vec()), value.to_vec());
        }
    }
    state
}

/// What a writable open of `path` shows.
pub fn reopened(env: &Env, path: &str) -> stormkeel::Result<State> {
    Ok(contents(&builder(env, path).open()?))
}

/// The files that are not empty and whose names end in `suffix`, with their lengths.
pub fn files(disk: &Disk, suffix: &str) -> Vec<(PathBuf, u64)> {
    let mut files = disk.files();
    files.retain(|(path, bytes)| *bytes > 0 && path.to_string_lossy().ends_with(suffix));
    files
}
