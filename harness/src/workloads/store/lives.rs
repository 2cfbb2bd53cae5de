//! Carries out a plan, one process after another: open, check the whole state, work, end.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use stormkeel::env::Env;
use stormkeel::{Builder, Db, Error};
use stormkeel_crashtest::internal::{
    Action, Crash, Injury, Life, Plan, Run, ViolationExt, interpose,
};
use stormkeel_crashtest::{Invariant, Violation};

use super::clients::Clients;
use super::excuses::{During, Excuses};
use super::halts::HaltObserver;
use super::health::Heard;
use super::host::RunState;
use super::journal::Journal;
use super::operation::{DbOperation, Either};
use super::room::Room;
use super::tuning::Tuning;
use super::watch::Watch;
use super::{OnKernel, Store, bounds, mappings, marks, state_of};
use crate::workloads::lock;
use crate::workloads::oracle::Oracle;

/// The id of an open that the plan does not spell out: before its first operation, or after its
/// last.
pub(super) const IMPLIED_OPEN: u32 = 0;

/// What is known of the database from one process to the next.
#[derive(Clone, Copy, Default)]
struct CrashHistory {
    /// Some open has returned, so the database exists for good.
    created: bool,
    /// Since the whole state was last checked.
    crashed: bool,
    killed: bool,
    /// A crash, a failed write or rot may have left bad bytes at the end of the log.
    may_be_torn: bool,
    /// An open that was not seen to its end may have dropped rot in the log as a torn tail.
    maybe_blind: bool,
    /// The last process found the disk full.
    disk_was_full: bool,
}

/// One process.
pub(super) struct Process<S: Store> {
    pub plan: Arc<Plan<OnKernel<S>>>,
    pub run: Run,
    pub life: Life,
    pub oracle: Arc<Mutex<Oracle>>,
    pub journal: Arc<Mutex<Journal>>,
    pub run_state: Rc<RunState>,
    pub tuning: Tuning,
    pub excuses: Excuses,
    pub room: Arc<Room>,
    pub heard: Heard,
    /// Whether some client has begun to close the database.
    pub closing: Cell<bool>,
    /// Damage that the kernel has reported. It is mended afterwards, so that the run can go on.
    pub reported: RefCell<Vec<Injury>>,
    /// The mark for a crash at this stage.
    pub stage: Cell<Option<&'static str>>,
    /// How many times it has set out to open the database.
    pub opens: Cell<usize>,
    past: Cell<CrashHistory>,
}

pub(super) fn execute<S: Store>(plan: &Arc<Plan<OnKernel<S>>>, run: &Run) {
    let oracle = Arc::default();
    let journal = Arc::default();
    let run_state = Rc::default();
    let mut past = CrashHistory::default();
    let mut start = 0;
    let (disk, margin) = (run.machine().disk(), bounds::margin(plan));
    disk.set_free_space(plan.settings.room.free_space);
    while !run.has_failed() {
        let later = plan.operations.iter().skip(start + 1);
        let length = later.take_while(|step| !step.operation.is_open()).count();
        let steps = start..plan.operations.len().min(start + 1 + length);
        start = steps.end;

        // The opens that end the plan meet no fault, and so have all the room that they want.
        let limits = Some(plan.settings.room).filter(|_| !steps.is_empty());
        let limits = limits.unwrap_or_default();
        disk.set_capacity_bytes(limits.capacity_bytes);
        let room = Arc::new(Room::new(run, margin, limits.max_disk_bytes));

        let life = run.start("database");
        let process = Rc::new(Process {
            plan: plan.clone(),
            run: run.clone(),
            excuses: Excuses::new(run, &life, &room),
            room,
            heard: Heard::default(),
            closing: Cell::new(false),
            life: life.clone(),
            oracle: Arc::clone(&oracle),
            journal: Arc::clone(&journal),
            run_state: Rc::clone(&run_state),
            tuning: tuning_of(plan, steps.start),
            reported: RefCell::default(),
            stage: Cell::new(None),
            opens: Cell::new(0),
            past: Cell::new(past),
        });
        process.run_state.enter(&process.tuning);
        let (main, own_steps) = (process.clone(), steps.clone());
        let main = life.process().spawn("main", move || main.live(own_steps));
        if main.join().is_none() {
            return life.process().kill();
        }
        past = process.conclude(life.end());
        disk.set_capacity_bytes(None);
        if !run.has_failed() {
            process.check_verify_names_rot();
        }

        // The plan ends in an open with no fault, repeated until no damage is in its way.
        let reported = process.reported.take();
        if !reported.is_empty() && !run.has_failed() {
            process.check_repair();
        }
        let mended = reported.iter().filter(|injury| run.mend(injury)).count();
        if process.excuses.damage_has_gone() {
            process.run_state.retire_neighbour();
        }
        if steps.is_empty() && mended == 0 {
            break;
        }
    }
}

fn tuning_of<S: Store>(plan: &Plan<OnKernel<S>>, first: usize) -> Tuning {
    match plan.operations.get(first).map(|step| &step.operation.0) {
        Some(Either::Db(DbOperation::Open {
            tuning: Some(tuning),
            ..
        })) => Tuning::clone(tuning),
        _ => plan.settings.tuning.clone(),
    }
}

impl<S: Store> Process<S> {
    pub fn directory(&self) -> &Path {
        &self.plan.settings.directory
    }

    pub fn builder(&self) -> Builder {
        self.opens.set(self.opens.get() + 1);
        let settings = &self.plan.settings;
        let mut builder = Db::builder(self.directory()).env(self.watched(&self.life, false));
        if let Some(directory) = &settings.log_directory {
            builder = builder.log_dir(directory);
        }
        if let Some(directory) = &settings.cold_directory
            && self.tuning.names_cold_directory
        {
            builder = builder.cold_dir(directory);
        }
        self.tuning.apply(builder)
    }

    /// The builder of the process's one writer, on an `env` that is [watched](Self::watched).
    pub fn writer(&self, env: Env) -> Builder {
        let observer = HaltObserver {
            run: self.run.clone(),
            life: self.life.clone(),
            halts: self.excuses.shared_halts(),
            oracle: self.oracle.clone(),
            journal: self.journal.clone(),
        };
        let mut builder = self.builder().env(env.with_observer(Arc::new(observer)));
        if let Some(bytes) = self.room.max_disk_bytes {
            builder = builder.max_disk_bytes(bytes);
        }
        match self.plan.settings.care.listens {
            true => self.heard.listen(builder),
            false => builder,
        }
    }

    /// The kind of call that a client makes now.
    pub fn during(&self) -> During {
        match self.closing.get() {
            true => During::Closing,
            false => During::Work,
        }
    }

    /// Whether something else has filled the disk, in this process or an earlier one.
    pub fn has_had_neighbour(&self) -> bool {
        self.run_state.had_neighbour.get()
    }

    /// The `Env` of `life`, with its file calls under watch.
    pub fn watched(&self, life: &Life, read_only: bool) -> Env {
        let watch = Watch {
            run: self.run.clone(),
            life: life.clone(),
            oracle: self.oracle.clone(),
            journal: self.journal.clone(),
            room: self.room.clone(),
            read_only,
            files: Mutex::default(),
        };
        let env = interpose(life.env().clone(), Arc::new(watch));
        mappings::counted(env, &self.run, &self.tuning)
    }

    /// Says that an operation begins, which sets off its faults.
    pub fn begin(&self, operation: u32) {
        self.room.measure();
        self.life.begin(operation);
        self.excuses.begin(operation, &self.plan.faults);
        self.room.measure();
        let mut faults = self.plan.faults.iter();
        if faults
            .any(|one| one.operation == operation && matches!(one.action, Action::FullDisk { .. }))
        {
            self.run_state.had_neighbour.set(true);
        }
        for injury in self.run.injuries() {
            lock(&self.journal).struck(injury);
        }
    }

    /// Reports a finding, after which no operation begins.
    pub fn fail(&self, violation: Violation, operation: u32) {
        let mut violation = violation.at(operation);
        violation.operation.take_if(|id| *id == IMPLIED_OPEN);
        self.run.fail(violation);
    }

    /// The value, or none after an error, which is a finding unless a fault explains it.
    pub fn judge<T>(&self, ending: Result<T, Error>, during: During, operation: u32) -> Option<T> {
        let verdict = match ending {
            Ok(value) => return Some(value),
            Err(error) => self.excuses.judge(&error, during, operation),
        };
        match verdict {
            Ok(damage) => self.reported.borrow_mut().extend(damage),
            Err(violation) => self.fail(violation, operation),
        }
        None
    }

    /// Has the oracle judge what it can by now.
    pub fn check(&self, operation: u32) {
        // An oracle that has found a violation is in no state to go on.
        if !self.run.has_failed()
            && let Err(violation) = { lock(&self.oracle).check() }
        {
            self.fail(violation, operation);
        }
        self.count_excuses();
    }

    fn count_excuses(&self) {
        let used = lock(&self.oracle).take_excuses();
        used.into_iter().for_each(|one| self.excuses.count(one));
    }

    /// Checks that the writer's lock is free, as it must be once close or drop has returned.
    pub fn check_unlocked(&self, operation: u32) {
        let path = self.directory().join("LOCK");
        let machine = self.run.machine();
        if machine.disk().inode(&path).is_ok()
            && let Err(error) = machine.env().fs().lock(&path)
            && error.kind() == ErrorKind::WouldBlock
        {
            let (expected, found) = ("a free lock", format!("the lock is held by {error}"));
            self.fail(
                Violation::new(Invariant::OneOwner, expected, found),
                operation,
            );
        }
    }

    /// Whether an open that was not seen to its end may have dropped rot as a torn tail.
    pub fn may_have_dropped_rot(&self) -> bool {
        self.past.get().maybe_blind
    }

    fn live(self: Rc<Self>, mut steps: Range<usize>) {
        let (mut id, mut peek) = (IMPLIED_OPEN, false);
        self.read_from_full_disk();
        if let Some(step) = self.plan.operations.get(steps.start)
            && let Either::Db(DbOperation::Open { peek: wanted, .. }) = step.operation.0
        {
            (id, peek) = (step.id, wanted);
            steps.start += 1;
            if self.plan.settings.room.spoils_reserve {
                self.spoil_reserves(id);
            }
            self.begin(id);
        }
        if peek && self.past.get().created {
            self.open_read_only(During::Open, id);
        }
        if self.run.has_failed() {
            return;
        }
        let Some((db, session)) = self.recover(id) else {
            return self.check_unlocked(id);
        };

        let is_last = steps.start == self.plan.operations.len() && id == IMPLIED_OPEN;
        let clients = Clients::new(self.clone(), db, session, steps);
        let (last, crash_first) = clients.work();
        let id = last.unwrap_or(id);
        if crash_first {
            self.life.crash_if_due();
        }
        if is_last {
            clients.verify(id);
        }
        self.drop_handles(clients, id);
        if is_last {
            self.check_files();
            self.check_backups_have_lasted();
            self.check_strangers_stay();
            self.check_fresh_volumes();
            self.check_space_comes_back();
            self.check_log_directory_is_remembered();
        }
    }

    /// Checks that all can be read with not one byte free.
    fn read_from_full_disk(&self) {
        let mut past = self.past.get();
        if !(std::mem::take(&mut past.disk_was_full) && past.created) {
            return;
        }
        self.past.set(past);
        let disk = self.run.machine().disk();
        let capacity_bytes = disk.capacity_bytes();
        disk.set_capacity_bytes(Some(0));
        let opened = self.open_read_only(During::Reading, IMPLIED_OPEN);
        disk.set_capacity_bytes(capacity_bytes);
        if opened.is_some() {
            self.run.mark("full_disk.read");
        }
    }

    fn recover(&self, id: u32) -> Option<(Db, S::Session)> {
        let mut past = self.past.get();
        self.stage.set(Some(match past.created {
            true => "crash.in_recovery",
            false => "crash.in_creation",
        }));
        let opened = self.open_after_predecessor(id);
        let refused = matches!(opened, Err(Error::Corruption { .. }));
        let Some(db) = self.judge(opened, During::Open, id) else {
            past.maybe_blind |= !refused && self.excuses.log_has_rotted();
            self.past.set(past);
            return None;
        };
        if !self.life.has_crashed() {
            self.stage.set(None);
        }
        let report = db.recovery_report();
        let loss = self.log_loss(Some(report));
        if loss.wound.is_some() {
            self.run_state.blind_recoveries.update(|count| count + 1);
        }
        (past.created, past.maybe_blind) = (true, loss.wound.is_some());
        self.past.set(past);

        if report.torn_tail.is_some() && !past.may_be_torn && !self.excuses.log_has_rotted() {
            let expected = "no torn tail, since the last writer met no fault";
            let violation = Violation::new(Invariant::Honest, expected, report.to_string());
            self.fail(violation, id);
        }
        self.check_replay(report, id);
        if self.excuses.took_rot_for_torn_tail(report) {
            self.run.mark("rot.blind_spot");
        }
        let read = state_of::<S>(&db).and_then(|state| Ok((state, S::attach(&db)?)));
        let (state, session) = self.judge(read, During::Open, id)?;
        let verdict = lock(&self.oracle).recovered(id, state, report.last_seq.get(), loss);
        if let Err(violation) = verdict {
            self.fail(violation, id);
            return None;
        }
        self.count_excuses();
        self.run.state_checked(past.crashed);
        lock(&self.journal).recovered(self.run.machine().disk());
        self.past.set(CrashHistory {
            created: true,
            ..CrashHistory::default()
        });
        Some((db, session))
    }

    fn drop_handles(&self, clients: Rc<Clients<S>>, id: u32) {
        if !self.life.has_crashed() {
            self.stage.set(Some("crash.in_close"));
        }
        let call = lock(&self.oracle).begin();
        let (earlier, start) = (self.excuses.deliveries().len(), self.life.env().now());
        drop(clients);
        // A drop cannot report a failure, so what it promises depends on the faults that it met.
        match self.excuses.promise_of_drop(earlier, start) {
            Some(promise) => lock(&self.oracle).promise(call, promise),
            None => lock(&self.oracle).abandon(call),
        }
        self.check_unlocked(id);
        self.check_descriptors(id);
        self.check(id);
    }

    fn conclude(&self, crash: Option<Crash>) -> CrashHistory {
        let mut past = self.past.get();
        past.disk_was_full = self.excuses.disk_was_full();
        past.may_be_torn |=
            crash.is_some() || self.excuses.may_have_torn_log() || self.excuses.log_has_rotted();
        lock(&self.oracle).writer_ended();
        match self.excuses.judge_signals(self.tuning.mapped) {
            Ok(damage) => self.reported.borrow_mut().extend(damage),
            Err(violation) => self.fail(violation, IMPLIED_OPEN),
        }
        let Some(crash) = crash else {
            return past;
        };
        if let Some(inside) = &crash.inside {
            let marks = [self.stage.get(), marks::of_crash(inside)];
            marks
                .into_iter()
                .flatten()
                .for_each(|mark| self.run.mark(mark));
        }
        if crash.power_cut {
            lock(&self.oracle).power_cut();
            if past.killed {
                self.run.mark("crash.kill_then_power_cut");
            }
        }
        (past.crashed, past.killed) = (true, !crash.power_cut);
        past
    }
}
