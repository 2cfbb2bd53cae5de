//! Kills a real writer process at random moments, and checks each recovery.
//!
//! The test runs its own executable again as the writer. Each of the writer's threads commits
//! numbered batches and reports each one after it is acknowledged. A thread's keys follow from the
//! number of its last commit alone, so a lost, partial or returning write shows as a difference.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use stormkeel::{Db, Durability};

const TEST: &str = "sigkill::every_acknowledged_commit_survives_sigkill";
const WRITER_VARIABLE: &str = "STORMKEEL_TEST_WRITER";
const THREADS: usize = 4;
const KILLS: usize = 40;
const SLOTS: u64 = 97;

type State = BTreeMap<(&'static str, Vec<u8>), Vec<u8>>;

/// One commit's writes, as keyspace, key and value; no value is a delete.
fn writes(thread: usize, commit: u64) -> [(&'static str, String, Option<String>); 4] {
    let text = |repeats: u64| Some(format!("{commit} ").repeat(repeats as usize));
    let slot = |number: u64| format!("{thread}/slot/{}", number % SLOTS);
    [
        (
            "default",
            format!("{thread}/last"),
            Some(commit.to_string()),
        ),
        ("default", format!("{thread}/commit/{commit:08}"), text(1)),
        ("slots", slot(commit), text(commit * 37 % 200)),
        ("slots", slot(commit + SLOTS / 2), None),
    ]
}

fn last_commit(db: &Db, thread: usize) -> u64 {
    let value = db.get(format!("{thread}/last")).unwrap();
    value.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap())
}

/// Commits until the process is killed, or until its parent is gone.
fn be_the_writer(path: &Path) {
    let say = |line: String| std::io::stdout().write_all(line.as_bytes()).unwrap();
    say("\nopening\n".to_owned());
    let builder = Db::builder(path)
        .memtable_bytes(16 << 10)
        .segment_bytes(8 << 10);
    let db = builder.level0_segments(2).level_ratio(2).open().unwrap();

    let commit_forever = |thread: usize| {
        for commit in last_commit(&db, thread) + 1.. {
            let mut batch = db.batch();
            for (name, key, value) in writes(thread, commit) {
                let keyspace = db.keyspace(name).unwrap();
                match value {
                    Some(value) => batch.put(&keyspace, key, value),
                    None => batch.delete(&keyspace, key),
                };
            }
            // The first thread always syncs, and each further one does so less often.
            if commit % (1 + 3 * thread as u64) != 0 {
                batch.set_durability(Durability::Buffered);
            }
            batch.commit().unwrap();
            say(format!("acknowledged {thread} {commit}\n"));
        }
    };
    std::thread::scope(|scope| {
        for thread in 0..THREADS {
            scope.spawn(move || commit_forever(thread));
        }
    });
}

/// Runs a writer, kills it, and raises `acknowledged` to all that it reported.
fn run_and_kill(path: &Path, random: &mut ChaCha8Rng, acknowledged: &mut [u64; THREADS]) {
    let mut writer = Command::new(std::env::current_exe().unwrap())
        .args([TEST, "--exact", "--nocapture"])
        .env(WRITER_VARIABLE, path)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(writer.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let mut record = |line: String| {
        if let ["acknowledged", thread, commit] = line.split(' ').collect::<Vec<_>>()[..] {
            acknowledged[thread.parse::<usize>().unwrap()] = commit.parse().unwrap();
        }
    };

    // One kill in four waits for no commit, and so aims at creation or recovery.
    lines.find(|line| line == "opening");
    let commits = if random.next_u32().is_multiple_of(4) {
        0
    } else {
        random.next_u32() % 400
    };
    lines.by_ref().take(commits as usize).for_each(&mut record);
    std::thread::sleep(Duration::from_micros(random.next_u64() % 5000));
    writer.kill().unwrap();
    lines.for_each(record);

    let ending = writer.wait_with_output().unwrap();
    assert_eq!(String::from_utf8_lossy(&ending.stderr), "");
    assert_eq!(ending.status.signal(), Some(9));
}

/// Checks the whole state, and raises `acknowledged` to what has now been seen.
fn check(db: &Db, acknowledged: &mut [u64; THREADS]) {
    let mut expected = State::new();
    for (thread, acknowledged) in acknowledged.iter_mut().enumerate() {
        let last = last_commit(db, thread);
        assert!(
            last == *acknowledged || last == *acknowledged + 1,
            "thread {thread} had commit {acknowledged} acknowledged, but its last is {last}"
        );
        *acknowledged = last;
        for (name, key, value) in (1..=last).flat_map(|commit| writes(thread, commit)) {
            match value {
                Some(value) => expected.insert((name, key.into()), value.into()),
                None => expected.remove(&(name, key.into())),
            };
        }
    }

    let mut found = State::new();
    for name in ["default", "slots"] {
        for entry in db
            .find_keyspace(name)
            .unwrap()
            .iter()
            .flat_map(|keyspace| keyspace.iter())
        {
            let (key, value) = entry.unwrap();
            found.insert((name, key.to_vec()), value.to_vec());
        }
    }
    let mut keys = expected.keys().chain(found.keys());
    if let Some((name, key)) = keys.find(|key| expected.get(key) != found.get(key)) {
        panic!(
            "{} in {name} is wrong after {acknowledged:?}",
            key.escape_ascii()
        );
    }
    assert!(db.verify().unwrap().damage.is_empty());
}

#[test]
fn every_acknowledged_commit_survives_sigkill() {
    if let Some(path) = std::env::var_os(WRITER_VARIABLE) {
        return be_the_writer(Path::new(&path));
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("db");
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut acknowledged = [0; THREADS];

    for kill in 0..KILLS {
        run_and_kill(&path, &mut random, &mut acknowledged);
        // A read-only check leaves recovery to the next writer, which may be killed in it.
        let read_only = kill % 3 != 0;
        let db = Db::builder(&path).read_only(read_only).open().unwrap();
        check(&db, &mut acknowledged);
    }

    assert!(acknowledged.iter().all(|commits| *commits > 0));
    let names = std::fs::read_dir(&path)
        .unwrap()
        .map(|file| file.unwrap().path());
    let segments = names.filter(|name| name.extension().is_some_and(|kind| kind == "seg"));
    assert!(segments.count() > 1, "the writers never flushed");
}
