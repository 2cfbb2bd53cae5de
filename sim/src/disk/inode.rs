//! One file: what reads see, what the media holds, and the unsynced steps between the two.
//!
//! Both are zero past their length. The device writes whole sectors, so each unsynced write keeps
//! a picture of the sectors that it touched, and any such picture may reach the media.

use std::collections::BTreeSet;
use std::ops::Range;

use super::pages::Pages;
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
    /// The offsets of sectors that cannot be read.
    pub unreadable: BTreeSet<u64>,
}

/// An unsynced change, with the number of the call that made it.
#[derive(Clone)]
pub(super) enum Step {
    Write(Write),
    Resize { call: u64, from: u64, to: u64 },
}

#[derive(Clone)]
pub(super) struct Write {
    pub call: u64,
    pub written: Range<u64>,
    /// `written`, widened to whole sectors.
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

    pub(super) fn write(&mut self, bytes: &[u8], offset: u64, sector_bytes: u64, call: u64) {
        let end = offset + bytes.len() as u64;
        let sectors = offset - offset % sector_bytes..end.next_multiple_of(sector_bytes);
        self.cache.write(bytes, offset);
        self.unreadable.retain(|bad| !sectors.contains(bad));
        if end > self.size {
            self.resize(end, call);
        }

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
            written: offset..end,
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
            self.unsynced.push(Step::Resize { call, from, to });
        }
    }

    pub(super) fn sync(&mut self) {
        for step in &self.unsynced {
            if let Step::Write(write) = step {
                self.earlier.copy_from(&self.media, write.sectors.clone());
            }
        }
        replay(&self.unsynced, &mut self.media);
        self.unsynced.clear();
        self.durable_size = self.size;
    }

    /// Marks the unsynced sectors clean without writing them. The length stays unsynced.
    pub(super) fn forget_writes(&mut self) {
        self.unsynced.retain(|step| !matches!(step, Step::Write(_)));
        self.diverged = true;
    }

    /// Drops the clean part of the cache, so that reads see the media there.
    pub(super) fn evict(&mut self) {
        self.cache = self.media.clone();
        replay(&self.unsynced, &mut self.cache);
        self.diverged = false;
    }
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
