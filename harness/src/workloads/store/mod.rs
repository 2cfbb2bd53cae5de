//! Workloads that keep their data in the kernel.
//!
//! A [`Store`] brings its own operations, and says what each means to the oracle. The rest is
//! here: the kernel's settings, opening and closing, upkeep, concurrent clients, crashes, and the
//! check after each recovery.

mod backup;
mod bounds;
mod checks;
mod client;
mod clients;
mod draw;
mod excuses;
mod footprint;
mod halts;
mod health;
mod host;
mod incremental;
mod journal;
mod lazy;
mod lives;
mod mappings;
mod marks;
mod operation;
mod predecessor;
mod readers;
mod renamed_marks;
mod repair;
mod rest;
mod room;
mod strangers;
mod tuning;
mod verify;
mod watch;
mod way_out;

use std::fmt::Debug;
use std::path::{Component, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stormkeel::{Db, Result};
use stormkeel_crashtest::internal::{Plan, Recordable, RenamedMark, Run, Workload};
use stormkeel_crashtest::{FaultSet, Random, Violation};

pub use checks::{Checked, Stop, expect};
pub use client::{Client, View};
pub use draw::SetupOperation;
pub use lazy::Lazy;
pub use operation::StoreOperation;
pub use readers::Checkpoints;
pub use rest::Pins;

use crate::workloads::oracle::{Claim, Excuse};
use health::Care;
use operation::{DbOperation, Either};
use room::{LEAST_LIMIT_BYTES, RoomSettings};
use tuning::Tuning;

/// Each client may leave a commit in flight, and the oracle tries all their orders.
const MAX_CLIENTS: u8 = 4;

/// Code on top of the kernel, to be crashed through [`OnKernel`].
pub trait Store: Clone + Debug + Send + Sync + 'static {
    /// The name of its workload.
    const NAME: &'static str;

    /// Its own rare paths, beside the kernel's.
    const MARKS: &'static [&'static str] = &[];

    /// About how many times more it writes in an operation than [`Kv`](crate::workloads::kv::Kv) does. The kernel's
    /// sizes are drawn that much larger, or a seed would spend its time on thousands of tiny files.
    const SCALE: u64 = 1;

    /// One of its operations. It must serialize as a map, with its name under `op`.
    type Operation: Recordable;

    /// The handles that the clients of one process share.
    type Session: 'static;

    /// Makes one seed's choices, and returns the source of its operations.
    fn generator(random: &mut Random) -> impl FnMut(&mut Random) -> Self::Operation + use<Self>;

    /// The operation that a plan asks for, if it has such a one. `next` is its generator.
    fn on_cue(
        _cue: SetupOperation,
        _next: &mut impl FnMut() -> Self::Operation,
    ) -> Option<Self::Operation> {
        None
    }

    /// The most bytes that one group of commits can have, when `clients` carry out `operations`.
    fn group_bytes(_operations: &[&Self::Operation], _clients: usize) -> u64 {
        128 << 10
    }

    /// The longest key that `operations` write, if it may be too long for a group to cover it.
    fn key_bytes(_operations: &[&Self::Operation]) -> u64 {
        0
    }

    /// What its handles may keep the kernel from giving back, between two operations.
    fn holdings(_session: &Self::Session) -> Pins {
        Pins {
            segments_up_to: None,
            feeds: true,
        }
    }

    /// Simpler forms of an operation, boldest first.
    fn simpler(operation: &Self::Operation) -> Vec<Self::Operation>;

    /// Takes the handles for a database that has just been opened. It writes nothing.
    fn attach(db: &Db) -> Result<Self::Session>;

    /// Carries out an operation, and tells `client` of each commit and read.
    fn apply(session: &Self::Session, client: &Client, operation: &Self::Operation) -> Checked;

    /// Reads every table whole, and holds what the store derives against them. The database may be
    /// read-only.
    fn read_all(db: &Db) -> Checked<Vec<Claim>>;
}

/// [`Store::read_all`] for the oracle, which hears of a finding as a claim that is never true.
pub fn state_of<S: Store>(db: &Db) -> Result<Vec<Claim>> {
    S::read_all(db).or_else(|stop| match stop {
        Stop::Kernel(error) => Err(error),
        Stop::Wrong(finding) => Ok(vec![Claim::complaint(&finding.expected, &finding.found)]),
    })
}

/// The [`Workload`] of a [`Store`].
#[derive(Clone, Copy, Debug, Default)]
pub struct OnKernel<S>(pub S);

/// Where the database lives, how many clients share it, and the kernel's settings.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreSettings {
    directory: PathBuf,
    #[serde(skip_serializing_if = "Option::is_none")]
    log_directory: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cold_directory: Option<PathBuf>,
    clients: u8,
    tuning: Tuning,
    #[serde(skip_serializing_if = "RoomSettings::is_plain")]
    room: RoomSettings,
    #[serde(skip_serializing_if = "Care::is_plain")]
    care: Care,
}

impl Default for StoreSettings {
    fn default() -> StoreSettings {
        StoreSettings {
            directory: "/db".into(),
            log_directory: None,
            cold_directory: None,
            clients: 1,
            tuning: Tuning::default(),
            room: RoomSettings::default(),
            care: Care::default(),
        }
    }
}

impl StoreSettings {
    fn directories(&self) -> impl Iterator<Item = &PathBuf> {
        let own = [&self.log_directory, &self.cold_directory];
        own.into_iter().flatten().chain([&self.directory])
    }
}

/// The settings of each open that brings its own, and then those of all others.
fn tunings<S: Store>(plan: &Plan<OnKernel<S>>) -> impl Iterator<Item = &Tuning> {
    let steps = plan.operations.iter();
    let retuned = steps.filter_map(|step| match &step.operation.0 {
        Either::Db(DbOperation::Open { tuning, .. }) => tuning.as_deref(),
        _ => None,
    });
    retuned.chain([&plan.settings.tuning])
}

impl<S: Store> Workload for OnKernel<S> {
    type Settings = StoreSettings;
    type Operation = StoreOperation<S::Operation>;

    fn name(&self) -> &str {
        S::NAME
    }

    fn marks(&self) -> Vec<&'static str> {
        [&marks::all(), S::MARKS].concat()
    }

    fn renamed_marks(&self) -> &[RenamedMark] {
        renamed_marks::RENAMED
    }

    fn excuses(&self) -> Vec<&'static str> {
        Excuse::NAMES.to_vec()
    }

    fn draw(&self, seed: u64, faults: &FaultSet) -> Plan<Self> {
        draw::plan(seed, faults)
    }

    fn execute(&self, plan: &Arc<Plan<Self>>, run: &Run) -> Result<(), Violation> {
        lives::execute(plan, run);
        Ok(())
    }

    fn simpler_settings(&self, plan: &Plan<Self>) -> Vec<StoreSettings> {
        let (now, plain) = (&plan.settings, StoreSettings::default());
        let mut all = Vec::from_iter((1..now.clients).map(|clients| StoreSettings {
            clients,
            ..now.clone()
        }));
        if now.directory != plain.directory {
            all.push(StoreSettings {
                directory: plain.directory,
                ..now.clone()
            });
        }
        if now.log_directory.is_some() {
            all.push(StoreSettings {
                log_directory: None,
                ..now.clone()
            });
        }
        if now.cold_directory.is_some() {
            all.push(StoreSettings {
                cold_directory: None,
                ..now.clone()
            });
        }
        all.extend(now.room.simpler().into_iter().map(|room| StoreSettings {
            room,
            ..now.clone()
        }));
        all.extend(now.care.simpler().map(|care| StoreSettings {
            care,
            ..now.clone()
        }));
        all.extend(
            now.tuning
                .simpler()
                .into_iter()
                .map(|tuning| StoreSettings {
                    tuning,
                    ..now.clone()
                }),
        );
        all
    }

    fn simpler_operations(&self, operation: &Self::Operation) -> Vec<Self::Operation> {
        match &operation.0 {
            Either::Own(own) => {
                let simpler = S::simpler(own).into_iter();
                simpler.map(Either::Own).map(StoreOperation).collect()
            }
            Either::Db(operation) => operation.simpler().into_iter().map(Into::into).collect(),
        }
    }

    fn shortcuts(&self) -> Vec<Self::Operation> {
        vec![DbOperation::Checkpoint.into(), DbOperation::Compact.into()]
    }

    fn is_start(&self, operation: &Self::Operation) -> bool {
        operation.is_open()
    }

    fn restart(&self) -> Option<[Self::Operation; 2]> {
        let open = DbOperation::Open {
            tuning: None,
            peek: false,
        };
        Some([DbOperation::Drop.into(), open.into()])
    }

    fn validate(&self, plan: &Plan<Self>) -> Result<(), String> {
        let settings = &plan.settings;
        if !(1..=MAX_CLIENTS).contains(&settings.clients) {
            return Err(format!("there must be 1 to {MAX_CLIENTS} clients"));
        }
        for directory in settings.directories() {
            let mut parts = directory.components();
            let rooted = parts.next() == Some(Component::RootDir);
            if !rooted || !parts.all(|part| matches!(part, Component::Normal(_))) {
                return Err("a directory must be a plain absolute path, such as /db".into());
            }
        }
        if (settings.room.max_disk_bytes).is_some_and(|bytes| bytes < LEAST_LIMIT_BYTES) {
            return Err(format!(
                "max_disk_bytes must be at least {LEAST_LIMIT_BYTES}"
            ));
        }
        let mut tunings = tunings(plan);
        tunings.try_for_each(|tuning| tuning.validate(plan.machine.hostile_sector_bytes()))
    }
}
