//! The file reader, on files as people save them.

use clap::Parser;
use proptest::prelude::*;

use super::{MAX_COLUMNS, MAX_ROW_BYTES, Options, Reader};

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

/// Each row's line and JSON, and the notes.
fn read(bytes: &[u8], flags: &[&str]) -> anyhow::Result<(Vec<(u64, String)>, String)> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, bytes)?;
    let flags = Flags::try_parse_from(["import"].iter().chain(flags))?;
    let mut reader = Reader::open(file.path(), &flags.options)?;
    let mut rows = Vec::new();
    while let Some(row) = reader.next_row()? {
        let mut json = Vec::new();
        row.write_json(&mut json);
        rows.push((row.line(), String::from_utf8(json)?));
    }
    Ok((rows, reader.detected().notes.join("\n")))
}

#[track_caller]
fn check(bytes: impl AsRef<[u8]>, flags: &[&str], expected: &[&str], note: &str) {
    let shown = bytes.as_ref().escape_ascii().to_string();
    let (rows, notes) = read(bytes.as_ref(), flags).expect(&shown);
    let rows: Vec<&str> = rows.iter().map(|(_, json)| json.as_str()).collect();
    assert_eq!(rows, expected, "{shown}");
    assert_eq!(notes.is_empty(), note.is_empty(), "{shown}: {notes}");
    assert!(notes.contains(note), "{shown}: {notes}");
}

#[track_caller]
fn check_refused(bytes: impl AsRef<[u8]>, words: &[&str]) {
    let message = format!("{:#}", read(bytes.as_ref(), &[]).unwrap_err());
    for word in words {
        assert!(message.contains(word), "no {word:?} in: {message}");
    }
}

const CLEAN: &str = "zip,town\n01067,Köln\n75001,Paris\n";
const ROWS: [&str; 2] = [
    r#"{"zip":"01067","town":"Köln"}"#,
    r#"{"zip":"75001","town":"Paris"}"#,
];

#[test]
fn every_spelling_of_a_table_gives_the_same_rows() {
    for text in [
        CLEAN.to_owned(),
        CLEAN.trim_end().to_owned(),
        format!("\u{FEFF}{CLEAN}"),
        format!("\n \n{CLEAN},\n\n"),
        format!("sep=;\n{}", CLEAN.replace(',', ";")),
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', "|"),
        CLEAN.replace(',', ", "),
        "zip, town\n01067,\"Köln\"\n75001, \"Paris\"\n".to_owned(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace("Paris", "Paris,,"),
        CLEAN.replace("Köln\n", "Köln\n,\n"),
        CLEAN.replace("zip,", "zip ,"),
        "\"zip\";\"town\"\n\"01067\";\"Köln\" \n75001;\"Paris\"".to_owned(),
        "{\"zip\": \"01067\", \"town\": \"K\\u00f6ln\"}\r\n\n".to_owned() + ROWS[1],
    ] {
        check(text, &[], &ROWS, "");
    }
}

#[test]
fn encodings_are_detected_or_asked_for() {
    for mark in ["", "\u{FEFF}"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let text = format!("{mark}{CLEAN}");
            let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
            check(bytes, &[], &ROWS, "");
        }
    }
    check(
        encoding_rs::WINDOWS_1252.encode(CLEAN).0,
        &[],
        &ROWS,
        "Windows-1252",
    );

    let cyrillic = encoding_rs::WINDOWS_1251.encode("town\nМосква\n").0;
    check_refused(&cyrillic, &["line 2", "--encoding"]);
    check(
        &cyrillic,
        &["--encoding", "cp1251"],
        &[r#"{"town":"Москва"}"#],
        "",
    );
    check_refused(b"town\nK\xC3\xB6ln\nK\xF6ln\n", &["line 3, character 2"]);
    check_refused(b"PK\x03\x04", &["workbook"]);
}

#[test]
fn a_title_is_skipped_and_told() {
    for title in ["Towns\n", "Towns\n\n", "Towns,\n,\n", "Towns\nas of May\n"] {
        check(format!("{title}{CLEAN}"), &[], &ROWS, "--header-line");
    }
    let details = "Exported,2024\nBy,office\n\na,b,c\n1,2,3\n";
    check(details, &[], &[r#"{"a":"1","b":"2","c":"3"}"#], "line 4");
    check(format!("x,y\n{CLEAN}"), &["--header-line", "2"], &ROWS, "");
}

#[test]
fn a_second_row_of_header_is_kept_and_told() {
    let units = [r#"{"a":"","b":"kg"}"#, r#"{"a":"x","b":"1"}"#];
    check("a,b\n,kg\nx,1\n", &[], &units, "units");
    let (rows, notes) = read(b"Who,,What\na,b,c\nx,y,1\n", &[]).unwrap();
    assert!(
        rows.len() == 2 && notes.contains("--header-line 2"),
        "{notes}"
    );
}

#[test]
fn no_cell_is_changed_or_hidden() {
    check("a;b\n1,5;2,50\n", &[], &[r#"{"a":"1,5","b":"2,50"}"#], "");
    check(
        "a,b\n NA , 5\" \n",
        &[],
        &[r#"{"a":" NA ","b":" 5\" "}"#],
        "",
    );
    check(
        "a,a,\n1,2,3\n",
        &[],
        &[r#"{"a":"1","a_2":"2","column_3":"3"}"#],
        "a_2",
    );
    check("a\nx\n\"\"\n", &[], &[r#"{"a":"x"}"#, r#"{"a":""}"#], "");
    check(
        "a\tb\n\"x\ty\n",
        &["--no-quotes"],
        &[r#"{"a":"\"x","b":"y"}"#],
        "",
    );
    let object = r#"{"z":1e400,"a":12345678901234567890123,"n":null,"o":{"k":[1.10,"}"]}}"#;
    check(object, &[], &[object], "");
}

#[test]
fn what_is_ambiguous_names_its_flag() {
    check_refused("a,b;c\nd,e;f\n", &["--delimiter"]);
    check(
        "a,b;c\nd,e;f\n",
        &["--delimiter", ";"],
        &[r#"{"a,b":"d,e","c":"f"}"#],
        "",
    );
    check_refused("1,x\n", &["--no-header", "--header-line 1"]);
    check(
        "1,x\n",
        &["--no-header"],
        &[r#"{"column_1":"1","column_2":"x"}"#],
        "",
    );
}

#[test]
fn a_bad_row_is_named_by_line_and_column() {
    check_refused("a,b\n\"x\ny\",2\n3\n", &["line 4, column 2 (\"b\")"]);
    check_refused("a,b\r1,2\r1,2,3\r", &["line 3, column 3"]);
    check_refused("a,b\nx,y,z\nu,v,w\n", &["line 2, column 3"]);
    check_refused("a,b\n1,\"x\n2,y\n", &["line 2, column 2", "never closed"]);
    check_refused("a,b\n1,\"x\"y\n", &["line 2, column 2", "--no-quotes"]);
    check_refused("{\"a\":1}\n{\"a\":}\n", &["line 2, column 6"]);
    check_refused("{\"a\":1}\n7\n", &["line 2", "not an object"]);
    check_refused("[{\"a\":1}]", &["line 1", "array"]);
}

#[test]
fn rows_past_the_limits_are_refused() {
    check_refused(
        format!("a\n{}", "x".repeat(MAX_ROW_BYTES + 1)),
        &["line 2", "limit"],
    );
    check_refused(
        format!("a,b\n{}", "x,".repeat(MAX_COLUMNS)),
        &["line 2", "limit"],
    );
}

#[test]
fn line_ends_and_letters_may_straddle_a_read() {
    // Five bytes a row, so that some read of 64 KiB ends at each place in one.
    let text = format!("a\r\n{}", "€\r\n".repeat(70_000));
    let expected: Vec<_> = (2..70_002)
        .map(|line| (line, r#"{"a":"€"}"#.to_owned()))
        .collect();
    assert!(read(text.as_bytes(), &[]).unwrap().0 == expected);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_another_writer_quotes_comes_back_whole(
        cells in prop::collection::vec(["[a1é ,;|\t\"\r\n]{0,6}"; 2], 0..8),
        delimiter in prop::sample::select(&b",;\t"[..]),
    ) {
        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        writer.write_record(["a", "b", "c"]).unwrap();
        let mut expected = Vec::new();
        for [a, c] in &cells {
            writer.write_record([a, "x", c]).unwrap();
            expected.push(serde_json::json!({ "a": a, "b": "x", "c": c }).to_string());
        }
        let (rows, _) = read(&writer.into_inner().unwrap(), &[]).unwrap();
        prop_assert_eq!(rows.into_iter().map(|(_, json)| json).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn any_text_gives_an_error_or_valid_objects(text in "[a1é ,;\"\r\n{}:\\\\]{0,40}") {
        for (_, json) in read(text.as_bytes(), &[]).unwrap_or_default().0 {
            prop_assert!(serde_json::from_str::<serde_json::Value>(&json).unwrap().is_object());
        }
    }
}
