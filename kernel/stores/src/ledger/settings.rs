//! What the ledger's owner decides, and nobody signs: epochs, trust, packs and quotas.

use std::collections::BTreeSet;
use std::fmt;
use std::num::NonZeroU32;

use super::codec::{self, Fields};
use super::layout::Stored;
use super::{AgentId, Timestamp};

/// The trust rank of an agent that has been given none.
pub const DEFAULT_TRUST: f64 = 0.5;

/// A named stretch of assertions, which lenses pass over once another epoch supersedes it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Epoch {
    /// Its name.
    pub name: String,
    /// When it ends the epoch that it supersedes.
    pub time: Timestamp,
    /// That epoch.
    pub supersedes: Option<String>,
    /// The earliest time of any epoch that supersedes this one.
    pub ended: Option<Timestamp>,
    /// How many predecessors it has.
    pub(super) generation: u64,
}

impl Epoch {
    /// Whether it has ended by a time, or else at all.
    pub(super) fn has_ended(&self, as_of: Option<Timestamp>) -> bool {
        self.ended
            .is_some_and(|ended| as_of.is_none_or(|as_of| ended <= as_of))
    }
}

impl Stored for Epoch {
    const WHAT: &str = "an epoch";

    fn write(&self, bytes: &mut Vec<u8>) {
        codec::push_text(bytes, &self.name);
        codec::push_text(bytes, self.supersedes.as_deref().unwrap_or_default());
        self.generation.write(bytes);
        self.time.write(bytes);
        self.ended.write(bytes);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Epoch> {
        Some(Epoch {
            name: fields.text()?.to_owned(),
            supersedes: Some(fields.text()?.to_owned()).filter(|name| !name.is_empty()),
            generation: Stored::read(fields)?,
            time: Stored::read(fields)?,
            ended: Stored::read(fields)?,
        })
    }
}

/// A trust rank, from 0 to 1.
#[derive(Clone, Copy)]
pub(super) struct Rank(pub f64);

impl Stored for Rank {
    const WHAT: &str = "a trust rank";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.0.to_le_bytes());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Rank> {
        let rank = fields.float()?;
        (0.0..=1.0).contains(&rank).then_some(Rank(rank))
    }
}

impl Stored for BTreeSet<AgentId> {
    const WHAT: &str = "a trust pack";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.iter().flat_map(AgentId::as_bytes));
    }

    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let agents = std::iter::from_fn(|| fields.array());
        Some(agents.map(AgentId::from_bytes).collect())
    }
}

/// How many new assertions and votes an agent may submit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quota {
    /// How many.
    pub records: u64,
    /// In each period of this many seconds, or else in all.
    pub period_seconds: Option<NonZeroU32>,
}

impl Quota {
    /// So many records, from when the agent is first given a quota.
    pub const fn total(records: u64) -> Quota {
        Quota {
            records,
            period_seconds: None,
        }
    }

    /// So many records in each period. Periods are counted from 1970 by the database's wall clock,
    /// and a record's own time plays no part.
    pub const fn per_period(records: u64, seconds: NonZeroU32) -> Quota {
        Quota {
            records,
            period_seconds: Some(seconds),
        }
    }

    fn period_at(&self, now: Timestamp) -> u64 {
        let seconds = now.micros().max(0) as u64 / 1_000_000;
        self.period_seconds
            .map_or(0, |length| seconds / u64::from(length.get()))
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.records == 1 { "" } else { "s" };
        write!(f, "{} record{plural}", self.records)?;
        match self.period_seconds {
            Some(seconds) => write!(f, " in each {seconds} seconds"),
            None => Ok(()),
        }
    }
}

/// An agent's quota, and how much of it is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Allowance {
    /// The quota.
    pub quota: Quota,
    /// How many records count against it now.
    pub spent: u64,
    /// The number of the period in which they were spent.
    period: u64,
}

impl Allowance {
    /// What is spent carries over from `earlier` unless the periods have another length.
    pub(super) fn new(quota: Quota, earlier: Option<Allowance>) -> Allowance {
        let kept = earlier.filter(|old| old.quota.period_seconds == quota.period_seconds);
        let (spent, period) = kept.map_or((0, 0), |old| (old.spent, old.period));
        Allowance {
            quota,
            spent,
            period,
        }
    }

    pub(super) fn at(mut self, now: Timestamp) -> Allowance {
        let period = self.quota.period_at(now);
        if period != self.period {
            (self.spent, self.period) = (0, period);
        }
        self
    }
}

impl Stored for Allowance {
    const WHAT: &str = "a quota";

    fn write(&self, bytes: &mut Vec<u8>) {
        let seconds = self.quota.period_seconds.map_or(0, NonZeroU32::get);
        self.quota.records.write(bytes);
        bytes.extend(seconds.to_le_bytes());
        self.spent.write(bytes);
        self.period.write(bytes);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Allowance> {
        Some(Allowance {
            quota: Quota {
                records: Stored::read(fields)?,
                period_seconds: NonZeroU32::new(u32::from_le_bytes(fields.array()?)),
            },
            spent: Stored::read(fields)?,
            period: Stored::read(fields)?,
        })
    }
}
