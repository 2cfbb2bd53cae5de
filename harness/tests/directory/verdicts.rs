//! What `run`, `sweep` and `report` say of a pass, and what they refuse to call one.

use std::fs;

use serde_json::json;
use stormkeel::Db;
use stormkeel_harness::Sabotage;
use stormkeel_harness::crash_test::{CrashTest, Trial, TrialResult};

use crate::scratch::Scratch;

const SWEEP: &str = "sweep --seed 1 --operations 3 --images 2 --recovery-cuts 1";

fn page(scratch: &Scratch) -> String {
    fs::read_to_string(scratch.path("out/report.html")).unwrap()
}

#[test]
fn a_pass_is_short_and_its_tables_are_behind_a_flag() {
    let scratch = Scratch::new();
    let short = scratch.ok("run --seeds 0..5");
    assert!(short.lines().count() <= 15, "{short}");
    assert!(short.ends_with("no invariant was broken\n"), "{short}");

    let long = scratch.ok("run --seeds 0..5 --verbose");
    let summary = scratch.json("run --seeds 0..5", 0);
    for table in ["faults", "marks", "excuses"] {
        for name in summary[table].as_object().unwrap().keys() {
            assert!(long.contains(name), "no {name} in {long}");
        }
    }
}

#[test]
fn a_command_that_checked_nothing_exits_with_2_and_leaves_no_summary() {
    let scratch = Scratch::new();
    for (command, cause) in [
        (
            "run --seeds 0..1 --shard 1/2",
            "shard 1/2 has none of the seeds 0..1",
        ),
        (
            "run --seed 0 --faults kill --sabotage swallow-sync-error",
            "never fired",
        ),
        (
            &format!("{SWEEP} --sabotage swallow-write-error"),
            "never fired",
        ),
    ] {
        scratch.refused(
            &format!("{command} --out out"),
            &["nothing was checked", cause],
        );
    }
}

#[test]
fn a_report_can_insist_on_its_shards() {
    let scratch = Scratch::new();
    let refusal = |shards: u32| {
        scratch
            .exits(&format!("report out --expect-shards {shards}"), 2)
            .1
    };
    scratch.ok("run --seeds 0..4 --shard 0/2 --out out/0");
    scratch.ok("report out");
    assert!(refusal(1).contains("not complete: a campaign of kv has 1 of its 2 shards"));

    scratch.ok("run --seeds 0..4 --shard 1/2 --out out/1");
    scratch.ok("report out --expect-shards 2");
    // A workload that lost all its shards leaves no sign but the count.
    assert!(refusal(4).contains("2 of the 4 shards"));

    let summary = fs::read_dir(scratch.path("out/1")).unwrap().next().unwrap();
    let name = format!("out/1/{}", summary.unwrap().file_name().display());
    let mut record = scratch.read_json(&name);
    record["interrupted"] = true.into();
    scratch.write(&name, record.to_string());
    assert!(refusal(2).contains("was stopped early"));
}

#[test]
fn a_summary_of_the_first_release_loads_unless_it_is_empty() {
    let scratch = Scratch::new();
    let mut record = json!({
        "version": 1, "workload": "kv", "sabotage": null,
        "scope": {"faults": "all", "range": [0, 1], "shard": [0, 1], "first_seed": 0},
        "seeds": 0, "operations": 0, "recoveries": 0, "failed_seeds": 0, "seconds": 0.1, "digest": 0,
        "interrupted": false, "faults": {}, "marks": {}, "unreached": [], "failures": [],
    });
    scratch.write("old.summary", record.to_string());
    scratch.refused("report .", &["nothing was checked"]);

    (record["seeds"], record["failed_seeds"]) = (1.into(), 1.into());
    record["failures"] = json!([{
        "seed": 0, "violation": {"invariant": "durable", "expected": "a", "found": "b"},
        "trace": "kv-0.json", "operations": 1, "alike": 0, "story": [], "timeline": [],
    }]);
    scratch.write("old.summary", record.to_string());
    let report = scratch.json("report .", 1);
    assert_eq!(report["replays"], json!(["stormkeel replay ./kv-0.json"]));
}

#[test]
fn a_point_of_a_sweep_is_not_both_exhaustive_and_failed() {
    let sweep = Scratch::new().json("sweep --seed 1 --operations 10 --sabotage skip-wal-sync", 1);
    let points = sweep["points"].as_array().unwrap();
    // These got through all their images, and failed at a cut in a recovery.
    let late = points
        .iter()
        .filter(|point| point["failed"] == true && point["recovery_cuts"] != 0);
    assert!(
        late.clone()
            .any(|point| point["images"] == point["images_tried"])
    );
    assert!(late.clone().all(|point| point["exhaustive"] == false));
    let exhaustive = points.iter().filter(|point| point["exhaustive"] == true);
    assert_eq!(sweep["exhaustive_points"], exhaustive.count());
}

#[test]
fn a_report_reads_sweeps_and_gives_a_command_that_replays_each_failure() {
    let scratch = Scratch::new();
    let sweep = scratch.json(&format!("{SWEEP} --out out"), 0);
    let report = scratch.json("report out out", 0);
    assert_eq!(
        (&report["sweeps"], &report["points"]),
        (&json!(1), &sweep["calls"])
    );
    assert_eq!(report["faults"], sweep["faults"]);
    assert!(page(&scratch).contains("<h2>Sweeps"));

    let failed = scratch.json(&format!("{SWEEP} --out out --sabotage skip-dir-sync"), 1);
    let report = scratch.json("report out", 1);
    assert_eq!(report["failed_points"], failed["failed_points"]);
    let command = report["replays"][0].as_str().unwrap();
    assert!(page(&scratch).contains(command));
    assert!(scratch.exits("report out", 1).0.contains(command));
    scratch.exits(command.strip_prefix("stormkeel ").unwrap(), 1);
}

#[test]
fn a_report_reads_the_tests_of_users_with_every_excuse() {
    let open = |trial: &Trial<u32>| Db::builder("/db").env(trial.env().clone()).open();
    let workload = move |trial: &Trial<u32>| -> TrialResult {
        let db = open(trial)?;
        Ok(trial
            .steps()
            .try_for_each(|_| db.put("key", "value").map(drop))?)
    };
    let scratch = Scratch::new();
    let test = CrashTest::new("puts", workload, move |trial| Ok(open(trial).map(drop)?));
    let test = test.seeds(0..20).steps(3).out(scratch.path("out"));
    let (summary, sweep) = (test.run().unwrap(), test.sweep(0).unwrap());

    let report = scratch.json("report out", 0);
    assert_eq!(
        (&report["seeds"], &report["points"]),
        (&json!(20), &json!(sweep.calls))
    );
    let crashes = summary.excuses["crashed"] + sweep.excuses["crashed"];
    assert!(crashes > 0 && report["excuses"]["crashed"] == crashes);
    assert!(page(&scratch).contains("rotted-file<dd>0"));

    test.sabotage(Sabotage::SkipCheckpointSync)
        .run()
        .unwrap_err();
    scratch.exits("report out", 1);
    assert!(page(&scratch).contains(".replay(\"out/puts-skip-checkpoint-sync-"));
}
