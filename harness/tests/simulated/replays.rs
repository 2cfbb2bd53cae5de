//! Campaigns and folders of traces, as a user's test runs them.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use stormkeel::Db;
use stormkeel_harness::Sabotage;
use stormkeel_harness::built_in::{self, Campaign, Trace};
use stormkeel_harness::crash_test::{CrashTest, Trial, TrialResult};

/// One put that the power is cut after.
fn trace() -> Value {
    json!({
        "version": 1, "workload": "kv", "settings": {"clients": 1},
        "operations": [{"id": 1, "op": "put", "key": "k", "value": {"noise": 900}}],
        "faults": [{"operation": 1, "kind": "power-cut", "loses": "everything"}],
        "reached": {"faults": ["power-cut"]},
    })
}

fn save_with(folder: &Path, name: &str, field: &str, value: Value) {
    let mut trace = trace();
    trace[field] = value;
    fs::write(folder.join(name), trace.to_string()).unwrap();
}

#[test]
fn a_replay_tells_passed_stale_failed_and_unusable_traces_apart() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let error = || built_in::replay(folder).unwrap_err();
    assert!(error().to_string().contains("holds no *.json trace"));

    save_with(folder, "sound.json", "about", json!("It passes."));
    built_in::replay(folder).unwrap();

    save_with(folder, "idle.json", "faults", json!([]));
    let stale = error();
    assert_eq!(stale.stale(), [folder.join("idle.json")]);
    assert!(stale.failures().is_empty(), "{stale}");
    assert!(stale.to_string().contains("no longer reaches power-cut"));

    save_with(folder, "a-newer.json", "version", json!(999));
    save_with(folder, "wrong.json", "sabotage", json!("skip-wal-sync"));
    let all = error();
    assert_eq!((all.stale().len(), all.failures().len()), (1, 1), "{all}");
    assert_eq!(all.failures()[0].trace, folder.join("wrong.json"));
    for words in ["version 999, from a newer release", "1 of 4 traces fail"] {
        assert!(all.to_string().contains(words), "{all}");
    }
}

#[test]
fn a_trace_whose_sabotage_never_fires_is_stale() {
    let folder = tempfile::tempdir().unwrap();
    save_with(
        folder.path(),
        "a.json",
        "sabotage",
        json!("swallow-write-error"),
    );
    let error = built_in::replay(folder.path()).unwrap_err();
    assert_eq!(error.stale().len(), 1, "{error}");
    assert!(
        error
            .to_string()
            .contains("the sabotage swallow-write-error")
    );
}

#[test]
fn a_trace_that_is_saved_again_means_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    save_with(folder.path(), "a", "sabotage", json!("skip-wal-sync"));
    Trace::read(path("a")).unwrap().save(path("b")).unwrap();
    let [first, second] = ["a", "b"].map(|name| built_in::replay(path(name)).unwrap_err());
    assert_eq!(
        first.failures()[0].violation,
        second.failures()[0].violation
    );
}

#[test]
fn a_campaign_of_no_seeds_does_not_pass() {
    let error = Campaign::kv().seeds(4..4).run().unwrap_err();
    assert!(error.to_string().contains("is empty"), "{error}");
}

#[test]
fn a_sabotaged_crash_test_fails_and_its_folder_of_traces_replays() {
    let open = |trial: &Trial<u32>| Db::builder("/db").env(trial.env().clone()).open();
    let workload = move |trial: &Trial<u32>| -> TrialResult {
        let db = open(trial)?;
        for step in trial.steps() {
            trial.commit(step.id(), || db.put("id", step.id().to_le_bytes()))?;
        }
        Ok(())
    };
    let check = move |trial: &Trial<u32>| {
        let id = open(trial)?.get("id")?;
        trial.expect_latest(id.map(|id| u32::from_le_bytes(id[..].try_into().unwrap())))
    };
    let out = tempfile::tempdir().unwrap();
    let test = CrashTest::new("ids", workload, check).steps(8).seeds(0..10);
    let test = test.out(out.path());
    test.run().unwrap();

    let sabotaged = test.clone().sabotage(Sabotage::SkipWalSync);
    let (found, again) = (
        sabotaged.run().unwrap_err(),
        test.replay(out.path()).unwrap_err(),
    );
    assert!(!found.failures().is_empty(), "{found}");
    for failure in found.failures() {
        let mut replayed = again.failures().iter();
        assert!(
            replayed.any(|one| one.violation == failure.violation),
            "{again}"
        );
    }
    assert_eq!(again.failures().len(), found.failures().len());

    let refusal = built_in::replay(out.path()).unwrap_err().to_string();
    assert!(refusal.contains("`CrashTest::replay`"), "{refusal}");
}

#[test]
fn the_trace_of_mended_code_is_recorded_and_can_then_go_stale() {
    let test = |touches_the_disk: bool| {
        let workload = move |trial: &Trial<()>| -> TrialResult {
            for _ in trial.steps().filter(|_| touches_the_disk) {
                trial.env().fs().sync_dir(Path::new("/"))?;
            }
            Ok(())
        };
        CrashTest::new("syncs", workload, |_| Ok(()))
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    let trace = json!({
        "version": 1, "workload": "syncs", "settings": null,
        "failure": {"invariant": "check", "expected": "an error", "found": "none"},
        "operations": [{"id": 1, "op": "step", "seed": 0}],
        "faults": [{"operation": 1, "kind": "io", "effect": "eio", "at": {"call": {}}}],
    });
    fs::write(&file, trace.to_string()).unwrap();
    test(false).replay(&file).unwrap();

    test(true).record(&file).unwrap();
    test(true).replay(&file).unwrap();
    let recorded = fs::read(&file).unwrap();
    for ending in [test(false).replay(&file), test(false).record(&file)] {
        assert_eq!(ending.unwrap_err().stale(), [file.path()]);
    }
    assert_eq!(fs::read(&file).unwrap(), recorded);
}

#[test]
fn a_campaign_whose_sabotage_never_fires_does_not_pass() {
    let kills = Campaign::kv().seeds(0..2).faults("kill".parse().unwrap());
    let campaign = kills.sabotage(Sabotage::SwallowWriteError);
    let error = campaign.run().unwrap_err().to_string();
    assert!(error.contains("that takes a write that fails"), "{error}");
}
