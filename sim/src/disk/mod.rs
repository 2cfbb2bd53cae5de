//! The simulated disk. It knows no file's name or format, and draws no random number of its own:
//! each fault, crash image and piece of rot is handed to it.

mod call;
mod entries;
mod errors;
mod handle;
mod inode;
mod mapping;
mod mount;
mod pages;
mod power;
mod rot;
mod state;
mod tree;
mod unwritten;

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

pub use mount::Mount;

use crate::tasks::{Listener, Scheduler};
use crate::{CrashImage, Damage, Delivery, Device, Event, EventKind, Fault, FaultKind};
use crate::{Pending, ProcessId, Rot, Settings};
use state::{Armed, State, Vitals};
use tree::{Node, ROOT};

/// How a disk answers [`Fs::free_bytes`](stormkeel::env::Fs::free_bytes). What fits on it is the
/// same under each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum FreeSpace {
    /// With what is left of its capacity, or of a pebibyte if it has none.
    #[default]
    Exact,
    /// With more than that, as under a quota.
    Overstated {
        /// How much more.
        bytes: u64,
    },
    /// With [`ErrorKind::Unsupported`].
    Unknown,
}

/// A disk with a page cache and a power switch. Clones share it; [`fork`](Disk::fork) copies it.
/// It works inside a [`Machine`](crate::Machine), or alone and from any thread.
///
/// ```
/// use stormkeel::env::{Fs, OpenMode};
/// use stormkeel_sim::Disk;
///
/// let disk = Disk::default();
/// let fs = disk.mount("writer");
/// let file = fs.open("/note".as_ref(), OpenMode::CreateNew)?;
/// fs.sync_dir("/".as_ref())?;
/// file.write_all_at(b"never synced", 0)?;
///
/// disk.cut_power();
/// disk.restore_power(&disk.pending().lose_all());
/// assert!(fs.has_crashed());
/// assert_eq!(disk.read("/note")?, b"");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

impl Default for Disk {
    fn default() -> Disk {
        Disk::new(Device::default())
    }
}

impl Disk {
    /// An empty disk with sectors of 512 bytes.
    pub fn new(device: Device) -> Disk {
        Disk(Arc::new(Mutex::new(State::new(device, 512))))
    }

    /// An empty disk with another sector size, which must be a power of two up to 65,536.
    pub fn with_sector_bytes(device: Device, sector_bytes: u32) -> io::Result<Disk> {
        if !sector_bytes.is_power_of_two() || sector_bytes > 1 << 16 {
            let cause = format!("sector size {sector_bytes} is not a power of two up to 65536");
            return Err(io::Error::new(ErrorKind::InvalidInput, cause));
        }
        let state = State::new(device, sector_bytes.into());
        Ok(Disk(Arc::new(Mutex::new(state))))
    }

    /// An independent copy that shares its pages with this disk. It has the same files, unsynced
    /// changes, damage, limits and power, but no process, armed fault or record.
    pub fn fork(&self) -> Disk {
        Disk(Arc::new(Mutex::new(self.state().fork())))
    }

    /// Connects a new process that no scheduler drives.
    pub fn mount(&self, name: &str) -> Mount {
        self.mount_on(name, None)
    }

    /// A connection that survives crashes, meets no armed fault, and leaves no record of its calls.
    /// A power cut closes the files that it has open.
    pub fn driver_mount(&self) -> Mount {
        Mount::new(self.clone(), ProcessId::DRIVER, Arc::default(), None)
    }

    pub(crate) fn mount_on(&self, name: &str, scheduler: Option<Arc<Scheduler>>) -> Mount {
        let mut state = self.state();
        state.started += 1;
        let process = ProcessId(state.started);
        let vitals = Arc::new(Vitals::default());
        state.processes.insert(process, vitals.clone());
        state.log(|| EventKind::ProcessStarted {
            process,
            name: name.to_owned(),
        });
        Mount::new(self.clone(), process, vitals, scheduler)
    }

    /// Whether `process` has yet to crash.
    pub(crate) fn is_alive(&self, process: ProcessId) -> bool {
        self.state().processes.contains_key(&process)
    }

    /// A new scheduler, whose clock stamps the events of this disk from now on.
    pub(crate) fn new_scheduler(&self, settings: &Settings) -> Arc<Scheduler> {
        let scheduler = Arc::new(Scheduler::new(settings, Box::new(self.clone())));
        self.state().clock = Arc::downgrade(&scheduler);
        scheduler
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sets a fault to wait for a file call of any process. It outlasts crashes.
    pub fn arm(&self, fault: Fault) {
        let process = None;
        self.state().armed.push(Armed { process, fault });
    }

    /// Takes back every fault that has not struck, those armed on a process too.
    pub fn disarm(&self) -> Vec<Fault> {
        let armed = std::mem::take(&mut self.state().armed);
        armed.into_iter().map(|armed| armed.fault).collect()
    }

    /// Whether a write sends every sector of its 4 KiB pages to the device again, as it does
    /// through a page cache. A [hostile](Device::Hostile) device can then garble any of them.
    /// By default only the written sectors go, as with direct I/O.
    pub fn set_page_writeback(&self, page_writeback: bool) {
        self.state().page_writeback = page_writeback;
    }

    /// Limits the sum of the files' lengths. Past it, calls fail with `ENOSPC`.
    pub fn set_capacity_bytes(&self, capacity_bytes: Option<u64>) {
        self.state().capacity_bytes = capacity_bytes;
    }

    /// The limit on the sum of the files' lengths, if there is one.
    pub fn capacity_bytes(&self) -> Option<u64> {
        self.state().capacity_bytes
    }

    /// Sets how it answers when asked for its free space.
    pub fn set_free_space(&self, free_space: FreeSpace) {
        self.state().free_space = free_space;
    }

    /// Limits the open files and locks of each process. Past it, calls fail with `EMFILE`.
    pub fn set_descriptor_limit(&self, limit: Option<usize>) {
        self.state().descriptor_limit = limit;
    }

    /// Crashes every process. The unsynced changes stay undecided until the power is restored.
    pub fn cut_power(&self) {
        self.state().cut_power();
    }

    /// False from a power cut until [`restore_power`](Disk::restore_power).
    pub fn has_power(&self) -> bool {
        self.state().powered
    }

    /// What is unsynced now.
    pub fn pending(&self) -> Pending {
        self.state().pending()
    }

    /// Gives each unsynced change its fate and empties the cache, after cutting the power if it is
    /// still on. Returns the verdicts as they took effect.
    pub fn restore_power(&self, image: &CrashImage) -> CrashImage {
        self.state().restore_power(image)
    }

    /// Evicts the clean cache, as memory pressure would. Bytes that a failed sync left in the
    /// cache alone are gone after this.
    pub fn evict_caches(&self) {
        self.state().evict_caches();
    }

    /// Damages a file, and returns whether that changed it. Rot past its end does not.
    pub fn rot(&self, path: impl AsRef<Path>, rot: Rot) -> io::Result<bool> {
        self.state().rot(path.as_ref(), rot)
    }

    /// Whether rot ever changed a file at `path`, or the file that is there now under any name.
    pub fn is_damaged(&self, path: impl AsRef<Path>) -> bool {
        self.state().is_damaged(path.as_ref())
    }

    /// All rot that changed a file, in order.
    pub fn damage(&self) -> Vec<Damage> {
        self.state().damage.clone()
    }

    /// Every file with its length, sorted by path.
    pub fn files(&self) -> Vec<(PathBuf, u64)> {
        let state = self.state();
        let mut files = Vec::new();
        let mut queue = vec![(PathBuf::from("/"), ROOT)];
        while let Some((parent, directory)) = queue.pop() {
            for (name, node) in &state.tree.directories[directory].entries {
                let path = parent.join(&**name);
                match node {
                    Node::File(file) => files.push((path, state.tree.files[file].size)),
                    Node::Directory(child) => queue.push((path, *child)),
                }
            }
        }
        files.sort();
        files
    }

    /// The number of the file at `path`, as [`Damage::inode`] states it.
    pub fn inode(&self, path: impl AsRef<Path>) -> io::Result<u64> {
        self.state().tree.find_file(path.as_ref())
    }

    /// A whole file as the cache has it, with unreadable sectors as zeros.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let state = self.state();
        let inode = &state.tree.files[&state.tree.find_file(path.as_ref())?];
        Ok(inode.cache.to_vec(0, inode.size as usize))
    }

    /// The sum of the lengths of the files that have a name or a handle.
    pub fn used_bytes(&self) -> u64 {
        self.state().used_bytes()
    }

    /// How many file calls live processes have made: the points where a fault can strike.
    pub fn call_count(&self) -> u64 {
        self.state().calls
    }

    /// How often each kind of fault was really delivered.
    pub fn fault_counts(&self) -> BTreeMap<FaultKind, u64> {
        self.state().journal.counts.clone()
    }

    /// The faults that reached a file call, in order, without the first `skip`.
    pub fn deliveries(&self, skip: usize) -> Vec<Delivery> {
        let state = self.state();
        let rest = state.journal.deliveries.get(skip..);
        rest.unwrap_or_default().to_vec()
    }

    /// Starts the event log, which is off by default.
    pub fn record_events(&self) {
        self.state().journal.events.get_or_insert_default();
    }

    pub(crate) fn is_recording(&self) -> bool {
        self.state().journal.events.is_some()
    }

    /// The event log so far.
    pub fn events(&self) -> Vec<Event> {
        self.state().journal.events.clone().unwrap_or_default()
    }

    /// A hash of every file call, written byte and fault so far.
    pub fn digest(&self) -> u64 {
        self.state().journal.digest.value()
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.files()).finish()
    }
}

impl Listener for Disk {
    fn log(&self, kind: &dyn Fn() -> EventKind) {
        self.state().log(kind);
    }

    fn crash_all(&self) {
        self.state().crash_all();
    }
}
