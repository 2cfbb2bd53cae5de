//! The ledger: assertions, votes, every kind of setting, an audit record, and the indexes over them.

use std::any::Any;

use serde_json::{Value, json};
use stormkeel::Db;
use stormkeel_stores::ledger::{AgentKey, Claim, Ledger, Timestamp, Vote};

use crate::{Scratch, Subject, builder, lines};

pub const SUBJECT: Subject = Subject {
    name: "ledger",
    builder,
    create,
    write,
    read,
};

fn key(number: u8) -> AgentKey {
    AgentKey::from_secret(&[number; 32])
}

fn create(scratch: &Scratch) {
    let run = |command: &str| scratch.ok(&format!("ledger {command}"));
    let (ann, bob) = (key(1).agent(), key(2).agent());
    run("epoch db old --at 1930-02-18");
    run(&format!("trust db {ann} 0.9"));
    run(&format!("pack db friends {bob}"));
    run(&format!("quota db {ann} 1000"));
    run(&format!("quota db {} 5 --per 1h", key(9).agent()));

    // More rivals than the index keeps beside a winner.
    let db = builder(scratch).open().unwrap();
    let ledger = Ledger::open(&db).unwrap();
    for number in 0..12 {
        let (time, value) = (
            Timestamp::from_micros(number.into()),
            format!("v{}", number / 2 % 5),
        );
        let claim = Claim::new("pluto", "class", value, time).confidence(0.75);
        let claim = match number % 4 {
            0 => claim.epoch("old").source("a book"),
            _ => claim,
        };
        let assertion = claim.sign(&key(1 + number % 3)).unwrap();
        ledger.submit(&assertion).unwrap();
        if number % 3 == 0 {
            let vote = Vote::sign(assertion.hash(), f64::from(number) - 3.5, time, &key(2));
            ledger.vote(&vote.unwrap()).unwrap();
        }
    }
    drop(ledger);
    db.close().unwrap();

    run("epoch db new --supersedes old --at 2006-08-24");
    run("get db pluto class --audit");
    scratch.ok("compact db");
}

fn write(db: &Db, round: u8) -> Box<dyn Any> {
    let ledger = Ledger::open(db).unwrap();
    let time = Timestamp::from_micros(100 * i64::from(round));
    let claim = Claim::new("pluto", "class", "dwarf", time).epoch("new");
    let assertion = claim.sign(&key(round)).unwrap();
    ledger.submit(&assertion).unwrap();
    let vote = Vote::sign(assertion.hash(), 4.0 * f64::from(round), time, &key(3));
    ledger.vote(&vote.unwrap()).unwrap();
    ledger.catch_up().unwrap();
    Box::new(ledger)
}

fn read(scratch: &Scratch) -> Value {
    let rows = |command: &str| lines(scratch, &format!("ledger {command}"), "");
    scratch.ok("ledger verify db");
    let mut audits = rows("audit db --format jsonl");
    // It is the time at which the fixture was made.
    audits[0]["time"].take();

    let mut winners = Vec::new();
    for lens in ["recency", "votes", "consensus", "authority"] {
        for query in ["", " --pack friends", " --as-of 2000-01-01"] {
            let winner = rows(&format!("get db pluto class --json --lens {lens}{query}"));
            winners.push(json!([format!("{lens}{query}"), winner[0]["hash"]]));
        }
    }
    json!({
        "export": rows("export db"),
        "quotas": rows("quota db --format jsonl"),
        "audits": audits,
        "winners": winners,
    })
}
