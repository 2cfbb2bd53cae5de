//! Judges what clients saw against one order of the commits.
//!
//! It keeps floors: positions below which no later read or recovery may fall. Where a read fits
//! several states it counts as the oldest, which asks the least of those that follow.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use stormkeel_crashtest::{Invariant, Violation};

use super::abandoned::Abandoned;
use super::diagnosis::Mismatch;
use super::feed::FeedCheck;
use super::history::{Commit, History};
use super::loss::Allowance;
use super::terms::{Claim, Delivery, FeedHorizon, Span};
use super::{Excuse, LogLoss, Promise, Reader, conflict};

/// Something that a client did or saw. Commits go by their index among the unsettled ones.
pub(super) enum Event {
    CommitBegan(usize),
    CommitAcknowledged(usize),
    CallBegan(u64),
    /// With the count of writes to logs by then.
    Promised(u64, Promise, usize),
    ViewTaken(u64, Reader, LogLoss),
    Claimed(u64, Vec<Claim>),
    /// A transaction that read these keys through a view is refused.
    Conflicted(u64, Vec<(&'static str, Span)>),
    Fed(u64, Delivery),
    Released(u64),
    PowerCut,
    Recovered {
        view: u64,
        last_seq: u64,
    },
}

#[derive(Clone, Copy, Default)]
pub(super) struct Floors {
    /// Acknowledged or seen: every later read has it, and so has a recovery from a kill.
    pub visible: usize,
    /// Survives a power cut.
    pub durable: usize,
    /// Out of the blind spot, whatever happens.
    pub vouched: usize,
    /// Out of the blind spot, unless the power is cut.
    pub vouched_in_cache: usize,
    /// How many writes to logs it took to vouch for that.
    pub writes_when_idle: usize,
}

#[derive(Clone)]
struct View {
    reader: Reader,
    /// The positions that agree with all that it has shown, in ascending order.
    positions: Vec<usize>,
    /// What a fault lets it lack, until it has used that excuse.
    allowance: Allowance,
    abandoned: Abandoned,
}

#[derive(Clone, Default)]
pub(super) struct Judge {
    floors: Floors,
    /// The floors when each unfinished call began.
    calls: BTreeMap<u64, Floors>,
    views: BTreeMap<u64, View>,
    /// The position that the last recovery settled on, and the number that it reported.
    recovered: (usize, u64),
    /// No new commit may use this number or a lower one.
    pub last_seq: u64,
    /// The excuses that have been used, and not yet counted.
    pub excuses: Vec<Excuse>,
}

/// The position of a commit that was withdrawn.
pub(super) const NOWHERE: usize = usize::MAX;

/// One order under trial.
pub(super) struct Trial<'a> {
    pub history: &'a mut History,
    /// Commits that recoveries have dropped.
    pub dropped: &'a [Commit],
    /// The position before the unsettled commits, and the last number used up to it.
    pub settled: (usize, u64),
    pub unsettled: &'a [Commit],
    /// The position of each unsettled commit, or [`NOWHERE`].
    pub positions: &'a [usize],
    /// How many unsettled commits have begun.
    pub begun: usize,
    /// Whether a recovered state must hold each commit that its last sequence number takes in.
    pub by_number_too: bool,
}

impl Trial<'_> {
    /// The latest state that holds no commit from the future.
    fn ceiling(&self) -> usize {
        let future = self.positions[self.begun..].iter().min();
        let last = future.map_or(NOWHERE, |position| position - 1);
        last.min(self.history.end())
    }
}

impl Judge {
    /// The position that the last recovery settled on.
    pub fn recovered_position(&self) -> usize {
        self.recovered.0
    }

    pub fn hear(&mut self, event: &Event, trial: &mut Trial<'_>) -> Result<(), Violation> {
        match *event {
            Event::CommitBegan(index) => return self.commit_began(trial.positions[index], trial),
            Event::CommitAcknowledged(index) => {
                self.seen(trial.positions[index], trial.history);
                return conflict::check_requirements(trial.history, trial.positions[index]);
            }
            Event::CallBegan(call) => drop(self.calls.insert(call, self.floors)),
            Event::Promised(call, promise, writes) => self.promised(call, promise, writes),
            Event::ViewTaken(call, reader, ref loss) => {
                return self.view_taken(call, reader, loss, trial);
            }
            Event::Claimed(view, ref claims) => return self.claimed(view, claims, trial),
            Event::Conflicted(view, ref spans) => {
                return conflict::check_cause(trial, self.views[&view].positions[0], spans);
            }
            Event::Fed(call, ref delivery) => return self.fed(call, delivery, trial),
            Event::Released(id) => {
                self.calls.remove(&id);
                self.views.remove(&id);
            }
            Event::PowerCut => {
                self.floors.visible = self.floors.durable;
                self.floors.vouched_in_cache = 0;
            }
            Event::Recovered { view, last_seq } => return self.recovered(view, last_seq, trial),
        }
        Ok(())
    }

    fn commit_began(&mut self, position: usize, trial: &mut Trial<'_>) -> Result<(), Violation> {
        trial.begun += 1;
        if position == NOWHERE {
            return Ok(());
        }
        trial.history.commit_mut(position).vouches_for = self.floors.durable;
        if position > self.floors.visible {
            return Ok(());
        }
        let earlier = trial.history.commit(self.floors.visible).operation;
        let expected = format!("a later place than operation {earlier}, which had finished");
        let found = "a lower sequence number";
        Err(Violation::new(Invariant::Monotone, expected, found))
    }

    /// A commit shows only once it has the durability that it asked for, and so have all before.
    fn seen(&mut self, position: usize, history: &History) {
        let floors = &mut self.floors;
        floors.visible = floors.visible.max(position);
        let unsynced = floors.durable + 1..=position;
        let synced = unsynced.map(|at| at.saturating_sub(history.commit(at).unsynced_limit));
        floors.durable = synced.fold(floors.durable, usize::max);
    }

    /// What a feed delivers is durable.
    fn fed(&mut self, call: u64, delivery: &Delivery, trial: &Trial) -> Result<(), Violation> {
        let before = self.calls.remove(&call).expect("the call has begun");
        let judge = |loss: &LogLoss| {
            let check = FeedCheck {
                history: trial.history,
                dropped: trial.dropped,
                settled: trial.settled.0,
                settled_seq: trial.settled.1,
                floor: match delivery.reach {
                    FeedHorizon::Durable => before.durable,
                    FeedHorizon::Vouched => loss.vouched(before, trial.history),
                },
                ceiling: trial.ceiling(),
            };
            check.judge(delivery)
        };
        let position = judge(&delivery.loss)?;
        if delivery.loss != LogLoss::default() && judge(&LogLoss::default()).is_err() {
            self.excuses.push(match delivery.loss.wound {
                Some(_) => Excuse::BlindSpot,
                None => Excuse::DiscardedCache,
            });
        }
        if let Some(position) = position {
            self.floors.visible = self.floors.visible.max(position);
            self.floors.durable = self.floors.durable.max(position);
        }
        Ok(())
    }

    fn promised(&mut self, call: u64, promise: Promise, writes: usize) {
        let before = self.calls.remove(&call).expect("the call has begun");
        let floors = &mut self.floors;
        match promise {
            Promise::Durable => floors.durable = floors.durable.max(before.visible),
            Promise::Vouched => {
                floors.durable = floors.durable.max(before.visible);
                floors.vouched = floors.vouched.max(before.visible);
            }
            Promise::Idle => {
                floors.vouched_in_cache = floors.vouched_in_cache.max(before.durable);
                floors.writes_when_idle = writes;
            }
        }
    }

    fn view_taken(
        &mut self,
        call: u64,
        reader: Reader,
        loss: &LogLoss,
        trial: &Trial,
    ) -> Result<(), Violation> {
        let before = self.calls.remove(&call).expect("the call has begun");
        let allowance = loss.allowance(before, trial.history);
        let mut positions = allowance.after_rot..=trial.ceiling();
        if let Reader::Snapshot { seq } = reader {
            positions = numbered(positions, seq, trial.history);
            let Some(oldest) = positions.clone().next() else {
                let expected = "the number of a state that was current while it was taken";
                let found = format!("a snapshot at {seq}");
                return Err(Violation::new(Invariant::Snapshot, expected, found));
            };
            self.seen(oldest, trial.history);
        }
        let positions = positions.collect();
        let view = View {
            reader,
            positions,
            allowance,
            abandoned: match reader {
                Reader::ReadOnly => Abandoned::seen_by(call, &trial.unsettled[..trial.begun]),
                _ => Abandoned::default(),
            },
        };
        self.views.insert(call, view);
        Ok(())
    }

    fn claimed(&mut self, view: u64, claims: &[Claim], trial: &mut Trial) -> Result<(), Violation> {
        let view = self.views.get_mut(&view).expect("the view is held");
        if (view.abandoned).explains(claims, &mut view.positions, trial.history) {
            self.excuses.push(Excuse::AbandonedTail);
            return Ok(());
        }
        let history = &*trial.history;
        let fits = |&position: &usize| claims.iter().all(|one| history.bears_out(one, position));
        let Some(first) = view.positions.iter().position(fits) else {
            let mismatch = Mismatch {
                history,
                dropped: trial.dropped,
                claims,
                reader: view.reader,
                allowed: &view.positions,
                recovered: self.recovered.0,
            };
            return Err(mismatch.explain());
        };
        let oldest = view.positions[first];
        view.positions
            .retain(|position| *position == oldest || (*position > oldest && fits(position)));
        let newest = view.positions.last().copied().unwrap_or(oldest);
        if let Some(excuse) = view.allowance.excuse_for(newest) {
            self.excuses.push(excuse);
            view.allowance = Allowance::default();
        }
        if matches!(view.reader, Reader::Live | Reader::Snapshot { .. }) {
            self.seen(oldest, history);
        }
        Ok(())
    }

    fn recovered(&mut self, view: u64, last_seq: u64, trial: &Trial) -> Result<(), Violation> {
        // A commit that changes no state shows only in the numbering.
        let fitting = &self.views[&view].positions;
        let mut commits = trial.history.up_to(trial.history.end()).iter();
        let counted = commits.rposition(|one| one.number_is_sure && one.number <= last_seq);
        let with_counted = fitting
            .iter()
            .find(|&&at| counted.is_none_or(|last| at > last));
        if with_counted.is_none() && trial.by_number_too {
            let expected = format!("a state with each commit up to number {last_seq}");
            return Err(Violation::new(
                Invariant::Prefix,
                expected,
                "an earlier one",
            ));
        }
        let position = *with_counted.unwrap_or(&fitting[0]);
        for &at in trial.positions.iter().filter(|&&at| at <= position) {
            conflict::check_requirements(trial.history, at)?;
        }
        let survivors = trial.history.up_to(position);
        let survivor_seq = survivors.iter().rev().find_map(|commit| commit.seq);
        let least = survivor_seq.unwrap_or(0).max(self.recovered.1);
        if last_seq < least {
            let expected = format!("numbering to go on from {least} or above");
            let found = format!("a recovery that goes on from {last_seq}");
            return Err(Violation::new(Invariant::Monotone, expected, found));
        }
        *self = Judge {
            floors: Floors {
                visible: position,
                durable: position,
                vouched: position,
                vouched_in_cache: position,
                writes_when_idle: 0,
            },
            recovered: (position, last_seq),
            last_seq,
            excuses: std::mem::take(&mut self.excuses),
            ..Judge::default()
        };
        Ok(())
    }
}

/// Those of `positions` that hold every commit numbered up to `seq`, and none numbered above.
fn numbered(
    positions: RangeInclusive<usize>,
    seq: u64,
    history: &History,
) -> RangeInclusive<usize> {
    let (mut lowest, mut highest) = positions.into_inner();
    for position in lowest.max(1)..=history.end() {
        match history.commit(position).seq {
            Some(number) if number <= seq => lowest = position,
            Some(_) => {
                highest = highest.min(position - 1);
                break;
            }
            None => {}
        }
    }
    lowest..=highest
}
