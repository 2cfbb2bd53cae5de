//! The events and the shrinking of a user's own trace.

use std::fs;

use serde_json::json;

use crate::{fails_with, loads, saves, test_of};

#[test]
fn a_saved_trace_lists_its_events_and_shrinks() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    let step = |id| json!({"id": id, "op": "step", "seed": 0});
    let mut trace = json!({
        "version": 1, "workload": "note", "settings": null,
        "operations": Vec::from_iter((1..=9).map(step)),
        "faults": [{"operation": 9, "kind": "power-cut", "loses": "everything"}],
    });
    fs::write(path("sound.json"), trace.to_string()).unwrap();
    trace["sabotage"] = "skip-dir-sync".into();
    fs::write(path("long.json"), trace.to_string()).unwrap();

    let test = test_of(saves, loads);
    let events = test.events(path("sound.json")).unwrap();
    let renames = events.iter().filter(|line| line.contains("rename "));
    assert_eq!(renames.count(), 9, "{events:#?}");

    let failure = test.shrink(path("long.json"), path("short.json")).unwrap();
    assert_eq!(failure.operations, 1);
    assert!(failure.to_string().contains(".replay(\""), "{failure}");
    let again = test.replay(path("short.json")).unwrap_err();
    assert_eq!(again.failures()[0].violation, failure.violation);

    let refused = test.shrink(path("sound.json"), path("none.json"));
    fails_with(refused, "breaks no invariant");
    assert!(!path("none.json").exists());
    fails_with(test.events(path("none.json")), "could not read");
}
