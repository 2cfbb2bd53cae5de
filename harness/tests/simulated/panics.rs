//! A panic that the kernel catches and turns into a halt still fails a simulated run.

use std::sync::Arc;

use stormkeel::env::Observer;
use stormkeel::{Db, Error};
use stormkeel_sim::{Disk, Machine, RunError, Settings};

struct PanicsInAGroup;

impl Observer for PanicsInAGroup {
    fn mark(&self, name: &'static str) {
        assert!(name != "commit.keyspace_was_dropped", "on purpose");
    }
}

#[test]
fn a_caught_panic_is_reported_with_its_task_and_place() {
    let outcome = Machine::new(&Settings::default(), Disk::default()).run(|machine| {
        let env = machine.process("writer").env().clone();
        let env = env.with_observer(Arc::new(PanicsInAGroup));
        let db = Db::builder("/db").env(env).open().unwrap();
        let mut batch = db.batch();
        batch.put(&db.keyspace("gone").unwrap(), "key", "value");
        db.drop_keyspace("gone").unwrap();
        let refusal = batch.submit().wait().unwrap_err();
        matches!(refusal, Error::Panicked { .. }) && db.close().is_err()
    });
    assert_eq!(outcome.value, Some(true));
    let Err(RunError::Panic(panic)) = outcome.into_result() else {
        panic!("the run passed");
    };
    assert_eq!(
        (&*panic.name, &*panic.message),
        ("stormkeel-log", "on purpose")
    );
    assert!(panic.location.unwrap().contains("panics.rs"));
}
