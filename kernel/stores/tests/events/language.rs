//! What statements mean, and how they are refused.

use stormkeel_stores::events::{Error, MAX_NESTING, Query, Replay, Statement, field};

use crate::{refused, run, store};

#[test]
fn filters_follow_sql() {
    let store = store();
    run(
        &store,
        r#"DEFINE m FIELDS {"n": "int | null", "x": "float", "e": ["b", "a"], "at": "datetime"}"#,
    );
    for payload in [
        r#"{"n": 2, "x": 2, "e": "a", "at": "2024-03-01T01:00:00+01:00"}"#,
        r#"{"n": 9007199254740993, "x": 9007199254740992, "e": "b", "at": "2024-03-02"}"#,
        r#"{"x": -0.0, "e": "b", "at": 0}"#,
    ] {
        run(&store, &format!("STORE m FOR c PAYLOAD {payload}"));
    }
    let cases = [
        ("n = 2.0", "1"),
        ("n < 2.5 AND n > 1.5", "1"),
        ("n != 2.5", "1|2"),
        ("n > 9007199254740992.0", "2"),
        ("x = 9007199254740993", ""),
        ("x < 9007199254740993 AND x >= 0", "1|2|3"),
        ("NOT n = 2", "2"),
        ("n = NULL OR NOT n = NULL", ""),
        ("n IN (2, NULL)", "1"),
        ("n NOT IN (2, NULL)", ""),
        ("NOT (n = 2 AND e = a)", "2|3"),
        ("e = a OR n IS NULL AND x > 5", "1"),
        ("(e = a OR n IS NULL) AND x < 1", "3"),
        ("e = 'gold'", ""),
        ("e != \"gold\" AND e < b", "1"),
        ("at = \"2024-02-29T19:00:00-05:00\"", "1"),
        ("AT < 1970-01-02", "3"),
    ];
    for stage in ["recent", "sealed"] {
        for (filter, ids) in cases {
            let found = run(&store, &format!("query m return [event_id] where {filter}"));
            assert_eq!(found, ids, "{filter}, {stage}");
        }
        assert_eq!(
            run(
                &store,
                "QUERY m COUNT, COUNT n, SUM x BY e ORDER BY count DESC"
            ),
            "b 2 1 9007199254740992.0|a 1 1 2.0"
        );
        assert_eq!(run(&store, "QUERY m WHERE x < 0 COUNT, MAX at"), "0 null");
        run(&store, "FLUSH");
    }
}

#[test]
fn mistakes_are_named() {
    let store = store();
    for (statement, words) in [
        ("QUERY signups", "the types are signup"),
        ("QUERY signup WHERE agee = 1", "no field \"agee\""),
        ("QUERY signup WHERE age = old", "holds numbers"),
        ("QUERY signup WHERE country = plan", "plan is a field"),
        ("QUERY signup SUM country", "holds no numbers"),
        ("QUERY signup BY plan", "BY needs COUNT"),
        (
            "QUERY signup COUNT ORDER BY age",
            "must name a column of the result",
        ),
        (
            "QUERY signup LIMIT 1 LIMIT 2",
            "column 22: the query already has",
        ),
        (
            "QUERY signup SINCE \"03/04/2024\"",
            "column 20: expected a datetime",
        ),
        (
            "QUERY signup WHERE (age = 1",
            "column 28: expected AND, OR or `)`",
        ),
        (
            "QUERY signup WHERE country = \"é",
            "column 30: this string is never closed",
        ),
        (
            "DEFINE t FIELDS {\"a\": \"integr\"}",
            "column 23: expected \"int\"",
        ),
    ] {
        refused(&store, statement, words);
    }
    let error = "QUERY signup\nWHERE age >> 3"
        .parse::<Statement>()
        .unwrap_err();
    let expected =
        "line 2, column 12: expected a value, and found `>`\n  WHERE age >> 3\n             ^";
    assert_eq!(error.to_string(), expected);

    let rows = store
        .query(&Query::new("signup").returning(["plan", "colour"]))
        .unwrap();
    assert_eq!(rows.columns(), ["plan"]);
    assert!(rows.warnings()[0].contains("colour"));
}

#[test]
fn nesting_has_a_limit_and_length_has_none() {
    let store = store();
    let nested = |depth| {
        format!(
            "QUERY signup WHERE {}age = 1{} COUNT",
            "(".repeat(depth),
            ")".repeat(depth)
        )
    };
    assert_eq!(run(&store, &nested(MAX_NESTING)), "0");
    refused(&store, &nested(MAX_NESTING + 1), "limit of 64");
    refused(
        &store,
        &format!("QUERY signup WHERE {}", "NOT ".repeat(500_000)),
        "limit of 64",
    );

    let deep = (0..100_000).fold(field("age").eq(1), |filter, _| !filter);
    let refusal = store.query(&Query::new("signup").filter(deep));
    assert!(matches!(refusal, Err(Error::Invalid { .. })));

    run(
        &store,
        r#"STORE signup FOR u PAYLOAD {"plan": "pro", "country": "US", "age": 19998}"#,
    );
    let terms = Vec::from_iter((0..10_000).map(|age| format!("age = {}", 2 * age)));
    assert_eq!(
        run(
            &store,
            &format!("QUERY signup WHERE {} COUNT", terms.join(" OR "))
        ),
        "1"
    );
}

#[test]
fn a_query_prints_as_text_that_parses_to_itself() {
    let odd = field("not")
        .eq("a \"b\"\n")
        .or(!field("two words").is_in([1.5, 1e300]));
    let query = Query::new("page-view")
        .context("user:1")
        .since("0001-01-01T00:00:00.000001Z".parse().unwrap())
        .returning(["limit", "é"])
        .filter(!!odd.and(!field("count").is_null()))
        .order_by_descending("by")
        .limit(3);
    assert_eq!(query.to_string().parse::<Query>().unwrap(), query);
}

#[test]
fn typed_calls_build_what_their_text_parses_to() {
    let parsed = |text: &str| text.parse::<Statement>().unwrap();
    let query = Query::new("signup").filter(field("country").ne("US"));
    assert_eq!(
        parsed(r#"QUERY signup WHERE country != "US""#),
        Statement::Query(query)
    );
    let replay = Replay::new("u").of_type("signup");
    assert_eq!(parsed("REPLAY signup FOR u"), Statement::Replay(replay));
}
