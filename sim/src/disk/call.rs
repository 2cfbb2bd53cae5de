//! The way of every file call: a turn for the scheduler, the armed fault, the effect, the record.
//! The disk's lock is never held while the scheduler has a turn.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::state::{Armed, State};
use super::{Mount, errors};
use crate::{
    Call, CallKind, Delivery, Effect, EventKind, FaultKind, Moment, ProcessId, SyncFailure,
};

#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub kind: CallKind,
    pub path: &'a Path,
    pub to: Option<&'a Path>,
    pub offset: u64,
    pub length: u64,
}

impl<'a> Request<'a> {
    pub(super) fn new(kind: CallKind, path: &'a Path) -> Request<'a> {
        Request {
            kind,
            path,
            to: None,
            offset: 0,
            length: 0,
        }
    }

    /// The bytes that it asks for, if it asks for any.
    fn range(&self) -> Option<Range<u64>> {
        let moves_bytes = matches!(self.kind, CallKind::Read | CallKind::Write);
        moves_bytes.then(|| self.offset..self.offset.saturating_add(self.length))
    }
}

/// A call under way.
pub(super) struct Attempt<'a> {
    pub state: &'a mut State,
    pub process: ProcessId,
    pub number: u64,
    /// How many bytes a read or write may move.
    pub length: usize,
    /// How a sync is to fail.
    pub sync_failure: Option<SyncFailure>,
    /// The share of its pages that a partly failed sync writes.
    pub landed_percent: u8,
    /// The fault that the call ran into by itself, such as a full disk.
    met: Option<FaultKind>,
}

impl Attempt<'_> {
    /// The error for `kind`, which counts as delivered.
    pub(super) fn fail(&mut self, kind: FaultKind) -> io::Error {
        self.met = Some(kind);
        error_for(kind)
    }

    pub(super) fn need_descriptor(&mut self) -> io::Result<()> {
        let limit = self.state.descriptor_limit;
        let limit = limit.filter(|_| self.process != ProcessId::DRIVER);
        if limit.is_some_and(|limit| self.state.open_count(self.process) >= limit) {
            return Err(self.fail(FaultKind::DescriptorLimit));
        }
        Ok(())
    }

    pub(super) fn need_space(&mut self, bytes: u64) -> io::Result<()> {
        if bytes > 0 && self.state.free_bytes() < bytes {
            return Err(self.fail(FaultKind::NoSpace));
        }
        Ok(())
    }
}

fn error_for(kind: FaultKind) -> io::Error {
    match kind {
        FaultKind::Kill | FaultKind::PowerCut => errors::crashed(),
        FaultKind::NoSpace => ErrorKind::StorageFull.into(),
        FaultKind::Interrupt => ErrorKind::Interrupted.into(),
        FaultKind::DescriptorLimit => errors::too_many_open_files(),
        _ => errors::io_error(),
    }
}

/// What an armed fault makes of a call.
struct Plan {
    fault: Option<FaultKind>,
    runs: bool,
    fails: bool,
    length: u64,
    sync_failure: Option<SyncFailure>,
    landed_percent: u8,
}

impl Plan {
    fn new(request: &Request<'_>, strike: Option<(Effect, Moment)>) -> Plan {
        let mut plan = Plan {
            fault: None,
            runs: true,
            fails: false,
            length: request.length,
            sync_failure: None,
            landed_percent: 50,
        };
        let Some((effect, moment)) = strike else {
            return plan;
        };
        let part = |percent: u8| request.length * u64::from(percent.min(100)) / 100;
        plan.fault = Some(kind_of(effect, request.kind));
        match (effect, moment) {
            (Effect::Stall { .. } | Effect::ClockJump { .. }, _) => {}
            // An eviction is delivered to the files that it changes, and not to the call.
            (Effect::Evict, _) => plan.fault = None,
            (Effect::Short, Moment::Inside { percent }) => {
                plan.length = part(percent).clamp(1, request.length - 1);
            }
            (Effect::Short, _) => plan.length = part(50),
            (Effect::FailedSync(failure), _) => {
                (plan.fails, plan.sync_failure) = (true, Some(failure));
                if let Moment::Inside { percent } = moment {
                    plan.landed_percent = percent;
                }
            }
            (Effect::FullAtSync, _) => {
                (plan.fails, plan.sync_failure) = (true, Some(SyncFailure::KeepsCache));
            }
            (Effect::Interrupt, _) => (plan.runs, plan.fails) = (false, true),
            (_, Moment::After) => plan.fails = true,
            (_, Moment::Inside { percent }) if request.kind == CallKind::Write => {
                (plan.fails, plan.length) = (true, part(percent));
            }
            _ => (plan.runs, plan.fails) = (false, true),
        }
        plan
    }
}

fn kind_of(effect: Effect, call: CallKind) -> FaultKind {
    match effect {
        Effect::Kill => FaultKind::Kill,
        Effect::PowerCut => FaultKind::PowerCut,
        Effect::Eio => FaultKind::Eio,
        Effect::NoSpace | Effect::FullAtSync => FaultKind::NoSpace,
        Effect::Short if call == CallKind::Read => FaultKind::ShortRead,
        Effect::Short => FaultKind::ShortWrite,
        Effect::Interrupt => FaultKind::Interrupt,
        Effect::FailedSync(SyncFailure::Lands) => FaultKind::SyncLands,
        Effect::FailedSync(_) if call == CallKind::SyncDir => FaultKind::Eio,
        Effect::FailedSync(SyncFailure::KeepsCache) => FaultKind::SyncKeepsCache,
        Effect::FailedSync(SyncFailure::RevertsCache) => FaultKind::SyncRevertsCache,
        Effect::FailedSync(SyncFailure::PartlyKeepsCache) => FaultKind::SyncPartlyKeepsCache,
        Effect::FailedSync(SyncFailure::PartlyRevertsCache) => FaultKind::SyncPartlyRevertsCache,
        Effect::Evict => FaultKind::Evict,
        Effect::Stall { .. } => FaultKind::Stall,
        Effect::ClockJump { .. } => FaultKind::ClockJump,
    }
}

impl State {
    /// Counts the call against each armed fault, and takes the first that is due. Another that is
    /// due as well waits for its next call.
    fn take_fault(
        &mut self,
        process: ProcessId,
        request: &Request<'_>,
    ) -> Option<(Effect, Moment)> {
        let mut due = None;
        let evicts = |armed: &Armed| armed.fault.effect == Effect::Evict;
        let can_evict = self.armed.iter().any(evicts) && self.has_evictable_bytes();
        for (index, armed) in self.armed.iter_mut().enumerate() {
            let trigger = &mut armed.fault.trigger;
            if armed.process.is_none_or(|only| only == process)
                && armed.fault.effect.fits(request.kind, request.length)
                && (can_evict || armed.fault.effect != Effect::Evict)
                && trigger.matches(request.kind, request.path, request.to)
            {
                match trigger.skip.checked_sub(1) {
                    Some(skip) => trigger.skip = skip,
                    None => due = due.or(Some(index)),
                }
            }
        }
        let fault = self.armed.remove(due?).fault;
        Some((fault.effect, fault.trigger.moment))
    }

    fn record(&mut self, process: ProcessId, request: &Request<'_>, error: Option<&io::Error>) {
        let number = self.calls;
        self.calls += 1;
        let digest = &mut self.journal.digest;
        let summary = (request.kind as u64) << 1 | u64::from(error.is_some());
        digest.add(u64::from(process.0) << 8 | summary);
        digest.add(request.offset);
        digest.add(request.length);
        for path in [request.path].into_iter().chain(request.to) {
            digest.add_bytes(path.as_os_str().as_encoded_bytes());
        }
        self.log(|| {
            EventKind::Call(Call {
                process,
                number,
                kind: request.kind,
                path: request.path.display().to_string(),
                to: request.to.map(|to| to.display().to_string()),
                offset: request.offset,
                length: request.length,
                error: error.map(ToString::to_string),
            })
        });
    }
}

impl Mount {
    /// Makes one file call, whose own work is `effect`.
    pub(super) fn call<T>(
        &self,
        request: Request<'_>,
        effect: impl FnOnce(&mut Attempt<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        self.take_time(request.kind);
        let mut state = self.disk().state();
        self.check_alive(&state)?;
        let is_driver = self.id() == ProcessId::DRIVER;
        let strike = (!is_driver).then(|| state.take_fault(self.id(), &request));
        let strike = strike.flatten();
        if let Some((effect, Moment::Before | Moment::Inside { .. })) = strike {
            drop(state);
            self.disturb_time(effect);
            state = self.disk().state();
            self.check_alive(&state)?;
        }

        match strike {
            Some((Effect::Evict, Moment::Before)) => self.evict(&mut state, request.kind, 100),
            Some((Effect::Evict, Moment::Inside { percent })) => {
                self.evict(&mut state, request.kind, percent);
            }
            _ => {}
        }

        let plan = Plan::new(&request, strike);
        let opened = state.opened;
        let mut attempt = Attempt {
            number: if is_driver { u64::MAX } else { state.calls },
            state: &mut state,
            process: self.id(),
            length: plan.length as usize,
            sync_failure: plan.sync_failure,
            landed_percent: plan.landed_percent,
            met: None,
        };
        let done = plan.runs.then(|| effect(&mut attempt));
        let met = attempt.met;
        let result = match (done, plan.fault) {
            (Some(result), _) if !plan.fails => result,
            (_, fault) => {
                // The caller gets no handle, so what the call opened is closed.
                state.descriptors.remove(&opened);
                Err(error_for(fault.unwrap_or(FaultKind::Eio)))
            }
        };
        if is_driver {
            return result;
        }
        state.record(self.id(), &request, result.as_ref().err());
        for kind in met.filter(|_| !plan.fails).into_iter().chain(plan.fault) {
            self.deliver(&mut state, kind, &request, request.range());
        }
        if let Some((Effect::Evict, Moment::After)) = strike {
            self.evict(&mut state, request.kind, 100);
        }
        drop(state);

        if let Some((effect, Moment::After)) = strike {
            self.disturb_time(effect);
        }
        // What others write from here on is not covered, though the sync has not returned.
        if request.kind.is_sync() {
            self.take_time(request.kind);
        }
        if self.has_crashed() {
            return Err(errors::crashed());
        }
        result
    }

    fn check_alive(&self, state: &State) -> io::Result<()> {
        if self.has_crashed() {
            return Err(errors::crashed());
        }
        if !state.powered && self.id() != ProcessId::DRIVER {
            return Err(errors::no_power());
        }
        Ok(())
    }

    /// A sync spends half of its latency on each side of its effect.
    fn take_time(&self, kind: CallKind) {
        if let Some(scheduler) = self.scheduler() {
            let latency_ns = if kind.is_sync() {
                scheduler.sync_latency_ns / 2
            } else {
                scheduler.call_latency_ns
            };
            scheduler.sleep(kind.name(), latency_ns);
        }
    }

    fn disturb_time(&self, effect: Effect) {
        match (self.scheduler(), effect) {
            (Some(scheduler), Effect::Stall { ms }) => {
                scheduler.sleep("a stalled call", ms.saturating_mul(1_000_000));
            }
            (Some(scheduler), Effect::ClockJump { ms }) => scheduler.jump_wall_clock(ms),
            _ => {}
        }
    }

    pub(super) fn deliver(
        &self,
        state: &mut State,
        kind: FaultKind,
        request: &Request<'_>,
        range: Option<Range<u64>>,
    ) {
        state.count(kind);
        let delivery = Delivery {
            kind,
            at: state.stamp(),
            process: self.id(),
            call: request.kind,
            path: request.path.display().to_string(),
            to: request.to.map(|to| to.display().to_string()),
            range,
        };
        state.journal.deliveries.push(delivery);
        match kind {
            FaultKind::Kill | FaultKind::BusError => state.crash(self.id()),
            FaultKind::PowerCut => state.lose_power(),
            _ if kind.is_error() => drop(self.vitals().errors.fetch_add(1, Relaxed)),
            _ => {}
        }
    }
}
