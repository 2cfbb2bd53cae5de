//! `trust`, `pack`, `epoch` and `quota`. Each lists its settings, unless it is given one to make.

use std::num::NonZeroU32;

use anyhow::{Result, anyhow};
use clap::ArgGroup;
use serde_json::{Value, json};
use stormkeel_stores::ledger::{self, AgentId, Error, Submission, Timestamp};

use super::terms::{parse_time, show_time, time_or_now};
use super::{commit_one, open_reader};
use crate::cli::arguments::parse_duration;
use crate::cli::directory::WritableDirectory;
use crate::cli::rows::Listing;
use crate::cli::{Outcome, Output};

fn set(
    directory: &WritableDirectory,
    output: &mut Output,
    add: impl FnOnce(&mut Submission) -> ledger::Result<()>,
) -> Result<Outcome> {
    let written = commit_one(directory, add)?;
    if output.wants_json() {
        output.object(&json!({ "changed": written.changed() > 0 }))?;
    }
    Ok(Outcome::Success)
}

fn list<const WIDTH: usize>(
    listing: Listing,
    output: &mut Output,
    columns: [&str; WIDTH],
    all: impl IntoIterator<Item = ledger::Result<[Value; WIDTH]>>,
) -> Result<Outcome> {
    let mut rows = listing.begin(output, &columns)?;
    for row in all {
        rows.push(&row?)?;
    }
    rows.finish()?;
    Ok(Outcome::Success)
}

#[derive(clap::Args)]
#[command(after_help = "\
The `authority` lens goes by these ranks. An agent that has been given none has 0.5.

Examples:
  stormkeel ledger trust data $ANN 0.9
  stormkeel ledger trust data")]
pub struct Trust {
    #[command(flatten)]
    directory: WritableDirectory,

    /// The agent, as `keygen` printed it
    agent: Option<AgentId>,

    /// Its new rank, from 0 to 1
    #[arg(allow_negative_numbers = true)]
    rank: Option<f64>,

    #[command(flatten)]
    listing: Listing,
}

impl Trust {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        if let Some((agent, rank)) = self.agent.zip(self.rank) {
            return set(&self.directory, output, |one| one.set_trust(agent, rank));
        }
        let reader = open_reader(&self.directory)?;
        let columns = ["agent", "rank"];
        let row = |(agent, rank): (AgentId, f64)| [agent.to_string().into(), rank.into()];
        if let Some(agent) = self.agent {
            let own = row((agent, reader.trust(agent)?));
            return list(self.listing, output, columns, [Ok(own)]);
        }
        let all = reader.trust_ranks().map(|entry| entry.map(row));
        list(self.listing, output, columns, all)
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
`get --pack NAME` hears only the assertions and votes of a pack's agents.

Examples:
  stormkeel ledger pack data astronomers $ANN $BOB
  stormkeel ledger pack data astronomers --remove
  stormkeel ledger pack data")]
pub struct Pack {
    #[command(flatten)]
    directory: WritableDirectory,

    /// The pack
    name: Option<String>,

    /// Its agents, in place of those that it has
    agents: Vec<AgentId>,

    /// Remove the pack
    #[arg(long, requires = "name", conflicts_with = "agents")]
    remove: bool,

    #[command(flatten)]
    listing: Listing,
}

impl Pack {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let directory = &self.directory;
        let packs = match self.name {
            Some(name) if self.remove => {
                return set(directory, output, |one| one.remove_pack(&name));
            }
            Some(name) if !self.agents.is_empty() => {
                return set(directory, output, |one| one.set_pack(&name, self.agents));
            }
            Some(name) => {
                let agents = open_reader(directory)?.pack(&name)?;
                let agents = agents.ok_or_else(|| anyhow!("there is no trust pack {name:?}"))?;
                vec![(name, agents)]
            }
            None => (open_reader(directory)?.packs()).collect::<Result<_, Error>>()?,
        };
        let rows = packs.iter().flat_map(|(name, agents)| {
            let row = move |agent: &AgentId| Ok([name.as_str().into(), agent.to_string().into()]);
            agents.iter().map(row)
        });
        list(self.listing, output, ["pack", "agent"], rows)
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
Lenses pass over the assertions of an epoch that is superseded. `history` still lists them, and
`get --as-of` an earlier time still hears them.

Examples:
  stormkeel ledger epoch data iau-1930
  stormkeel ledger epoch data iau-2006 --supersedes iau-1930 --at 2006-08-24
  stormkeel ledger epoch data")]
pub struct Epoch {
    #[command(flatten)]
    directory: WritableDirectory,

    /// The new epoch
    name: Option<String>,

    /// The epoch that it ends
    #[arg(long, value_name = "NAME", requires = "name")]
    supersedes: Option<String>,

    /// When it ends that epoch: a date or an instant [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "name")]
    at: Option<Timestamp>,

    #[command(flatten)]
    listing: Listing,
}

impl Epoch {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        if let Some(name) = &self.name {
            let (time, earlier) = (time_or_now(self.at), self.supersedes.as_deref());
            return set(&self.directory, output, |one| {
                one.add_epoch(name, time, earlier)
            });
        }
        let epochs = open_reader(&self.directory)?.epochs()?;
        let rows = epochs.into_iter().map(|epoch| {
            Ok([
                epoch.name.into(),
                show_time(epoch.time).into(),
                epoch.supersedes.into(),
                epoch.ended.map(show_time).into(),
            ])
        });
        let columns = ["epoch", "time", "supersedes", "ended"];
        list(self.listing, output, columns, rows)
    }
}

#[derive(clap::Args)]
#[command(group = ArgGroup::new("change").args(["records", "remove"]), after_help = "\
A quota counts the new assertions and votes of one agent. An agent without one has no limit.

Examples:
  stormkeel ledger quota data $ANN 1000 --per 1h
  stormkeel ledger quota data $ANN --remove
  stormkeel ledger quota data")]
pub struct Quota {
    #[command(flatten)]
    directory: WritableDirectory,

    /// The agent, as `keygen` printed it
    agent: Option<AgentId>,

    /// How many records it may submit
    records: Option<u64>,

    /// In each period of this length, such as 30s, 1h or 7d, rather than in all
    #[arg(long, value_name = "DURATION", value_parser = parse_period, requires = "records")]
    per: Option<NonZeroU32>,

    /// Lift the agent's quota
    #[arg(long, requires = "agent")]
    remove: bool,

    #[command(flatten)]
    listing: Listing,
}

fn parse_period(text: &str) -> Result<NonZeroU32, String> {
    let period = parse_duration(text)?;
    let seconds = u32::try_from(period.as_secs()).ok();
    let seconds = seconds.filter(|_| period.subsec_nanos() == 0);
    (seconds.and_then(NonZeroU32::new))
        .ok_or_else(|| "expected a whole number of seconds, and at most 136 years".into())
}

pub fn quota(records: u64, period_seconds: Option<NonZeroU32>) -> ledger::Quota {
    match period_seconds {
        Some(seconds) => ledger::Quota::per_period(records, seconds),
        None => ledger::Quota::total(records),
    }
}

impl Quota {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        if let Some(agent) = self.agent.filter(|_| self.remove || self.records.is_some()) {
            let quota = self.records.map(|records| quota(records, self.per));
            return set(&self.directory, output, |one| one.set_quota(agent, quota));
        }
        let mut all = (open_reader(&self.directory)?.quotas()).collect::<Result<Vec<_>, _>>()?;
        all.retain(|(agent, _)| self.agent.is_none_or(|wanted| wanted == *agent));
        let rows = all.into_iter().map(|(agent, allowance)| {
            Ok([
                agent.to_string().into(),
                allowance.quota.records.into(),
                allowance.quota.period_seconds.map(NonZeroU32::get).into(),
                allowance.spent.into(),
            ])
        });
        let columns = ["agent", "records", "period_seconds", "spent"];
        list(self.listing, output, columns, rows)
    }
}
