//! Each excuse with an outcome that earns it, and with outcomes just outside it.

use std::path::Path;
use std::time::Duration;

use serde_json::json;
use stormkeel::IoAction::{self, Read, Remove, Rename, Sync, Write};
use stormkeel_sim::Delivery;

use super::errors::{Cause, During, Faults, StaleTarget, Symptom, may_be_stale, may_raise_signal};
use super::upkeep::Upkeep;
use crate::workloads::oracle::{Excuse, Promise};

const LOG: &str = "/db/000001.wal";
const SEGMENT: &str = "/db/000002.seg";
const TEMPORARY: &str = "/db/CHECKPOINT.tmp";
const COPY: &str = "/aside/backup-1/000001.wal";

/// A fault at ten seconds.
fn fault(kind: &str, call: &str, path: &str) -> Delivery {
    let at = json!({"step": 0, "time_ns": 10_000_000_000_u64, "task": null});
    let fields = json!({"kind": kind, "at": at, "process": 1, "call": call, "path": path});
    serde_json::from_value(fields).unwrap()
}

fn io(action: IoAction, path: &str) -> Symptom<'_> {
    let (path, is_full) = (Path::new(path), false);
    let cause = Cause::Io {
        action,
        path,
        is_full,
    };
    Symptom {
        halted: false,
        cause,
    }
}

fn corruption(path: &str) -> Symptom<'_> {
    Symptom {
        halted: false,
        cause: Cause::Corruption(Path::new(path)),
    }
}

fn halted(symptom: Symptom<'_>) -> Symptom<'_> {
    let halted = true;
    Symptom { halted, ..symptom }
}

fn faults(errors: &[Delivery], earlier: usize) -> Faults<'_> {
    Faults {
        has_crashed: false,
        errors,
        earlier,
        rotten: &[],
    }
}

fn upkeep(deliveries: &[Delivery], says_halted: bool) -> Upkeep<'_> {
    Upkeep {
        deliveries,
        says_halted,
        has_damage: false,
        longest_stall: Duration::from_secs(2),
    }
}

#[test]
fn a_crash_excuses_failed_calls_and_no_claim_of_damage() {
    let crashed = Faults {
        has_crashed: true,
        ..faults(&[], 0)
    };
    let explain = |symptom| crashed.explain(symptom, During::Work);
    assert_eq!(explain(io(Read, LOG)), Some(Excuse::Crashed));
    assert_eq!(explain(corruption(LOG)), None);
    assert_eq!(faults(&[], 0).explain(io(Read, LOG), During::Work), None);
}

#[test]
fn an_injected_error_excuses_only_its_own_call_path_and_kind() {
    let errors = [fault("eio", "rename", TEMPORARY)];
    let explain = |symptom| faults(&errors, 0).explain(symptom, During::Work);
    assert_eq!(explain(io(Rename, TEMPORARY)), Some(Excuse::InjectedError));
    assert_eq!(explain(io(Rename, LOG)), None);
    assert_eq!(explain(io(Write, TEMPORARY)), None);
    assert_eq!(explain(corruption(TEMPORARY)), None);

    let full = [fault("enospc", "write", LOG)];
    assert_eq!(faults(&full, 0).explain(io(Write, LOG), During::Work), None);
}

#[test]
fn an_error_from_before_the_operation_excuses_only_a_background_task() {
    let errors = [fault("eio", "write", LOG)];
    let explain = |symptom, during| faults(&errors, 1).explain(symptom, during);
    assert_eq!(explain(io(Write, LOG), During::Work), None);
    let late = Some(Excuse::BackgroundError);
    assert_eq!(explain(io(Write, LOG), During::Background), late);
    assert_eq!(explain(io(Write, SEGMENT), During::Background), None);
}

#[test]
fn only_a_failed_write_of_its_own_files_excuses_a_halt_and_reads_go_on() {
    let errors = [
        fault("eio", "sync-data", LOG),
        fault("eio", "remove-file", SEGMENT),
        fault("eio", "write", COPY),
    ];
    let explain = |symptom, during| faults(&errors, 0).explain(symptom, during);
    let refusal = halted(io(Sync, LOG));
    assert_eq!(explain(refusal, During::Work), Some(Excuse::Halted));
    assert_eq!(explain(refusal, During::Reading), None);
    assert_eq!(explain(io(Sync, LOG), During::Reading), None);
    assert_eq!(explain(halted(io(Remove, SEGMENT)), During::Work), None);
    assert_eq!(explain(halted(io(Write, COPY)), During::Work), None);
}

#[test]
fn rot_excuses_a_report_of_damage_in_that_file_alone() {
    let rotten = Faults {
        rotten: &[Path::new(SEGMENT)],
        ..faults(&[], 0)
    };
    let explain = |symptom| rotten.explain(symptom, During::Reading);
    assert_eq!(explain(corruption(SEGMENT)), Some(Excuse::DamagedFile));
    assert_eq!(explain(corruption(LOG)), None);
    assert_eq!(explain(halted(corruption(SEGMENT))), None);
    assert_eq!(explain(io(Read, SEGMENT)), None);
}

#[test]
fn a_signal_is_excused_only_from_a_rotten_segment_that_was_to_be_mapped() {
    let signal = |path| fault("sigbus", "map", path);
    assert!(may_raise_signal(&signal(SEGMENT), true, true));
    assert!(!may_raise_signal(&signal(SEGMENT), false, true));
    assert!(!may_raise_signal(&signal(SEGMENT), true, false));
    assert!(!may_raise_signal(&signal(LOG), true, true));
}

#[test]
fn a_reader_is_stale_only_when_a_writer_has_moved_on() {
    assert!(may_be_stale(StaleTarget::UnreadableFile, 1));
    assert!(!may_be_stale(StaleTarget::UnreadableFile, 0));
    assert!(!may_be_stale(StaleTarget::WholeFile, 100));
    assert!(may_be_stale(StaleTarget::Directory, 16));
    assert!(!may_be_stale(StaleTarget::Directory, 15));
}

#[test]
fn the_timers_are_excused_by_a_halt_with_a_cause_and_not_by_any_error() {
    let excuse =
        |delivery, says_halted| upkeep(&[delivery], says_halted).excuse_for_timers(Duration::ZERO);
    let halt = Some(Excuse::HaltedUpkeep);
    assert_eq!(excuse(fault("eio", "write", SEGMENT), true), halt);
    assert_eq!(excuse(fault("eio", "write", LOG), false), halt);
    assert_eq!(excuse(fault("eio", "write", SEGMENT), false), None);
    assert_eq!(excuse(fault("eio", "read", SEGMENT), true), None);
    assert_eq!(excuse(fault("eio", "write", COPY), true), None);
}

#[test]
fn a_stall_excuses_the_timers_only_while_it_may_last() {
    let stall = [fault("stall", "write", LOG)];
    let excuse = |start| upkeep(&stall, false).excuse_for_timers(Duration::from_secs(start));
    assert_eq!(excuse(12), Some(Excuse::StalledUpkeep));
    assert_eq!(excuse(13), None);
}

#[test]
fn a_drop_is_excused_its_checkpoint_only_by_an_error_that_it_met() {
    let whole = (Some(Promise::Vouched), None);
    let failed = [fault("eio", "create", TEMPORARY)];
    let synced = (Some(Promise::Durable), Some(Excuse::FailedDrop));
    assert_eq!(upkeep(&failed, false).promise_of_drop(0), synced);
    assert_eq!(upkeep(&failed, false).promise_of_drop(1), whole);
    let harmless = [fault("eio", "remove-file", SEGMENT)];
    assert_eq!(upkeep(&harmless, false).promise_of_drop(0), whole);
}

#[test]
fn upkeep_is_blocked_only_while_errors_go_on_or_by_damage() {
    let over = [fault("eio", "read", SEGMENT)];
    assert!(upkeep(&over, false).is_blocked(true));
    assert!(!upkeep(&over, false).is_blocked(false));
}

#[test]
fn a_file_may_stay_only_if_the_work_that_made_it_failed_and_its_removal_too() {
    let faults = [
        fault("eio", "create", TEMPORARY),
        fault("eio", "remove-file", SEGMENT),
    ];
    assert!(upkeep(&faults, false).has_leftover(|_| true));
    assert!(!upkeep(&faults, false).has_leftover(|_| false));
    assert!(!upkeep(&faults[1..], false).has_leftover(|_| true));
    assert!(!upkeep(&faults[..1], false).has_leftover(|_| true));
}

#[test]
fn a_dropped_ticket_is_excused_only_by_an_error_of_its_own_time_and_files() {
    let errors = [fault("eio", "open", LOG), fault("eio", "write", COPY)];
    assert!(faults(&errors, 0).may_have_failed_commit());
    assert!(!faults(&errors, 1).may_have_failed_commit());
}
