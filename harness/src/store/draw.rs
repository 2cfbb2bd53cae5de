//! Draws the plan of a seed: a dozen or so processes, each of which opens the database, works on
//! it, and most often crashes.

use std::path::Path;

use super::operation::{DbOperation, Either};
use super::tuning::Tuning;
use super::{OnKernel, Store, StoreOperation, StoreSettings, marks};
use crate::fault::{Action, Fault, FaultDraw, FaultSet, Target, When};
use crate::machine::MachineSettings;
use crate::random::Random;
use crate::workload::Plan;

/// About how many file calls an open makes, and how many a few operations make.
const OPEN_CALLS: u64 = 45;
const WORK_CALLS: u64 = 16;

const DB_OPERATIONS: &[(DbOperation, u64)] = &[
    (DbOperation::Sync, 6),
    (DbOperation::Checkpoint, 6),
    (DbOperation::Compact, 2),
    (DbOperation::Sleep { ms: 0 }, 5),
    (DbOperation::Verify, 1),
    (DbOperation::SecondWriter, 1),
    (DbOperation::ReadOnly, 2),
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
}

pub(super) fn plan<S: Store>(seed: u64, faults: &FaultSet) -> Plan<OnKernel<S>> {
    let faults = faults.of_seed(seed);
    let machine = MachineSettings::draw(seed, &faults);
    let mut random = Random::new(seed, "settings");
    let directory = Path::new(random.pick(&["/db", "/db", "/new/db", "/very/new/db"]));
    // A relative name lies inside the database's own directory.
    let mut own_directory = |names| random.one_in(4).then(|| directory.join(random.pick(names)));
    let settings = StoreSettings {
        directory: directory.into(),
        log_directory: own_directory(&["log", "/log", "/new/fast/log"]),
        cold_directory: own_directory(&["cold", "/cold", "/new/slow/cold"]),
        clients: random.pick(&[1, 1, 2, 2, 3, 4]),
        tuning: Tuning::draw(&mut random, machine.hostile_sector_bytes()),
    };
    let target = Target {
        written: vec![".wal", ".wal", ".seg", ".seg", ".tmp"],
        stored: vec![".wal", ".wal", ".seg", ".seg", "CHECKPOINT"],
        marks: [marks::TURNING_POINTS, S::MARKS].concat(),
    };
    let mut planner = Planner {
        plan: Plan::new(machine, settings),
        faults: FaultDraw::new(seed, faults, target),
        db_operations: random.swarm(DB_OPERATIONS),
        db_odds: random.scaled(6..=40),
        open_crash_odds: random.scaled(3..=12),
        random: Random::new(seed, "lives"),
    };

    let mut choices = Random::new(seed, "operations");
    let mut generator = S::generator(&mut choices);
    let total = random.between(180..=380) as usize;
    let longest_life = random.pick(&[24, 40, 40, 60, 120]);
    while planner.plan.operations.len() < total {
        planner.life(longest_life, &mut || generator(&mut choices));
    }
    planner.plan
}

impl<S: Store> Planner<S> {
    fn life(&mut self, longest: u64, own: &mut impl FnMut() -> S::Operation) {
        // A database is created once, so that moment gets more than its share.
        let mut odds = if self.plan.operations.is_empty() {
            2
        } else {
            self.open_crash_odds
        };
        let mut first = self.open();
        while self.random.one_in(odds) {
            let Some(crash) = self.faults.crash(OPEN_CALLS) else {
                break;
            };
            self.plan.faults.push(Fault::new(first, crash));
            first = self.open();
            odds = 3;
        }

        let mut last = first;
        let length = match self.random.one_in(5) {
            true => self.random.between(1..=3),
            false => self.random.between(4..=longest),
        };
        for _ in 0..length {
            let operation = match self.random.one_in(self.db_odds) {
                true => self.db_operation().into(),
                false => StoreOperation(Either::Own(own())),
            };
            last = self.plan.push(operation);
        }
        if self.random.one_in(4) {
            let anywhere = self.random.between(first.into()..=last.into()) as u32;
            let operation = self.random.pick(&[first, first, anywhere]);
            let rot = self.faults.rot().map(|rot| Fault::new(operation, rot));
            self.plan.faults.extend(rot);
        }
        self.end(first, last);
    }

    fn open(&mut self) -> u32 {
        let hostile_sector_bytes = self.plan.machine.hostile_sector_bytes();
        let retuned = self.random.one_in(10);
        let open = DbOperation::Open {
            tuning: retuned.then(|| Box::new(Tuning::draw(&mut self.random, hostile_sector_bytes))),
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
            // Long enough for every idle timer, whose work the crash then finds done or under way.
            last = self.plan.push(DbOperation::Sleep { ms: 3000 }.into());
        }
        let Some(crash) = self.faults.crash(WORK_CALLS) else {
            return;
        };
        // A crash that waits for something rare needs longer to find it.
        let (Action::Kill { at } | Action::PowerCut { at, .. }) = &crash else {
            return;
        };
        let lead = match at {
            When::Call(call) if call.call.is_none() => 5,
            _ => 16,
        };
        let operation = last.saturating_sub(self.random.between(0..=lead) as u32);
        let operation = operation.max(first + 1);
        self.plan.faults.push(Fault::new(operation, crash));
    }
}
