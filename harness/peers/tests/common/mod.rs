//! One workload and one check for any engine that maps numbers to bytes.
//!
//! After a crash the engine must open, pass its own integrity check, and hold exactly what the last
//! acknowledged transaction left, or what a later one did. Nothing here knows of an engine's bugs.

mod model;

use std::env;
use std::path::Path;

use stormkeel::env::Env;
use stormkeel_crashtest::crash_test::{CrashTest, Trial, TrialResult};
use stormkeel_crashtest::{Random, TestError};

pub use model::{Change, Contents, State};

/// A storage engine, with the settings to open it with.
pub trait Engine: Copy + Send + Sync + 'static {
    /// An open database. Dropping it closes it.
    type Database;

    /// Large enough that the file grows and shrinks within a seed.
    const MAX_VALUE_BYTES: u64;

    /// Opens the database, which is created or recovered if need be.
    fn open(&self, env: &Env) -> TrialResult<Self::Database>;

    /// Runs the engine's own integrity check.
    fn verify(database: &mut Self::Database) -> TrialResult;

    /// Reads every row.
    fn read(database: &Self::Database) -> TrialResult<Contents>;

    /// Commits a transaction, and says whether the engine promises that it is durable.
    fn commit(
        database: &mut Self::Database,
        changes: &[Change],
        random: &mut Random,
    ) -> TrialResult<bool>;

    /// Makes the changes in a transaction, and rolls it back.
    fn abort(database: &mut Self::Database, changes: &[Change]) -> TrialResult;

    /// Gives free space back to the filesystem.
    fn compact(database: &mut Self::Database) -> TrialResult;
}

#[derive(Clone, Copy)]
enum Action {
    Commit,
    Abort,
    Compact,
    Reopen,
}

const ACTIONS: [(Action, u64); 4] = [
    (Action::Commit, 16),
    (Action::Abort, 2),
    (Action::Compact, 1),
    (Action::Reopen, 1),
];

/// A test of `engine` under kills and power cuts, which tear sectors if the device lets them.
/// The variables `SEEDS` and `FAULTS` ask for another number of seeds, and for other faults.
pub fn crash_test<E: Engine>(name: &str, engine: E, seeds: u64) -> CrashTest<State> {
    let seeds = match env::var("SEEDS") {
        Ok(count) => count.parse().expect("SEEDS must be a whole number"),
        Err(_) => seeds,
    };
    let faults = env::var("FAULTS").unwrap_or("kill,power-cut,torn-write".into());
    let workload = move |trial: &Trial<State>| workload(engine, trial);
    let check = move |trial: &Trial<State>| check(engine, trial);
    CrashTest::new(name, workload, check)
        .seeds(0..seeds)
        .faults(faults.parse().expect("FAULTS must list known faults"))
        .out(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name))
}

/// Runs a test that must find nothing, though it crashes the engine often.
pub fn survives(test: &CrashTest<State>) {
    let summary = test.run().unwrap();
    println!("{summary}");
    assert!(summary.recoveries > summary.seeds, "{summary}");
}

/// Runs a test that must fail, and sees that each saved trace fails again in the same way.
pub fn fails(test: &CrashTest<State>) -> TestError {
    let error = test.run().expect_err("no seed failed");
    println!("{error}");
    assert!(!error.failures().is_empty(), "{error}");
    for failure in error.failures() {
        let again = test.replay(&failure.trace).expect_err("the trace passes");
        let violations = Vec::from_iter(again.failures().iter().map(|one| &one.violation));
        assert_eq!(violations, [&failure.violation]);
    }
    error
}

fn check<E: Engine>(engine: E, trial: &Trial<State>) -> TrialResult {
    let mut database = engine.open(trial.env())?;
    let contents = E::read(&database)?;
    E::verify(&mut database)?;
    trial.expect_latest(contents.state())
}

fn workload<E: Engine>(engine: E, trial: &Trial<State>) -> TrialResult {
    let mut database = engine.open(trial.env())?;
    let mut contents = E::read(&database)?;
    // The commits to come build on these rows, and would hide a loss since the check.
    trial.expect_latest(contents.state())?;

    for mut step in trial.steps() {
        let changes = model::draw_changes(&mut step, E::MAX_VALUE_BYTES);
        match step.random().weighted(&ACTIONS) {
            Action::Commit => {
                contents.apply(&changes);
                let attempt = trial.begin(contents.state().expect("a commit leaves a row"));
                if E::commit(&mut database, &changes, step.random())? {
                    attempt.acknowledge();
                }
            }
            Action::Abort => E::abort(&mut database, &changes)?,
            Action::Compact => E::compact(&mut database)?,
            Action::Reopen => {
                drop(database);
                database = engine.open(trial.env())?;
            }
        }
    }
    Ok(())
}
