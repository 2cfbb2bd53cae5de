//! Makes an entry of a submission from one row of a file.

use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use stormkeel_stores::ledger::{
    AgentId, AgentKey, Claim, Hash, Signature, Submission, Timestamp, Vote,
};

use super::settings::quota;
use super::terms::time_at;
use crate::import::{Cells, Typed, excerpt};

pub const TYPED: Typed = Typed {
    numbers: &["confidence", "weight", "rank"],
    times: &["time"],
    trims: true,
};

/// What a row without a signature gets.
pub struct Signer {
    pub key: Option<AgentKey>,
    pub time: Timestamp,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Assertion,
    Vote,
    Epoch,
    Trust,
    Pack,
    Quota,
}

enum Signing<'a> {
    Done(AgentId, Signature),
    With(&'a AgentKey),
}

fn parsed<T>(text: &str) -> Result<T>
where
    T: FromStr<Err: std::error::Error + Send + Sync + 'static>,
{
    Ok(text.trim().parse()?)
}

pub fn kind(cells: &mut Cells<'_>) -> Result<Kind> {
    let kind = cells.optional("kind", |text| {
        Ok(match text.trim().to_lowercase().as_str() {
            "assertion" => Kind::Assertion,
            "vote" => Kind::Vote,
            "epoch" => Kind::Epoch,
            "trust" => Kind::Trust,
            "pack" => Kind::Pack,
            "quota" => Kind::Quota,
            _ => bail!(
                "{} is none of assertion, vote, epoch, trust, pack and quota",
                excerpt(text)
            ),
        })
    });
    Ok(kind?.unwrap_or(Kind::Assertion))
}

pub fn add(
    cells: &mut Cells<'_>,
    kind: Kind,
    signer: &Signer,
    submission: &mut Submission,
) -> Result<()> {
    let added = match kind {
        Kind::Assertion => return assertion(cells, signer, submission),
        Kind::Vote => return vote(cells, signer, submission),
        Kind::Epoch => submission.add_epoch(
            cells.required("name", Ok)?,
            required_time(cells)?,
            cells.optional("supersedes", Ok)?,
        ),
        Kind::Trust => {
            let rank = cells.number("rank")?;
            submission.set_trust(
                cells.required("agent", parsed)?,
                cells.require("rank", rank)?,
            )
        }
        Kind::Pack => {
            let agents = cells.required("agents", |text| {
                let agents: Vec<String> = serde_json::from_str(text)?;
                agents
                    .iter()
                    .map(|agent| parsed(agent))
                    .collect::<Result<Vec<_>>>()
            });
            submission.set_pack(cells.required("name", Ok)?, agents?)
        }
        Kind::Quota => {
            let records = cells.required("records", parsed)?;
            let quota = quota(records, cells.optional("period_seconds", parsed)?);
            submission.set_quota(cells.required("agent", parsed)?, Some(quota))
        }
    };
    added.with_context(|| cells.line())
}

fn assertion(cells: &mut Cells<'_>, signer: &Signer, submission: &mut Submission) -> Result<()> {
    let subject = cells.required("subject", Ok)?;
    let predicate = cells.required("predicate", Ok)?;
    // An empty value is a value, and a JSON literal stands as it is written.
    let value = cells.text("value")?;
    let (signing, time) = signing(cells, signer)?;
    let claim = Claim::new(subject, predicate, value, time)
        .confidence(cells.number("confidence")?.unwrap_or(1.0))
        .epoch(cells.optional("epoch", Ok)?.unwrap_or_default())
        .source(cells.optional("source", Ok)?.unwrap_or_default());
    let assertion = match signing {
        Signing::Done(agent, signature) => claim.with_signature(agent, signature),
        Signing::With(key) => claim.sign(key),
    };
    let assertion = assertion.with_context(|| cells.line())?;
    submission
        .submit(&assertion)
        .with_context(|| cells.line())?;
    check_hash(cells, assertion.hash())
}

fn vote(cells: &mut Cells<'_>, signer: &Signer, submission: &mut Submission) -> Result<()> {
    let on = cells.required("assertion", parsed)?;
    let weight = cells.number("weight")?.unwrap_or(1.0);
    let vote = match signing(cells, signer)? {
        (Signing::Done(agent, signature), time) => {
            Vote::with_signature(on, weight, time, agent, signature)
        }
        (Signing::With(key), time) => Vote::sign(on, weight, time, key),
    };
    let vote = vote.with_context(|| cells.line())?;
    submission.vote(&vote).with_context(|| cells.line())?;
    check_hash(cells, vote.hash())
}

fn signing<'s>(cells: &mut Cells<'_>, signer: &'s Signer) -> Result<(Signing<'s>, Timestamp)> {
    if let Some(signature) = cells.optional("signature", parsed)? {
        let signing = Signing::Done(cells.required("agent", parsed)?, signature);
        return Ok((signing, required_time(cells)?));
    }
    let Some(key) = &signer.key else {
        bail!(
            "{}: the row has no signature; pass --key to sign it",
            cells.line()
        );
    };
    cells.optional("agent", |text| {
        let is_own = parsed::<AgentId>(text).is_ok_and(|agent| agent == key.agent());
        ensure!(
            is_own,
            "the row has no signature, and names another agent than --key"
        );
        Ok(())
    })?;
    let time = cells.time("time", time_at)?;
    Ok((Signing::With(key), time.unwrap_or(signer.time)))
}

fn check_hash(cells: &mut Cells<'_>, hash: Hash) -> Result<()> {
    let check = |text: &str| {
        ensure!(
            parsed::<Hash>(text)? == hash,
            "the row's own hash is {hash}"
        );
        Ok(())
    };
    cells.optional("hash", check).map(drop)
}

fn required_time(cells: &mut Cells<'_>) -> Result<Timestamp> {
    let time = cells.time("time", time_at)?;
    cells.require("time", time)
}
