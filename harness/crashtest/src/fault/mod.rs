//! Faults as a trace states them.
//!
//! Each hangs on an operation, and finds its moment by counting from there ("the second sync of a
//! segment"). So it keeps its meaning when other operations go, or the code makes other calls.

mod draw;
mod set;

use serde::{Deserialize, Serialize};
use stormkeel_sim::{CallKind, CrashImage, Effect, FaultKind, Moment, Pending, Trigger};

pub use draw::{FaultDraw, Target};
pub use set::{FaultClass, FaultSet};

use crate::random::Random;

/// Something that goes wrong, counted from the start of an operation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    /// The id of the operation.
    pub operation: u32,
    /// What happens.
    #[serde(flatten)]
    pub action: Action,
}

/// What a [`Fault`] does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Action {
    /// The process dies.
    Kill {
        /// When.
        #[serde(default)]
        at: When,
    },
    /// The power is cut, and comes back once the process has ended.
    PowerCut {
        /// When.
        #[serde(default)]
        at: When,
        /// What becomes of the unsynced changes.
        loses: Loss,
    },
    /// A stored bit flips as the operation begins. Both numbers wrap around. Between two
    /// recoveries only one bit flips for each `suffix`.
    FlippedBit {
        /// How the file's name ends.
        suffix: String,
        /// Which of the files that are not all zeros, counting back from the last by name.
        file: u32,
        /// Which bit, counting back from the last byte that is not zero.
        bit: u32,
        /// Whether to count forward from the file's first byte instead.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        from_start: bool,
    },
    /// A stored file rots as the operation begins, under the rules for a flipped bit.
    Rot {
        /// Which kind of rot.
        how: FaultKind,
        /// How the file's name ends.
        suffix: String,
        /// Which of the files that are not all zeros, counting back from the last by name.
        file: u32,
        /// Where, counting back from the last byte that is not zero.
        byte: u32,
        /// Whether to count forward from the file's first byte instead.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        from_start: bool,
    },
    /// One file call fails, falls short or stalls, and the process lives on.
    Io {
        /// What happens to it.
        effect: Effect,
        /// Which call.
        at: When,
    },
    /// The disk has only so much room left.
    FullDisk {
        /// How much.
        free_bytes: u32,
        /// For how many operations, unless the process ends first.
        lasts: u32,
    },
    /// The process may open only so many more files.
    DescriptorLimit {
        /// How many.
        spare: u32,
        /// For how many operations, unless the process ends first.
        lasts: u32,
    },
}

/// The moment of a fault. A crash whose moment never comes strikes at the end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum When {
    /// When the process has no operation left.
    #[default]
    End,
    /// At a file call.
    Call(Trigger),
    /// At a file call, counted from the next time that the code takes a marked path.
    AfterMark {
        /// The path's name.
        mark: String,
        /// The call.
        call: Trigger,
    },
}

/// What a power cut does to the changes that are not synced.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Loss {
    /// All are lost.
    Everything,
    /// Each has a fate of its own, from this seed.
    Drawn(u32),
    /// These have these fates, and the others survive.
    Exactly(CrashImage),
}

impl Action {
    /// Its moment, unless it acts as its operation begins.
    pub(crate) fn when(&self) -> Option<&When> {
        match self {
            Action::Kill { at } | Action::PowerCut { at, .. } | Action::Io { at, .. } => Some(at),
            _ => None,
        }
    }

    pub(crate) fn when_mut(&mut self) -> Option<&mut When> {
        match self {
            Action::Kill { at } | Action::PowerCut { at, .. } | Action::Io { at, .. } => Some(at),
            _ => None,
        }
    }
}

impl Loss {
    pub(crate) fn image(&self, pending: &Pending) -> CrashImage {
        match self {
            Loss::Everything => pending.lose_all(),
            Loss::Drawn(seed) => pending.draw((*seed).into()),
            Loss::Exactly(image) => image.clone(),
        }
    }
}

impl Fault {
    /// `action`, counted from the start of an operation.
    pub fn new(operation: u32, action: Action) -> Fault {
        Fault { operation, action }
    }

    /// Faults like this one that are each simpler in one way, boldest first.
    pub(crate) fn simpler(&self) -> Vec<Fault> {
        let mut all = Vec::new();
        match &self.action {
            Action::Kill { at } => {
                all.extend(at.simpler().into_iter().map(|at| Action::Kill { at }))
            }
            Action::PowerCut { at, loses } => {
                let cut = |at, loses| Action::PowerCut { at, loses };
                all.push(Action::Kill { at: at.clone() });
                if *loses != Loss::Everything {
                    all.push(cut(at.clone(), Loss::Everything));
                }
                all.extend(at.simpler().into_iter().map(|at| cut(at, loses.clone())));
            }
            Action::Io { effect, at } => {
                let moments = at.simpler().into_iter().filter(|at| *at != When::End);
                all.extend(moments.map(|at| Action::Io {
                    effect: *effect,
                    at,
                }));
            }
            &Action::FullDisk {
                free_bytes: 1..,
                lasts,
            } => {
                all.push(Action::FullDisk {
                    free_bytes: 0,
                    lasts,
                });
            }
            _ => {}
        }
        let fault = |action| Fault::new(self.operation, action);
        all.into_iter().map(fault).collect()
    }

    /// Gives it another crash image, and now and then a call or a bit nearby.
    pub(crate) fn vary(&mut self, random: &mut Random) {
        match &mut self.action {
            Action::Kill { at } | Action::Io { at, .. } => at.vary(random),
            Action::PowerCut { at, loses } => {
                at.vary(random);
                if let Loss::Drawn(seed) = loses {
                    *seed = random.number() as u32;
                }
            }
            Action::FlippedBit {
                file, bit: place, ..
            }
            | Action::Rot {
                file, byte: place, ..
            } if random.one_in(2) => {
                *file = random.between(0..=u64::from(*file)) as u32;
                *place = random.between(0..=u64::from(*place)) as u32;
            }
            _ => {}
        }
    }
}

impl When {
    pub(crate) fn trigger(&self) -> Option<&Trigger> {
        match self {
            When::End => None,
            When::Call(call) | When::AfterMark { call, .. } => Some(call),
        }
    }

    fn simpler(&self) -> Vec<When> {
        match self {
            When::End => Vec::new(),
            When::AfterMark { .. } => vec![When::End],
            When::Call(call) => {
                let (mut sooner, mut plainer) = (call.clone(), call.clone());
                sooner.skip = 0;
                plainer.moment = Moment::Before;
                let others = [sooner, plainer].into_iter().filter(|other| other != call);
                [When::End]
                    .into_iter()
                    .chain(others.map(When::Call))
                    .collect()
            }
        }
    }

    fn vary(&mut self, random: &mut Random) {
        if let When::Call(call) | When::AfterMark { call, .. } = self
            && random.one_in(2)
        {
            call.skip = random.between(0..=call.skip.saturating_add(3));
        }
    }
}

/// Whether a call leaves the disk as it is.
pub(crate) fn only_looks(kind: CallKind) -> bool {
    use CallKind::*;
    matches!(
        kind,
        Open | Metadata | ListDir | Read | Size | Map | FreeBytes
    )
}
