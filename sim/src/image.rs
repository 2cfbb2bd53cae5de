//! Crash images as plain data: what was unsynced at a power cut, and what became of each part.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Random;

/// How a device treats a sector that it is writing when the power goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Device {
    /// The sector is old or new.
    #[default]
    AtomicSector,
    /// The written range may be any mix of old and new bytes.
    Powersafe,
    /// The whole sector may also be garbled, with the synced bytes in it.
    Hostile,
}

/// Something unsynced, which a power cut may take.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Change {
    /// The writes to one sector.
    Sector {
        /// The file's latest name.
        path: String,
        /// Where the sector starts.
        offset: u64,
    },
    /// The changes to the length of the file with this latest name.
    Length(String),
    /// The making of this file, directory or link.
    Create(String),
    /// The removal of this name.
    Remove(String),
    /// A rename.
    Rename {
        /// The old name.
        from: String,
        /// The new name.
        to: String,
    },
}

/// What a power cut does to a [`Change`]. A fate that the change or the device does not allow
/// counts as `Lost`. The seeds decide the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Fate {
    /// It reached the media in full.
    Kept,
    /// None of it did.
    Lost,
    /// This many of a sector's writes, or of a length's changes, did.
    Version(u32),
    /// The written bytes of a sector are a mix of old and new. Not on an atomic-sector device.
    Torn(u32),
    /// The whole sector is noise. Only on a hostile device.
    Garbled(u32),
    /// The part of a sector past the file's synced length is noise.
    Garbage(u32),
    /// The part of a sector past the file's synced length holds bytes of another file.
    Stale(u32),
    /// A length stopped at the end of a page, short of where a write took it. The number counts
    /// through such places.
    Midway(u32),
}

/// A change with its fate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Verdict {
    /// What was unsynced.
    pub change: Change,
    /// Which of several equal changes is meant, from zero, when a name was used again.
    #[serde(default, skip_serializing_if = "is_first")]
    pub occurrence: u32,
    /// What became of it.
    pub fate: Fate,
}

fn is_first(occurrence: &u32) -> bool {
    *occurrence == 0
}

impl Verdict {
    /// A fate for the first occurrence of `change`.
    pub fn new(change: Change, fate: Fate) -> Verdict {
        Verdict {
            change,
            occurrence: 0,
            fate,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.change {
            Change::Sector { path, offset } => write!(f, "the sector at {offset} of {path}"),
            Change::Length(path) => write!(f, "the new length of {path}"),
            Change::Create(path) => write!(f, "the creation of {path}"),
            Change::Remove(path) => write!(f, "the removal of {path}"),
            Change::Rename { from, to } => write!(f, "the rename of {from} to {to}"),
        }?;
        match self.fate {
            Fate::Kept => write!(f, " survived"),
            Fate::Lost => write!(f, " was lost"),
            Fate::Version(count) => write!(f, " stopped at unsynced version {count}"),
            Fate::Midway(_) => write!(f, " stopped partway through a write"),
            Fate::Torn(_) => write!(f, " was torn"),
            Fate::Garbled(_) => write!(f, " was garbled"),
            Fate::Garbage(_) => write!(f, " holds garbage"),
            Fate::Stale(_) => write!(f, " holds bytes of another file"),
        }
    }
}

/// The state of a disk after a power cut, as its difference from "everything survived".
/// A change that is not listed is kept, and a verdict that matches no change is ignored, so an
/// image shrinks by dropping verdicts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
#[non_exhaustive]
pub struct CrashImage {
    /// The changes that did not survive whole.
    pub verdicts: Vec<Verdict>,
}

impl CrashImage {
    /// Everything survives.
    pub fn keep_all() -> CrashImage {
        CrashImage::default()
    }
}

impl FromIterator<Verdict> for CrashImage {
    fn from_iter<I: IntoIterator<Item = Verdict>>(verdicts: I) -> CrashImage {
        let verdicts = verdicts.into_iter().filter(|one| one.fate != Fate::Kept);
        CrashImage {
            verdicts: verdicts.collect(),
        }
    }
}

/// Everything that is unsynced on a disk, from which crash images are made.
#[derive(Clone, Debug)]
pub struct Pending {
    pub(crate) device: Device,
    pub(crate) items: Vec<Item>,
}

#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub change: Change,
    pub occurrence: u32,
    /// The calls that made its versions, oldest first.
    pub calls: Vec<u64>,
    /// The file of a sector or a length.
    pub file: Option<u64>,
    /// A sector that reaches past the synced length.
    pub grown: bool,
    /// A length that a write took past the end of a page.
    pub crosses_page: bool,
}

impl Item {
    pub(crate) fn verdict(&self, fate: Fate) -> Verdict {
        Verdict {
            change: self.change.clone(),
            occurrence: self.occurrence,
            fate,
        }
    }

    /// The fates that spoil bytes, as far as they are allowed here.
    pub(crate) fn spoilers(&self, device: Device, seed: u32) -> impl Iterator<Item = Fate> + use<> {
        let is_sector = matches!(self.change, Change::Sector { .. });
        let fates = [
            (is_sector && device >= Device::Powersafe, Fate::Torn(seed)),
            (is_sector && device == Device::Hostile, Fate::Garbled(seed)),
            (self.grown, Fate::Garbage(seed)),
            (self.grown, Fate::Stale(seed)),
        ];
        let allowed = |(allowed, fate): (bool, Fate)| allowed.then_some(fate);
        fates.into_iter().filter_map(allowed)
    }

    fn fates(&self, device: Device) -> Vec<Fate> {
        let versions = (1..self.calls.len() as u32).map(Fate::Version);
        let whole = [Fate::Kept, Fate::Lost].into_iter().chain(versions);
        let midway = self.crosses_page.then_some(Fate::Midway(0));
        whole
            .chain(midway)
            .chain(self.spoilers(device, 0))
            .collect()
    }

    fn draw_loss(&self, device: Device, random: &mut Random) -> Fate {
        let seed = random.number() as u32;
        let spoilers: Vec<Fate> = self.spoilers(device, seed).collect();
        if !spoilers.is_empty() && random.chance(50) {
            return *random.pick(&spoilers);
        }
        match random.below(self.calls.len() as u64) {
            _ if self.crosses_page && seed.is_multiple_of(3) => Fate::Midway(seed / 3),
            0 => Fate::Lost,
            count => Fate::Version(count as u32),
        }
    }
}

impl Pending {
    /// Whether everything is synced.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The unsynced changes: directory operations in order, then each file's length and sectors.
    pub fn changes(&self) -> impl ExactSizeIterator<Item = &Change> {
        self.items.iter().map(|item| &item.change)
    }

    /// The image in which `decide` gives each change its fate.
    pub fn image(&self, mut decide: impl FnMut(&Change) -> Fate) -> CrashImage {
        let verdict = |item: &Item| item.verdict(decide(&item.change));
        self.items.iter().map(verdict).collect()
    }

    /// The image in which nothing unsynced survives.
    pub fn lose_all(&self) -> CrashImage {
        self.image(|_| Fate::Lost)
    }

    /// An image in which each change, with a chance of `loss_percent`, meets some fate other than
    /// `Kept`.
    pub fn draw_at_rate(&self, seed: u64, loss_percent: u32) -> CrashImage {
        let mut random = Random::new(seed, "crash image");
        let verdict = |item: &Item| {
            let lost = random.chance(loss_percent);
            lost.then(|| item.verdict(item.draw_loss(self.device, &mut random)))
        };
        self.items.iter().filter_map(verdict).collect()
    }

    /// An image whose loss rate also comes from `seed`: nothing, everything, or a rate between.
    pub fn draw(&self, seed: u64) -> CrashImage {
        match Random::new(seed, "loss rate").pick(&[0, 5, 15, 30, 50, 50, 80, 100]) {
            100 => self.lose_all(),
            percent => self.draw_at_rate(seed, *percent),
        }
    }

    /// How many images [`images`](Pending::images) gives, or `u64::MAX` if there are more.
    pub fn image_count(&self) -> u64 {
        let count = |item: &Item| item.fates(self.device).len() as u64;
        self.items.iter().map(count).fold(1, u64::saturating_mul)
    }

    /// Every combination of fates, with one sample of the bytes for each fate that takes a seed.
    pub fn images(&self) -> impl Iterator<Item = CrashImage> + '_ {
        let fates = |item: &Item| item.fates(self.device);
        let choices: Vec<Vec<Fate>> = self.items.iter().map(fates).collect();
        (0..self.image_count()).map(move |mut number| {
            let verdict = |(item, fates): (&Item, &Vec<Fate>)| {
                let fate = fates[(number % fates.len() as u64) as usize];
                number /= fates.len() as u64;
                item.verdict(fate)
            };
            self.items.iter().zip(&choices).map(verdict).collect()
        })
    }
}
