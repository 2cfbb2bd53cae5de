//! A writer waits for the lock for as long as it was told to.

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use stormkeel::env::{Env, Observer};
use stormkeel::{Builder, Db, Error, Result};

use crate::support::{Outcome, PATIENCE};

struct Waits(Sender<()>);

impl Observer for Waits {
    fn mark(&self, name: &'static str) {
        if name == "open.waited_for_lock" {
            let _ = self.0.send(());
        }
    }
}

fn check(call: fn(Builder) -> Result<()>) -> Outcome {
    let dir = tempfile::tempdir()?;
    let holder = Db::open(&dir)?;
    let (wait, start) = (Duration::from_millis(30), Instant::now());
    let refused = call(Db::builder(&dir).wait_for_lock(wait));
    assert!(matches!(refused, Err(Error::Locked { .. })));
    assert!(start.elapsed() >= wait);

    let (sender, waits) = channel();
    let env = Env::os().with_observer(Arc::new(Waits(sender)));
    let builder = Db::builder(&dir).env(env).wait_for_lock(Duration::MAX);
    let waiter = std::thread::spawn(move || call(builder));
    waits.recv_timeout(PATIENCE)?;
    holder.put("late", "write")?;
    holder.close()?;
    waiter.join().unwrap()?;
    assert_eq!(Db::open(&dir)?.get("late")?.unwrap(), "write");
    Ok(())
}

#[test]
fn an_open_waits_for_the_lock() -> Outcome {
    check(|builder| builder.open()?.close())
}

#[test]
fn a_repair_waits_for_the_lock() -> Outcome {
    check(|builder| builder.repair().map(drop))
}
