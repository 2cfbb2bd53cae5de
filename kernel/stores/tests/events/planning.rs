//! Each index saves the reads that it is there for.

use stormkeel::Db;
use stormkeel_stores::events::{Builder, EventStore, Index, Timestamp, ValueRef};

use crate::run;

/// Ten zones of 100 rows, whose bounds overlap in every field but `rising`.
fn zones(settings: impl Fn(Builder) -> Builder) -> EventStore {
    let builder = EventStore::builder(&Db::in_memory().unwrap());
    let store = settings(builder.shards(1).zone_rows(100)).open().unwrap();
    run(
        &store,
        r#"DEFINE t FIELDS {"rising": "int", "gappy": "int", "name": "string", "e": ["a", "m", "z"], "due": "datetime"}"#,
    );
    let mut loader = store.loader().unwrap();
    for row in 0..1000_i64 {
        let (zone, place) = (row / 100, row % 100);
        let gappy = [0, 9999, 100 * zone + 50][place as usize % 3];
        let day = Timestamp::from_micros(gappy * 86_400_000_000).unwrap();
        let name = format!("{place:02}-{zone}");
        let variant = if row == 555 {
            "m"
        } else {
            ["a", "z"][place as usize % 2]
        };
        let mut values = [
            ValueRef::Int(row),
            ValueRef::Int(gappy),
            ValueRef::Text(&name),
            ValueRef::Text(variant),
            ValueRef::Datetime(day),
        ];
        loader.push("t", "c", day, &mut values).unwrap();
    }
    loader.commit().unwrap();
    store
}

#[test]
fn each_filter_gets_its_index() {
    let (indexed, bare) = (
        zones(|builder| builder),
        zones(|builder| builder.index_policy(|_, _| false)),
    );
    for (filter, index, read, count) in [
        ("rising > 850", Index::Range, 1, "149"),
        ("gappy > 300 AND gappy < 400", Index::Range, 1, "33"),
        ("name = '50-3'", Index::Xor, 1, "1"),
        ("e = m", Index::Bitmap, 0, "1"),
        (
            "due >= 1970-02-01 AND due < 1970-03-01",
            Index::Calendar,
            1,
            "33",
        ),
        ("name IS NULL", Index::MinMax, 0, "0"),
    ] {
        let text = format!("QUERY t WHERE {filter} COUNT");
        let plan = indexed
            .view()
            .unwrap()
            .explain(&text.parse().unwrap())
            .unwrap();
        assert_eq!(
            (&plan.filters[0].indexes[..], plan.zones_read),
            (&[index][..], read),
            "{filter}"
        );
        assert!(
            plan.zones_skipped >= 8 && plan.zones_skipped == plan.filters[0].zones_skipped,
            "{filter}: {plan:?}"
        );
        assert_eq!(
            [run(&indexed, &text), run(&bare, &text)],
            [count; 2],
            "{filter}"
        );
    }
    let scanned = run(&bare, "EXPLAIN QUERY t RETURN [e] WHERE name = '50-3'");
    assert!(
        scanned.contains("scan 0|columns event_id, name, e null"),
        "{scanned}"
    );
}

#[test]
fn a_limited_order_skips_zones_that_cannot_place() {
    let store = zones(|builder| builder.sort_rows(64));
    let text = "QUERY t RETURN [rising] ORDER BY rising DESC LIMIT 3";
    assert_eq!(run(&store, text), "999|998|997");
    let plan = store
        .view()
        .unwrap()
        .explain(&text.parse().unwrap())
        .unwrap();
    assert_eq!((plan.zones_read, plan.order.unwrap().zones_skipped), (1, 9));

    let by_place = (0..1000).map(|at| (at % 10 * 100 + at / 10).to_string());
    assert_eq!(
        run(&store, "QUERY t RETURN [rising] ORDER BY name"),
        Vec::from_iter(by_place).join("|")
    );
}
