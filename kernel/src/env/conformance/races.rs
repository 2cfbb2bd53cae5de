//! The promises that hold between tasks. On threads a broken one shows only if the race is lost.

use std::io::ErrorKind;
use std::sync::Arc;

use super::Check;
use super::scene::{Outcome, Scene, Stop, ensure, ok, panic_text, same, same_bytes, write};
use crate::env::{File, Mutex, OpenMode};

const TASKS: u8 = 3;
const ROUNDS: usize = 100;

#[rustfmt::skip]
pub(super) const CHECKS: &[Check] = &[
    ("tasks can share a handle, each at its own offset", shared_handle),
    ("of several tasks that create one name, one succeeds", one_creator),
    ("rename is atomic: its target is always there, and whole", atomic_rename),
];

/// Runs `body` in several tasks at once, each with its number, and returns their answers.
fn race<T: Send + 'static>(
    scene: &Scene<'_>,
    body: impl Fn(u8) -> Outcome<T> + Send + Sync + 'static,
) -> Outcome<Vec<T>> {
    let body = Arc::new(body);
    let answers = Arc::new(Mutex::new(&scene.env, "conformance", Vec::new()));
    let spawn = |number| {
        let (body, answers) = (body.clone(), answers.clone());
        scene.env.spawn("conformance", move || {
            let answer = body(number);
            answers.lock().push(answer);
        })
    };
    let tasks = Vec::from_iter((0..TASKS).map(spawn));
    let ends = Vec::from_iter(tasks.into_iter().map(|task| Ok(task?.join())));
    for end in ends {
        ok("spawn", end)?.map_err(|panic| Stop::Failed(panic_text(&*panic)))?;
    }
    answers.lock().drain(..).collect()
}

fn shared_handle(scene: &mut Scene<'_>) -> Outcome {
    let file: Arc<dyn File> = scene.create("file", b"")?.into();
    let raced = race(scene, move |task| {
        (0..ROUNDS).try_for_each(|round| {
            let offset = (round as u64 * u64::from(TASKS) + u64::from(task)) * 10;
            let (bytes, mut found) = ([task + 1; 10], [0; 10]);
            write(&*file, &bytes, offset)?;
            let count = ok("read_full_at", file.read_full_at(&mut found, offset))?;
            same_bytes("what a task has just written", &found[..count], &bytes)
        })
    });
    raced.map(drop)
}

fn one_creator(scene: &mut Scene<'_>) -> Outcome {
    let (fs, directory) = (scene.fs.clone(), scene.directory.clone());
    let made = race(scene, move |_| {
        let mut count = 0;
        for round in 0..ROUNDS {
            match fs.open(&directory.join(round.to_string()), OpenMode::CreateNew) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                other => count += ok("open as CreateNew", other).map(|_| 1)?,
            }
        }
        Ok(count)
    })?;
    let what = format!("the count of successes for {ROUNDS} names");
    same(&what, made.iter().sum(), ROUNDS)
}

fn atomic_rename(scene: &mut Scene<'_>) -> Outcome {
    scene.create("target", &[0; 100])?;
    let (fs, draft, target) = (scene.fs.clone(), scene.path("draft"), scene.path("target"));
    let replace = {
        let (fs, target) = (fs.clone(), target.clone());
        move |round: usize| {
            let file = ok("open as CreateNew", fs.open(&draft, OpenMode::CreateNew))?;
            write(&*file, &[round as u8; 100], 0)?;
            ok("rename", fs.rename(&draft, &target))
        }
    };
    let look = move |_| {
        let file = ok("open of the target", fs.open(&target, OpenMode::Read))?;
        let mut bytes = [0; 100];
        let count = ok("read_full_at", file.read_full_at(&mut bytes, 0))?;
        ensure(count == bytes.len() && bytes == [bytes[0]; 100], || {
            "the target is neither the old file nor the new one".to_owned()
        })
    };
    let raced = race(scene, move |task| match task {
        0 => (0..ROUNDS).try_for_each(&replace),
        _ => (0..2 * ROUNDS).try_for_each(&look),
    });
    raced.map(drop)
}
