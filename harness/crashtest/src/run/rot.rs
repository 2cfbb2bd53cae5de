//! The rot that a run has caused, so that a workload excuses errors in those files alone, and can
//! mend them to go on.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use stormkeel::env::{Fs, OpenMode};
use stormkeel_sim::{Disk, FaultKind, Rot};

/// Nothing in this directory rots. A missing file waits here to be put back.
pub const ASIDE: &str = "/aside";

/// What one stroke of rot did to one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Injury {
    /// The file.
    pub path: PathBuf,
    /// The kind of rot.
    pub kind: FaultKind,
    /// The first byte that it changed.
    pub offset: u64,
    /// Whether it struck after the whole state was last checked.
    pub recent: bool,
    number: usize,
    suffix: String,
    inode: u64,
    before: Arc<[u8]>,
    after: Arc<[u8]>,
    /// Whether it is mended, for the kinds that need change no byte.
    mended: bool,
}

impl Injury {
    /// Whether its file still suffers from it.
    pub fn is_present(&self, disk: &Disk) -> bool {
        let inode = disk.inode(&self.path).ok();
        match self.kind {
            FaultKind::MissingFile => !self.mended && inode.is_none(),
            _ if inode != Some(self.inode) => false,
            FaultKind::UnreadableSector | FaultKind::TruncatedFile => !self.mended,
            _ => {
                let now = disk.read(&self.path).unwrap_or_default();
                self.changed().any(|at| now.get(at) == self.after.get(at))
            }
        }
    }

    /// Whether both are the same stroke.
    pub fn is(&self, other: &Injury) -> bool {
        self.number == other.number
    }

    /// Whether its file's name ends in a dot and `suffix`.
    pub fn has_suffix(&self, suffix: &str) -> bool {
        self.path.extension().is_some_and(|own| own == suffix)
    }

    /// The number of its file, which each link to it has too.
    pub fn inode(&self) -> u64 {
        self.inode
    }

    /// What its file held before.
    pub fn before(&self) -> &[u8] {
        &self.before
    }

    /// The positions of the bytes that it changed, in rising order.
    pub fn changed(&self) -> impl Iterator<Item = usize> {
        let start = self.offset as usize;
        let end = match self.kind {
            FaultKind::FlippedBit => start + 1,
            _ => self.before.len(),
        };
        (start..end).filter(|&at| self.before.get(at) != self.after.get(at))
    }

    fn hiding_place(&self) -> PathBuf {
        Path::new(ASIDE).join(format!("missing-{}", self.number))
    }

    fn undo(&self, disk: &Disk) -> io::Result<()> {
        let fs = disk.driver_mount();
        if self.kind == FaultKind::MissingFile {
            fs.rename(&self.hiding_place(), &self.path)?;
            return fs.sync_dir(self.path.parent().unwrap_or(&self.path));
        }
        let now = disk.read(&self.path)?;
        let mut bytes = now.clone();
        if self.kind == FaultKind::TruncatedFile {
            bytes.resize(now.len().max(self.before.len()), 0);
        }
        let byte = |bytes: &[u8], at: usize| bytes.get(at).copied().unwrap_or(0);
        for at in self.changed() {
            // What was written since is not the rot's doing.
            if at < bytes.len() && byte(&now, at) == byte(&self.after, at) {
                bytes[at] = self.before[at];
            }
        }
        let file = fs.open(&self.path, OpenMode::ReadWrite)?;
        file.write_all_at(&bytes, 0)?;
        file.sync_data()
    }
}

/// Where rot strikes, counted as in [`Action::FlippedBit`](crate::fault::Action::FlippedBit).
pub(super) struct RotSite<'a> {
    pub suffix: &'a str,
    pub file: u32,
    pub bit: u64,
    pub from_start: bool,
}

#[derive(Debug, Default)]
pub(super) struct Injuries(Vec<Injury>);

impl Injuries {
    pub fn all(&self) -> &[Injury] {
        &self.0
    }

    pub fn settle(&mut self) {
        self.0.iter_mut().for_each(|injury| injury.recent = false);
    }

    pub fn strike(&mut self, disk: &Disk, kind: FaultKind, spot: RotSite<'_>) {
        let RotSite {
            suffix,
            file,
            bit,
            from_start,
        } = spot;
        if self
            .0
            .iter()
            .any(|other| other.recent && other.suffix == suffix)
        {
            return;
        }
        let Some((path, before, last)) = aim(disk, suffix, file) else {
            return;
        };
        // Two injuries of one file could not be mended one at a time.
        if self
            .0
            .iter()
            .any(|other| other.path == path && other.is_present(disk))
        {
            return;
        }
        // The file is there, so one that went missing under this name has been replaced for good.
        for other in self.0.iter_mut().filter(|other| other.path == path) {
            other.mended |= other.kind == FaultKind::MissingFile;
        }
        let distance = (bit / 8) % (last + 1);
        let offset = if from_start {
            distance
        } else {
            last - distance
        };
        let rot = match kind {
            FaultKind::FlippedBit => Rot::FlipBit {
                offset,
                bit: (bit % 8) as u8,
            },
            FaultKind::ZeroedSector => Rot::ZeroSector(offset),
            FaultKind::UnreadableSector => Rot::UnreadableSector(offset),
            FaultKind::LostWrite => Rot::LostWrite(offset),
            FaultKind::MisdirectedWrite => Rot::MisdirectedWrite {
                from: offset,
                to: crate::random::mix(bit) % (last + 1),
            },
            FaultKind::TruncatedFile => Rot::Truncate(offset),
            FaultKind::MissingFile => Rot::Remove,
            _ => return,
        };
        let mut injury = Injury {
            inode: disk.inode(&path).unwrap_or_default(),
            path,
            kind,
            offset,
            recent: true,
            number: self.0.len(),
            suffix: suffix.to_owned(),
            before: before.into(),
            after: Arc::default(),
            mended: false,
        };
        if rot == Rot::Remove && hide(disk, &injury).is_err() {
            return;
        }
        if disk.rot(&injury.path, rot).unwrap_or(false) {
            injury.after = disk.read(&injury.path).unwrap_or_default().into();
            let differs = |&at: &usize| injury.before.get(at) != injury.after.get(at);
            let first = (0..injury.before.len()).find(differs);
            injury.offset = first.map_or(offset, |at| at as u64);
            self.0.push(injury);
        }
    }

    pub fn mend(&mut self, disk: &Disk, injury: &Injury) -> bool {
        let injury = &mut self.0[injury.number];
        let mended = injury.is_present(disk) && injury.undo(disk).is_ok();
        injury.mended |= mended;
        mended
    }
}

/// Mends a copy of the disk, and leaves the record of the original as it is.
pub fn mend_copy(copy: &Disk, injuries: &[Injury]) -> io::Result<()> {
    let mut present = injuries.iter().filter(|injury| injury.is_present(copy));
    present.try_for_each(|injury| injury.undo(copy))
}

fn hide(disk: &Disk, injury: &Injury) -> io::Result<()> {
    let (fs, aside) = (disk.driver_mount(), Path::new(ASIDE));
    if fs.metadata(aside).is_err() {
        fs.create_dir(aside)?;
    }
    fs.hard_link(&injury.path, &injury.hiding_place())?;
    fs.sync_dir(Path::new("/"))?;
    fs.sync_dir(aside)
}

/// A file, its bytes, and where the last that is not zero lies.
fn aim(disk: &Disk, suffix: &str, file: u32) -> Option<(PathBuf, Vec<u8>, u64)> {
    let paths = disk.files().into_iter().rev().map(|(path, _)| path);
    let paths =
        paths.filter(|path| path.to_string_lossy().ends_with(suffix) && !path.starts_with(ASIDE));
    let mut files = Vec::from_iter(paths.filter_map(|path| {
        let bytes = disk.read(&path).ok()?;
        let last = bytes.iter().rposition(|&byte| byte != 0)?;
        Some((path, bytes, last as u64))
    }));
    let index = (file as usize).checked_rem(files.len())?;
    Some(files.swap_remove(index))
}
