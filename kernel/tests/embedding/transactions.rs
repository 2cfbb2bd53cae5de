//! Transactions are serializable under real threads.

use stormkeel::{Bytes, Db, Durability, Error};

use crate::support::{Brake, Outcome, key, small};

fn amount(value: Bytes) -> i64 {
    i64::from_le_bytes(value[..].try_into().unwrap())
}

fn transfer(db: &Db, from: u32, to: u32) -> stormkeel::Result<()> {
    let accounts = db.default_keyspace();
    db.transact(|transaction| {
        for (account, change) in [(from, -1), (to, 1)] {
            let balance = transaction.get(&accounts, key(account))?.map_or(0, amount);
            transaction.put(&accounts, key(account), (balance + change).to_le_bytes());
        }
        transaction.set_durability(Durability::Buffered);
        Ok(())
    })
}

#[test]
fn transfers_keep_their_sum() -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = &small(&dir).open()?;
    std::thread::scope(|scope| {
        for thread in 0..4 {
            scope.spawn(move || {
                for round in 0..500 {
                    transfer(db, (round + thread) % 5, 5).unwrap();
                    let balances = db.iter().map(|entry| amount(entry.unwrap().1));
                    assert_eq!(balances.sum::<i64>(), 0);
                }
            });
        }
    });
    assert_eq!(db.get(key(5))?.map(amount), Some(2000));
    Ok(())
}

#[test]
fn write_skew_conflicts() -> Outcome {
    let db = Db::in_memory()?;
    let keys = db.default_keyspace();
    let (mut first, mut second) = (db.transaction(), db.transaction());
    first.get(&keys, "a")?;
    second.get(&keys, "b")?;
    first.put(&keys, "b", "");
    second.put(&keys, "a", "");
    first.commit()?;
    assert!(matches!(second.commit(), Err(Error::Conflict)));
    assert!(db.get("a")?.is_none());
    Ok(())
}

#[test]
fn a_phantom_conflicts_even_once_it_is_deleted_and_compacted() -> Outcome {
    let db = Db::in_memory()?;
    let keys = db.default_keyspace();
    let (mut hit, mut missed) = (db.transaction(), db.transaction());
    for (transaction, prefix) in [(&mut hit, "a:"), (&mut missed, "b:")] {
        assert_eq!(transaction.prefix(&keys, prefix).count(), 0);
        transaction.put(&keys, "count", "0");
    }
    db.put("a:1", "")?;
    db.delete("a:1")?;
    db.compact()?;
    assert!(matches!(hit.commit(), Err(Error::Conflict)));
    missed.commit()?;
    Ok(())
}

#[test]
fn a_submitted_transaction_holds_its_snapshot_but_not_the_database() -> Outcome {
    let brake = std::sync::Arc::new(Brake::default());
    let env = brake.env(|_| {});
    let db = Db::builder("/db").env(env.clone()).open()?;
    let keys = db.default_keyspace();
    assert!(db.transaction().submit().is_done());
    brake.apply(&db);
    let tickets = ["first", "second"].map(|value| {
        let mut transaction = db.transaction();
        assert!(transaction.get(&keys, "a").unwrap().is_none());
        transaction.put(&keys, "a", value);
        transaction.submit()
    });
    assert_eq!(db.stats()?.snapshots.count, 2);
    brake.release();
    drop((db, keys));

    let db = Db::builder("/db").env(env).open()?;
    let [first, second] = tickets.map(stormkeel::Ticket::wait);
    assert!(first.is_ok() && matches!(second, Err(Error::Conflict)));
    assert_eq!(db.get("a")?.unwrap(), "first");
    Ok(())
}
