//! A deterministic simulated machine for crash-testing storage code: disk, clock, scheduler and
//! faults.
//!
//! Code written against [`stormkeel::env::Env`] runs here unchanged. A [`Machine`] runs
//! [`Process`]es, whose tasks are coroutines on one thread, over one [`Disk`]. A driver stands
//! outside them, arms [`Fault`]s, and decides what each power cut leaves. The same [`Settings`] and
//! the same driver give the same run, and the same [digest](Machine::digest), in any process.
//!
//! # Example
//!
//! This saves a file by rename, and tries every state that a power cut can then leave. Without the
//! directory sync, some of them have no file.
//!
//! ```
//! use stormkeel::env::{Env, OpenMode};
//! use stormkeel_sim::{Disk, Machine, Settings};
//!
//! fn save(env: &Env, sync_directory: bool) -> std::io::Result<()> {
//!     let file = env.fs().open("/draft".as_ref(), OpenMode::CreateNew)?;
//!     file.write_all_at(b"hello", 0)?;
//!     file.sync_data()?;
//!     env.fs().rename("/draft".as_ref(), "/note".as_ref())?;
//!     if sync_directory {
//!         env.fs().sync_dir("/".as_ref())?;
//!     }
//!     Ok(())
//! }
//!
//! fn always_survives(sync_directory: bool) -> bool {
//!     let machine = Machine::new(&Settings::new(7), Disk::default());
//!     let outcome = machine.run(move |machine| {
//!         let writer = machine.process("writer");
//!         let env = writer.env().clone();
//!         writer.spawn("save", move || save(&env, sync_directory)).join()
//!     });
//!     assert!(matches!(outcome.into_result(), Ok(Some(Ok(())))));
//!
//!     machine.disk().cut_power();
//!     machine.disk().pending().images().all(|image| {
//!         let disk = machine.disk().fork();
//!         disk.restore_power(&image);
//!         disk.read("/note").is_ok_and(|bytes| bytes == b"hello")
//!     })
//! }
//!
//! assert!(always_survives(true));
//! assert!(!always_survives(false));
//! ```
//!
//! # Fault model
//!
//! Inodes, directory entries, the page cache and the media are separate. `sync_data` makes a file's
//! bytes and length durable, and not its name. `sync_dir` makes one directory's entries durable,
//! and neither the files' bytes nor the directory's own name.
//!
//! | Fault | What happens | Ask for it with |
//! |---|---|---|
//! | Kill | One process dies. The cache lives on, still unsynced. | [`Effect::Kill`], [`Process::kill`] |
//! | Power cut | Every process dies. Each unsynced sector and each file's length is left at any of its versions, and each directory operation lands or not, all on their own. Lost writes that grew a file leave zeros, noise or bytes of other files. | [`Effect::PowerCut`], [`Disk::cut_power`], then [`Disk::restore_power`] |
//! | Torn write | A sector is old or new, a mix within the written range, or garbled whole. | [`Device`], [`Fate`] |
//! | Failed sync | The sectors are marked clean and never written, with the cache keeping or dropping them; or they land despite the error. | [`Effect::FailedSync`], [`Disk::evict_caches`] |
//! | I/O error | `EIO` on any call, `ENOSPC`, short reads and writes, `EINTR`, `EMFILE`. | [`Effect`], [`Disk::set_capacity_bytes`], [`Disk::set_descriptor_limit`] |
//! | Rot | A flipped bit, a zeroed or unreadable sector, a lost or misdirected write, a truncated or missing file. Mappings see it. | [`Disk::rot`] |
//! | Time | Latency, stalls, and a wall clock that jumps both ways. | [`Settings`], [`Effect::Stall`], [`Machine::jump_wall_clock`] |
//!
//! A rename is atomic, also between directories, and a sync of either directory lands it. It lands
//! too whenever a later operation that reuses its old name, or renames its new one, does.
//!
//! A crash can strike before, inside or after any file call: see [`Trigger`]. From then on the
//! process's file calls fail, so no destructor can sync, and its descriptors and locks are free. Its
//! tasks keep their clock and run to their end.
//!
//! # Scheduling
//!
//! A step is a file call, a lock, a park or a yield. The [`Schedule`] may switch tasks at each, and
//! each takes simulated time, so timers fire while other tasks are busy. Reading the clock and waking
//! a task are not steps. A sync takes a step on each side of its effect, and does not cover what
//! other tasks write in between its effect and its return. Each task has its own `tracing` spans.
//!
//! Panics, deadlocks and runs that spin come back in the [`Outcome`]. To keep the panics of tasks
//! off standard error, the first run wraps the panic hook; set `RUST_BACKTRACE=1` to see them.
//!
//! # Replay
//!
//! Each decision is plain data that `serde` can store: [`Settings`], [`Fault`], [`CrashImage`],
//! [`Rot`] and the recorded [`Switch`]es. Entries that no longer match a changed program are ignored.
//! [`Disk::record_events`] turns on a log from which a failure can be explained.
//!
//! # What is left out
//!
//! - Tasks switch only at steps and memory is sequentially consistent, so a race between two steps,
//!   or one that needs weak ordering, goes unseen. A loop that takes no step never ends.
//! - Writes reach the media only at a sync or a power cut, and a device never lies about a sync,
//!   except as [`Rot::LostWrite`]. A crash image covers what background writeback could have done.
//! - A hole, or a range added by `set_size`, is always zeros, and counts against the capacity.
//!   Overwriting needs no space, unlike on a copy-on-write filesystem. A mapping holds no space.
//! - Rot strikes file contents and whole files, not directories, and a misdirected write stays in
//!   its file. Where a real mapping would raise `SIGBUS`, this one shows zeros. It does not show
//!   writes made after it.
//! - There are no permissions, symbolic links, timestamps or mount points. The working directory is
//!   the root, a directory cannot be opened as a file, and a lock writes nothing to its file.
//! - A task has a stack of 1 MiB. If a run is stuck and a destructor then waits for ever, that task's
//!   memory is leaked and [`std::thread::panicking`] stays true on the thread.

mod disk;
mod event;
mod fault;
mod machine;
mod process;
mod random;
mod settings;
mod tasks;

pub use disk::{Change, CrashImage, Damage, Device, Disk, Fate, Mount, Pending, Rot, Verdict};
pub use event::{Call, CallKind, Event, EventKind, ProcessId, Stamp, TaskId};
pub use fault::{Delivery, Effect, Fault, FaultKind, Moment, SyncFailure, Trigger};
pub use machine::Machine;
pub use process::{Process, TaskHandle};
pub use random::Random;
pub use settings::Settings;
pub use tasks::{Outcome, RunError, Schedule, Switch, TaskPanic, TaskPlace};
