//! Hosts: under no simulator, under turmoil, and under madsim.

use std::sync::mpsc;
use std::time::Duration;

use stormkeel::env::Env;
use stormkeel::{Db, Durability};
use stormkeel_sim::Host;

const MS: Duration = Duration::from_millis(1);

/// A database whose destructor has something to sync.
fn open_with_unsynced_commit(env: Env) -> Db {
    let db = Db::builder("/data").env(env).open().unwrap();
    let mut batch = db.batch();
    batch.put(&db.default_keyspace(), "key", "value");
    batch.set_durability(Durability::Buffered);
    batch.commit().unwrap();
    db
}

#[test]
fn tasks_run_as_the_hosts_time_passes() {
    let boot = Host::new(1, "host").boot(100 * MS, || false);
    let (env, (sender, woken)) = (boot.env().clone(), mpsc::channel());
    let sleeper = move || {
        env.sleep(10 * MS);
        sender.send(env.now().as_millis()).unwrap();
    };
    boot.env().spawn("sleeper", sleeper).unwrap();
    boot.advance_to(109 * MS);
    assert!(woken.try_recv().is_err());
    boot.advance_to(111 * MS);
    assert_eq!(woken.try_recv(), Ok(110));
}

#[test]
fn a_new_boot_cuts_the_power_of_the_old_and_is_safe_from_it() {
    let host = Host::new(1, "host");
    let old = host.boot(MS, || false);
    let db = open_with_unsynced_commit(old.env().clone());
    let new = host.boot(MS, || false);
    assert!(db.close().is_err());
    drop(old);
    open_with_unsynced_commit(new.env().clone())
        .close()
        .unwrap();
}

#[test]
#[should_panic(expected = "(doomed) panicked: on purpose")]
fn the_panic_of_a_task_reaches_the_simulator() {
    let boot = Host::new(1, "host").boot(MS, || false);
    boot.env().spawn("doomed", || panic!("on purpose")).unwrap();
    boot.advance_to(2 * MS);
}

#[test]
#[should_panic(expected = "(doomed) panicked: on purpose")]
fn a_panic_after_the_cut_reaches_the_next_boot() {
    let host = Host::new(1, "host");
    let boot = host.boot(MS, || false);
    boot.env().spawn("doomed", || panic!("on purpose")).unwrap();
    drop(boot);
    host.boot(MS, || false);
}

#[test]
#[should_panic(expected = "deadlock: task 0 (async code) at nothing")]
fn a_blocking_call_that_cannot_end_is_a_deadlock() {
    let boot = Host::new(1, "host").boot(MS, || false);
    boot.env().tasks().park("nothing", None);
}

#[cfg(feature = "turmoil")]
mod turmoil {
    use std::future::pending;
    use std::io::ErrorKind;

    use tokio::sync::oneshot;

    use super::*;

    #[test]
    fn no_destructor_reaches_the_disk_of_a_crashed_host() {
        for is_spawned in [false, true] {
            let (mut sim, host) = (::turmoil::Builder::new().build(), Host::new(1, "host"));
            let software = host.turmoil(move |env| async move {
                let db = open_with_unsynced_commit(env);
                let holder = async move {
                    let _db = db;
                    pending().await
                };
                match is_spawned {
                    true => tokio::spawn(holder).await?,
                    false => holder.await,
                }
                Ok(())
            });
            sim.host("host", software);
            for _ in 0..50 {
                sim.step().unwrap();
            }
            let calls = host.disk().call_count();
            sim.crash("host");
            assert_eq!(host.disk().call_count(), calls);
            assert!(!host.disk().has_power() && !host.disk().pending().is_empty());
        }
    }

    #[test]
    fn a_task_does_blocking_work_and_meets_its_own_hosts_full_disk() {
        let mut sim = ::turmoil::Builder::new().build();
        let (sender, outcomes) = mpsc::channel();
        for (name, capacity) in [("full", Some(0)), ("roomy", None)] {
            let (host, sender) = (Host::new(1, name), sender.clone());
            host.disk().set_capacity_bytes(capacity);
            let software = move |env: Env| {
                let sender = sender.clone();
                async move {
                    let (done, opened) = oneshot::channel();
                    let builder = Db::builder("/data").env(env.clone());
                    env.spawn("open", move || drop(done.send(builder.open())))?;
                    let error = opened.await?.err().and_then(|error| error.io_kind());
                    Ok(sender.send((name, error, ::turmoil::elapsed() > 5 * MS))?)
                }
            };
            sim.host(name, host.turmoil(software));
        }
        for _ in 0..100 {
            sim.step().unwrap();
        }
        let full = ("full", Some(ErrorKind::StorageFull), false);
        let outcomes = Vec::from_iter(outcomes.try_iter());
        assert_eq!(outcomes, [full, ("roomy", None, true)]);
    }
}

#[cfg(all(feature = "madsim", madsim))]
mod madsim {
    use ::madsim::runtime::{Handle, Runtime};
    use ::madsim::task::NodeId;
    use ::madsim::time::sleep;
    use stormkeel_sim::FaultKind;

    use super::*;

    /// Ends a node on which a spawned task holds the database. Its second boot does nothing.
    async fn check(is_paused: bool, end: fn(&Handle, NodeId)) {
        let (handle, host) = (Handle::current(), Host::new(1, "host"));
        let software = host.madsim(|env| async move {
            if env.now() < 50 * MS {
                let db = open_with_unsynced_commit(env);
                ::madsim::task::spawn(async move {
                    let _db = db;
                    loop {
                        sleep(MS).await;
                    }
                });
            }
            std::future::pending().await
        });
        let node = handle.create_node().init(software).build().id();
        sleep(50 * MS).await;
        if is_paused {
            handle.pause(node);
            sleep(5 * MS).await;
        }
        let calls = host.disk().call_count();
        end(&handle, node);
        sleep(5 * MS).await;
        assert_eq!(host.disk().call_count(), calls);
        assert_eq!(host.disk().fault_counts()[&FaultKind::PowerCut], 1);
    }

    #[test]
    fn no_destructor_reaches_the_disk_of_a_killed_node() {
        // The seed decides the order in which the tasks are dropped.
        for seed in 0..8 {
            for is_paused in [false, true] {
                let runtime = || Runtime::with_seed_and_config(seed, Default::default());
                runtime().block_on(check(is_paused, |handle, node| handle.kill(node)));
                runtime().block_on(check(is_paused, |handle, node| handle.restart(node)));
            }
        }
    }
}
