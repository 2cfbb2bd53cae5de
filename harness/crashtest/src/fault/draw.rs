//! Draws the faults of one seed: some at random, and some aimed where durability is decided.

use stormkeel_sim::{CallKind, Effect, FaultKind, Moment, SyncFailure, Trigger};

use super::{Action, FaultClass, FaultSet, Loss, When};
use crate::random::Random;

/// The calls that crashes are aimed at.
const CALLS: &[(CallKind, u64)] = &[
    (CallKind::Write, 4),
    (CallKind::SyncData, 6),
    (CallKind::SyncDir, 4),
    (CallKind::Rename, 4),
    (CallKind::Create, 2),
    (CallKind::RemoveFile, 2),
];

/// The calls that change nothing.
const QUIET_CALLS: &[(CallKind, u64)] = &[
    (CallKind::Read, 6),
    (CallKind::Open, 3),
    (CallKind::ListDir, 1),
    (CallKind::Metadata, 1),
];

const TROUBLES: &[(FaultClass, u64)] = &[
    (FaultClass::FailedSync, 4),
    (FaultClass::Eio, 5),
    (FaultClass::NoSpace, 3),
    (FaultClass::ShortIo, 4),
    (FaultClass::DescriptorLimit, 2),
    (FaultClass::Time, 4),
];

const SYNC_FAILURES: &[(SyncFailure, u64)] = &[
    (SyncFailure::KeepsCache, 4),
    (SyncFailure::RevertsCache, 2),
    (SyncFailure::Lands, 2),
    (SyncFailure::PartlyKeepsCache, 2),
    (SyncFailure::PartlyRevertsCache, 2),
];

const ROT: &[FaultKind] = &[
    FaultKind::ZeroedSector,
    FaultKind::UnreadableSector,
    FaultKind::LostWrite,
    FaultKind::MisdirectedWrite,
    FaultKind::TruncatedFile,
    FaultKind::MissingFile,
];

/// What a workload tells of itself, so that faults can be aimed.
#[derive(Clone, Debug, Default)]
pub struct Target {
    /// How the names of the files that it writes end.
    pub written: Vec<&'static str>,
    /// How the names of the files that may rot end.
    pub stored: Vec<&'static str>,
    /// The marked paths after which a crash is of interest.
    pub marks: Vec<&'static str>,
}

#[derive(Clone, Copy, Debug)]
enum Aim {
    End,
    AnyCall,
    OneKindOfCall,
    /// The moment at which the most is unsynced.
    BeforeSync,
    AfterMark,
}

/// The source of one seed's faults.
#[derive(Clone, Debug)]
pub struct FaultDraw {
    random: Random,
    faults: FaultSet,
    target: Target,
    aims: Vec<(Aim, u64)>,
    calls: Vec<(CallKind, u64)>,
}

impl FaultDraw {
    /// Draws from every class in `faults`.
    pub fn new(seed: u64, faults: FaultSet, target: Target) -> FaultDraw {
        let mut random = Random::new(seed, "faults");
        let aims = [
            (Aim::End, 1),
            (Aim::AnyCall, 5),
            (Aim::OneKindOfCall, 5),
            (Aim::BeforeSync, 4),
            (Aim::AfterMark, if target.marks.is_empty() { 0 } else { 3 }),
        ];
        FaultDraw {
            aims: random.swarm(&aims),
            calls: random.swarm(CALLS),
            random,
            faults,
            target,
        }
    }

    /// A crash within about `calls` file calls of where it is hung, if crashes are allowed.
    pub fn crash(&mut self, calls: u64) -> Option<Action> {
        let at = self.when(calls);
        let kill = self.faults.contains(FaultClass::Kill);
        if self.faults.contains(FaultClass::PowerCut) && !(kill && self.random.one_in(3)) {
            let loses = Loss::Drawn(self.random.number() as u32);
            return Some(Action::PowerCut { at, loses });
        }
        kill.then_some(Action::Kill { at })
    }

    /// Damage to a stored file, if that is allowed.
    pub fn rot(&mut self) -> Option<Action> {
        let flips = self.faults.contains(FaultClass::FlippedBit);
        let others = self.faults.contains(FaultClass::Rot);
        if !(flips || others) || self.target.stored.is_empty() {
            return None;
        }
        let random = &mut self.random;
        // The end of a file is where its last commits, or its footer, are.
        let near_end = random.scaled(8..=8191);
        let anywhere = random.between(0..=1 << 24);
        let suffix = random.pick(&self.target.stored).to_owned();
        let file = random.scaled(0..=31) as u32;
        // Its header is a small part of it, and all the rest depends on that.
        let from_start = random.one_in(6);
        let bit = match from_start {
            true => random.between(0..=511),
            false => random.pick(&[near_end - 8, anywhere]),
        } as u32;
        if flips && (!others || random.one_in(3)) {
            return Some(Action::FlippedBit {
                suffix,
                file,
                bit,
                from_start,
            });
        }
        let (how, byte) = (random.pick(ROT), bit / 8);
        Some(Action::Rot {
            how,
            suffix,
            file,
            byte,
            from_start,
        })
    }

    /// Trouble that the process lives through, within about `calls` file calls, if any is allowed.
    pub fn trouble(&mut self, calls: u64) -> Option<Action> {
        let mut classes = TROUBLES.to_vec();
        classes.retain(|(class, _)| self.faults.contains(*class));
        if classes.is_empty() {
            return None;
        }
        let at = self.when(calls);
        let random = &mut self.random;
        let lasts = random.scaled(1..=127) as u32;
        let effect = match random.weighted(&classes) {
            FaultClass::FailedSync => return Some(self.failed_sync(calls)),
            FaultClass::DescriptorLimit => {
                let spare = random.scaled(0..=7) as u32;
                return Some(Action::DescriptorLimit { spare, lasts });
            }
            FaultClass::NoSpace if !random.one_in(3) => {
                let free_bytes = random.scaled(0..=16_383) as u32;
                return Some(Action::FullDisk { free_bytes, lasts });
            }
            FaultClass::NoSpace => Effect::NoSpace,
            FaultClass::ShortIo => random.pick(&[Effect::Short, Effect::Short, Effect::Interrupt]),
            FaultClass::Time if random.one_in(3) => Effect::ClockJump {
                ms: random.scaled(1..=1 << 36) as i64 * random.pick(&[-1, 1]),
            },
            FaultClass::Time => Effect::Stall {
                ms: random.scaled(1..=8191),
            },
            _ => Effect::Eio,
        };
        // Crashes aim at the write path, but an error matters on every kind of call.
        let anywhere = Trigger::nth(random.scaled(0..=calls / 2));
        let at = match effect {
            Effect::Short | Effect::Interrupt => When::Call(anywhere),
            Effect::Eio if random.one_in(3) => {
                When::Call(anywhere.call(random.weighted(QUIET_CALLS)))
            }
            _ if at == When::End => When::Call(anywhere),
            _ => at,
        };
        Some(Action::Io { effect, at })
    }

    /// An eviction to hang beside `trouble`, now and then, if that leaves bytes in the cache alone.
    /// It counts calls from the failed sync on, far enough to reach into the next recovery.
    pub fn eviction_after(&mut self, trouble: &Action) -> Option<Action> {
        use SyncFailure::{KeepsCache, PartlyKeepsCache};
        let Action::Io {
            effect: Effect::FailedSync(KeepsCache | PartlyKeepsCache),
            ..
        } = trouble
        else {
            return None;
        };
        let random = &mut self.random;
        // Code is most easily misled between two reads of the same bytes.
        let call = match random.between(0..=3) {
            0 => return None,
            1 => Trigger::nth(random.scaled(0..=127)),
            _ => Trigger::nth(random.between(0..=11)).call(CallKind::Read),
        };
        let share = some_share(random);
        let at = When::Call(call.moment(random.pick(&[Moment::Before, share])));
        Some(Action::Io {
            effect: Effect::Evict,
            at,
        })
    }

    /// `EIO` for the next call of this kind, if that is allowed.
    pub fn error_at(&self, call: CallKind) -> Option<Action> {
        self.faults.contains(FaultClass::Eio).then(|| Action::Io {
            effect: Effect::Eio,
            at: When::Call(Trigger::next().call(call)),
        })
    }

    fn failed_sync(&mut self, calls: u64) -> Action {
        use SyncFailure::{PartlyKeepsCache, PartlyRevertsCache};
        let random = &mut self.random;
        let failure = random.weighted(SYNC_FAILURES);
        let effect = Effect::FailedSync(failure);
        let mut call = Trigger::nth(random.scaled(0..=calls / 6));
        if matches!(failure, PartlyKeepsCache | PartlyRevertsCache) {
            call = call.moment(some_share(random));
        }
        let at = When::Call(match random.between(0..=3) {
            0 => call.call(CallKind::SyncDir),
            1 | 2 if !self.target.written.is_empty() => {
                call.suffix(random.pick(&self.target.written))
            }
            _ => call,
        });
        Action::Io { effect, at }
    }

    fn when(&mut self, calls: u64) -> When {
        let random = &mut self.random;
        let percent = random.between(1..=99) as u8;
        let moment = random.pick(&[Moment::Before, Moment::After, Moment::Inside { percent }]);
        let nth = |skip| Trigger::nth(skip).moment(moment);
        match random.weighted(&self.aims) {
            Aim::End => When::End,
            Aim::AnyCall => When::Call(nth(random.between(0..=calls))),
            Aim::OneKindOfCall => {
                let kind = random.weighted(&self.calls);
                let call = nth(random.scaled(0..=calls / 8)).call(kind);
                let on_any_file = matches!(kind, CallKind::SyncDir | CallKind::Rename);
                match on_any_file || self.target.written.is_empty() || random.one_in(3) {
                    true => When::Call(call),
                    false => When::Call(call.suffix(random.pick(&self.target.written))),
                }
            }
            Aim::BeforeSync => {
                let skip = random.scaled(0..=calls / 8);
                When::Call(Trigger::nth(skip).call(CallKind::SyncData))
            }
            Aim::AfterMark => When::AfterMark {
                mark: random.pick(&self.target.marks).to_owned(),
                call: nth(random.scaled(0..=15)),
            },
        }
    }
}

/// How many pages a partly failed sync writes, or an eviction drops, and which.
fn some_share(random: &mut Random) -> Moment {
    let percent = random.between(1..=99) as u8;
    Moment::Inside { percent }
}
