//! One file: what reads see, what the media holds, and the unsynced steps between the two.
//!
//! Both are zero past their length. The device writes whole sectors, so each unsynced write keeps
//! a picture of the sectors that it touched, and any such picture may reach the media.

use std::collections::BTreeSet;
use std::ops::Range;

use super::pages::{PAGE_BYTES, Pages};
use super::tree::Name;

#[derive(Clone)]
pub(super) struct Inode {
    /// Its latest name, by which crash images know it.
    pub name: Name,
    pub links: u32,
    pub size: u64,
    pub cache: Pages,
    pub durable_size: u64,
    pub media: Pages,
    /// What each sector of the media held before it was last written.
    pub earlier: Pages,
    pub unsynced: Vec<Step>,
    /// The cache holds clean bytes that the media does not.
    pub diverged: bool,
    /// The numbers of the pages in which a failed sync has left bytes that the media may lack.
    pub unwritten: BTreeSet<u64>,
    /// The offsets of sectors that cannot be read.
    pub unreadable: BTreeSet<u64>,
}

/// An unsynced change, with the number of the call that made it.
#[derive(Clone)]
pub(super) enum Step {
    Write(Write),
    Resize {
        call: u64,
        from: u64,
        to: u64,
        /// Where a shorter length cuts the media. Clearing the bytes before that is a write.
        cut_at: u64,
    },
}

#[derive(Clone)]
pub(super) struct Write {
    pub call: u64,
    pub written: Range<u64>,
    /// `written`, widened to the sectors that go to the device with it.
    pub sectors: Range<u64>,
    picture: Picture,
}

/// A small picture is cheaper to copy, and a large one to share.
#[derive(Clone)]
enum Picture {
    Copied(Vec<u8>),
    Shared(Pages),
}

const COPIED_BYTES: u64 = 4096;

/// The units in which bytes go to the media.
#[derive(Clone, Copy)]
pub(super) struct Grain {
    pub sector_bytes: u64,
    /// What is written when one byte of it has changed: a sector, or the sectors of a page.
    pub writeback_bytes: u64,
}

impl Write {
    /// Puts `range`, which lies in the write's sectors, on `target`.
    pub(super) fn land(&self, target: &mut Pages, range: Range<u64>) {
        match &self.picture {
            Picture::Shared(pages) => target.copy_from(pages, range),
            Picture::Copied(bytes) => {
                let index = |offset| (offset - self.sectors.start) as usize;
                target.write(&bytes[index(range.start)..index(range.end)], range.start);
            }
        }
    }
}

impl Inode {
    pub(super) fn new(name: Name) -> Inode {
        Inode {
            name,
            links: 0,
            size: 0,
            cache: Pages::default(),
            durable_size: 0,
            media: Pages::default(),
            earlier: Pages::default(),
            unsynced: Vec::new(),
            diverged: false,
            unwritten: BTreeSet::new(),
            unreadable: BTreeSet::new(),
        }
    }

    /// Reads up to the end or to an unreadable sector, and gives `None` if it starts in one.
    pub(super) fn read(&self, buffer: &mut [u8], offset: u64, sector_bytes: u64) -> Option<usize> {
        let mut count = self.size.saturating_sub(offset).min(buffer.len() as u64);
        let first = offset - offset % sector_bytes;
        if count > 0
            && let Some(bad) = self.unreadable.range(first..offset + count).next()
        {
            count = bad.checked_sub(offset).filter(|count| *count > 0)?;
        }
        self.cache.read(&mut buffer[..count as usize], offset);
        Some(count as usize)
    }

    pub(super) fn write(&mut self, bytes: &[u8], offset: u64, grain: Grain, call: u64) {
        let end = offset + bytes.len() as u64;
        let sectors = widened(offset..end, grain.sector_bytes);
        self.cache.write(bytes, offset);
        self.unreadable.retain(|bad| !sectors.contains(bad));
        if end > self.size {
            self.resize(end, call);
        }
        self.dirty(offset..end, grain, call);
    }

    /// A filesystem frees whole pages, and clears the rest of the last one as it would write it.
    pub(super) fn set_size(&mut self, to: u64, grain: Grain, call: u64) {
        let cleared = to..self.size.min(to.next_multiple_of(PAGE_BYTES as u64));
        self.resize(to, call);
        if !cleared.is_empty()
            && let Some(Step::Resize { cut_at, .. }) = self.unsynced.last_mut()
        {
            *cut_at = cleared.end;
            self.dirty(cleared, grain, call);
        }
    }

    /// Notes that the cache has new bytes for the media.
    fn dirty(&mut self, written: Range<u64>, grain: Grain, call: u64) {
        let mut sectors = widened(written.clone(), grain.writeback_bytes);
        let file_end = self.size.max(written.end);
        sectors.end = sectors
            .end
            .min(file_end.next_multiple_of(grain.sector_bytes));
        let length = sectors.end - sectors.start;
        let picture = if length <= COPIED_BYTES {
            Picture::Copied(self.cache.to_vec(sectors.start, length as usize))
        } else {
            let mut pages = Pages::default();
            pages.copy_from(&self.cache, sectors.clone());
            Picture::Shared(pages)
        };
        self.unsynced.push(Step::Write(Write {
            call,
            written,
            sectors,
            picture,
        }));
    }

    pub(super) fn resize(&mut self, to: u64, call: u64) {
        let from = std::mem::replace(&mut self.size, to);
        if to < from {
            self.cache.cut(to);
            self.unreadable.retain(|bad| *bad < to);
        }
        if to != from {
            self.unsynced.push(Step::Resize {
                call,
                from,
                to,
                cut_at: to,
            });
        }
    }

    /// Where the length can stop while a write grows the file, which it does a page at a time:
    /// how many changes of length went before, and the lengths, in pages.
    pub(super) fn midway_pages(&self) -> Vec<(u32, Range<u64>)> {
        let mut lengths = Vec::new();
        let mut resizes = 0;
        for (index, step) in self.unsynced.iter().enumerate() {
            let Step::Resize { from, to, .. } = *step else {
                continue;
            };
            let pages = from / PAGE_BYTES as u64 + 1..to.div_ceil(PAGE_BYTES as u64);
            if let Some(Step::Write(write)) = self.unsynced.get(index + 1)
                && write.written.end == to
                && !pages.is_empty()
            {
                lengths.push((resizes, pages));
            }
            resizes += 1;
        }
        lengths
    }

    pub(super) fn sync(&mut self) {
        for write in writes(&self.unsynced) {
            self.earlier.copy_from(&self.media, write.sectors.clone());
        }
        replay(&self.unsynced, &mut self.media);
        self.unsynced.clear();
        self.durable_size = self.size;
    }

    /// What reads would see if the cache held only what is unsynced.
    pub(super) fn uncached(&self) -> Pages {
        let mut pages = self.media.clone();
        replay(&self.unsynced, &mut pages);
        pages
    }

    /// Drops the clean part of the cache, so that reads see the media there.
    pub(super) fn evict(&mut self) {
        self.cache = self.uncached();
        self.diverged = false;
        self.unwritten.clear();
    }
}

/// `range`, widened to whole units.
pub(super) fn widened(range: Range<u64>, unit_bytes: u64) -> Range<u64> {
    range.start - range.start % unit_bytes..range.end.next_multiple_of(unit_bytes)
}

pub(super) fn writes(steps: &[Step]) -> impl Iterator<Item = &Write> {
    steps.iter().filter_map(|step| match step {
        Step::Write(write) => Some(write),
        Step::Resize { .. } => None,
    })
}

fn replay(steps: &[Step], target: &mut Pages) {
    for step in steps {
        match step {
            Step::Write(write) => write.land(target, write.sectors.clone()),
            Step::Resize { from, to, .. } if to < from => target.cut(*to),
            Step::Resize { .. } => {}
        }
    }
}
