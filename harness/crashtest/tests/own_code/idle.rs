//! A test that could not have failed does not pass.

use std::path::Path;

use stormkeel_crashtest::{FaultSet, PathSabotage, Sabotage};

use crate::{fails_with, load, loads, saves, test_of};

#[test]
fn code_that_goes_around_the_simulated_disk_does_not_pass() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("note");
    let unseen = test_of(
        move |trial| Ok(trial.steps().try_for_each(|_| std::fs::write(&path, "a"))?),
        |_| Ok(()),
    );
    let never_read = test_of(saves, |_| Ok(()));
    let never_written = test_of(|_| Ok(()), loads);
    for (test, reason) in [
        (unseen, "nothing was checked: the code made no file call"),
        (never_read, "never read the disk"),
        (never_written, "never changed the disk"),
    ] {
        assert!(fails_with(test.run(), reason).failures().is_empty());
        fails_with(test.sweep(0), reason);
    }
}

#[test]
fn no_seeds_and_no_steps_do_not_pass() {
    fails_with(test_of(saves, loads).seeds(3..3).run(), "is empty");
    fails_with(test_of(saves, loads).steps(0).run(), "must have 1 to");
}

#[test]
fn faults_that_never_strike_do_not_pass_unless_none_was_wanted() {
    // Nothing here can be short or interrupted, since nothing is read or written.
    let makes_folders = test_of(
        |trial| {
            let make = |id: u32| trial.env().fs().create_dir(Path::new(&id.to_string()));
            Ok(trial.steps().try_for_each(|step| make(step.id()))?)
        },
        loads,
    );
    let short_io = makes_folders.clone().faults("short-io".parse().unwrap());
    fails_with(short_io.run(), "none of the faults was delivered");
    makes_folders.faults(FaultSet::none()).run().unwrap();
}

#[test]
fn crashes_whose_recoveries_are_all_excused_do_not_pass() {
    let faults = "kill,flipped-bit".parse().unwrap();
    let refuses_rot = |trial: &stormkeel_crashtest::crash_test::Trial<String>| {
        let found = load(trial.env())?;
        trial.expect_latest(found).map_err(|_| "damaged".into())
    };
    let test = test_of(saves, refuses_rot).faults(faults);
    let mut endings = (0..2000).map(|seed| test.clone().seeds(seed..seed + 1).run());
    let is_refused = |error: String| error.contains("no recovery from a crash got through");
    assert!(endings.any(|ending| ending.is_err_and(|error| is_refused(error.to_string()))));
}

#[test]
fn a_sabotage_that_never_fires_does_not_pass() {
    let sound = test_of(saves, loads);
    for test in [
        sound.clone().sabotage(Sabotage::SkipWalSync),
        sound.clone().sabotage(Sabotage::SwallowSyncError),
        sound.path_sabotage(PathSabotage::skip_syncs("*.journal")),
    ] {
        fails_with(test.run(), "never fired");
        fails_with(test.sweep(0), "never fired");
    }
}
