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
//! # Faults
//!
//! `docs/fault-model.md` in the repository states the fault model, and what it leaves out.
//!
//! | Fault | Ask for it with |
//! |---|---|
//! | Kill | [`Effect::Kill`], [`Process::kill`] |
//! | Power cut | [`Effect::PowerCut`], [`Disk::cut_power`], then [`Disk::restore_power`] |
//! | Torn write | [`Device`], [`Fate`], [`Disk::set_page_writeback`] |
//! | Failed sync | [`Effect::FailedSync`], [`Effect::Evict`], [`Disk::evict_caches`] |
//! | I/O error | [`Effect`], [`Disk::set_capacity_bytes`], [`FreeSpace`], [`Disk::set_descriptor_limit`] |
//! | Rot | [`Disk::rot`], which a mapping may turn into a [`FaultKind::BusError`] |
//! | Time | [`Settings`], [`Effect::Stall`], [`Machine::jump_wall_clock`] |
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
//! off standard error, the first run wraps the panic hook; set `RUST_BACKTRACE=1` to see the first
//! at each place in the source.
//!
//! # Other simulators
//!
//! A [`Host`] puts such a machine under the async code of a `turmoil` host or a `madsim` node.
//!
//! # Replay
//!
//! Each decision is plain data that `serde` can store: [`Settings`], [`Fault`], [`CrashImage`],
//! [`Rot`] and the recorded [`Switch`]es. Entries that no longer match a changed program are ignored.
//! [`Disk::record_events`] turns on a log from which a failure can be explained.

mod call_kind;
mod disk;
mod event;
mod fault;
mod host;
mod ids;
mod image;
mod machine;
mod process;
mod random;
mod rot;
mod schedule;
mod settings;
mod tasks;

pub use call_kind::CallKind;
pub use disk::{Disk, FreeSpace, Mount};
pub use event::{Call, Event, EventKind, Settled};
pub use fault::{Delivery, Effect, Fault, FaultKind, Moment, SyncFailure, Trigger};
pub use host::{Boot, Host};
pub use ids::{ProcessId, Stamp, TaskId};
pub use image::{Change, CrashImage, Device, Fate, Pending, Verdict};
pub use machine::Machine;
pub use process::{Process, TaskHandle};
pub use random::Random;
pub use rot::{Damage, Rot};
pub use schedule::{Schedule, Switch};
pub use settings::Settings;
pub use tasks::{Outcome, RunError, TaskPanic, TaskPlace};
