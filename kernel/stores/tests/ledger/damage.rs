//! Entries that someone has changed behind the ledger's back.

use stormkeel::Keyspace;
use stormkeel_stores::ledger::{Error, Reader};

use super::*;

/// A database with each kind of index entry, and no indexer.
fn filled() -> Db {
    let ledger = open();
    ledger.add_epoch("e", at(0), None).unwrap();
    for time in 0..11 {
        let claim = claim("v", time.into()).epoch("e");
        let written = ledger.submit(&claim.sign(&key(time % 3)).unwrap()).unwrap();
        vote(&ledger, time % 2, written.hash(), f64::from(time % 4), 1);
    }
    assert_whole(&ledger);
    ledger.db().clone()
}

fn entries(keyspace: &Keyspace) -> Vec<(Vec<u8>, Vec<u8>)> {
    let all = keyspace.range(.."z").map(Result::unwrap);
    all.map(|(key, value)| (key.into(), value.into())).collect()
}

#[test]
fn verify_finds_any_changed_lost_or_stray_index_entry() {
    let db = filled();
    let (reader, index) = (
        Reader::open(&db).unwrap(),
        db.keyspace("ledger.index").unwrap(),
    );
    let is_found = || reader.verify_indexes().unwrap().finding_count > 0;
    for (key, value) in entries(&index) {
        let name = key.escape_ascii();
        let mut changed = value.clone();
        match changed.last_mut() {
            Some(last) => *last ^= 1,
            None => changed.push(0),
        }
        index.put(&key, changed).unwrap();
        assert!(is_found(), "changed {name}");
        index.delete(&key).unwrap();
        assert!(is_found(), "lost {name}");
        index.put(&key, &value).unwrap();

        for stray in [&[&key[..], b"x"].concat(), &key[..1]] {
            index.put(stray, &value).unwrap();
            assert!(is_found(), "a stray beside {name}");
            index.delete(stray).unwrap();
        }
    }
    assert!(!is_found());
}

#[test]
fn a_changed_record_is_an_error_on_read_and_a_finding() {
    let db = filled();
    let (reader, records) = (
        Reader::open(&db).unwrap(),
        db.keyspace("ledger.records").unwrap(),
    );
    let latest = reader
        .winner(topic(), StandardLens::Recency)
        .unwrap()
        .unwrap();
    let key = [b"a", &latest.hash().as_bytes()[..]].concat();
    let findings = || reader.verify().unwrap().findings.join("\n");

    records
        .put(&key, signed(1, "another", 1).to_bytes())
        .unwrap();
    assert!(reader.assertion(latest.hash()).unwrap_err().is_damage());
    assert_refused(
        reader.winner(topic(), StandardLens::Recency),
        "does not match its hash",
    );
    assert!(findings().contains("does not match its hash"));

    let mut bytes = latest.to_bytes();
    *bytes.last_mut().unwrap() ^= 1;
    records.put(&key, bytes).unwrap();
    assert!(findings().starts_with("bad signature"));
}

#[test]
fn a_rebuild_mends_an_index_that_stops_the_indexer() {
    let db = filled();
    let index = db.keyspace("ledger.index").unwrap();
    for (key, _) in entries(&index) {
        index.put(key, "rubbish").unwrap();
    }
    let ledger = Ledger::open(&db).unwrap();
    say(&ledger, 1, "new", 99);
    assert_refused(ledger.catch_up(), "rebuild the indexes");
    ledger.rebuild_indexes().unwrap();
    assert_whole(&ledger);
    drop(ledger);

    db.drop_keyspace("ledger.index").unwrap();
    let ledger = Ledger::open(&db).unwrap();
    assert_eq!(
        winner(&ledger, topic(), StandardLens::Recency).unwrap(),
        "new"
    );
    assert_whole(&ledger);
}

#[test]
fn a_newer_format_is_refused() {
    let db = filled();
    let records = db.keyspace("ledger.records").unwrap();
    records.put("f", 2_u32.to_le_bytes()).unwrap();
    assert!(matches!(
        Ledger::open(&db),
        Err(Error::NewerFormat { version: 2, .. })
    ));
    assert_refused(Reader::open(&db), "upgrade stormkeel");
}
