//! Holds what one snapshot of a ledger answers against what the model makes of its content.

use stormkeel_stores::ledger::{
    Assertion, Error, Query, Reader, Result, StandardLens, Tally, Timestamp, VerifyReport,
};

use super::content::{Content, PACK};
use super::model::{LENSES, QueryFilter};
use super::pool::{self, POOL, TOPICS};
use crate::workloads::store::{Checked, expect};

pub fn query(topic: usize) -> Query<'static> {
    let (subject, predicate) = TOPICS[topic];
    Query::new(subject, predicate)
}

/// Quotas and the indexes' agreement with themselves, and the rest once the indexer has caught up.
pub fn derived(reader: &Reader, content: &Content) -> Checked {
    for (&agent, &spent) in &content.spent {
        let own = content.records().filter(|fact| fact.agent() == Some(agent));
        let what = || format!("what agent {agent} has spent");
        expect(what, own.count() as u64, spent)?;
        expect(what, pool::quota(agent).min(Some(spent)), Some(spent))?;
    }
    let report = reader.verify_indexes()?;
    clean(&report)?;
    let env = reader.db().env();
    if !report.is_indexed {
        env.mark("ledger.checked_behind");
        return Ok(());
    }
    env.mark("ledger.checked_caught_up");

    for &on in &content.assertions {
        let cached = reader.tally(POOL.assertions[on].signed.hash())?;
        tally(on, content.tally(on, QueryFilter::default()), cached)?;
    }
    for (topic, (subject, predicate)) in TOPICS.into_iter().enumerate() {
        let found = numbers(reader.history(subject, predicate))?;
        let what = || format!("the history of topic {topic}");
        expect(what, content.history(topic), found)?;
        for lens in LENSES {
            let right = content.ranking(topic, lens, QueryFilter::default());
            let found = reader.winner(query(topic), lens.parse()?)?;
            let what = || format!("the {lens} winner of topic {topic}");
            expect(what, right.first().copied(), found.as_ref().map(number))?;
        }
    }
    Ok(())
}

pub fn clean(report: &VerifyReport) -> Checked {
    expect(
        || "the findings of verify".into(),
        &vec![],
        &report.findings,
    )
}

/// Fresh resolutions under each lens, and the listing by subject. The indexer has caught up.
pub fn resolutions(
    reader: &Reader,
    content: &Content,
    (topic, as_of, pack): (usize, Option<i64>, bool),
) -> Checked {
    let subject = TOPICS[topic].0;
    let mut topics = Vec::from_iter((0..TOPICS.len()).filter(|other| TOPICS[*other].0 == subject));
    topics.sort_by_key(|topic| TOPICS[*topic]);
    let right = Vec::from_iter(topics.into_iter().flat_map(|topic| content.history(topic)));
    let found = numbers(reader.by_subject(subject))?;
    expect(|| format!("all about {subject:?}"), right, found)?;

    let mut query = query(topic);
    if let Some(time) = as_of {
        query = query.as_of(Timestamp::from_micros(time));
    }
    if pack {
        query = query.pack(PACK);
    }
    let agents = content.pack.filter(|_| pack);
    let filter = QueryFilter { as_of, agents };
    for lens in LENSES {
        let resolved = reader.resolve(query, &lens.parse::<StandardLens>()?);
        if pack && agents.is_none() && matches!(resolved, Err(Error::UnknownPack { .. })) {
            continue;
        }
        let resolution = resolved?;
        expect(|| "the pack's presence".into(), pack, agents.is_some())?;
        let mut found = Vec::new();
        for one in resolution.ranking() {
            let on = number(&one.candidate.assertion);
            tally(on, content.tally(on, filter), one.candidate.tally)?;
            found.extend(one.score.map(|_| on));
        }
        let what = || format!("the {lens} ranking of topic {topic} through {filter:?}");
        expect(what, content.ranking(topic, lens, filter), found)?;
    }
    Ok(())
}

fn tally(on: usize, (count, tenths): (u64, i64), found: Tally) -> Checked {
    let right = (count, i128::from(tenths) * 100_000_000);
    let what = || format!("the tally of assertion {on}");
    expect(what, right, (found.count, found.weight.billionths()))
}

/// The content has been read, so the assertion is the pool's.
fn number(assertion: &Assertion) -> usize {
    POOL.by_hash[&assertion.hash()]
}

pub fn numbers(assertions: impl Iterator<Item = Result<Assertion>>) -> Result<Vec<usize>> {
    assertions.map(|one| Ok(number(&one?))).collect()
}
