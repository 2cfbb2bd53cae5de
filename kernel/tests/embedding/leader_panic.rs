//! A panic under the leader turns the database read-only. It leaves nobody waiting.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use stormkeel::env::{Env, Observer};
use stormkeel::{Db, Error};

struct PanicsAtRotation;

impl Observer for PanicsAtRotation {
    fn mark(&self, name: &'static str) {
        assert_ne!(name, "wal.rotated");
    }
}

#[test]
fn later_calls_fail_and_reopening_recovers() {
    let env = Env::memory();
    let observed = env.clone().with_observer(Arc::new(PanicsAtRotation));
    let db = Db::builder("/db").env(observed).open().unwrap();
    db.put("before", "kept").unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| db.checkpoint())).is_err());

    assert!(matches!(db.put("after", ""), Err(Error::Halted { .. })));
    assert!(matches!(db.close(), Err(Error::Halted { .. })));
    let db = Db::builder("/db").env(env).open().unwrap();
    assert_eq!(db.get("before").unwrap().unwrap(), "kept");
}
