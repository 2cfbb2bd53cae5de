//! Draws the plan of a seed: twenty or so processes, each of which opens the database, works on
//! it, and most often crashes.

mod backups;
mod scenes;

use std::path::Path;

use stormkeel_crashtest::internal::{
    Action, Fault, FaultDraw, FaultSetExt, MachineSettings, Plan, RandomExt, Target, When,
};
use stormkeel_crashtest::{FaultClass, FaultSet, Random};
use stormkeel_sim::{CallKind, Effect};

pub use scenes::SetupOperation;

use super::health::Care;
use super::operation::{DbOperation, Either};
use super::room::{ALLOWANCE_BYTES, RoomSettings};
use super::tuning::Tuning;
use super::{OnKernel, Store, StoreOperation, StoreSettings, marks};

/// About how many file calls an open makes, and how many a few operations make.
const OPEN_CALLS: u64 = 45;
const WORK_CALLS: u64 = 16;

const DB_OPERATIONS: &[(DbOperation, u64)] = &[
    (DbOperation::Sync, 6),
    (DbOperation::Checkpoint, 6),
    (DbOperation::Compact, 2),
    (DbOperation::Sleep { ms: 0 }, 5),
    (DbOperation::Verify, 1),
    (DbOperation::Stats, 1),
    (DbOperation::backup(false), 1),
    (DbOperation::backup(true), 1),
    (DbOperation::SecondWriter, 1),
    (DbOperation::ReadOnly, 2),
    (DbOperation::Health, 2),
    (DbOperation::Resume, 1),
];

struct Planner<S: Store> {
    plan: Plan<OnKernel<S>>,
    random: Random,
    faults: FaultDraw,
    db_operations: Vec<(DbOperation, u64)>,
    /// One operation in this many is the database's.
    db_odds: u64,
    /// One open in this many is crashed.
    open_crash_odds: u64,
    /// One process in this many meets trouble that it lives through.
    trouble_odds: u64,
    /// Whether the last process ended in a long sleep.
    has_rested: bool,
    tail_faults: Vec<(Effect, CallKind)>,
    /// Whether the last process ended in one of those faults.
    has_lost_tail: bool,
    fails_reads: bool,
    spoils_backups: bool,
    log_faults: Vec<(Effect, CallKind)>,
    fills: bool,
}

pub(super) fn plan<S: Store>(seed: u64, faults: &FaultSet) -> Plan<OnKernel<S>> {
    let faults = faults.of_seed(seed);
    let machine = MachineSettings::draw(seed, &faults);
    let mut random = Random::new(seed, "settings");
    let directory = Path::new(random.pick(&["/db", "/db", "/new/db", "/very/new/db"]));
    // A relative name lies inside the database's own directory.
    let mut own_directory = |names| random.one_in(4).then(|| directory.join(random.pick(names)));
    let mut settings = StoreSettings {
        directory: directory.into(),
        log_directory: own_directory(&["log", "/log", "/new/fast/log"]),
        cold_directory: own_directory(&["cold", "/cold", "/new/slow/cold"]),
        clients: random.pick(&[1, 1, 2, 2, 3, 4]),
        tuning: Tuning::draw(&mut random, machine.hostile_sector_bytes()).scaled(S::SCALE),
        room: RoomSettings::default(),
        care: Care {
            listens: random.one_in(2),
            resumes: random.one_in(3),
        },
    };
    let floor_bytes = settings.directories().count() as u64 * ALLOWANCE_BYTES + (32 << 10);
    settings.room = RoomSettings::draw(seed, &faults, floor_bytes, S::SCALE);
    if random.one_in(3) {
        settings.tuning = settings.tuning.deepened();
    }
    let target = Target {
        written: vec![".wal", ".wal", ".seg", ".seg", ".tmp"],
        stored: vec![".wal", ".wal", ".seg", ".seg", "CHECKPOINT"],
        marks: [marks::TURNING_POINTS, S::MARKS].concat(),
    };
    let mut planner = Planner {
        fails_reads: faults.contains(FaultClass::Eio),
        spoils_backups: faults.contains(FaultClass::FlippedBit),
        fills: faults.contains(FaultClass::NoSpace),
        log_faults: scenes::log_faults(&faults),
        plan: Plan::new(machine, settings),
        faults: FaultDraw::new(seed, faults, target),
        db_operations: random.swarm(DB_OPERATIONS),
        db_odds: random.scaled(6..=40),
        open_crash_odds: random.scaled(3..=12),
        trouble_odds: random.scaled(1..=5),
        has_rested: false,
        tail_faults: scenes::tail_faults(&faults),
        has_lost_tail: false,
        random: Random::new(seed, "lives"),
    };

    let mut choices = Random::new(seed, "operations");
    let mut generator = S::generator(&mut choices);
    let total = random.between(160..=300) as usize;
    let longest_life = random.pick(&[10, 14, 20, 30, 40, 120]);
    while planner.plan.operations.len() < total {
        planner.life(longest_life, &mut || generator(&mut choices));
    }
    // At these sizes a writer that falls idle nearly always flushes. One of real size mostly rests
    // with its commits in the log alone.
    let mut rests = Random::new(seed, "rests");
    if rests.one_in(3) {
        planner
            .tunings()
            .for_each(|tuning| tuning.idle_after_ms = rests.scaled(2048..=16_383) as u32);
    }
    if cfg!(feature = "zstd") {
        // A stream of its own, so that all else about a seed is the same in every build.
        let mut codecs = Random::new(seed, "codecs");
        planner
            .tunings()
            .for_each(|tuning| tuning.zstd = codecs.one_in(4));
    }
    planner.plan
}

impl<S: Store> Planner<S> {
    fn life(&mut self, longest: u64, own: &mut impl FnMut() -> S::Operation) {
        // A database is created once, so that moment gets more than its share.
        let mut odds = if self.plan.operations.is_empty() {
            2
        } else if self.has_lost_tail {
            // A power cut would end the reader too.
            4 * self.open_crash_odds
        } else {
            self.open_crash_odds
        };
        let mut first = self.open();
        // Data at rest has time to rot.
        if std::mem::take(&mut self.has_rested) {
            self.rot(first, first);
        } else if self.random.one_in(16) {
            self.rot_a_newest_header(first);
        }
        while self.random.one_in(odds) {
            let Some(crash) = self.faults.crash(OPEN_CALLS) else {
                break;
            };
            self.plan.faults.push(Fault::new(first, crash));
            if self.random.one_in(2 * self.trouble_odds) {
                self.trouble(first, OPEN_CALLS);
            }
            first = self.open();
            odds = 3;
        }

        // An open that meets an error most often fails, so another follows.
        if self.random.one_in(odds.min(2 * self.trouble_odds)) && self.trouble(first, OPEN_CALLS) {
            first = self.open();
        }

        // The check after a recovery reads everything.
        if self.random.one_in(12) && self.fail_a_long_read(first) {
            first = self.open();
        }

        let mut last = first;
        let looks_after =
            std::mem::take(&mut self.has_lost_tail).then(|| self.random.scaled(0..=7));
        let length = match self.random.one_in(5) {
            true => self.random.between(1..=3),
            false => self.random.between(4..=longest),
        };
        for index in 0..length {
            // New commits may have taken the place of the lost ones before the reader is back.
            if looks_after.is_some_and(|after| after.min(length - 1) == index) {
                self.look(own);
            }
            let operation = match self.random.one_in(self.db_odds) {
                true => self.db_operation().into(),
                false => StoreOperation(Either::Own(own())),
            };
            let is_backup = matches!(operation.0, Either::Db(DbOperation::Backup { .. }));
            let reads_all = matches!(operation.0, Either::Db(DbOperation::Compact));
            last = self.plan.push(operation);
            if is_backup {
                last = self.vary_backup(last, own);
            }
            if reads_all {
                self.fail_a_long_read(last);
            }
        }
        if !self.log_faults.is_empty() && self.random.one_in(6) {
            last = self.halt_and_resume(own);
        }
        if self.fills && self.random.one_in(8) {
            last = self.crowd_out(own);
        }
        if self.fills && self.random.one_in(4) {
            let (power_cut, by_limit) = (self.random.one_in(2), self.random.one_in(4));
            last = self.plan.push(
                DbOperation::WayOut {
                    power_cut,
                    by_limit,
                }
                .into(),
            );
        }
        if !self.tail_faults.is_empty() && self.random.one_in(12) && self.lose_tail(own) {
            return;
        }
        if self.random.one_in(4) {
            let anywhere = self.random.between(first.into()..=last.into()) as u32;
            let operation = self.random.pick(&[first, first, anywhere]);
            self.rot(first, operation);
        }
        self.end(first, last);

        let last = self.plan.operations.last().map_or(last, |step| step.id);
        let mut odds = self.trouble_odds;
        while self.random.one_in(odds) {
            // Little follows a failed write, so the later half gets more than its share.
            let anywhere = self.random.between(u64::from(first) + 1..=last.into());
            let late = self.random.between(anywhere..=last.into());
            let operation = self.random.pick(&[anywhere, late]) as u32;
            self.trouble(operation, WORK_CALLS);
            odds = 3;
        }
    }

    fn trouble(&mut self, operation: u32, calls: u64) -> bool {
        let Some(trouble) = self.faults.trouble(calls) else {
            return false;
        };
        let eviction = self.faults.eviction_after(&trouble);
        let actions = [trouble].into_iter().chain(eviction);
        (self.plan.faults).extend(actions.map(|action| Fault::new(operation, action)));
        true
    }

    fn rot(&mut self, open: u32, mut operation: u32) {
        let Some(rot) = self.faults.rot() else {
            return;
        };
        if let Action::Rot { suffix, .. } = &rot
            && suffix == ".wal"
        {
            // A writer would go on over the wound, and its log could not be mended.
            operation = open;
        }
        self.plan.faults.push(Fault::new(operation, rot));
    }

    /// The first settings, and those of each open that brings its own.
    fn tunings(&mut self) -> impl Iterator<Item = &mut Tuning> {
        let steps = self.plan.operations.iter_mut();
        let later = steps.filter_map(|step| match &mut step.operation.0 {
            Either::Db(DbOperation::Open { tuning, .. }) => tuning.as_deref_mut(),
            _ => None,
        });
        [&mut self.plan.settings.tuning].into_iter().chain(later)
    }

    fn open(&mut self) -> u32 {
        let hostile_sector_bytes = self.plan.machine.hostile_sector_bytes();
        let retuned = self.random.one_in(10);
        let open = DbOperation::Open {
            tuning: retuned.then(|| {
                Box::new(Tuning::draw(&mut self.random, hostile_sector_bytes).scaled(S::SCALE))
            }),
            peek: self.random.one_in(12),
        };
        self.plan.push(open.into())
    }

    fn db_operation(&mut self) -> DbOperation {
        match self.random.weighted(&self.db_operations) {
            DbOperation::Sleep { .. } => DbOperation::Sleep {
                ms: self.random.scaled(2..=8191) as u16,
            },
            other => other,
        }
    }

    fn end(&mut self, first: u32, mut last: u32) {
        if self.random.one_in(5) {
            let ending = self.random.pick(&[DbOperation::Close, DbOperation::Drop]);
            last = self.plan.push(ending.into());
            if self.random.one_in(2) {
                return;
            }
        } else if self.random.one_in(8) {
            // The crash finds the work of the idle timers done or under way.
            last = self.plan.push(DbOperation::Sleep { ms: 3000 }.into());
            self.has_rested = true;
        } else if self.random.one_in(14) {
            let (compact, long) = (self.random.one_in(4), self.random.one_in(6));
            if self.random.one_in(2) {
                self.disturb_upkeep();
            }
            self.plan.push(DbOperation::Rest { compact, long }.into());
            self.has_rested = true;
            return;
        }
        let Some(crash) = self.faults.crash(WORK_CALLS) else {
            return;
        };
        // A crash that waits for something rare needs longer to find it.
        let (Action::Kill { at } | Action::PowerCut { at, .. }) = &crash else {
            return;
        };
        let lead = match at {
            _ if self.has_rested => 0,
            When::Call(call) if call.call.is_none() => 5,
            _ => 16,
        };
        let operation = last.saturating_sub(self.random.between(0..=lead) as u32);
        let operation = operation.max(first + 1);
        self.plan.faults.push(Fault::new(operation, crash));
    }
}
