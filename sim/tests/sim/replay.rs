//! The same decisions give the same run.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use stormkeel::env::{Env, Mutex, OpenMode};
use stormkeel_sim::{
    Device, Disk, Effect, Fault, Machine, Random, Schedule, Settings, Switch, TaskId, Trigger,
};

fn through_json<T: Serialize + DeserializeOwned>(value: &T) -> T {
    serde_json::from_str(&serde_json::to_string(value).unwrap()).unwrap()
}

fn append(env: &Env, end: &Mutex<u64>) -> io::Result<()> {
    let file = env.fs().open("/log".as_ref(), OpenMode::ReadWrite)?;
    loop {
        let mut end = end.lock();
        file.write_all_at(&env.random_u64().to_le_bytes(), *end)?;
        *end += 8;
        drop(end);
        file.sync_data()?;
        env.sleep(Duration::from_micros(env.random_u64() % 20));
    }
}

fn crash_three_writers(settings: &Settings, recording: bool) -> Machine {
    let machine = Machine::new(settings, Disk::new(Device::Powersafe));
    if recording {
        machine.record_switches();
        machine.disk().record_events();
    }
    let outcome = machine.run(|machine| {
        crate::durable(&**machine.env().fs(), "/log", b"");
        let process = machine.process("writer");
        let trigger = Trigger::nth(60).suffix("log");
        process.arm(through_json(&Fault::new(Effect::PowerCut, trigger)));
        let end = Arc::new(Mutex::new(process.env(), "end", 0));
        for _ in 0..3 {
            let (env, end) = (process.env().clone(), end.clone());
            process.spawn("client", move || append(&env, &end));
        }
        process.wait();
        let disk = machine.disk();
        disk.restore_power(&through_json(&disk.pending().draw(1)));
    });
    outcome.into_result().unwrap();
    machine
}

fn settings(seed: u64) -> Settings {
    let schedule = Schedule::draw(&mut Random::new(seed, "settings"));
    let settings = Settings::new(seed).schedule(schedule);
    settings.sync_latency_us(seed % 3 * 10)
}

#[test]
fn a_seed_gives_one_digest_on_any_thread_and_recording_leaves_it() {
    let digests = |recording| {
        let digest = |seed| crash_three_writers(&settings(seed), recording).digest();
        (0..100).map(digest).collect::<Vec<_>>()
    };
    let elsewhere = std::thread::spawn(move || digests(true)).join().unwrap();
    assert_eq!(digests(false), elsewhere);
    assert_eq!(BTreeSet::from_iter(elsewhere).len(), 100);
}

#[test]
fn recorded_switches_give_the_run_back() {
    let mut needed = 0;
    for seed in 0..200 {
        let first = crash_three_writers(&settings(seed), true);
        let replay = |switches| {
            let settings = settings(seed).schedule(Schedule::Replay(switches));
            crash_three_writers(&through_json(&settings), true)
        };
        let second = replay(first.switches());
        assert_eq!(second.digest(), first.digest(), "seed {seed}");
        assert_eq!(second.disk().events(), through_json(&first.disk().events()));
        needed += usize::from(replay(Vec::new()).digest() != first.digest());
    }
    assert!(needed > 150, "{needed}");
}

#[test]
fn switches_that_do_not_match_are_ignored() {
    let digest = |switches| {
        let settings = Settings::new(1).schedule(Schedule::Replay(switches));
        crash_three_writers(&settings, false).digest()
    };
    let switch = |from, step, to| Switch::new(TaskId::new(from), step, TaskId::new(to));
    let stray = vec![switch(9, 1, 1), switch(1, 2, 9), switch(1, u64::MAX, 2)];
    assert_eq!(digest(stray), digest(Vec::new()));
    assert_ne!(digest(vec![switch(1, 2, 3)]), digest(Vec::new()));
}

#[test]
fn the_event_log_tells_which_write_a_cut_took() {
    let machine = Machine::new(&Settings::new(1), Disk::default());
    machine.note(|| unreachable!("the log is off"));
    machine.disk().record_events();
    let outcome = machine.run(|machine| {
        let file = crate::durable(&**machine.env().fs(), "/a", b"old");
        drop(file);
        let writer = machine.process("writer");
        let file = writer.env().fs().open("/a".as_ref(), OpenMode::ReadWrite)?;
        file.write_all_at(b"new", 0)?;
        machine.note(|| "acknowledged".into());
        let disk = machine.disk();
        io::Result::Ok(disk.restore_power(&disk.pending().lose_all()))
    });
    outcome.into_result().unwrap().unwrap();
    let events = machine.disk().events();
    let lines: Vec<String> = events.iter().map(ToString::to_string).collect();
    let expected = [
        "task 0 (driver) is spawned",
        "step 0, task 0: process 1 (writer) starts",
        "step 1, task 0: open /a",
        "step 2, task 0: write /a, 3 bytes at 0",
        "step 2, task 0: acknowledged",
        "step 2, task 0: fault: power-cut",
        "step 2, task 0: process 1 dies",
        "step 2, task 0: the power returns; the sector at 0 of /a was lost",
        "step 2, task 0: ends",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn another_process_gets_the_same_digest() {
    const CHILD: &str = "STORMKEEL_PRINT_DIGEST";
    let line = format!(
        "digest {}",
        crash_three_writers(&settings(5), false).digest()
    );
    if std::env::var_os(CHILD).is_some() {
        return println!("{line}");
    }
    let child = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["another_process_gets_the_same_digest", "--nocapture"])
        .env(CHILD, "1")
        .output();
    assert!(String::from_utf8_lossy(&child.unwrap().stdout).contains(&line));
}
