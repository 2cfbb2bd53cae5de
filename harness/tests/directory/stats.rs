//! `stats` and `--timing`.

use std::process::Command;

use serde_json::Value;

#[test]
fn stats_count_the_work_and_timing_adds_the_locks() {
    let dir = tempfile::tempdir().unwrap();
    let run = |line: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stormkeel"));
        let output = command
            .args(line.split(' '))
            .current_dir(&dir)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let json = |line: &str| serde_json::from_str::<Value>(&run(line)).unwrap();
    std::fs::write(dir.path().join("rows.csv"), "name,age\nx,1\ny,2\n").unwrap();

    let imported = json("import db rows.csv --timing --json");
    assert!(imported["stats"]["locks"][0]["name"].is_string());
    assert_eq!(json("stats db --json")["levels"][0]["entries"], 2);
    assert!(run("stats db").contains("write amplification"));
    let stats = json("stats db --json");
    assert_eq!(stats["totals"]["conflicts"], 0);
    assert_eq!(stats["snapshots"]["oldest_age_seconds"], 0.0);
    assert!(imported["stats"]["latencies"]["commit"]["p99_seconds"].as_f64() > Some(0.0));
    assert!(run("stats db").contains("conflicts"));
    assert!(run("import db rows.csv --timing").contains("p99.9"));
    assert!(run("compact db --timing").contains("worst hold"));
    assert!(run("checkpoint db --timing").contains("worst hold"));
    assert!(json("checkpoint db --json").get("stats").is_none());
}
