//! The `events` commands.

use crate::scratch::{Ending, Scratch};

const IMPORT: &str = "import db in.csv --type sale --context shop --time day";

const CLEAN: &str = "\
shop,day,amount,units,zip,paid
Köln,2024-03-25T14:30:00Z,1234.5,1200,01067,true
Bern,2024-04-03T00:00:00Z,,7,80331,false
";

fn events(scratch: &Scratch, arguments: &[&str], input: &str) -> Ending {
    Ending::of(scratch.command("events").args(arguments), input.as_bytes())
}

#[track_caller]
fn exec(scratch: &Scratch, format: &str, statement: &str) -> String {
    let ending = events(scratch, &["exec", "db", "--format", format, statement], "");
    assert_eq!(ending.code, 0, "{statement}: {}", ending.stderr);
    ending.text().to_owned()
}

fn import(scratch: &Scratch, file: impl AsRef<[u8]>, flags: &str) -> Ending {
    scratch.write("in.csv", file);
    let arguments = Vec::from_iter(IMPORT.split(' ').chain(flags.split_whitespace()));
    events(scratch, &arguments, "")
}

/// The schema and the rows that a file gives.
#[track_caller]
fn imported(file: impl AsRef<[u8]>, flags: &str) -> String {
    let scratch = Scratch::new();
    let ending = import(&scratch, file, flags);
    assert_eq!(ending.code, 0, "{}", ending.stderr);
    ending.text().to_owned() + &exec(&scratch, "jsonl", "QUERY sale")
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    let clean = imported(CLEAN, "");
    let schema = r#"{"shop": "string", "day": "datetime", "amount": "float | null", "units": "int", "zip": "string", "paid": "bool"}"#;
    assert!(
        clean.contains(schema) && clean.contains(r#""amount":1234.5,"units":1200,"zip":"01067""#),
        "{clean}"
    );

    let german = "Umsatz\r\n\r\nshop;day;amount;units;zip;paid\r\nKöln;25.03.2024 15:30;1.234,5;1.200;01067;TRUE\r\n;;;;;\r\nBern;03.04.2024 02:00;NA;7;80331;False\r\n";
    let windows = Vec::from_iter(german.chars().map(|letter| letter as u8));
    assert_eq!(imported(windows, "--time-zone Europe/Berlin"), clean);
    let american = "\u{FEFF}shop\tday\tamount\tunits\tzip\tpaid\n Köln \t3/25/24 2:30 PM\t1,234.50\t1,200\t01067\ttrue\nBern\t4/3/24\t-\t7\t80331\tfalse\n";
    assert_eq!(
        imported(
            Vec::from_iter(american.encode_utf16().flat_map(u16::to_le_bytes)),
            ""
        ),
        clean
    );
    let json = r#"{"shop":"Köln","day":1711377000,"amount":1234.5,"units":1200,"zip":"01067","paid":true}
{"paid":false,"zip":"80331","units":7,"day":1712102400,"shop":"Bern"}"#;
    assert_eq!(imported(json, ""), clean);

    let negative = imported(CLEAN.replace("1200", "-1200"), "");
    for spelled in ["(1200)", "1200-", "\u{2212}1 200", "－１２００"] {
        assert_eq!(imported(CLEAN.replace("1200", spelled), ""), negative);
    }

    for (first, second, flags) in [
        ("\"Mon, 25 Mar 2024 15:30:00 +0100\"", "3rd April 2024", ""),
        ("25/Mar/2024:09:30:00 -0500", "\"Apr. 3, 2024\"", ""),
        ("2024/03/25 14:30:00.000 UTC", "03-APR-24", ""),
        ("20240325T143000Z", "2024-4-3", ""),
        ("1711377000000", "1712102400000", ""),
        ("45376.604166667", "45385", "--time-unit excel"),
        ("24/03/25 14:30", "24/04/03", "--date-order ymd"),
    ] {
        let file = CLEAN
            .replace("2024-03-25T14:30:00Z", first)
            .replace("2024-04-03T00:00:00Z", second);
        assert_eq!(imported(file, flags), clean, "{first}");
    }
}

#[test]
fn a_refused_file_is_named_by_line_and_column_and_leaves_nothing() {
    for (file, words) in [
        (
            "shop,day\na,03/04/2024\n",
            r#"line 2, column 2 ("day"): "03/04/2024" is ambiguous"#,
        ),
        ("shop,day\na,03/04/2024\n", "--date-order"),
        ("shop;day;n\na;2024-01-01;1,234\n", "--decimal"),
        ("shop,day\na,45385\n", "--time-unit"),
        (
            "shop,day\na,2024-01-01\n\nb,2024-02-30\n",
            "line 4, column 2",
        ),
        (
            "shop,day\na,2024-01-01\nb,NA\n",
            r#"line 3, column 2 ("day"): the time is missing"#,
        ),
        ("store,day\na,2024-01-01\n", "--context"),
    ] {
        let scratch = Scratch::new();
        let ending = import(&scratch, file, "");
        assert!(
            ending.code == 2 && ending.stderr.contains(words),
            "{}",
            ending.stderr
        );
        assert!(!scratch.path("db").exists(), "{file}");
    }

    let scratch = Scratch::new();
    exec(
        &scratch,
        "table",
        r#"DEFINE sale FIELDS {"plan": ["free", "pro"], "units": "int"}"#,
    );
    let good = format!(
        "Shop,DAY,Plan,UNITS\n{}",
        "a,2024-01-01,PRO,007\n".repeat(50)
    );
    for (last, words) in [
        ("a,2024-01-01,pro,x", "line 52, column 4"),
        ("a,2024-01-01,,1", "line 52, column 3"),
    ] {
        let ending = import(&scratch, format!("{good}{last}"), "--zone-rows 2");
        assert!(
            ending.code == 2 && ending.stderr.contains(words),
            "{}",
            ending.stderr
        );
        assert_eq!(
            exec(&scratch, "csv", "QUERY sale"),
            "event_id,event_type,context_id,timestamp,plan,units\n"
        );
    }
    assert_eq!(import(&scratch, good, "").code, 0);
    let query = "QUERY sale WHERE shop = a AND day = 2024-01-01 SUM units BY plan";
    assert_eq!(
        exec(&scratch, "jsonl", query),
        "{\"plan\":\"pro\",\"sum_units\":350}\n"
    );
}

#[test]
fn a_script_runs_to_its_first_error_and_a_snapshot_copies_it() {
    let scratch = Scratch::new();
    let script = "DEFINE note FIELDS {\n  \"text\": \"string\"\n}\n-- a comment (\nSTORE note FOR u AT 0 PAYLOAD {\"text\": \"=1+1 {\"}; QUERY note COUNT\nQUERY note WHERE\nFLUSH\n";
    let ending = events(&scratch, &["exec", "db", "--format", "jsonl"], script);
    assert_eq!((ending.code, ending.text()), (2, "{\"count\":1}\n"));
    assert!(
        ending
            .stderr
            .contains("line 6, column 17: expected a field"),
        "{}",
        ending.stderr
    );
    assert_eq!(
        exec(&scratch, "csv", "QUERY note RETURN [text]"),
        "text\n'=1+1 {\n"
    );

    let snapshot = events(&scratch, &["export", "db"], "");
    let copy = Scratch::new();
    assert_eq!(
        events(&copy, &["import", "db", "-"], snapshot.text()).text(),
        "imported 1 row\n"
    );
    let event = r#"{"event_id":1,"event_type":"note","context_id":"u","timestamp":"1970-01-01T00:00:00Z","text":"=1+1 {"}"#;
    assert_eq!(exec(&copy, "jsonl", "REPLAY FOR u").trim_end(), event);
}

#[test]
fn reads_work_beside_a_writer_and_damage_is_a_finding() {
    let scratch = Scratch::new();
    import(&scratch, CLEAN, "");
    exec(&scratch, "table", "REMEMBER QUERY sale SUM units AS sold");
    import(&scratch, CLEAN, "");
    let writer = stormkeel::Db::open(scratch.path("db")).unwrap();
    assert_eq!(exec(&scratch, "csv", "SHOW sold"), "sum_units\n2414\n");
    assert!(
        events(&scratch, &["exec", "db", "FLUSH"], "")
            .stderr
            .contains("locked")
    );

    writer
        .keyspace("events.store")
        .unwrap()
        .delete_range("d".."e")
        .unwrap();
    assert_eq!(events(&scratch, &["exec", "db", "QUERY sale"], "").code, 1);
}
