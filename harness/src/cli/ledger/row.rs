//! Makes an entry of a submission from one row of a file.

use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use stormkeel_stores::ledger::{AgentId, AgentKey, Claim, Hash, Signature, Submission, Time, Vote};

use super::settings::quota;
use super::terms::{parse_number, parse_time};
use crate::import::{Row, excerpt, find_column};

/// What a row without a signature gets.
pub struct Signer {
    pub key: Option<AgentKey>,
    pub time: Time,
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

/// A row whose cells are asked for by name.
pub struct Cells<'a> {
    row: Row<'a>,
    used: Vec<bool>,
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

fn verbatim(text: &str) -> Result<&str> {
    Ok(text)
}

impl<'a> Cells<'a> {
    pub fn new(row: Row<'a>) -> Cells<'a> {
        let used = vec![false; row.columns().len()];
        Cells { row, used }
    }

    pub fn kind(&mut self) -> Result<Kind> {
        let kind = self.optional("kind", |text| {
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

    pub fn add(&mut self, kind: Kind, signer: &Signer, submission: &mut Submission) -> Result<()> {
        let added = match kind {
            Kind::Assertion => return self.assertion(signer, submission),
            Kind::Vote => return self.vote(signer, submission),
            Kind::Epoch => submission.add_epoch(
                self.required("name", verbatim)?,
                self.required("time", parse_time)?,
                self.optional("supersedes", verbatim)?,
            ),
            Kind::Trust => submission.set_trust(
                self.required("agent", parsed)?,
                self.required("rank", parse_number)?,
            ),
            Kind::Pack => {
                let agents = self.required("agents", |text| {
                    let agents: Vec<String> = serde_json::from_str(text)?;
                    agents
                        .iter()
                        .map(|agent| parsed(agent))
                        .collect::<Result<Vec<_>>>()
                });
                submission.set_pack(self.required("name", verbatim)?, agents?)
            }
            Kind::Quota => {
                let records = self.required("records", parsed)?;
                let quota = quota(records, self.optional("period_seconds", parsed)?);
                submission.set_quota(self.required("agent", parsed)?, Some(quota))
            }
        };
        added.with_context(|| self.line())
    }

    /// The names of the filled cells that nothing has asked for.
    pub fn unused(&self) -> impl Iterator<Item = &str> {
        let columns = self.row.columns().iter().enumerate();
        let unused = columns.filter(|(index, _)| !self.used[*index] && self.text(*index).is_some());
        unused.map(|(_, column)| column.name())
    }

    fn assertion(&mut self, signer: &Signer, submission: &mut Submission) -> Result<()> {
        let subject = self.required("subject", verbatim)?;
        let predicate = self.required("predicate", verbatim)?;
        // An empty value is a value, and a JSON literal stands as it is written.
        let value = self.column("value")?;
        let value = self.row.cell(value);
        let (signing, time) = self.signing(signer)?;
        let claim = Claim::new(subject, predicate, value, time)
            .confidence(self.optional("confidence", parse_number)?.unwrap_or(1.0))
            .epoch(self.optional("epoch", verbatim)?.unwrap_or_default())
            .source(self.optional("source", verbatim)?.unwrap_or_default());
        let assertion = match signing {
            Signing::Done(agent, signature) => claim.with_signature(agent, signature),
            Signing::With(key) => claim.sign(key),
        };
        let assertion = assertion.with_context(|| self.line())?;
        submission.submit(&assertion).with_context(|| self.line())?;
        self.check_hash(assertion.hash())
    }

    fn vote(&mut self, signer: &Signer, submission: &mut Submission) -> Result<()> {
        let on = self.required("assertion", parsed)?;
        let weight = self.optional("weight", parse_number)?.unwrap_or(1.0);
        let vote = match self.signing(signer)? {
            (Signing::Done(agent, signature), time) => {
                Vote::with_signature(on, weight, time, agent, signature)
            }
            (Signing::With(key), time) => Vote::sign(on, weight, time, key),
        };
        let vote = vote.with_context(|| self.line())?;
        submission.vote(&vote).with_context(|| self.line())?;
        self.check_hash(vote.hash())
    }

    fn signing<'s>(&mut self, signer: &'s Signer) -> Result<(Signing<'s>, Time)> {
        if let Some(signature) = self.optional("signature", parsed)? {
            let signing = Signing::Done(self.required("agent", parsed)?, signature);
            return Ok((signing, self.required("time", parse_time)?));
        }
        let Some(key) = &signer.key else {
            bail!(
                "{}: the row has no signature; pass --key to sign it",
                self.line()
            );
        };
        self.optional("agent", |text| {
            let is_own = parsed::<AgentId>(text).is_ok_and(|agent| agent == key.agent());
            ensure!(
                is_own,
                "the row has no signature, and names another agent than --key"
            );
            Ok(())
        })?;
        let time = self.optional("time", parse_time)?;
        Ok((Signing::With(key), time.unwrap_or(signer.time)))
    }

    fn check_hash(&mut self, hash: Hash) -> Result<()> {
        let check = |text: &str| {
            ensure!(
                parsed::<Hash>(text)? == hash,
                "the row's own hash is {hash}"
            );
            Ok(())
        };
        self.optional("hash", check).map(drop)
    }

    fn line(&self) -> String {
        format!("line {}", self.row.line())
    }

    fn column(&mut self, name: &str) -> Result<usize> {
        let index = find_column(self.row.columns(), name).with_context(|| self.line())?;
        self.used[index] = true;
        Ok(index)
    }

    /// None if the cell is empty or null.
    fn text(&self, index: usize) -> Option<&'a str> {
        let text = self.row.cell(index);
        let is_null = self.row.is_literal(index) && text == "null";
        (!text.is_empty() && !is_null).then_some(text)
    }

    fn required<T>(&mut self, name: &str, parse: impl Fn(&'a str) -> Result<T>) -> Result<T> {
        let index = self.column(name)?;
        let text = self.text(index).context("the cell must not be empty");
        text.and_then(parse).with_context(|| self.row.place(index))
    }

    fn optional<T>(
        &mut self,
        name: &str,
        parse: impl Fn(&'a str) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut columns = self.row.columns().iter();
        let Some(index) = columns.position(|column| column.name().eq_ignore_ascii_case(name))
        else {
            return Ok(None);
        };
        self.used[index] = true;
        let value = self.text(index).map(parse).transpose();
        value.with_context(|| self.row.place(index))
    }
}
