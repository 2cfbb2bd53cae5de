//! Reads as of each number, wherever the entries lie.

use std::collections::BTreeMap;

use super::Scan;
use crate::db::keys::Prefix;
use crate::db::testing::{Rig, text};
use crate::error::Error;
use crate::ids::Seq;

type Model = BTreeMap<String, String>;

enum Write {
    Put(&'static str, &'static str),
    Delete(&'static str),
    DeleteRange(&'static str, &'static str),
}

const KEYS: [&str; 4] = ["a", "b", "c", "d"];
const HISTORY: [Write; 8] = [
    Write::Put("a", "1"),
    Write::Put("b", "1"),
    Write::Put("c", "1"),
    Write::Put("d", "1"),
    Write::DeleteRange("b", "d"),
    Write::Put("c", "2"),
    Write::Delete("a"),
    Write::Put("d", "2"),
];

fn commit(rig: &Rig, write: &Write, model: &mut Model) {
    let request = rig.request(|request, keyspace| match *write {
        Write::Put(key, value) => {
            model.insert(key.into(), value.into());
            request.put(keyspace, key.as_bytes(), value.as_bytes())
        }
        Write::Delete(key) => {
            model.remove(key);
            request.delete(keyspace, key.as_bytes())
        }
        Write::DeleteRange(start, end) => {
            model.retain(|key, _| !(start..end).contains(&key.as_str()));
            request.delete_range(keyspace, &(start..end))
        }
    });
    rig.queue.commit(request).unwrap();
}

fn check(rig: &Rig, at: Seq, model: &Model) {
    let (version, prefix) = (rig.versions.current(), Prefix::DEFAULT);
    for key in KEYS {
        let found = (rig.reader).get_in(&version, Some(at), prefix, key.as_bytes());
        let found = found.unwrap().map(|value| text(&value));
        assert_eq!(found.as_ref(), model.get(key), "{key} as of {at}");
    }
    let scan = || Scan::new(version.clone(), at, prefix, prefix.range(&..));
    let (mut forward, mut backward) = (scan(), scan());
    for (key, value) in model {
        let pair = forward.next().unwrap();
        assert_eq!(pair, Some((key.as_bytes(), value.as_bytes())));
    }
    for (key, value) in model.iter().rev() {
        let pair = backward.next_back().unwrap();
        assert_eq!(pair, Some((key.as_bytes(), value.as_bytes())));
    }
    assert_eq!(forward.next().unwrap(), None);
    assert_eq!(backward.next_back().unwrap(), None);
}

#[test]
fn each_past_state_reads_alike_from_segments_and_both_memtables() {
    for frozen_after in 1..HISTORY.len() {
        for flushed_after in 0..frozen_after {
            let rig = Rig::new();
            let (mut model, mut states) = (Model::new(), Vec::new());
            for (index, write) in HISTORY.iter().enumerate() {
                commit(&rig, write, &mut model);
                let (at, _) = rig.versions.snapshots().register(&rig.versions.current());
                states.push((at, model.clone()));
                if index == flushed_after {
                    rig.flush();
                } else if index == frozen_after {
                    rig.queue.freeze().unwrap();
                }
            }
            states
                .iter()
                .for_each(|(at, state)| check(&rig, *at, state));
        }
    }
}

#[test]
fn damage_that_a_closed_handle_meets_is_told_as_the_close() {
    let rig = Rig::new();
    let damage = || Error::corruption("/db/gone.seg".as_ref(), 0, "it is missing");
    let told = rig.reader.explain(damage());
    assert!(matches!(told, Error::Corruption { .. }));
    rig.context.health.close();
    assert!(matches!(rig.reader.explain(damage()), Error::Closed));
}
