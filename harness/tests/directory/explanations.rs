//! Sabotage, `sweep`, `shrink` and `report`, as a user calls them.

use std::fs;

use serde_json::{Value, json};

use crate::scratch::Scratch;

fn read_trace(scratch: &Scratch, failure: &Value) -> Value {
    scratch.read_json(failure["trace"].as_str().unwrap())
}

fn check_caught(sabotage: &str) {
    let scratch = Scratch::new();
    // Stopping at the first failure keeps the test short.
    let failure = (0..300).step_by(4).find_map(|seed| {
        let words = format!(
            "run --json --seeds {seed}..{} --sabotage {sabotage}",
            seed + 4
        );
        let output = scratch.run(&words);
        if output.code == 2 && output.stderr.contains("never fired") {
            return None;
        }
        let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
        let failures = summary["failures"].as_array().unwrap();
        assert_eq!(output.code, i32::from(!failures.is_empty()));
        for failure in failures {
            assert!(failure["operations"].as_u64().unwrap() <= 10, "{failure}");
        }
        failures.first().cloned()
    });
    let failure = failure.expect("no seed below 300 fails");

    let trace = read_trace(&scratch, &failure);
    assert_eq!(trace["sabotage"], sabotage);
    assert!(trace["operations"].as_array().unwrap().len() <= 10);
    let words = format!("replay {}", failure["trace"].as_str().unwrap());
    let again = &scratch.json(&words, 1)["failures"][0];
    for field in ["invariant", "found", "story"] {
        assert_eq!(again[field], failure[field]);
    }
}

#[test]
fn a_skipped_log_sync_is_caught() {
    check_caught("skip-wal-sync");
}

#[test]
fn a_skipped_segment_sync_is_caught() {
    check_caught("skip-segment-sync");
}

#[test]
fn a_skipped_checkpoint_sync_is_caught() {
    check_caught("skip-checkpoint-sync");
}

#[test]
fn a_skipped_directory_sync_is_caught() {
    check_caught("skip-dir-sync");
}

#[test]
fn a_swallowed_sync_error_is_caught() {
    check_caught("swallow-sync-error");
}

#[test]
fn a_swallowed_write_error_is_caught() {
    check_caught("swallow-write-error");
}

#[test]
fn shrink_leaves_one_loss_and_no_switch_and_tells_the_story() {
    let scratch = Scratch::new();
    let put = |id| json!({"id": id, "op": "put", "key": format!("k{id}"), "value": {"noise": 900}});
    let mut trace = json!({
        "version": 1, "workload": "kv", "settings": {"clients": 2}, "schedule": "uniform",
        "operations": Vec::from_iter((1..=20).map(put)),
        "faults": [{"operation": 20, "kind": "power-cut", "loses": "everything"}],
    });
    scratch.write("sound.json", trace.to_string());
    let (_, refusal) = scratch.exits("shrink sound.json", 2);
    assert!(refusal.contains("breaks no invariant"), "{refusal}");

    trace["sabotage"] = "skip-wal-sync".into();
    scratch.write("long.json", trace.to_string());
    let result = scratch.json("shrink long.json", 0);
    assert_eq!(result["operations_before"], 20);
    assert_eq!(result["operations"], 1);
    let shrunk = read_trace(&scratch, &result);
    let losses = shrunk["faults"][0]["loses"]["exactly"].as_array().unwrap();
    assert_eq!(losses.len(), 1, "{shrunk}");
    assert_eq!(shrunk["schedule"], json!({"replay": []}));

    let (story, _) = scratch.exits("replay long.shrunk.json", 1);
    let mut rest = story.as_str();
    for words in [
        "never synced",
        "acknowledged",
        "power is cut",
        "recovers",
        "breaks",
    ] {
        let (_, after) = rest.split_once(words).expect(&story);
        rest = after;
    }
}

#[test]
fn a_sweep_visits_every_call_and_says_where_it_was_exhaustive() {
    let scratch = Scratch::new();
    let words = "sweep --seed 1 --operations 5 --images 4 --recovery-cuts 1";
    let sweep = scratch.json(words, 0);
    let points = sweep["points"].as_array().unwrap();
    assert_eq!(sweep["calls"], points.len());
    for point in points {
        let images = point["images"].as_u64().unwrap();
        assert_eq!(point["images_tried"], images.min(4), "{point}");
        assert_eq!(point["exhaustive"], images <= 4, "{point}");
        assert_eq!(point["recovery_cuts"], 1, "{point}");
    }
    let count = |name: &str| sweep[name].as_u64().unwrap();
    assert!((1..count("calls")).contains(&count("exhaustive_points")));
    let cuts = count("images") + 2 * count("recovery_cuts");
    assert_eq!(sweep["faults"]["power-cut"], cuts);

    let words = format!("{words} --sabotage skip-checkpoint-sync");
    let failed = scratch.json(&words, 1);
    let trace = failed["failures"][0]["trace"].as_str().unwrap();
    scratch.exits(&format!("replay {trace}"), 1);
}

#[test]
fn a_report_adds_up_shards_and_counts_no_seed_twice() {
    let scratch = Scratch::new();
    let whole = scratch.json("run --seeds 0..6", 0);
    scratch.json("run --seeds 0..6 --shard 0/2 --out all/even", 0);
    let (_, warning) = scratch.exits("report all", 0);
    assert!(warning.contains("missing is 1/2"), "{warning}");

    scratch.json("run --seeds 0..6 --shard 1/2 --out all/odd", 0);
    scratch.json("run --seeds 2..4 --out extra", 0);
    let merged = scratch.json("report all all/odd extra --out page.html", 0);
    for field in [
        "seeds",
        "operations",
        "recoveries",
        "faults",
        "unreached",
        "digest",
    ] {
        let sorted = |value: &Value| match value.as_array() {
            Some(names) => json!(std::collections::BTreeSet::from_iter(
                names.iter().map(Value::as_str)
            )),
            None => value.clone(),
        };
        assert_eq!(merged[field], sorted(&whole[field]), "{field}");
    }
    let page = fs::read_to_string(scratch.path("page.html")).unwrap();
    assert!(page.contains("it repeats") && page.contains("it shares seeds"));

    fs::create_dir(scratch.path("empty")).unwrap();
    assert!(scratch.exits("report empty", 2).1.contains("holds no"));
    scratch.write("empty/cut.summary", "{");
    assert!(scratch.exits("report empty", 2).1.contains("cut.summary"));
}

#[test]
fn markup_in_a_key_stays_text_in_the_report() {
    use stormkeel::Db;
    use stormkeel_harness::crash_test::{CrashTest, Trial, TrialResult};

    const KEY: &str = "</pre><script>alert(1)</script>&lt;";
    let forgets = |trial: &Trial<String>| -> TrialResult {
        trial
            .steps()
            .try_for_each(|_| trial.commit(KEY.into(), || Ok(())))
    };
    let check = |trial: &Trial<String>| {
        let db = Db::builder("/<i>").env(trial.env().clone()).open()?;
        trial.expect_latest(db.get(KEY)?.map(|_| KEY.into()))
    };
    let scratch = Scratch::new();
    let test = CrashTest::new("<b>", forgets, check).seeds(0..3);
    let error = test.out(scratch.path("")).run().unwrap_err();
    assert_eq!(error.failures().len(), 1, "{error}");
    assert_eq!(error.failures()[0].alike, 2);

    scratch.exits("report .", 1);
    let page = fs::read_to_string(scratch.path("report.html")).unwrap();
    assert!(page.contains("&lt;/pre&gt;&lt;script&gt;alert(1)&lt;/script&gt;&amp;lt;"));
    for markup in ["<script", "<i>", "<b>"] {
        assert!(!page.contains(markup), "{markup}");
    }
}
