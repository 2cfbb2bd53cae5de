//! What the statistics say of snapshots, conflicts and latencies, and the ways to hand them on.

use std::time::Duration;

use stormkeel::env::Env;
use stormkeel::{Db, Error};

use crate::support::{Outcome, submit};

/// Makes three commits, one of them refused, and two gets.
fn work(db: &Db) -> Outcome {
    let (keys, mut transaction) = (db.default_keyspace(), db.transaction());
    transaction.get(&keys, "key")?;
    transaction.put(&keys, "key", "lost");
    db.put("key", "won")?;
    assert!(matches!(transaction.commit(), Err(Error::Conflict)));
    submit(db, 0).wait()?;
    db.get("key")?;
    Ok(db.compact()?)
}

#[test]
fn calls_are_timed_by_default_and_conflicts_outlive_a_close() -> Outcome {
    let env = Env::memory();
    let db = Db::builder("/db").env(env.clone()).open()?;
    work(&db)?;
    let stats = db.stats()?;
    let counts = Vec::from_iter(stats.latencies.iter().map(|(_, one)| one.count));
    assert_eq!(
        counts,
        [3, 2, stats.totals.syncs, 1, stats.totals.compactions]
    );
    assert!(stats.latencies.flush.mean() > Duration::ZERO && stats.times.flush.is_zero());
    db.close()?;

    let stats = Db::builder("/db").env(env).open()?.stats()?;
    assert_eq!(
        (stats.totals.conflicts, stats.latencies.commit.count),
        (1, 0)
    );
    Ok(())
}

#[test]
fn the_oldest_snapshot_is_named_with_its_age() -> Outcome {
    let db = Db::in_memory()?;
    db.put("key", "1")?;
    let old = db.snapshot();
    db.env().sleep(Duration::from_millis(20));
    db.put("key", "2")?;
    let young = (db.snapshot(), db.transaction());
    let snapshots = db.stats()?.snapshots;
    assert_eq!(
        (snapshots.count, snapshots.oldest_seq),
        (3, Some(old.seq()))
    );
    assert!(snapshots.oldest_age >= Duration::from_millis(20));
    drop(old);
    assert_eq!(db.stats()?.snapshots.oldest_seq, Some(young.0.seq()));
    drop(young);
    assert_eq!(db.stats()?.snapshots, Default::default());
    Ok(())
}

#[test]
#[cfg(feature = "serde")]
fn they_can_be_serialised() -> Outcome {
    let db = Db::in_memory()?;
    work(&db)?;
    let _snapshot = db.snapshot();
    let json = serde_json::to_value(db.stats()?)?;
    assert_eq!(json["totals"]["conflicts"], 1);
    assert_eq!(json["snapshots"]["oldest_seq"], 2);
    assert_eq!(json["latencies"]["flush"]["buckets"][0]["count"], 1);
    Ok(())
}

#[cfg(feature = "metrics")]
mod published {
    use std::collections::BTreeMap;
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
    use std::sync::{Arc, Mutex};

    use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
    use stormkeel::MetricsPublisher;

    use super::*;

    /// Keeps one number for each figure. For a histogram it is the count of its values.
    #[derive(Default)]
    struct Recorder(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

    struct Count(Arc<AtomicU64>);

    impl metrics::HistogramFn for Count {
        fn record(&self, _: f64) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    impl Recorder {
        fn named(&self, name: &str) -> Arc<AtomicU64> {
            self.0
                .lock()
                .unwrap()
                .entry(name.into())
                .or_default()
                .clone()
        }

        fn of(&self, key: &Key) -> Arc<AtomicU64> {
            assert_eq!(key.labels().next().unwrap().value(), "orders");
            self.named(key.name())
        }
    }

    impl metrics::Recorder for Recorder {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

        fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
            Counter::from_arc(self.of(key))
        }

        fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
            Gauge::from_arc(self.of(key))
        }

        fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
            Histogram::from_arc(Arc::new(Count(self.of(key))))
        }
    }

    #[test]
    fn each_call_reaches_the_recorder_once() -> Outcome {
        let (db, recorder) = (Db::in_memory()?, Recorder::default());
        let mut publisher = MetricsPublisher::new(&[("db", "orders")]);
        let _snapshot = db.snapshot();
        for round in 1..=2 {
            work(&db)?;
            let stats = db.stats()?;
            metrics::with_local_recorder(&recorder, || publisher.publish(&stats));
            let value = |name| recorder.named(name).load(SeqCst);
            assert_eq!(value("stormkeel_conflicts_total"), round);
            assert_eq!(value("stormkeel_commit_seconds"), 3 * round);
            assert_eq!(f64::from_bits(value("stormkeel_snapshots")), 1.0);
        }
        Ok(())
    }
}
