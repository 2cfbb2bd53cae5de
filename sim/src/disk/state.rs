//! Everything behind a disk's lock: the files, the processes that use them, and the record.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::inode::Grain;
use super::mapping::Views;
use super::pages::PAGE_BYTES;
use super::tree::{FileId, Tree};
use super::{Damage, Device, FreeSpace};
use crate::random::Digest;
use crate::tasks::Scheduler;
use crate::{Delivery, Event, EventKind, Fault, FaultKind, ProcessId, Stamp};

/// The size that a disk with no capacity gives itself. Code that plans for a full disk still does.
const NOMINAL_BYTES: u64 = 1 << 50;

/// What a process can ask about itself without the lock.
#[derive(Default)]
pub(super) struct Vitals {
    pub crashed: AtomicBool,
    pub errors: AtomicU64,
    pub peak_descriptors: AtomicU64,
}

pub(super) struct Descriptor {
    pub process: ProcessId,
    pub file: FileId,
    pub locks: bool,
}

/// A fault that waits for a call of one process, or of any.
pub(super) struct Armed {
    pub process: Option<ProcessId>,
    pub fault: Fault,
}

#[derive(Default)]
pub(super) struct Journal {
    pub digest: Digest,
    pub counts: BTreeMap<FaultKind, u64>,
    pub deliveries: Vec<Delivery>,
    pub events: Option<Vec<Event>>,
}

impl Journal {
    pub(super) fn tally(&mut self, kind: FaultKind) {
        *self.counts.entry(kind).or_default() += 1;
        self.digest.add(kind as u64);
    }
}

pub(crate) struct State {
    pub(crate) clock: Weak<Scheduler>,
    pub(super) device: Device,
    pub(super) sector_bytes: u64,
    pub(super) page_writeback: bool,
    pub(super) capacity_bytes: Option<u64>,
    pub(super) free_space: FreeSpace,
    pub(super) descriptor_limit: Option<usize>,
    pub(super) powered: bool,
    pub(super) tree: Tree,
    pub(super) damage: Vec<Damage>,
    pub(super) views: Views,
    /// The processes that have not crashed, without the driver.
    pub(super) processes: BTreeMap<ProcessId, Arc<Vitals>>,
    pub(super) started: u32,
    /// By a number that is never reused, so a handle from before a crash finds nothing.
    pub(super) descriptors: BTreeMap<u64, Descriptor>,
    pub(super) opened: u64,
    pub(super) armed: Vec<Armed>,
    pub(super) calls: u64,
    pub(super) journal: Journal,
}

impl State {
    pub(super) fn new(device: Device, sector_bytes: u64) -> State {
        State {
            clock: Weak::new(),
            device,
            sector_bytes,
            page_writeback: false,
            capacity_bytes: None,
            free_space: FreeSpace::Exact,
            descriptor_limit: None,
            powered: true,
            tree: Tree::new(),
            damage: Vec::new(),
            views: Views::default(),
            processes: BTreeMap::new(),
            started: 0,
            descriptors: BTreeMap::new(),
            opened: 0,
            armed: Vec::new(),
            calls: 0,
            journal: Journal::default(),
        }
    }

    pub(super) fn fork(&self) -> State {
        let mut fork = State {
            page_writeback: self.page_writeback,
            capacity_bytes: self.capacity_bytes,
            free_space: self.free_space,
            descriptor_limit: self.descriptor_limit,
            powered: self.powered,
            tree: self.tree.clone(),
            damage: self.damage.clone(),
            calls: self.calls,
            ..State::new(self.device, self.sector_bytes)
        };
        fork.collect();
        fork
    }

    pub(super) fn grain(&self) -> Grain {
        let page_bytes = if self.page_writeback { PAGE_BYTES } else { 0 };
        Grain {
            sector_bytes: self.sector_bytes,
            writeback_bytes: self.sector_bytes.max(page_bytes as u64),
        }
    }

    pub(super) fn stamp(&self) -> Stamp {
        let clock = self.clock.upgrade();
        clock.map_or(Stamp::default(), |clock| clock.stamp())
    }

    pub(crate) fn log(&mut self, kind: impl FnOnce() -> EventKind) {
        if self.journal.events.is_some() {
            let event = Event {
                at: self.stamp(),
                kind: kind(),
            };
            self.journal.events.get_or_insert_default().push(event);
        }
    }

    pub(crate) fn count(&mut self, kind: FaultKind) {
        self.journal.tally(kind);
        self.log(|| EventKind::Fault(kind));
    }

    /// Cuts a process off from the disk.
    pub(super) fn crash(&mut self, process: ProcessId) {
        if let Some(vitals) = self.processes.remove(&process) {
            vitals.crashed.store(true, Relaxed);
            self.descriptors.retain(|_, open| open.process != process);
            self.armed.retain(|armed| armed.process != Some(process));
            self.collect();
            self.log(|| EventKind::ProcessCrashed(process));
        }
    }

    pub(crate) fn crash_all(&mut self) {
        while let Some((&process, _)) = self.processes.first_key_value() {
            self.crash(process);
        }
    }

    pub(super) fn cut_power(&mut self) {
        if self.powered {
            self.count(FaultKind::PowerCut);
        }
        self.lose_power();
    }

    pub(super) fn lose_power(&mut self) {
        self.powered = false;
        self.descriptors.clear();
        self.views.clear();
        self.crash_all();
        self.collect();
    }

    pub(super) fn collect(&mut self) {
        let descriptors = &self.descriptors;
        self.tree
            .collect(|file| descriptors.values().any(|open| open.file == file));
    }

    pub(super) fn evict_caches(&mut self) {
        for (file, inode) in &mut self.tree.files {
            if inode.diverged {
                Arc::make_mut(inode).evict();
                self.views.refresh(*file, inode);
            }
        }
    }

    pub(super) fn open_count(&self, process: ProcessId) -> usize {
        let all = self.descriptors.values();
        all.filter(|open| open.process == process).count()
    }

    pub(super) fn is_open(&self, file: FileId) -> bool {
        self.descriptors.values().any(|open| open.file == file)
    }

    pub(super) fn used_bytes(&self) -> u64 {
        (self.tree.files.iter())
            .filter(|(file, inode)| inode.links > 0 || self.is_open(**file))
            .map(|(_, inode)| inode.size)
            .sum()
    }

    pub(super) fn free_bytes(&self) -> u64 {
        let free = |capacity: u64| capacity.saturating_sub(self.used_bytes());
        self.capacity_bytes.map_or(u64::MAX, free)
    }

    /// The answer to `Fs::free_bytes`, if it has one.
    pub(super) fn reported_free_bytes(&self) -> Option<u64> {
        let capacity = self.capacity_bytes.unwrap_or(NOMINAL_BYTES);
        let free = capacity.saturating_sub(self.used_bytes());
        match self.free_space {
            FreeSpace::Exact => Some(free),
            FreeSpace::Overstated { bytes } => Some(free.saturating_add(bytes)),
            FreeSpace::Unknown => None,
        }
    }
}
