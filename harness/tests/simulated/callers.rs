//! Callers that could hang the kernel or starve, under many schedules.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use stormkeel::env::Env;
use stormkeel::{Db, Error};
use stormkeel_sim::{Disk, Machine, Schedule, Settings};

fn under_many_schedules(body: fn(Env)) {
    for seed in 0..60 {
        let schedule = match seed % 2 {
            0 => Schedule::Uniform,
            _ => Schedule::Sticky { steps: 4 },
        };
        let settings = Settings::new(seed).schedule(schedule);
        let machine = Machine::new(&settings, Disk::default());
        let outcome = machine.run(move |machine| body(machine.process("writer").env().clone()));
        if let Err(error) = outcome.into_result() {
            panic!("seed {seed}: {error}");
        }
    }
}

fn open(env: &Env) -> stormkeel::Result<Db> {
    let builder = Db::builder("/db").write_ahead_bytes(0);
    builder.env(env.clone()).open()
}

struct DropsTheHandle(Mutex<Option<Db>>);

impl Wake for DropsTheHandle {
    fn wake(self: Arc<Self>) {
        let handle = self.0.lock().unwrap().take();
        drop(handle);
    }
}

#[test]
fn a_waker_that_drops_the_last_handle_frees_the_lock() {
    under_many_schedules(|env| {
        let db = open(&env).unwrap();
        let mut tickets = ["a", "b"].map(|key| {
            let mut batch = db.batch();
            batch.put(&db.default_keyspace(), key, "value");
            batch.submit()
        });
        let waker = Waker::from(Arc::new(DropsTheHandle(Mutex::new(Some(db)))));
        let _ = Pin::new(&mut tickets[0]).poll(&mut Context::from_waker(&waker));
        drop(waker);
        env.sleep(Duration::from_secs(60));
        assert!(tickets.into_iter().all(|ticket| ticket.is_done()));
        assert_eq!(open(&env).unwrap().iter().count(), 2);
    });
}

#[test]
fn no_body_runs_more_than_three_times_among_rivals_and_plain_writes() {
    under_many_schedules(|env| {
        let db = open(&env).unwrap();
        let count = |db: &Db| {
            let (keys, mut runs) = (db.default_keyspace(), 0);
            let counted = db.transact(|transaction| {
                runs += 1;
                transaction.get(&keys, "noise")?;
                let count = transaction.get(&keys, "count")?.map_or(0, |old| old[0]);
                transaction.put(&keys, "count", [count + 1]);
                Ok::<_, Error>(())
            });
            assert!(counted.is_ok() && runs <= 3, "{counted:?} in {runs} runs");
        };
        let workers = [0, 1, 2, 3, 4, 5].map(|number| {
            let db = db.clone();
            let work = move || match number {
                0 => (0..40).for_each(|_| db.put("noise", "").unwrap()),
                _ => (0..8).for_each(|_| count(&db)),
            };
            env.spawn("worker", work).unwrap()
        });
        workers.into_iter().for_each(|one| one.join().unwrap());
        assert_eq!(db.get("count").unwrap().unwrap()[0], 40);
    });
}
