//! The bits that a run has flipped, so that a workload excuses errors in those files alone.

use std::path::PathBuf;

use stormkeel_sim::{Disk, Rot};

/// A bit that was flipped.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flip {
    /// The file.
    pub path: PathBuf,
    /// The byte.
    pub offset: u64,
    /// Whether it flipped after the whole state was last checked.
    pub recent: bool,
    suffix: String,
    inode: u64,
    bit: u8,
    damaged_byte: u8,
}

impl Flip {
    /// Whether its file is still at its path, with the damage in it.
    pub fn is_present(&self, disk: &Disk) -> bool {
        let holds_it = |bytes: Vec<u8>| bytes.get(self.offset as usize) == Some(&self.damaged_byte);
        disk.inode(&self.path).ok() == Some(self.inode) && disk.read(&self.path).is_ok_and(holds_it)
    }

    /// Whether both are the same bit of the same file.
    pub fn is(&self, other: &Flip) -> bool {
        (self.inode, self.offset, self.bit) == (other.inode, other.offset, other.bit)
    }

    fn toggle(&self, disk: &Disk) -> bool {
        let (offset, bit) = (self.offset, self.bit);
        let changed = disk.rot(&self.path, Rot::FlipBit { offset, bit });
        changed.unwrap_or(false)
    }
}

#[derive(Debug, Default)]
pub(super) struct Flips {
    flips: Vec<Flip>,
    mended: u64,
}

impl Flips {
    pub fn all(&self) -> &[Flip] {
        &self.flips
    }

    pub fn mended(&self) -> u64 {
        self.mended
    }

    pub fn settle(&mut self) {
        self.flips.iter_mut().for_each(|flip| flip.recent = false);
    }

    /// See [`Action::FlippedBit`](crate::Action::FlippedBit).
    pub fn flip(&mut self, disk: &Disk, suffix: &str, file: u32, bit: u32) {
        let mut earlier = self.flips.iter();
        if !earlier.any(|flip| flip.recent && flip.suffix == suffix)
            && let Some(flip) = aim(disk, suffix, file, bit)
            && !self
                .flips
                .iter()
                .any(|other| (other.inode, other.offset) == (flip.inode, flip.offset))
            && flip.toggle(disk)
        {
            self.flips.push(flip);
        }
    }

    pub fn mend(&mut self, disk: &Disk, flip: &Flip) -> bool {
        let mended = flip.is_present(disk) && flip.toggle(disk);
        // It stays on the list: a power cut can bring back an unsynced sector that holds it.
        self.mended += u64::from(mended);
        mended
    }
}

fn aim(disk: &Disk, suffix: &str, file: u32, bit: u32) -> Option<Flip> {
    let paths = disk.files().into_iter().rev().map(|(path, _)| path);
    let paths = paths.filter(|path| path.to_string_lossy().ends_with(suffix));
    let files = Vec::from_iter(paths.filter_map(|path| {
        let bytes = disk.read(&path).ok()?;
        let last = bytes.iter().rposition(|&byte| byte != 0)?;
        Some((path, bytes, last))
    }));
    let (path, bytes, last) = &files[(file as usize).checked_rem(files.len())?];
    let offset = last - (bit as usize / 8) % (last + 1);
    let bit = (bit % 8) as u8;
    Some(Flip {
        path: path.clone(),
        offset: offset as u64,
        recent: true,
        suffix: suffix.to_owned(),
        inode: disk.inode(path).ok()?,
        bit,
        damaged_byte: bytes[offset] ^ 1 << bit,
    })
}
