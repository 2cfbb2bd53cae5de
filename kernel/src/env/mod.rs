//! Everything the kernel asks of the machine: files, time, entropy and tasks.
//!
//! Code written against [`Env`] runs unchanged on the operating system and in the simulator.
//! For that to hold it must block only through this module: use its [`Mutex`], [`RwLock`] and
//! [`Condvar`] in place of the standard ones, and [`fs`] in place of [`std::fs`].
//!
//! Its traits are yours to implement. A method that a later release adds to one comes with a default.
//! [`conformance`] checks an [`Fs`] of your own.

#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_types,
    clippy::disallowed_macros,
    reason = "this module is the one door to the machine"
)]

mod condvar;
pub mod conformance;
pub mod fs;
mod fs_traits;
mod gate;
mod lock;
mod memory;
pub(crate) mod meter;
mod os_fs;
mod os_host;
mod os_mapping;
#[cfg(target_os = "linux")]
mod os_syncfs;
mod tasks;

use std::fmt;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

pub use condvar::Condvar;
pub use fs_traits::{File, FileKind, FileLock, Fs, Mapping, Metadata, OpenMode};
pub use lock::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use memory::MemoryFs;
pub use os_fs::OsFs;
pub(crate) use tasks::TaskIdentity;
pub use tasks::{Join, Task, Tasks};

use meter::{LockStats, Meters};
use os_host::OsHost;

/// The state of [`Env::sample`], on a cache line of its own.
#[repr(align(128))]
struct Sampler(AtomicU64);

static SAMPLERS: [Sampler; 64] = [const { Sampler(AtomicU64::new(0)) }; 64];

/// A source of time. Reading it never switches tasks.
pub trait Clock: Send + Sync {
    /// Time since an arbitrary start. It never goes back.
    fn now(&self) -> Duration;

    /// The calendar time, which may jump either way.
    fn wall(&self) -> SystemTime;
}

/// A source of unpredictable bytes.
pub trait Entropy: Send + Sync {
    /// Fills `bytes`.
    fn fill(&self, bytes: &mut [u8]);
}

/// Hears of the notable paths that code takes, by name. See [`Env::mark`].
pub trait Observer: Send + Sync {
    /// The path called `name` was taken. This must not block.
    fn mark(&self, name: &'static str);
}

/// A machine to run on. Clones are cheap and share it.
///
/// ```
/// use stormkeel::env::{Env, OpenMode};
///
/// let env = Env::memory();
/// let file = env.fs().open("/note".as_ref(), OpenMode::CreateNew)?;
/// file.write_all_at(b"hello", 0)?;
/// file.sync_data()?;
/// env.fs().sync_dir("/".as_ref())?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Env(Arc<Parts>);

#[derive(Clone)]
struct Parts {
    fs: Arc<dyn Fs>,
    clock: Arc<dyn Clock>,
    entropy: Arc<dyn Entropy>,
    tasks: Arc<dyn Tasks>,
    observer: Option<Arc<dyn Observer>>,
    meters: Option<Arc<Meters>>,
    append_lock: Arc<OnceLock<Mutex<()>>>,
    cooperative: bool,
}

impl Env {
    /// Bundles the four parts of a machine.
    pub fn new(
        fs: Arc<dyn Fs>,
        clock: Arc<dyn Clock>,
        entropy: Arc<dyn Entropy>,
        tasks: Arc<dyn Tasks>,
    ) -> Env {
        Env(Arc::new(Parts {
            cooperative: tasks.is_cooperative(),
            fs,
            clock,
            entropy,
            tasks,
            observer: None,
            meters: None,
            append_lock: Arc::default(),
        }))
    }

    /// The operating system's files, clock, entropy and threads.
    pub fn os() -> Env {
        let host = Arc::new(OsHost);
        Env::new(Arc::new(OsFs::new()), host.clone(), host.clone(), host)
    }

    /// Like [`Env::os`], with an empty filesystem that lives in memory.
    pub fn memory() -> Env {
        Env::os().with_fs(Arc::new(MemoryFs::new()))
    }

    /// The same machine with another filesystem.
    #[must_use]
    pub fn with_fs(mut self, fs: Arc<dyn Fs>) -> Env {
        Arc::make_mut(&mut self.0).fs = fs;
        self
    }

    /// The same machine, telling `observer` of each [`mark`](Env::mark).
    #[must_use]
    pub fn with_observer(mut self, observer: Arc<dyn Observer>) -> Env {
        Arc::make_mut(&mut self.0).observer = Some(observer);
        self
    }

    /// The same machine, timing each lock that is made from it.
    pub(crate) fn with_lock_timing(mut self) -> Env {
        let meters = Arc::new(Meters::new(self.0.clock.clone()));
        Arc::make_mut(&mut self.0).meters = Some(meters);
        self
    }

    /// What the locks have cost so far, by name. Empty unless they are timed.
    pub(crate) fn lock_stats(&self) -> Vec<LockStats> {
        self.0.meters.as_ref().map_or(Vec::new(), |all| all.read())
    }

    /// Held by an [`fs::File`] from finding the end of a file until it has written there.
    fn append_lock(&self) -> &Mutex<()> {
        let new = || Mutex::new(self, "append", ());
        self.0.append_lock.get_or_init(new)
    }

    /// The filesystem.
    pub fn fs(&self) -> &Arc<dyn Fs> {
        &self.0.fs
    }

    /// The clock.
    pub fn clock(&self) -> &Arc<dyn Clock> {
        &self.0.clock
    }

    /// The source of entropy.
    pub fn entropy(&self) -> &Arc<dyn Entropy> {
        &self.0.entropy
    }

    /// The scheduler.
    pub fn tasks(&self) -> &Arc<dyn Tasks> {
        &self.0.tasks
    }

    /// Shorthand for [`Clock::now`].
    pub fn now(&self) -> Duration {
        self.0.clock.now()
    }

    /// Eight bytes of entropy.
    pub fn random_u64(&self) -> u64 {
        let mut bytes = [0; 8];
        self.0.entropy.fill(&mut bytes);
        u64::from_le_bytes(bytes)
    }

    /// Runs `body` as a new task.
    pub fn spawn(&self, name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<Task> {
        self.0.tasks.spawn(name, Box::new(body)).map(Task::new)
    }

    /// Blocks the calling task for `duration`.
    pub fn sleep(&self, duration: Duration) {
        let deadline = self.now().saturating_add(duration);
        while self.now() < deadline {
            self.0.tasks.park("sleep", Some(deadline));
        }
    }

    /// Stands between two steps of lock-free code, where a thread could be preempted.
    /// A cooperative scheduler may switch here; on threads it does nothing.
    #[inline]
    pub fn preempt(&self, place: &'static str) {
        if self.0.cooperative {
            self.0.tasks.yield_now(place);
        }
    }

    /// Spins for a few microseconds at most, in the hope that another core ends `is_busy`.
    /// Cooperative tasks have no other core.
    #[inline]
    pub(crate) fn spin_while(&self, is_busy: impl Fn() -> bool) {
        let spins = if self.0.cooperative { 0 } else { 256 };
        (0..spins)
            .take_while(|_| is_busy())
            .for_each(|_| std::hint::spin_loop());
    }

    /// Whether to time this call, of which about one in `every` are to be. If so, it says how many
    /// calls this one stands for. Threads rarely share memory for it, and use no entropy.
    #[inline]
    pub(crate) fn sample(&self, every: u32) -> Option<u32> {
        if self.0.cooperative {
            // A thread's state outlives a simulated run, which then would not repeat.
            return Some(1);
        }
        // A plain count would fall in step with a caller whose calls come in a pattern.
        // Threads are told apart by where their stacks lie. Two that meet only disturb the draw.
        let stack = std::ptr::from_ref(&every).addr() as u64 >> 16;
        let Sampler(sampler) =
            &SAMPLERS[(stack.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58) as usize];
        let state = (sampler.load(Relaxed))
            .wrapping_mul(0x5851_f42d_4c95_7f2d)
            .wrapping_add(0x1405_7b7e_f767_814f);
        sampler.store(state, Relaxed);
        ((state >> 32) as u32 <= u32::MAX / every).then_some(every)
    }

    /// Names a notable path as it is taken, for the [`Observer`] if there is one.
    #[inline]
    pub fn mark(&self, name: &'static str) {
        if let Some(observer) = &self.0.observer {
            observer.mark(name);
        }
    }
}

impl fmt::Debug for Env {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Env").finish_non_exhaustive()
    }
}
