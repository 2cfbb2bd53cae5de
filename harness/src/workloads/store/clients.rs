//! The concurrent clients of one process. Each takes the next operation as soon as it is free, so
//! operations begin in the plan's order and overlap as the schedule has it.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use stormkeel::{Db, Error, Result};
use stormkeel_crashtest::{Invariant, Violation};

use super::client::{self, Client};
use super::excuses::During;
use super::lives::Process;
use super::operation::{DbOperation, Either};
use super::readers::ReadOnly;
use super::rest::Rest;
use super::{Store, state_of};
use crate::workloads::lock;
use crate::workloads::oracle::{Doubt, Promise, Reader};

/// Far more than the kernel needs to notice that commits have stopped, write a record and sync it.
const IDLE_MARGIN: Duration = Duration::from_millis(500);

pub(super) struct Clients<S: Store> {
    process: Rc<Process<S>>,
    session: S::Session,
    db: Db,
    read_only: RefCell<Option<ReadOnly>>,
    /// The operations that no client has taken, by index.
    queue: RefCell<Range<usize>>,
    last: Cell<Option<u32>>,
    failed_commit: Cell<Option<u32>>,
    asleep_until: Cell<Duration>,
    /// Whether a commit is in doubt that no resume can settle.
    has_unheard_commit: Cell<bool>,
    dropping: Cell<bool>,
    resting: Cell<Option<Rest>>,
}

impl<S: Store> Clients<S> {
    pub fn new(
        process: Rc<Process<S>>,
        db: Db,
        session: S::Session,
        steps: Range<usize>,
    ) -> Rc<Clients<S>> {
        Rc::new(Clients {
            process,
            session,
            db,
            read_only: RefCell::default(),
            queue: RefCell::new(steps),
            last: Cell::default(),
            failed_commit: Cell::default(),
            asleep_until: Cell::default(),
            has_unheard_commit: Cell::default(),
            dropping: Cell::default(),
            resting: Cell::default(),
        })
    }

    /// Runs the operations. Returns the id of the last, and whether a crash that is still due
    /// comes before the handles are dropped.
    pub fn work(self: &Rc<Self>) -> (Option<u32>, bool) {
        let process = self.process.life.process();
        let count = usize::from(self.process.plan.settings.clients);
        let count = count.min(self.queue.borrow().len());
        let others = Vec::from_iter((1..count).map(|_| {
            let clients = self.clone();
            process.spawn("client", move || clients.serve())
        }));
        self.serve();
        for other in others {
            other.join();
        }
        if let Some(id) = self.commit_in_doubt() {
            self.look_last(id);
        } else if let Some(rest) = self.resting.get().filter(|_| !self.process.closing.get()) {
            self.read_only.take();
            self.process
                .rest(&self.db, rest, S::holdings(&self.session));
        }
        (self.last.get(), !self.dropping.get())
    }

    /// The last operation that has left a commit in doubt, unless a resume has settled it.
    fn commit_in_doubt(&self) -> Option<u32> {
        let is_open = |id: &u32| lock(&self.process.oracle).doubt(*id).is_some();
        (self.failed_commit.get()).filter(|id| self.has_unheard_commit.get() || is_open(id))
    }

    /// What a failed commit has left in sight, a reader could have seen before the failure.
    fn look_last(&self, id: u32) {
        let process = &self.process;
        // A halted database refuses a sync at once, so a dropped ticket may yet be on its way. The
        // tables are read one by one, and are one state only if no commit came between them.
        let read = || loop {
            let before = self.db.snapshot().seq();
            let state = state_of::<S>(&self.db)?;
            if self.db.snapshot().seq() == before {
                break Ok((state, Reader::Live));
            }
        };
        let seen = client::view(&process.oracle, id, read);
        let during = if self.process.closing.get() {
            During::Closing
        } else {
            During::Reading
        };
        if let Some((state, view)) = process.judge(seen, during, id) {
            view.claim(id, state);
        }
    }

    fn serve(&self) {
        let (process, env) = (&self.process, self.process.life.env());
        while !process.life.has_crashed() && !process.run.has_failed() {
            if let Some(rest) = self.asleep_until.get().checked_sub(env.now())
                && !rest.is_zero()
            {
                env.sleep(rest);
                continue;
            }
            let Some(index) = self.queue.borrow_mut().next() else {
                return;
            };
            let step = &process.plan.operations[index];
            self.last.set(Some(step.id));
            process.begin(step.id);
            let must_refuse = process.excuses.must_have_halted();
            let resumes = process.excuses.halts().resumes;
            let client = Client {
                db: &self.db,
                oracle: &process.oracle,
                host: &**process,
                operation: step.id,
                alone: process.plan.settings.clients == 1,
                durability: Cell::default(),
            };
            let ending = match &step.operation.0 {
                Either::Own(operation) => {
                    client.settle(S::apply(&self.session, &client, operation))
                }
                Either::Db(operation) => self.apply(&client, operation),
            };
            let doubt = lock(&process.oracle).doubt(step.id);
            if let Some(doubt) = doubt {
                self.note_doubt(doubt, &ending, step.id);
            }
            let must_refuse = must_refuse && process.excuses.halts().resumes == resumes;
            if must_refuse && lock(&process.oracle).has_just_acknowledged(step.id) {
                let expected = "every commit to fail after a failed write or sync";
                process.fail(
                    Violation::new(Invariant::Honest, expected, "one succeeded"),
                    step.id,
                );
            }
            let has_failed = process.judge(ending, process.during(), step.id).is_none();
            let is_halted = process.excuses.halts().is_halted() && !process.life.has_crashed();
            if has_failed && is_halted && process.plan.settings.care.resumes {
                self.resume(step.id);
            }
            process.check(step.id);
        }
    }

    fn stop(&self) {
        self.queue.replace(0..0);
    }

    /// Whether the database is going to be resumed, by itself or by a client.
    fn expects_resume(&self, ending: &Result<()>) -> bool {
        let plan = &self.process.plan;
        let mut later = plan.operations[self.queue.borrow().clone()].iter();
        plan.settings.care.resumes
            || matches!(ending, Err(error) if error.io_kind() == Some(ErrorKind::StorageFull))
            || later.any(|step| matches!(step.operation.0, Either::Db(DbOperation::Resume)))
    }

    /// Stops the clients after a commit in doubt, unless the oracle can order those that follow.
    fn note_doubt(&self, doubt: Doubt, ending: &Result<()>, id: u32) {
        let is_second = self.commit_in_doubt().is_some();
        self.failed_commit.set(Some(id));
        if doubt == Doubt::Unheard {
            self.has_unheard_commit.set(true);
        } else if self.expects_resume(ending) {
            return;
        }
        // Only a recovery settles it, and meanwhile the oracle can order few others. So the
        // clients go on only if each later commit is sure to be refused.
        let is_refusal = matches!(ending, Err(Error::Halted { .. }));
        if is_second || is_refusal || !self.process.excuses.must_have_halted() {
            self.stop();
        }
    }

    fn resume(&self, id: u32) {
        if self.has_unheard_commit.get() {
            self.stop();
        }
        self.process.resume(&self.db, id);
    }

    fn apply(&self, client: &Client<'_>, operation: &DbOperation) -> Result<()> {
        let (db, id) = (&self.db, client.operation);
        match *operation {
            DbOperation::Sync => return client.promise(Promise::Durable, || db.sync()),
            DbOperation::Checkpoint => return client.promise(Promise::Vouched, || db.checkpoint()),
            DbOperation::Compact => return client.promise(Promise::Vouched, || db.compact()),
            DbOperation::Sleep { ms } => {
                return self.sleep(client, Duration::from_millis(ms.into()));
            }
            DbOperation::SecondWriter => return self.open_second_writer(id),
            DbOperation::Close => return self.close(client),
            DbOperation::Verify => self.verify(id),
            DbOperation::Stats => return self.process.check_stats(db, id),
            DbOperation::Backup {
                read_only,
                verify,
                incremental,
            } => {
                let source = (!read_only).then_some(db);
                return self.process.back_up(source, verify, incremental, id);
            }
            DbOperation::PruneBackups { keep } => return self.process.prune_backups(keep, id),
            DbOperation::RestoreBackup { back } => return self.process.restore_backup(back, id),
            DbOperation::SpoilBackup { file, bit, cut } => {
                return self.process.spoil_backup(file, bit, cut, id);
            }
            DbOperation::ReadOnly => self.read_only(id),
            DbOperation::Health => self.process.check_health(db, id),
            DbOperation::Resume => self.resume(id),
            DbOperation::WayOut {
                power_cut,
                by_limit,
            } => self.process.take_way_out(power_cut, by_limit, id),
            DbOperation::Rest { compact, long } => {
                self.resting.set(Some(Rest { id, compact, long }));
                self.stop();
            }
            DbOperation::Drop => {
                self.dropping.set(true);
                self.stop();
            }
            DbOperation::Open { .. } => unreachable!("an open begins a new process"),
        }
        Ok(())
    }

    fn close(&self, client: &Client<'_>) -> Result<()> {
        self.process.closing.set(true);
        self.stop();
        self.process.stage.set(Some("crash.in_close"));
        let ending = client.promise(Promise::Vouched, || self.db.close());
        if ending.is_ok() && self.process.excuses.write_has_failed() {
            let (expected, found) = ("close to report a failed write or sync", "it succeeded");
            client.fail(Violation::new(Invariant::Honest, expected, found));
        }
        self.process.check_unlocked(client.operation);
        ending
    }

    fn sleep(&self, client: &Client<'_>, time: Duration) -> Result<()> {
        let (process, env) = (&self.process, self.process.life.env());
        let (start, had_failed) = (env.now(), process.excuses.write_has_failed());
        let resumes = process.excuses.halts().resumes;
        let rest = |time| {
            self.asleep_until.set(env.now() + time);
            env.sleep(time);
        };
        let (call, timer) = (client.begin(), client.begin());
        rest(time);
        let sync_interval = process.tuning.sync_every_ms.map(u64::from);
        let synced =
            sync_interval.is_some_and(|ms| time >= Duration::from_millis(ms) + IDLE_MARGIN);
        let idled = time >= IDLE_MARGIN;
        let extra = process.excuses.time_to_see_stalls();
        if idled && !extra.is_zero() {
            rest(extra);
        }
        let halted = idled && !process.excuses.timers_have_run(start);
        if idled && had_failed && !process.excuses.has_stalled_since(start) {
            process.excuses.expect_halt(resumes);
        }
        let mut oracle = lock(client.oracle);
        match synced && !halted {
            true => oracle.promise(timer, Promise::Durable),
            false => oracle.abandon(timer),
        }
        match idled && !halted {
            true => oracle.promise(call, Promise::Idle),
            false => oracle.abandon(call),
        }
        Ok(())
    }

    fn open_second_writer(&self, id: u32) -> Result<()> {
        // Beside a close that another client begins meanwhile, it could rightly succeed.
        let until = self.queue.borrow().clone();
        let mut later = self.process.plan.operations[until].iter();
        if later.any(|step| matches!(step.operation.0, Either::Db(DbOperation::Close)))
            && self.process.plan.settings.clients > 1
        {
            return Ok(());
        }
        let (env, wait) = (self.process.life.env(), self.process.tuning.lock_wait());
        let start = env.now();
        match self.process.builder().open() {
            Err(Error::Locked { .. }) if env.now() - start < wait => {
                let expected = format!("a second writer to wait for {wait:?}");
                let found = format!("it gave up after {:?}", env.now() - start);
                let violation = Violation::new(Invariant::OneOwner, expected, found);
                self.process.fail(violation, id);
                Ok(())
            }
            Err(Error::Locked { .. }) => Ok(()),
            Err(other) => Err(other),
            Ok(_second) => {
                let (expected, found) = ("a second writer to be refused", "it opened the database");
                let violation = Violation::new(Invariant::OneOwner, expected, found);
                self.process.fail(violation, id);
                Ok(())
            }
        }
    }

    fn read_only(&self, id: u32) {
        let process = &self.process;
        if let Some(handle) = self.read_only.take() {
            process.read_again(handle, id);
        }
        let opened = process.open_read_only(During::Reading, id);
        let _replaced = self.read_only.replace(opened);
    }

    /// Checks that `verify` blames no file that is whole.
    pub fn verify(&self, id: u32) {
        let process = &self.process;
        let report = process.judge(self.db.verify(), self.process.during(), id);
        // To a process that has crashed, no byte is readable.
        let report = report.filter(|_| !process.life.has_crashed());
        for damage in report.iter().flat_map(|report| &report.damage) {
            let injuries = process.excuses.damage_in(&damage.path);
            if injuries.is_empty() {
                let (path, offset) = (damage.path.display(), damage.offset);
                let expected = format!("verify to find {path} whole");
                let found = format!("damage at offset {offset}: {}", damage.reason);
                let invariant = match process.run.machine().disk().inode(&damage.path) {
                    Ok(_) => Invariant::Honest,
                    Err(_) => Invariant::Pinned,
                };
                return process.fail(Violation::new(invariant, expected, found), id);
            }
            process.run.mark("rot.found_by_verify");
            process.reported.borrow_mut().extend(injuries);
        }
    }
}
