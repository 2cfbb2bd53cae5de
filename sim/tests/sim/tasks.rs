//! Scheduling, time, and runs that go wrong.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use stormkeel::env::{Condvar, Env, Mutex, Task};
use stormkeel_sim::{Disk, Machine, Outcome, RunError, Schedule, Settings};

use crate::{durable, run};

const SEEDED: [Schedule; 5] = [
    Schedule::Uniform,
    Schedule::Sticky { steps: 4 },
    Schedule::Starve,
    Schedule::Ambush { steps: 16 },
    Schedule::Priority {
        changes: 2,
        steps: 16,
    },
];

/// Runs `body` in `tasks` tasks of one process, which get their numbers.
fn together(settings: &Settings, tasks: u32, body: impl Fn(&Env, u32) + 'static) -> Outcome<()> {
    Machine::new(settings, Disk::default()).run(move |machine| {
        let (process, body) = (machine.process("workers"), Rc::new(body));
        for number in 0..tasks {
            let (env, body) = (process.env().clone(), body.clone());
            process.spawn("worker", move || body(&env, number));
        }
    })
}

#[test]
fn every_seeded_schedule_finds_a_lost_update() {
    for schedule in SEEDED {
        let loses = |seed| {
            let total = Rc::new(Cell::new(0));
            let shared = total.clone();
            let settings = Settings::new(seed).schedule(schedule.clone());
            let outcome = together(&settings, 2, move |env, _| {
                let seen = shared.get();
                env.preempt("between read and write");
                shared.set(seen + 1);
            });
            outcome.into_result().unwrap();
            total.get() == 1
        };
        let found = (0..200).filter(|seed| loses(*seed)).count();
        assert!(0 < found && found < 200, "{schedule:?}: {found}");
    }
}

#[test]
fn starving_and_ambush_hold_a_task_back_for_long() {
    let holds_back = |schedule: &Schedule, seed| {
        let order = Rc::new(RefCell::new(Vec::new()));
        let shared = order.clone();
        let settings = Settings::new(seed).schedule(schedule.clone());
        let outcome = together(&settings, 2, move |env, number| {
            for _ in 0..50 {
                shared.borrow_mut().push(number);
                env.preempt("loop");
            }
        });
        outcome.into_result().unwrap();
        // A task may take a turn or two before it is held.
        order.borrow()[4..50] == [1; 46]
    };
    assert!((0..20).any(|seed| holds_back(&Schedule::Starve, seed)));
    let ambush = Schedule::Ambush { steps: 1000 };
    assert!((0..100).any(|seed| holds_back(&ambush, seed)));
    assert!(!(0..20).any(|seed| holds_back(&Schedule::Uniform, seed)));
}

#[test]
fn a_timer_fires_while_another_task_spins_under_every_schedule() {
    for schedule in SEEDED.into_iter().chain([Schedule::Replay(Vec::new())]) {
        let rung = Cell::new(false);
        let settings = Settings::new(3).schedule(schedule).step_budget(100_000);
        let outcome = together(&settings, 2, move |env, number| {
            if number == 0 {
                env.sleep(Duration::from_millis(1));
                assert!(env.now() >= Duration::from_millis(1));
                rung.set(true);
            }
            while !rung.get() {
                env.preempt("spin");
            }
        });
        outcome.into_result().unwrap();
    }
}

#[test]
fn wakers_match_and_an_early_wake_is_kept_and_the_clock_is_no_step() {
    run(&Settings::new(1), |machine| {
        let env = machine.env();
        let waker = env.tasks().unparker();
        assert!(waker.will_wake(&env.tasks().unparker()) && waker.clone().will_wake(&waker));
        let (process, inner) = (machine.process("other"), env.clone());
        let other = process.spawn("other", move || inner.tasks().unparker());
        assert!(!waker.will_wake(&other.join().unwrap()));

        let before = machine.stamp();
        assert_eq!(env.now(), env.now());
        waker.wake();
        assert_eq!(machine.stamp(), before);
        env.tasks().park("woken already", None);
    });
}

#[test]
fn a_crashed_process_keeps_its_clock_and_cannot_sync() {
    run(&Settings::new(1), |machine| {
        let process = machine.process("writer");
        let file = durable(&**process.env().fs(), "/a", b"");
        file.write_all_at(b"late", 0).unwrap();
        let env = process.env().clone();
        let task = process.spawn("syncer", move || {
            env.sleep(Duration::from_secs(3_600));
            file.sync_data()
        });
        process.kill();
        assert!(task.join().unwrap().is_err());
        assert!(machine.now() >= Duration::from_secs(3_600));
        assert!(!machine.disk().pending().is_empty());
    });
}

#[test]
fn a_panic_is_reported_and_reaches_the_joiner() {
    let outcome = Machine::new(&Settings::new(1), Disk::default()).run(|machine| {
        let task = machine.env().spawn("doomed", || panic!("oh {}", 1 + 1));
        task.unwrap().join().is_err()
    });
    assert_eq!(outcome.value, Some(true));
    let text = outcome.into_result().unwrap_err().to_string();
    assert!(text.starts_with("task 1 (doomed) panicked at ") && text.ends_with(": oh 2"));
    assert!(text.contains("tasks.rs"), "{text}");
}

/// Blocks in its destructor, as a database does.
struct JoinOnDrop(Option<Task>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        let _ = self.0.take().map(Task::join);
    }
}

#[test]
fn a_deadlock_names_each_place_and_frees_the_tasks() {
    let witness = Arc::new(());
    let held = witness.clone();
    let outcome = Machine::new(&Settings::new(1), Disk::default()).run(move |machine| {
        let env = machine.env().clone();
        let waiter = machine.env().spawn("waiter", move || {
            let state = Mutex::new(&env, "state", held);
            drop(Condvar::new(&env, "news").wait(state.lock()));
        });
        let _joiner = JoinOnDrop(waiter.ok());
        machine.env().tasks().park("nowhere", None);
    });
    let expected = "deadlock: task 0 (driver) at nowhere; task 1 (waiter) at news";
    assert_eq!(outcome.into_result().unwrap_err().to_string(), expected);
    assert_eq!(Arc::strong_count(&witness), 1);
    assert!(!thread::panicking());
}

#[test]
fn a_run_that_spins_is_named_and_freed() {
    let witness = Arc::new(());
    let held = witness.clone();
    let outcome = together(&Settings::new(1).step_budget(500), 2, move |env, _| {
        while Arc::strong_count(&held) > 0 {
            env.preempt("retry");
        }
    });
    let Err(RunError::Spin(places)) = outcome.into_result() else {
        panic!("the run must spin");
    };
    assert!(places.len() == 2 && places.iter().all(|at| at.place == "retry"));
    assert_eq!(Arc::strong_count(&witness), 1);
}

#[test]
fn a_foreign_thread_gets_a_panic_and_may_drop_its_handle() {
    let env = run(&Settings::new(1), |machine| machine.env().clone());
    let panic = thread::spawn(move || env.preempt("elsewhere")).join();
    let message = *panic.unwrap_err().downcast::<&str>().unwrap();
    assert!(message.contains("only on the thread that made it"));
}

#[test]
fn each_task_keeps_its_own_spans() {
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
    let outside = tracing::info_span!("outside").entered();
    let outcome = together(&Settings::new(1), 3, |env, _| {
        assert!(tracing::Span::current().is_none());
        let outer = tracing::info_span!("outer").entered();
        let inner = tracing::info_span!("inner").entered();
        for span in [inner, outer] {
            for _ in 0..10 {
                env.preempt("loop");
                assert_eq!(tracing::Span::current().id(), span.id());
            }
        }
    });
    outcome.into_result().unwrap();
    assert!(outside.id().is_some() && tracing::Span::current().id() == outside.id());
}
