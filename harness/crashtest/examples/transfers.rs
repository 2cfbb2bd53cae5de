//! An application's own invariant on the kernel: transfers between accounts make and lose no money.
//! That holds when a transfer is one batch, and not when it is two puts.
//!
//! `cargo run --example transfers` shows the failure.

use stormkeel::Db;
use stormkeel_crashtest::crash_test::{CrashTest, Trial, TrialResult};

const ACCOUNTS: [&str; 3] = ["cash", "savings", "rent"];

/// The balances, which start at zero and may be negative.
type Balances = [i64; 3];

fn open(trial: &Trial<Balances>) -> stormkeel::Result<Db> {
    Db::builder("/bank").env(trial.env().clone()).open()
}

fn read(db: &Db) -> TrialResult<Balances> {
    let mut balances = Balances::default();
    for (account, balance) in ACCOUNTS.iter().zip(&mut balances) {
        if let Some(bytes) = db.get(account)? {
            *balance = i64::from_le_bytes(bytes[..].try_into()?);
        }
    }
    Ok(balances)
}

fn write(db: &Db, entries: [(&str, i64); 2], in_one_batch: bool) -> stormkeel::Result<()> {
    if in_one_batch {
        let mut batch = db.batch();
        for (account, balance) in entries {
            batch.put(&db.default_keyspace(), account, balance.to_le_bytes());
        }
        batch.commit()?;
    } else {
        for (account, balance) in entries {
            db.put(account, balance.to_le_bytes())?;
        }
    }
    Ok(())
}

fn transfer(trial: &Trial<Balances>, in_one_batch: bool) -> TrialResult {
    let db = open(trial)?;
    for mut step in trial.steps() {
        let (from, to) = step.random().pick(&[(0, 1), (1, 2), (2, 0)]);
        let amount = step.random().between(1..=100) as i64;
        let mut balances = read(&db)?;
        balances[from] -= amount;
        balances[to] += amount;
        let entries = [from, to].map(|index| (ACCOUNTS[index], balances[index]));
        trial.commit(balances, || write(&db, entries, in_one_batch))?;
    }
    Ok(db.close()?)
}

fn check(trial: &Trial<Balances>) -> TrialResult {
    let db = open(trial)?;
    let balances = read(&db)?;
    let total: i64 = balances.iter().sum();
    assert!(total == 0, "the balances {balances:?} add up to {total}");
    let is_new = db.iter().next().transpose()?.is_none();
    trial.expect_latest((!is_new).then_some(balances))
}

fn crash_test(in_one_batch: bool) -> CrashTest<Balances> {
    let workload = move |trial: &Trial<Balances>| transfer(trial, in_one_batch);
    CrashTest::new("transfers", workload, check).seeds(0..50)
}

fn main() {
    for in_one_batch in [false, true] {
        print!("in_one_batch = {in_one_batch}: ");
        match crash_test(in_one_batch).run() {
            Ok(summary) => println!("all {} recoveries were right", summary.recoveries),
            Err(error) => println!("{error}\n"),
        }
    }
}

#[test]
fn a_transfer_in_one_batch_keeps_the_total() {
    let summary = crash_test(true).run().unwrap();
    assert!(summary.recoveries > 100, "{summary}");
}

#[test]
fn a_transfer_in_two_puts_loses_money() {
    let out = tempfile::tempdir().unwrap();
    let error = crash_test(false).out(out.path()).run().unwrap_err();
    assert!(error.to_string().contains("add up to -"), "{error}");
}
