//! Writes. Whether one is new, a repeat or refused, the oracle is told what state that implies.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use stormkeel_stores::ledger::{Error, Ledger, Quota, Result, Submission, Timestamp, Written};

use super::checks;
use super::content::{Fact, PACK};
use super::operation::Subject;
use super::pool::{self, AGENTS, BUNDLES, EPOCHS, POOL, SINGLES, TOPICS, VOTES};
use super::session::{LedgerSession, look};
use crate::workloads::lock;
use crate::workloads::oracle::{Claim, Reader};
use crate::workloads::store::{Checked, Client, expect};

impl LedgerSession {
    pub(super) fn write(&self, client: &Client, what: Subject, wait: bool) -> Checked {
        let ledger = self.ledger(client)?;
        let facts = facts(what);
        // So that an agent's quota counts every one of its records.
        if let Some(agent) = facts[0].agent().filter(|one| pool::quota(*one).is_some()) {
            commit(&ledger, client, &[Fact::Quota(agent)])?;
        }
        match commit(&ledger, client, &facts)? {
            Some(written) if wait => self.wait(&ledger, client, &written, facts[0]),
            _ => Ok(()),
        }
    }

    fn wait(&self, ledger: &Ledger, client: &Client, written: &Written, fact: Fact) -> Checked {
        let (begun, ended) = self.rebuilds.get();
        ledger.wait_indexed(written)?;
        let shows = match fact {
            _ if client.is_alone() => ledger.is_indexed()?,
            Fact::Assertion(number) => {
                let (subject, predicate) = TOPICS[POOL.assertions[number].topic];
                checks::numbers(ledger.history(subject, predicate))?.contains(&number)
            }
            Fact::Vote(on, _) => ledger.tally(POOL.assertions[on].signed.hash())?.count > 0,
            _ => return Ok(()),
        };
        if begun != ended || begun != self.rebuilds.get().0 {
            return Ok(());
        }
        expect(
            || format!("{fact:?} in the index after a wait"),
            true,
            shows,
        )
    }
}

/// No fact is part of two writes, so a write is either all new or all a repeat.
fn facts(what: Subject) -> Vec<Fact> {
    vec![match what {
        Subject::Assertion(number) => Fact::Assertion(number % SINGLES),
        Subject::Vote(on, number) => {
            let on = on % POOL.assertions.len();
            Fact::Vote(on, (number % VOTES).max(usize::from(on >= SINGLES)))
        }
        Subject::Bundle(number) => {
            let assertions = pool::bundle(number % BUNDLES);
            let voted = |number| [Fact::Assertion(number), Fact::Vote(number, 0)];
            return assertions.flat_map(voted).collect();
        }
        Subject::Epoch(number) => Fact::Epoch(number % EPOCHS.len()),
        Subject::Trust(agent, tenths) => Fact::Trust(agent % AGENTS, tenths % 11),
        Subject::Pack(bits) => Fact::Pack(bits.map(|bits| bits % (1 << AGENTS))),
    }]
}

fn add(submission: &mut Submission, fact: Fact) -> Result<()> {
    match fact {
        Fact::Assertion(number) => submission.submit(&POOL.assertions[number].signed),
        Fact::Vote(on, number) => submission.vote(&POOL.assertions[on].votes[number].signed),
        Fact::Epoch(number) => {
            let (name, time, supersedes) = EPOCHS[number];
            let supersedes = supersedes.map(|earlier| EPOCHS[earlier].0);
            submission.add_epoch(name, Timestamp::from_micros(time), supersedes)
        }
        Fact::Trust(agent, tenths) => {
            submission.set_trust(POOL.agents[agent], f64::from(tenths) / 10.0)
        }
        Fact::Pack(Some(bits)) => {
            let members = (0..AGENTS).filter(|agent| bits & (1 << agent) != 0);
            submission.set_pack(PACK, members.map(|agent| POOL.agents[agent]))
        }
        Fact::Pack(None) => submission.remove_pack(PACK),
        Fact::Quota(agent) => {
            submission.set_quota(POOL.agents[agent], pool::quota(agent).map(Quota::total))
        }
        Fact::Audit(_) => unreachable!("only a query is audited"),
    }
}

/// Making one checks its signatures, so each process makes it once.
fn submission(facts: &[Fact]) -> Result<Arc<Submission>> {
    static MADE: Mutex<BTreeMap<Fact, Arc<Submission>>> = Mutex::new(BTreeMap::new());
    let mut made = lock(&MADE);
    if let Some(submission) = made.get(&facts[0]) {
        return Ok(submission.clone());
    }
    let mut submission = Submission::new();
    for fact in facts {
        add(&mut submission, *fact)?;
    }
    Ok(made.entry(facts[0]).or_insert(submission.into()).clone())
}

/// What must be true just before `facts` are written: they are new, and all that they need is there.
fn requirements(facts: &[Fact]) -> Vec<Claim> {
    let may_change = |fact: &&Fact| matches!(fact, Fact::Trust(..) | Fact::Pack(_));
    let new = facts.iter().filter(|fact| !may_change(fact));
    let needs = facts.iter().filter_map(|fact| fact.need());
    let needs = needs.filter(|need| !facts.contains(need));
    (new.map(|fact| fact.claim(false)))
        .chain(needs.map(|need| need.claim(true)))
        .collect()
}

/// Returns none after a refusal that has its cause.
fn commit(ledger: &Ledger, client: &Client, facts: &[Fact]) -> Checked<Option<Written>> {
    let submission = submission(facts)?;
    let call = client.begin();
    let commit = client.begin_commit(facts.iter().map(|fact| fact.write()).collect(), true);
    client.require(commit, requirements(facts));

    let ending = ledger.commit(&submission);
    let seen = match &ending {
        Ok(written) if written.receipt().is_none() => {
            facts.iter().map(|fact| fact.claim(true)).collect()
        }
        Err(Error::Entry { index, cause, .. }) if is_lack(cause) => {
            Vec::from_iter(facts[*index].need().map(|need| need.claim(false)))
        }
        _ => Vec::new(),
    };
    let is_explained = !seen.is_empty();
    match is_explained {
        true => client.claim(&client.viewed(call, Reader::Live), seen),
        false => client.abandon(call),
    }
    match &ending {
        Ok(written) if !is_explained => client.conclude(commit, Ok(written.receipt()))?,
        Err(Error::Kernel(error)) => client.conclude(commit, Err(error.clone()))?,
        _ => client.withdraw(commit),
    }

    match ending {
        Ok(written) => {
            let right = if is_explained { 0 } else { facts.len() };
            expect(|| "the entries changed".into(), right, written.changed())?;
            Ok(Some(written))
        }
        Err(_) if is_explained => Ok(None),
        Err(Error::Entry { index, cause, .. }) if matches!(*cause, Error::QuotaSpent { .. }) => {
            client.mark("ledger.quota_spent");
            check_spent(client, facts[index]).map(|()| None)
        }
        Err(other) => Err(other.into()),
    }
}

fn is_lack(refusal: &Error) -> bool {
    matches!(
        refusal,
        Error::UnknownAssertion { .. } | Error::UnknownEpoch { .. }
    )
}

/// Nothing gives a quota back, so one that was spent still is.
fn check_spent(client: &Client, refused: Fact) -> Checked {
    let (_, content) = look(client)?;
    let own = content
        .records()
        .filter(|one| one.agent() == refused.agent());
    let quota = refused.agent().and_then(pool::quota);
    let what = || format!("the records of the agent that was refused {refused:?}");
    expect(what, quota, Some(own.count() as u64))
}
