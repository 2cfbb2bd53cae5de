//! How times, numbers and records are spelled, in arguments, in files and in output.

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use stormkeel::env::Env;
use stormkeel_stores::ledger::{Assertion, Score, Timestamp, Vote};

use crate::cli::arguments::parse_instant;

pub fn parse_time(text: &str) -> Result<Timestamp> {
    time_at(parse_instant(text)?.as_nanosecond())
}

pub fn time_at(nanoseconds: i128) -> Result<Timestamp> {
    Ok(Timestamp::from_micros(
        nanoseconds.div_euclid(1000).try_into()?,
    ))
}

pub fn time_or_now(time: Option<Timestamp>) -> Timestamp {
    time.unwrap_or_else(|| Timestamp::now(&Env::os()))
}

pub fn show_time(time: Timestamp) -> String {
    let instant = jiff::Timestamp::from_microsecond(time.micros());
    instant.map_or_else(|_| time.micros().to_string(), |instant| instant.to_string())
}

/// A whole number has no point.
pub fn number(score: Score) -> Value {
    serde_json::from_str(&score.to_string()).unwrap_or(Value::Null)
}

/// An assertion as every command prints it, and `import` reads it.
#[derive(Serialize)]
pub struct AssertionFields<'a> {
    hash: String,
    subject: &'a str,
    predicate: &'a str,
    value: &'a str,
    confidence: f64,
    time: String,
    epoch: Option<&'a str>,
    source: Option<&'a str>,
    agent: String,
    signature: String,
}

impl AssertionFields<'_> {
    pub fn of(assertion: &Assertion) -> AssertionFields<'_> {
        AssertionFields {
            hash: assertion.hash().to_string(),
            subject: assertion.subject(),
            predicate: assertion.predicate(),
            value: assertion.value(),
            confidence: assertion.confidence(),
            time: show_time(assertion.time()),
            epoch: assertion.epoch(),
            source: assertion.source(),
            agent: assertion.agent().to_string(),
            signature: assertion.signature().to_string(),
        }
    }
}

/// The same for a vote.
#[derive(Serialize)]
pub struct VoteFields {
    hash: String,
    assertion: String,
    weight: f64,
    time: String,
    agent: String,
    signature: String,
}

impl VoteFields {
    pub fn of(vote: &Vote) -> VoteFields {
        VoteFields {
            hash: vote.hash().to_string(),
            assertion: vote.assertion().to_string(),
            weight: vote.weight(),
            time: show_time(vote.time()),
            agent: vote.agent().to_string(),
            signature: vote.signature().to_string(),
        }
    }
}
