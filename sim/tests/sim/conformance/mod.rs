//! The simulated filesystem held to the promises of `Fs`, and the suite held to broken ones.

mod flawed;

use std::collections::BTreeSet;
use std::sync::Arc;

use stormkeel::env::FileLock;
use stormkeel::env::conformance::{Report, Suite};
use stormkeel_sim::{Effect, Fault, Machine, Process, Settings, Trigger};

use crate::run;
use flawed::{Flaw, Flawed};

struct OtherProcess(Process, Box<dyn FileLock>);

impl FileLock for OtherProcess {}

impl Drop for OtherProcess {
    /// The lock is never dropped, so only the kill can free it.
    fn drop(&mut self) {
        struct Nothing;
        impl FileLock for Nothing {}
        self.0.kill();
        std::mem::forget(std::mem::replace(&mut self.1, Box::new(Nothing)));
    }
}

fn check(machine: &Machine, flaw: Option<Flaw>) -> Report {
    let disk = machine.disk();
    disk.set_descriptor_limit(Some(1024));
    let start = || {
        let process = machine.process("suite");
        let env = process.env().clone();
        let env = match flaw {
            Some(flaw) => env.with_fs(Arc::new(Flawed(process.mount().clone(), flaw))),
            None => env,
        };
        (process, env)
    };
    Suite::new(start().1, "/suite")
        .other_process(|path| {
            let (process, env) = start();
            Ok(Box::new(OtherProcess(process, env.fs().lock(path)?)))
        })
        .power_cut(|| {
            disk.restore_power(&disk.pending().lose_all());
            Ok(start().1)
        })
        .run()
}

#[test]
fn the_simulated_filesystem_conforms() {
    let report = run(&Settings::new(1), |machine| check(machine, None));
    assert!(report.is_ok() && report.skipped().count() == 0, "{report}");
}

#[test]
fn short_and_interrupted_calls_conform() {
    for effect in [Effect::Short, Effect::Interrupt] {
        let report = run(&Settings::new(1), move |machine| {
            for skip in 0..200 {
                machine.disk().arm(Fault::new(effect, Trigger::nth(skip)));
            }
            check(machine, None)
        });
        assert!(report.is_ok(), "{effect:?}: {report}");
    }
}

#[test]
fn each_flaw_breaks_its_promise_and_each_check_can_fail() {
    use Flaw::*;
    let cases = [
        (WrongErrorKinds, "a missing name is NotFound"),
        (WrongErrorKinds, "a missing parent is NotFound"),
        (WrongErrorKinds, "hard_link needs a file"),
        (WrongErrorKinds, "remove_dir removes"),
        (CreateReplaces, "a name that is taken"),
        (CreateLooksFirst, "of several tasks that create one name"),
        (
            RemoveFileTakesDirectories,
            "a file is not taken for a directory",
        ),
        (MetadataHasNoSize, "metadata tells"),
        (ListingIsReversed, "list_dir gives"),
        (ListingHasItsParent, "the suite can remove"),
        (RenameKeepsTarget, "rename moves"),
        (RenameRemovesFirst, "rename is atomic"),
        (RemovalEmptiesFile, "a handle follows"),
        (LinkCopies, "hard_link gives"),
        (AbsoluteDoesNothing, "absolute names"),
        (WriteCutsTheRest, "a write replaces"),
        (WriteAppends, "a write past the end"),
        (EmptyWriteGrows, "a write of no bytes"),
        (WriteHidesThatItIsShort, "write_at says"),
        (OffsetsHave32Bits, "read_at says"),
        (HandleHasOneCursor, "tasks can share a handle"),
        (SetSizeOnlyGrows, "set_size cuts"),
        (AllocateCuts, "allocate grows"),
        (FreeSpaceIsZero, "free_bytes has room"),
        (HugeSizePanics, "a length that no file can have"),
        (OpenToWriteEmpties, "handles of one file"),
        (ReadersCanWrite, "a file that is opened to read"),
        (WritebackGrows, "a sync and a hint"),
        (MappingHasWholePages, "a mapping shows"),
        (MappingKeepsHandle, "a mapping outlives"),
        (LockNeedsFile, "lock takes a file"),
        (LockNamesNobody, "a lock is exclusive"),
        (LockIsNeverFreed, "a lock is exclusive"),
        (LockIsPerProcess, "a lock keeps other processes out"),
        (LockOutlivesProcess, "another process's lock holds"),
        (SyncDataDoesNothing, "sync_data makes written bytes"),
        (SyncDataDoesNothing, "sync_data makes a new length"),
        (SyncDirDoesNothing, "sync_dir makes new"),
        (SyncDirDoesNothing, "sync_dir makes a hard link"),
    ];
    let mut broken = BTreeSet::new();
    for (flaw, promise) in cases {
        let report = run(&Settings::new(1), move |machine| check(machine, Some(flaw)));
        let found = report.failures().find(|one| one.0.starts_with(promise));
        broken.insert(
            found
                .unwrap_or_else(|| panic!("{flaw:?}: {report}"))
                .0
                .to_owned(),
        );
    }
    // The one more is that the suite can make its directory.
    let sound = run(&Settings::new(1), |machine| check(machine, None));
    let expected = format!("{} passed, 0 failed, 0 skipped", broken.len() + 1);
    assert_eq!(sound.to_string(), expected);
}
