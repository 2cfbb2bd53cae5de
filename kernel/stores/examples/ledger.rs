//! Four monitoring agents disagree about an outage, and each lens hears them differently.
//!
//! Run it with `cargo run -p stormkeel-stores --features ledger --example ledger`.

use stormkeel::Db;
use stormkeel_stores::ledger::{
    AgentKey, Claim, Ledger, Query, Result, StandardLens, Submission, Timestamp, Vote,
};

fn minute(number: i64) -> Timestamp {
    Timestamp::from_micros((1_735_689_600 + 60 * number) * 1_000_000)
}

fn investigate(ledger: &Ledger) -> Result<()> {
    let [prober, pinger, tracer, chatbot] = [(); 4].map(|()| AgentKey::generate(ledger.db().env()));
    let blame = |cause: &str, time| Claim::new("outage-17", "cause", cause, minute(time));

    ledger.add_epoch("first guesses", minute(0), None)?;
    ledger.set_trust(tracer.agent(), 0.9)?;
    ledger.submit(&blame("dns", 1).epoch("first guesses").sign(&prober)?)?;
    ledger.submit(&blame("dns", 2).epoch("first guesses").sign(&pinger)?)?;
    ledger.submit(&blame("a full disk", 3).source("trace 8f2").sign(&tracer)?)?;
    let guess = blame("solar flares", 4).confidence(0.2).sign(&chatbot)?;

    // Several records can go into one commit.
    let mut submission = Submission::new();
    submission.submit(&guess)?;
    submission.vote(&Vote::sign(guess.hash(), -1.0, minute(5), &tracer)?)?;
    ledger.wait_indexed(&ledger.commit(&submission)?)
}

fn report(ledger: &Ledger, title: &str, query: Query<'_>) -> Result<Vec<String>> {
    println!("{title}");
    let mut causes = Vec::new();
    for lens in StandardLens::ALL {
        let resolution = ledger.resolve(query, lens)?;
        if let Some((winner, reason)) = resolution.winner().zip(resolution.reason()) {
            println!("  {lens:10} {:13} {reason}", winner.value());
            causes.push(winner.value().to_owned());
        }
    }
    Ok(causes)
}

fn run() -> Result<[Vec<String>; 3]> {
    let ledger = Ledger::open(&Db::in_memory()?)?;
    investigate(&ledger)?;
    let query = Query::new("outage-17", "cause");
    let at_first = report(&ledger, "At first", query)?;

    ledger.add_epoch("review", minute(60), Some("first guesses"))?;
    ledger.catch_up()?;
    let reviewed = report(&ledger, "With the first guesses superseded", query)?;
    let early = report(&ledger, "As of minute 2", query.as_of(minute(2)))?;
    Ok([at_first, reviewed, early])
}

fn main() -> Result<()> {
    run().map(drop)
}

#[test]
fn the_lenses_disagree() {
    let [at_first, reviewed, early] = run().unwrap();
    let (flares, disk) = ("solar flares", "a full disk");
    assert_eq!(at_first, [flares, disk, "dns", disk]);
    assert_eq!(reviewed, [flares, disk, flares, disk]);
    assert_eq!(early, ["dns"; 4]);
}
