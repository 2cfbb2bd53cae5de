//! The ledger through its public API. Crashes are the business of the harness's `ledger` workload.

mod damage;
mod indexer;
mod lenses;
mod records;
mod writes;

use stormkeel::Db;
use stormkeel_stores::ledger::{
    AgentKey, Assertion, Claim, Hash, Ledger, Query, Result, StandardLens, Timestamp, Vote,
};

fn open() -> Ledger {
    Ledger::open(&Db::in_memory().unwrap()).unwrap()
}

fn key(agent: u8) -> AgentKey {
    AgentKey::from_secret(&[agent; 32])
}

fn at(micros: i64) -> Timestamp {
    Timestamp::from_micros(micros)
}

fn topic() -> Query<'static> {
    Query::new("s", "p")
}

fn claim(value: &str, time: i64) -> Claim {
    Claim::new("s", "p", value, at(time))
}

fn signed(agent: u8, value: &str, time: i64) -> Assertion {
    claim(value, time).sign(&key(agent)).unwrap()
}

fn say(ledger: &Ledger, agent: u8, value: &str, time: i64) -> Hash {
    ledger.submit(&signed(agent, value, time)).unwrap().hash()
}

fn vote(ledger: &Ledger, agent: u8, on: Hash, weight: f64, time: i64) {
    let vote = Vote::sign(on, weight, at(time), &key(agent)).unwrap();
    ledger.vote(&vote).unwrap();
}

/// The winning value once the indexer has caught up, which a fresh resolution must agree with.
#[track_caller]
fn winner(ledger: &Ledger, query: Query<'_>, lens: StandardLens) -> Option<String> {
    ledger.catch_up().unwrap();
    let winner = ledger.winner(query, lens).unwrap();
    let resolution = ledger.resolve(query, &lens).unwrap();
    assert_eq!(winner.as_ref(), resolution.winner());
    winner.map(|winner| winner.value().to_owned())
}

#[track_caller]
fn assert_whole(ledger: &Ledger) {
    ledger.catch_up().unwrap();
    let report = ledger.verify_indexes().unwrap();
    assert_eq!((report.findings, report.is_indexed), (vec![], true));
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(ending: Result<T>, words: &str) {
    let message = ending.unwrap_err().to_string();
    assert!(message.contains(words), "no {words:?} in: {message}");
}
