//! Bytes that a failed sync never writes: which they are, and how they leave the cache later.
//!
//! Their pages count as clean, so no later sync writes them, and an eviction may drop them.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use super::Mount;
use super::call::Request;
use super::inode::{Inode, Step, widened, writes};
use super::pages::PAGE_BYTES;
use super::state::State;
use super::tree::FileId;
use crate::{CallKind, FaultKind, Random};

const PAGE: u64 = PAGE_BYTES as u64;

/// A clean page whose bytes differ from the media's.
struct Evictable {
    file: FileId,
    page: u64,
    /// From the first byte that differs to the last.
    changed: Range<u64>,
}

impl Inode {
    /// Marks the unsynced sectors clean without writing them. The length stays unsynced.
    pub(super) fn forget_writes(&mut self) {
        self.unwritten.extend(self.dirty_units(PAGE));
        self.unsynced.retain(|step| !matches!(step, Step::Write(_)));
        self.diverged = true;
    }

    /// Writes the length and about `percent` of the dirty pages, and marks the others clean.
    pub(super) fn sync_partly(&mut self, percent: u8, sector_bytes: u64) {
        let mut unit_bytes = PAGE.max(sector_bytes);
        if self.dirty_units(unit_bytes).len() < 2 {
            unit_bytes = sector_bytes;
        }
        let mut units = Vec::from_iter(self.dirty_units(unit_bytes));
        let landed = share(units.len(), percent).min(units.len().saturating_sub(1));
        shuffle(&mut units, percent);

        let mut unwritten = self.clone();
        unwritten.forget_writes();
        unwritten.sync();
        self.sync();
        for unit in &units[landed..] {
            let range = unit * unit_bytes..(unit + 1) * unit_bytes;
            self.media.copy_from(&unwritten.media, range.clone());
            self.earlier.copy_from(&unwritten.earlier, range.clone());
            self.unwritten.extend(numbers(range, PAGE));
            self.diverged = true;
        }
    }

    /// The numbers of the pages or sectors that unsynced writes have touched.
    fn dirty_units(&self, unit_bytes: u64) -> BTreeSet<u64> {
        let all = writes(&self.unsynced);
        all.flat_map(|write| numbers(write.sectors.clone(), unit_bytes))
            .collect()
    }

    fn evictable(&self, file: FileId) -> Vec<Evictable> {
        if self.unwritten.is_empty() {
            return Vec::new();
        }
        let (stored, dirty) = (self.uncached(), self.dirty_units(PAGE));
        let differing = self.unwritten.difference(&dirty).filter_map(|&page| {
            let start = page * PAGE;
            let cached = self.cache.to_vec(start, PAGE_BYTES);
            let stored = stored.to_vec(start, PAGE_BYTES);
            let differs = |at: &usize| cached[*at] != stored[*at];
            let first = (0..PAGE_BYTES).find(differs)? as u64;
            let last = (0..PAGE_BYTES).rfind(differs)? as u64;
            let changed = start + first..start + last + 1;
            Some(Evictable {
                file,
                page,
                changed,
            })
        });
        differing.collect()
    }
}

impl State {
    /// Whether an eviction would change what some read sees.
    pub(super) fn has_evictable_bytes(&self) -> bool {
        !self.evictable().is_empty()
    }

    fn evictable(&self) -> Vec<Evictable> {
        let files = self.tree.files.iter();
        let readable = files.filter(|(file, inode)| inode.links > 0 || self.is_open(**file));
        readable
            .flat_map(|(file, inode)| inode.evictable(*file))
            .collect()
    }
}

impl Mount {
    /// Evicts about `percent` of the pages that it makes a difference to, during a call of `kind`.
    pub(super) fn evict(&self, state: &mut State, kind: CallKind, percent: u8) {
        let mut pages = state.evictable();
        shuffle(&mut pages, percent);
        pages.truncate(share(pages.len(), percent));
        pages.sort_by_key(|one| (one.file, one.page));

        for of_file in pages.chunk_by(|a, b| a.file == b.file) {
            let (first, last) = (&of_file[0], &of_file[of_file.len() - 1]);
            let inode = state.tree.file_mut(first.file);
            let stored = inode.uncached();
            for one in of_file {
                inode.cache.copy_from(&stored, one.changed.clone());
                inode.unwritten.remove(&one.page);
            }
            state.views.refresh(first.file, inode);

            let path = state.tree.path(&state.tree.files[&first.file].name);
            let request = Request::new(kind, Path::new(&path));
            let changed = first.changed.start..last.changed.end;
            self.deliver(state, FaultKind::Evict, &request, Some(changed));
        }
    }
}

/// The numbers of the units that `range` reaches into.
fn numbers(range: Range<u64>, unit_bytes: u64) -> Range<u64> {
    let whole = widened(range, unit_bytes);
    whole.start / unit_bytes..whole.end / unit_bytes
}

/// `percent` of `count`, and at least one.
fn share(count: usize, percent: u8) -> usize {
    (count * usize::from(percent.min(100)) / 100).max(1)
}

/// The order depends on nothing but `percent` and the count, so a fault keeps its meaning when the
/// code under test makes other calls.
fn shuffle<T>(items: &mut [T], percent: u8) {
    let mut random = Random::numbered(percent.into(), "pages", items.len() as u64);
    for last in (1..items.len()).rev() {
        items.swap(last, random.below(last as u64 + 1) as usize);
    }
}
