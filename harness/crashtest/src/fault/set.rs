//! Which faults a campaign may use.

use std::fmt;
use std::str::FromStr;

use crate::error::ParseError;
use crate::random::Random;

/// A family of faults that is switched on or off as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FaultClass {
    /// The process dies, and the cache lives on.
    Kill,
    /// Each unsynced change survives or not.
    PowerCut,
    /// Devices on which a power cut tears or garbles sectors. It brings power cuts along.
    TornWrite,
    /// A stored bit flips.
    FlippedBit,
    /// A stored sector is zeroed, unreadable, stale or misplaced, or a file is cut short or gone.
    Rot,
    /// A sync fails, of a file or a directory.
    FailedSync,
    /// Any call fails with `EIO`.
    Eio,
    /// The disk fills up, or one call finds no space.
    NoSpace,
    /// A read or write moves only some of its bytes, or is interrupted.
    ShortIo,
    /// The process runs out of descriptors.
    DescriptorLimit,
    /// Calls stall, and the wall clock jumps.
    Time,
}

/// Each class with its name, and the percentage of seeds that use it.
const CLASSES: [(FaultClass, &str, u64); 11] = [
    (FaultClass::Kill, "kill", 70),
    (FaultClass::PowerCut, "power-cut", 90),
    (FaultClass::TornWrite, "torn-write", 85),
    (FaultClass::FlippedBit, "flipped-bit", 25),
    (FaultClass::Rot, "rot", 20),
    (FaultClass::FailedSync, "failed-sync", 40),
    (FaultClass::Eio, "eio", 35),
    (FaultClass::NoSpace, "enospc", 25),
    (FaultClass::ShortIo, "short-io", 30),
    (FaultClass::DescriptorLimit, "descriptor-limit", 15),
    (FaultClass::Time, "time", 25),
];

/// A set of [`FaultClass`]es. It parses from names with commas between, `all` or `none`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FaultSet(u32);

impl FaultSet {
    /// No fault.
    pub fn none() -> FaultSet {
        FaultSet(0)
    }

    /// Every fault. A later release may know more.
    pub fn all() -> FaultSet {
        let classes = CLASSES.iter();
        classes.fold(FaultSet::none(), |set, (class, ..)| set.with(*class))
    }

    /// The name of every class.
    pub(crate) fn names() -> Vec<&'static str> {
        CLASSES.iter().map(|(_, name, _)| *name).collect()
    }

    /// This set, and `class` too.
    #[must_use]
    pub fn with(self, class: FaultClass) -> FaultSet {
        let set = FaultSet(self.0 | 1 << class as u32);
        match class {
            FaultClass::TornWrite => set.with(FaultClass::PowerCut),
            _ => set,
        }
    }

    /// Whether `class` is in it.
    pub fn contains(&self, class: FaultClass) -> bool {
        self.0 & 1 << class as u32 != 0
    }

    /// The part of this set that one seed uses. It is empty only if this set is.
    #[must_use]
    pub(crate) fn of_seed(&self, seed: u64) -> FaultSet {
        let mut random = Random::new(seed, "fault classes");
        let mut part = FaultSet::none();
        for (class, _, percent) in CLASSES {
            let needs_cut = class == FaultClass::TornWrite && !part.contains(FaultClass::PowerCut);
            if random.between(1..=100) <= percent && self.contains(class) && !needs_cut {
                part = part.with(class);
            }
        }
        if part == FaultSet::none() {
            *self
        } else {
            part
        }
    }
}

impl fmt::Display for FaultSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let chosen = CLASSES.iter().filter(|(class, ..)| self.contains(*class));
        let names = Vec::from_iter(chosen.map(|(_, name, _)| *name));
        match names.len() {
            0 => f.write_str("none"),
            count if count == CLASSES.len() => f.write_str("all"),
            _ => f.write_str(&names.join(", ")),
        }
    }
}

impl FromStr for FaultSet {
    type Err = ParseError;

    fn from_str(list: &str) -> Result<FaultSet, ParseError> {
        let mut set = FaultSet::none();
        for word in list.split(',').map(str::trim) {
            set = match CLASSES.iter().find(|(_, name, _)| *name == word) {
                Some((class, ..)) => set.with(*class),
                None if word == "all" => FaultSet::all(),
                None if word == "none" => set,
                None => {
                    let names = FaultSet::names().join(", ");
                    return Err(ParseError::new(
                        word,
                        "fault",
                        format!("all, none, {names}"),
                    ));
                }
            };
        }
        Ok(set)
    }
}
