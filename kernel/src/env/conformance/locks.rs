//! The promises about locks.

use std::io::{self, ErrorKind};

use super::Check;
use super::scene::{Outcome, Scene, ensure, fails, ok, same};
use crate::env::{FileLock, OpenMode};

#[rustfmt::skip]
pub(super) const CHECKS: &[Check] = &[
    ("lock takes a file that exists, and makes one that does not", makes_file),
    ("a lock is exclusive within a process, until it is dropped", exclusive),
    ("a lock keeps other processes out, until it is dropped", keeps_others_out),
    ("another process's lock holds until that process dies", dies_with_process),
];

fn lock(scene: &Scene<'_>, name: &str) -> io::Result<Box<dyn FileLock>> {
    scene.fs.lock(&scene.path(name))
}

fn is_refused(answer: io::Result<Box<dyn FileLock>>) -> Outcome {
    let error = fails("lock of a file that is locked", answer)?;
    same("the refusal", error.kind(), ErrorKind::WouldBlock)?;
    // An error that was made from a kind or from the system's number has no text of its own.
    let has_text = error.get_ref().is_some() && !error.to_string().is_empty();
    ensure(has_text, || {
        format!("the refusal does not name the holder: {error}")
    })
}

fn makes_file(scene: &mut Scene<'_>) -> Outcome {
    scene.create("old", b"")?;
    let _old = ok("lock of a file that exists", lock(scene, "old"))?;
    let _new = ok("lock of a new file", lock(scene, "new"))?;
    scene.lists(&["new", "old"])
}

fn exclusive(scene: &mut Scene<'_>) -> Outcome {
    let held = ok("lock", lock(scene, "lock"))?;
    is_refused(lock(scene, "lock"))?;
    // A refusal must not free the lock.
    is_refused(lock(scene, "lock"))?;
    drop(held);
    ok("lock after the holder was dropped", lock(scene, "lock")).map(drop)
}

fn keeps_others_out(scene: &mut Scene<'_>) -> Outcome {
    let held = ok("lock", lock(scene, "lock"))?;
    is_refused(scene.lock_elsewhere("lock")?)?;
    // A POSIX record lock would be lost here, when any descriptor of its file is closed.
    drop(lock(scene, "lock"));
    drop(scene.fs.open(&scene.path("lock"), OpenMode::Read));
    is_refused(scene.lock_elsewhere("lock")?)?;
    drop(held);
    let answer = scene.lock_elsewhere("lock")?;
    ok("another process's lock of a file that is free", answer).map(drop)
}

fn dies_with_process(scene: &mut Scene<'_>) -> Outcome {
    let holder = ok("another process's lock", scene.lock_elsewhere("lock")?)?;
    is_refused(lock(scene, "lock"))?;
    drop(holder);
    ok("lock after the holder died", lock(scene, "lock")).map(drop)
}
