//! Lenses: the rules that score rival assertions.

use std::fmt;
use std::str::FromStr;

use super::{Assertion, Error, Result, Score, Tally, Timestamp};

/// A rule for choosing among the assertions about one subject and predicate.
///
/// The highest score wins. Ties go to the later time, then to the higher confidence, then to the
/// greater hash. Epochs, the "as of" time and the trust pack are applied before a lens is asked.
///
/// ```
/// use stormkeel_stores::ledger::{Candidate, Contest, Lens, Score};
///
/// /// Confidence times trust, halving each week.
/// struct Fading;
///
/// impl Lens for Fading {
///     fn name(&self) -> &str {
///         "fading"
///     }
///
///     fn score(&self, candidate: &Candidate, contest: &Contest<'_>) -> Option<Score> {
///         let assertion = &candidate.assertion;
///         let weeks = (contest.now.micros() - assertion.time().micros()) as f64 / 604_800e6;
///         let strength = assertion.confidence() * candidate.trust;
///         Some(Score::from_f64(strength * 0.5_f64.powf(weeks.max(0.0))))
///     }
/// }
/// ```
pub trait Lens {
    /// What audit records call it.
    fn name(&self) -> &str;

    /// The score of one candidate, or none to rule it out.
    fn score(&self, candidate: &Candidate, contest: &Contest<'_>) -> Option<Score>;
}

/// An assertion that a query lets through, with what the ledger knows of it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    /// The assertion.
    pub assertion: Assertion,
    /// A recount of the votes on it that the query lets through.
    pub tally: Tally,
    /// The present trust rank of its agent.
    pub trust: f64,
    /// Whether it is its agent's stance: the latest of that agent's candidates.
    pub is_stance: bool,
    /// How many agents have a stance with its value.
    pub support: u64,
}

/// All that a [`Lens`] may go by.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Contest<'a> {
    /// Every candidate, oldest first.
    pub candidates: &'a [Candidate],
    /// The query's "as of" time, or else the wall clock.
    pub now: Timestamp,
}

/// The lenses whose winners the ledger keeps materialized. None depends on the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum StandardLens {
    /// The latest assertion. Its score is its time in seconds.
    Recency,
    /// The assertion with the greatest weight of votes.
    Votes,
    /// The value that most agents assert. An agent counts once, for its latest assertion.
    Consensus,
    /// The latest assertion of the most trusted agent.
    Authority,
}

impl StandardLens {
    /// Each of them.
    pub const ALL: &[StandardLens] = &[
        StandardLens::Recency,
        StandardLens::Votes,
        StandardLens::Consensus,
        StandardLens::Authority,
    ];
}

impl Lens for StandardLens {
    fn name(&self) -> &str {
        match self {
            StandardLens::Recency => "recency",
            StandardLens::Votes => "votes",
            StandardLens::Consensus => "consensus",
            StandardLens::Authority => "authority",
        }
    }

    fn score(&self, candidate: &Candidate, _: &Contest<'_>) -> Option<Score> {
        match self {
            StandardLens::Recency => {
                let micros = i128::from(candidate.assertion.time().micros());
                Some(Score::from_billionths(micros * 1000))
            }
            StandardLens::Votes => Some(candidate.tally.weight),
            StandardLens::Consensus => candidate.is_stance.then(|| candidate.support.into()),
            StandardLens::Authority => Some(Score::from_f64(candidate.trust)),
        }
    }
}

impl fmt::Display for StandardLens {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for StandardLens {
    type Err = Error;

    fn from_str(name: &str) -> Result<StandardLens> {
        let found = StandardLens::ALL.iter().find(|lens| lens.name() == name);
        let reason = "must be recency, votes, consensus or authority";
        found.copied().ok_or_else(|| Error::invalid("lens", reason))
    }
}
