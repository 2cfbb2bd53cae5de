//! `get`, `show`, `history` and `audit`.

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::{Value, json};
use stormkeel_stores::ledger::{
    Assertion, Hash, Ledger, Lens, Query, Reader, Resolution, Scored, StandardLens, Tally,
    Timestamp,
};

use super::terms::{AssertionFields, VoteFields, number, parse_time, show_time};
use super::{finish, open_existing, open_indexed, open_reader};
use crate::cli::directory::{Directory, WritableDirectory};
use crate::cli::escape::Escaped;
use crate::cli::rows::{Format, Listing};
use crate::cli::{Outcome, Output, note};

const TABLE: Listing = Listing {
    format: Format::Table,
};

#[derive(clap::Args)]
#[command(after_help = "\
Lenses:
  recency    the latest assertion
  votes      the assertion with the greatest weight of votes
  consensus  the value that most agents assert, each counted for its latest assertion
  authority  the latest assertion of the most trusted agent

The value is printed with escapes for control characters and backslashes; --json has it exactly.
Where nothing wins, the command exits with 1.

Examples:
  stormkeel ledger get data pluto class --lens votes
  stormkeel ledger get data pluto class --lens authority --as-of 2000-01-01 --explain")]
pub struct Get {
    #[command(flatten)]
    directory: WritableDirectory,

    /// What the assertions are about
    #[arg(allow_negative_numbers = true)]
    subject: String,

    /// Which property of it
    #[arg(allow_negative_numbers = true)]
    predicate: String,

    /// How to choose
    #[arg(long, value_name = "NAME", default_value = "recency", value_parser = lens_parser())]
    lens: StandardLens,

    /// Leave out the assertions, votes and epochs after this date or instant
    #[arg(long, visible_alias = "at", value_name = "TIME", value_parser = parse_time)]
    as_of: Option<Timestamp>,

    /// Hear only the agents in this trust pack
    #[arg(long, value_name = "NAME")]
    pack: Option<String>,

    /// Also show the rivals, and why the winner won
    #[arg(long)]
    explain: bool,

    /// Leave an audit record, which takes the writer's lock
    #[arg(long)]
    audit: bool,
}

fn lens_parser() -> impl TypedValueParser<Value = StandardLens> {
    let names = StandardLens::ALL.iter().map(Lens::name);
    PossibleValuesParser::new(names).try_map(|name| name.parse::<StandardLens>())
}

impl Get {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let (winner, resolution) = match self.audit {
            false => self.ask(&open_indexed(&self.directory)?)?,
            true => {
                let db = open_existing(&self.directory)?;
                let ledger = Ledger::builder(&db).audit(true).open()?;
                ledger.catch_up()?;
                let answer = self.ask(&ledger)?;
                finish(ledger)?;
                answer
            }
        };
        if output.wants_json() {
            output.object(&self.object(winner.as_ref(), resolution.as_ref()))?;
        } else if let Some(winner) = &winner {
            output.line(Escaped(winner.value().as_bytes()))?;
            if let Some(resolution) = &resolution {
                explain(output, resolution, self.lens)?;
            }
        }
        if winner.is_none() {
            let (subject, predicate) = (&self.subject, &self.predicate);
            note(format_args!("no winner for {subject:?} {predicate:?}"));
            return Ok(Outcome::Finding);
        }
        Ok(Outcome::Success)
    }

    fn ask(&self, reader: &Reader) -> Result<(Option<Assertion>, Option<Resolution>)> {
        let mut query = Query::new(&self.subject, &self.predicate);
        if let Some(time) = self.as_of {
            query = query.as_of(time);
        }
        if let Some(name) = &self.pack {
            query = query.pack(name);
        }
        if !self.explain {
            return Ok((reader.winner(query, self.lens)?, None));
        }
        let resolution = reader.resolve(query, &self.lens)?;
        Ok((resolution.winner().cloned(), Some(resolution)))
    }

    fn object(&self, winner: Option<&Assertion>, resolution: Option<&Resolution>) -> Value {
        let mut object = match winner {
            Some(winner) => json!(AssertionFields::of(winner)),
            None => json!({ "hash": null, "value": null }),
        };
        object["lens"] = self.lens.name().into();
        if let Some(resolution) = resolution {
            let scored = |one: &Scored| {
                let mut object = json!(AssertionFields::of(&one.candidate.assertion));
                object["score"] = one.score.map(number).into();
                object
            };
            let ranking = resolution.ranking();
            object["score"] = ranking.first().and_then(|one| one.score).map(number).into();
            object["reason"] = resolution.reason().map(|why| why.to_string()).into();
            object["rivals"] = ranking.iter().skip(1).map(scored).collect();
        }
        object
    }
}

fn explain(output: &mut Output, resolution: &Resolution, lens: StandardLens) -> Result<()> {
    if let Some(reason) = resolution.reason() {
        output.line(format_args!("\nwins under {lens}: {reason}\n"))?;
    }
    let columns = ["score", "value", "time", "confidence", "agent", "hash"];
    let mut rows = TABLE.begin(output, &columns)?;
    for one in resolution.ranking() {
        let assertion = &one.candidate.assertion;
        rows.push(&[
            one.score.map(number).into(),
            assertion.value().into(),
            show_time(assertion.time()).into(),
            assertion.confidence().into(),
            assertion.agent().to_string().into(),
            assertion.hash().to_string().into(),
        ])?;
    }
    rows.finish().map(drop)
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel ledger show data $HASH")]
pub struct Show {
    #[command(flatten)]
    directory: Directory,

    /// The assertion, as `assert` printed it
    hash: Hash,
}

impl Show {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let reader = open_reader(&self.directory)?;
        let Some(assertion) = reader.assertion(self.hash)? else {
            note(format_args!("no such assertion: {}", self.hash));
            if output.wants_json() {
                output.object(&json!({ "hash": null }))?;
            }
            return Ok(Outcome::Finding);
        };
        let votes = reader.votes(self.hash)?;
        let mut object = json!(AssertionFields::of(&assertion));
        if output.wants_json() {
            object["votes"] = json!(Vec::from_iter(votes.iter().map(VoteFields::of)));
            output.object(&object)?;
            return Ok(Outcome::Success);
        }

        let fields = "subject predicate value confidence time epoch source agent signature";
        for name in fields.split(' ') {
            match &object[name] {
                Value::Null => {}
                Value::String(text) => {
                    output.line(format_args!("{name:12}{}", Escaped(text.as_bytes())))?;
                }
                other => output.line(format_args!("{name:12}{other}"))?,
            }
        }
        for vote in votes {
            let (weight, agent, time) = (vote.weight(), vote.agent(), show_time(vote.time()));
            output.line(format_args!("{:12}{weight} by {agent} at {time}", "vote"))?;
        }
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
Where there is no such assertion, the command exits with 1.

Examples:
  stormkeel ledger history data pluto
  stormkeel ledger history data pluto class --format csv")]
pub struct History {
    #[command(flatten)]
    directory: Directory,

    /// What the assertions are about
    #[arg(allow_negative_numbers = true)]
    subject: String,

    /// Only this property, rather than each in turn
    #[arg(allow_negative_numbers = true)]
    predicate: Option<String>,

    #[command(flatten)]
    listing: Listing,
}

impl History {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let reader = open_indexed(&self.directory)?;
        let assertions: Box<dyn Iterator<Item = _>> = match &self.predicate {
            Some(predicate) => Box::new(reader.history(&self.subject, predicate)),
            None => Box::new(reader.by_subject(&self.subject)),
        };
        let columns = "time predicate value confidence votes weight epoch source agent hash";
        let columns = Vec::from_iter(columns.split(' '));
        let mut rows = self.listing.begin(output, &columns)?;
        for assertion in assertions {
            let assertion = assertion?;
            let Tally { count, weight, .. } = reader.tally(assertion.hash())?;
            rows.push(&[
                show_time(assertion.time()).into(),
                assertion.predicate().into(),
                assertion.value().into(),
                assertion.confidence().into(),
                count.into(),
                number(weight),
                assertion.epoch().into(),
                assertion.source().into(),
                assertion.agent().to_string().into(),
                assertion.hash().to_string().into(),
            ])?;
            if rows.is_closed() {
                break;
            }
        }
        if rows.finish()? == 0 {
            note("no such assertion");
            return Ok(Outcome::Finding);
        }
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel ledger audit data --format jsonl")]
pub struct Audit {
    #[command(flatten)]
    directory: Directory,

    #[command(flatten)]
    listing: Listing,
}

impl Audit {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let reader = open_reader(&self.directory)?;
        let columns = "time subject predicate lens pack as_of winner";
        let columns = Vec::from_iter(columns.split(' '));
        let mut rows = self.listing.begin(output, &columns)?;
        for audit in reader.audits() {
            let audit = audit?;
            rows.push(&[
                show_time(audit.time).into(),
                audit.subject.into(),
                audit.predicate.into(),
                audit.lens.into(),
                audit.pack.into(),
                audit.as_of.map(show_time).into(),
                audit.winner.map(|hash| hash.to_string()).into(),
            ])?;
            if rows.is_closed() {
                break;
            }
        }
        rows.finish()?;
        Ok(Outcome::Success)
    }
}
