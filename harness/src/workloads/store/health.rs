//! What an operator does and sees: `health`, its listener and `resume`.

use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use stormkeel::{Builder, Db, Error, Result, Stats};
use stormkeel_crashtest::{Invariant, Violation};

use super::Store;
use super::excuses::During;
use super::lives::Process;
use crate::workloads::lock;

/// How the program that has the database open looks after it, as a trace states it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Care {
    /// Whether it has a listener for the database's health.
    pub listens: bool,
    /// Whether a client that finds the database halted resumes it.
    pub resumes: bool,
}

impl Care {
    pub fn is_plain(&self) -> bool {
        *self == Care::default()
    }

    pub fn simpler(self) -> impl Iterator<Item = Care> {
        let (listens, resumes) = (false, false);
        let all = [Care { listens, ..self }, Care { resumes, ..self }];
        all.into_iter().filter(move |care| *care != self)
    }
}

/// All that a listener has heard, in order.
#[derive(Default)]
pub(super) struct Heard(Arc<Mutex<Vec<Result<()>>>>);

impl Heard {
    pub fn listen(&self, builder: Builder) -> Builder {
        let heard = self.0.clone();
        builder.on_health(move |health| lock(&heard).push(health))
    }
}

fn is_halt(health: &Result<()>) -> bool {
    matches!(health, Err(Error::Halted { .. }))
}

fn in_words(health: &Result<()>) -> String {
    health
        .as_ref()
        .map_or_else(Error::to_string, |()| "that all is well".into())
}

impl<S: Store> Process<S> {
    fn dishonest(&self, expected: impl Into<String>, found: &Result<()>, id: u32) {
        let found = format!("it says: {}", in_words(found));
        self.fail(Violation::new(Invariant::Honest, expected, found), id);
    }

    /// A halt must show, and whatever shows must have a cause.
    pub fn check_health(&self, db: &Db, id: u32) {
        let before = self.excuses.halts();
        let health = db.health();
        if matches!(health, Err(Error::Closed)) {
            self.judge(health, self.during(), id);
            return;
        }
        let has_resumed = self.excuses.halts().resumes > before.resumes;
        if before.is_halted() && !has_resumed && !is_halt(&health) {
            return self.dishonest("health to tell of the halt", &health, id);
        }
        if health.is_err() {
            self.run.mark("health.told_of_trouble");
        }
        self.judge(health, During::Background, id);
    }

    /// The oracle hears of a resume that works from the [mark](super::halts).
    pub fn resume(&self, db: &Db, id: u32) {
        let before = self.excuses.halts();
        self.life.env().mark("resume.called");
        let ending = db.resume();
        if ending.is_ok() && before.is_halted() && self.excuses.halts().resumes == before.resumes {
            if !self.life.has_crashed() {
                self.dishonest("a resume that leaves the halt to fail", &ending, id);
            }
            return;
        }
        let during = match ending {
            Err(Error::Closed) => self.during(),
            _ => During::Resuming,
        };
        self.judge(ending, during, id);
    }

    /// Call at rest, when the listener has had time to hear everything.
    pub fn check_health_at_rest(&self, db: &Db, stats: &Stats, is_troubled: bool, id: u32) {
        let health = db.health();
        if !is_troubled && health.is_err() {
            return self.dishonest("health to be good once the faults are over", &health, id);
        }
        if !is_troubled && stats.trouble.is_some() {
            let (expected, found) = (
                "good health in the statistics",
                format!("{:?}", stats.trouble),
            );
            return self.fail(Violation::new(Invariant::Honest, expected, found), id);
        }
        if !self.plan.settings.care.listens {
            return;
        }
        let heard = lock(&self.heard.0).clone();
        let last = heard.last().cloned().unwrap_or(Ok(()));
        if !is_troubled && last.is_err() {
            return self.dishonest("the listener to hear that all is well again", &last, id);
        }
        let oks = [true].into_iter().chain(heard.iter().map(Result::is_ok));
        if Vec::from_iter(oks)
            .windows(2)
            .any(|two| two == [true, true])
        {
            return self.dishonest("the listener to hear only of changes", &Ok(()), id);
        }
        let halts = self.excuses.halts().halts;
        if (heard.iter().filter(|health| is_halt(health)).count() as u64) < halts {
            return self.dishonest(format!("the listener to hear of {halts} halts"), &last, id);
        }
        for health in heard {
            self.judge(health, During::Listening, id);
            self.run.mark("health.heard");
        }
    }
}
