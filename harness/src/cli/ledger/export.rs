//! `export`: all that was submitted, in an order in which `import` can store it.

use std::num::NonZeroU32;

use anyhow::Result;
use serde::Serialize;
use stormkeel_stores::ledger::{AgentId, Reader};

use super::open_reader;
use super::terms::{AssertionFields, VoteFields, show_time};
use crate::cli::destination::Destination;
use crate::cli::directory::Directory;
use crate::cli::{Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "\
Each line has a `kind`: epoch, assertion, vote, trust, pack or quota. Audit records and what agents
have spent of their quotas are left out.

Examples:
  stormkeel ledger export data ledger.jsonl")]
pub struct Export {
    #[command(flatten)]
    directory: Directory,

    #[command(flatten)]
    destination: Destination,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Line<'a> {
    Epoch {
        name: String,
        time: String,
        supersedes: Option<String>,
    },
    Assertion(AssertionFields<'a>),
    Vote(VoteFields),
    Trust {
        agent: String,
        rank: f64,
    },
    Pack {
        name: String,
        agents: Vec<String>,
    },
    Quota {
        agent: String,
        records: u64,
        period_seconds: Option<NonZeroU32>,
    },
}

impl Export {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let reader = open_reader(&self.directory)?;
        self.destination.write(output, |output| {
            output.begin_rows()?;
            lines(&reader, |line| {
                output.row(serde_json::to_string(&line)?)?;
                Ok(!output.is_closed())
            })?;
            output.end_rows()
        })
    }
}

/// `print` returns whether to go on. Quotas come last, so that an import does not spend them.
fn lines(reader: &Reader, mut print: impl FnMut(Line<'_>) -> Result<bool>) -> Result<()> {
    for epoch in reader.epochs()? {
        print(Line::Epoch {
            name: epoch.name,
            time: show_time(epoch.time),
            supersedes: epoch.supersedes,
        })?;
    }
    for assertion in reader.assertions() {
        if !print(Line::Assertion(AssertionFields::of(&assertion?)))? {
            return Ok(());
        }
    }
    for vote in reader.all_votes() {
        if !print(Line::Vote(VoteFields::of(&vote?)))? {
            return Ok(());
        }
    }
    for entry in reader.trust_ranks() {
        let (agent, rank) = entry?;
        let agent = agent.to_string();
        print(Line::Trust { agent, rank })?;
    }
    for entry in reader.packs() {
        let (name, agents) = entry?;
        let agents = agents.iter().map(AgentId::to_string).collect();
        print(Line::Pack { name, agents })?;
    }
    for entry in reader.quotas() {
        let (agent, allowance) = entry?;
        print(Line::Quota {
            agent: agent.to_string(),
            records: allowance.quota.records,
            period_seconds: allowance.quota.period_seconds,
        })?;
    }
    Ok(())
}
