//! Sabotages of the paths that a user picks.

use stormkeel_crashtest::PathSabotage;

use crate::{fails_with, loads, saves, test_of};

#[test]
fn each_lie_is_caught_and_its_trace_replays_it() {
    for (sabotage, faults) in [
        (PathSabotage::skip_syncs("*.draft"), "power-cut"),
        (PathSabotage::skip_syncs("/note.?raft"), "power-cut"),
        (PathSabotage::skip_syncs("/"), "power-cut"),
        (PathSabotage::swallow_sync_errors("note*"), "failed-sync"),
        (PathSabotage::swallow_write_errors("*"), "enospc"),
    ] {
        let out = tempfile::tempdir().unwrap();
        let sound = test_of(saves, loads).faults(faults.parse().unwrap());
        let sound = sound.seeds(0..200).out(out.path());
        sound.run().unwrap();
        let sabotaged = sound.clone().path_sabotage(sabotage);
        let error = fails_with(sabotaged.run(), "seeds failed");
        let failure = &error.failures()[0];
        let again = sound.replay(&failure.trace).unwrap_err();
        assert_eq!(again.failures()[0].violation, failure.violation);
    }
}

#[test]
fn a_pattern_must_match_the_whole_name_or_the_whole_path() {
    for pattern in ["draft", "note", "/other/*", "*.draft?", ""] {
        let test = test_of(saves, loads).path_sabotage(PathSabotage::skip_syncs(pattern));
        fails_with(test.run(), "never fired");
    }
}

#[test]
fn a_lie_that_does_no_harm_is_told_of() {
    let test = test_of(saves, loads).faults("kill".parse().unwrap());
    let summary = test.path_sabotage(PathSabotage::skip_syncs("*")).run();
    let text = summary.unwrap().to_string();
    assert!(text.contains(r#"lies told by skip-syncs of "*""#), "{text}");
}
