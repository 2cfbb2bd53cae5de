//! The reserve and its loans, under a limit on the database's size.

use super::{Claim, Scarcity};
use crate::db::options::Options;
use crate::db::testing::{DIR, Rig};
use crate::env::Env;
use crate::layout::RESERVE;

const LIMIT_BYTES: u64 = 1 << 20;

fn limited() -> Rig {
    let options = Options {
        max_disk_bytes: Some(LIMIT_BYTES),
        ..Options::default()
    };
    Rig::open(&Env::memory(), options)
}

fn reserve_bytes(rig: &Rig) -> u64 {
    let path = rig.context.layout().dir.join(RESERVE);
    rig.context.env.fs().metadata(&path).unwrap().size
}

fn claim(memtable_bytes: u64) -> Claim {
    Claim {
        memtable_bytes,
        unsynced_bytes: 0,
    }
}

#[test]
fn a_filesystem_that_never_fills_gets_no_reserve() {
    let rig = Rig::new();
    rig.put("key", "value");
    assert!(!rig.exists(&rig.context.layout().dir.join(RESERVE)));
}

#[test]
fn the_reserve_grows_with_the_claim_and_a_refused_claim_takes_nothing() {
    let rig = limited();
    let least = reserve_bytes(&rig);
    rig.space.secure(claim(160_000), 0).unwrap();
    assert_eq!(reserve_bytes(&rig), least + 170_000);

    assert!(
        rig.space
            .secure(claim(LIMIT_BYTES), 0)
            .unwrap_err()
            .is_full()
    );
    assert_eq!(reserve_bytes(&rig), least + 170_000);
    rig.space.set_claim(claim(0), true);
    rig.space.settle();
    assert_eq!(reserve_bytes(&rig), least);
}

#[test]
fn room_that_is_lent_is_not_taken_back_until_the_loan_ends() {
    let rig = limited();
    rig.space.secure(claim(600_000), 0).unwrap();
    let whole = reserve_bytes(&rig);
    let loan = rig.space.lend(DIR.as_ref(), 700_000);
    assert!(reserve_bytes(&rig) + 700_000 <= LIMIT_BYTES);
    rig.space.settle();
    assert!(reserve_bytes(&rig) + 700_000 <= LIMIT_BYTES);
    assert!(rig.space.secure(claim(600_000), 0).is_err());
    assert_eq!(rig.space.scarcity(claim(600_000), 0), Scarcity::Hopeless);

    drop(loan);
    assert_eq!(rig.space.scarcity(claim(600_000), 0), Scarcity::Mild);
    rig.space.settle();
    assert_eq!(reserve_bytes(&rig), whole);
}
