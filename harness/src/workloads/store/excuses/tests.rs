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
const RESERVE: &str = "/db/RESERVE";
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

fn no_room(action: IoAction, path: &str) -> Symptom<'_> {
    let (path, is_full) = (Path::new(path), true);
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
        is_short: false,
        was_short: false,
        is_halted: true,
        halted_anew: false,
    }
}

fn upkeep(deliveries: &[Delivery], says_halted: bool) -> Upkeep<'_> {
    Upkeep {
        deliveries,
        lifted: 0,
        says_halted,
        is_short: false,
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
fn upkeep_is_blocked_only_while_errors_go_on_or_room_is_short() {
    let over = [fault("eio", "read", SEGMENT)];
    assert!(upkeep(&over, false).is_blocked(true));
    assert!(!upkeep(&over, false).is_blocked(false));
    let short = Upkeep {
        is_short: true,
        ..upkeep(&[], false)
    };
    assert!(short.is_blocked(false));
}

#[test]
fn a_refusal_is_excused_only_while_room_is_short_and_only_to_a_write() {
    let explain = |is_short, symptom, during| {
        let faults = Faults {
            is_short,
            was_short: true,
            ..faults(&[], 0)
        };
        faults.explain(symptom, during)
    };
    let (refusal, excuse) = (no_room(Write, "/db"), Some(Excuse::NoRoom));
    assert_eq!(explain(true, refusal, During::Work), excuse);
    assert_eq!(explain(false, refusal, During::Work), None);
    assert_eq!(explain(false, refusal, During::Background), excuse);
    assert_eq!(explain(true, refusal, During::Reading), None);
    assert_eq!(explain(true, no_room(Sync, "/db"), During::Work), None);
    assert_eq!(explain(true, io(Write, "/db"), During::Work), None);

    let errors = [fault("enospc", "allocate", RESERVE)];
    assert_eq!(faults(&errors, 0).explain(refusal, During::Work), excuse);
    assert_eq!(faults(&errors, 1).explain(refusal, During::Work), None);
}

#[test]
fn an_error_of_the_reserve_shows_in_health_and_neither_fails_a_commit_nor_halts() {
    let errors = [fault("eio", "allocate", RESERVE)];
    let explain = |symptom, during| faults(&errors, 0).explain(symptom, during);
    assert!(explain(io(Write, RESERVE), During::Background).is_some());
    assert_eq!(explain(io(Write, RESERVE), During::Work), None);
    assert_eq!(explain(halted(io(Write, RESERVE)), During::Work), None);
}

#[test]
fn a_halt_for_room_is_excused_only_for_the_log_and_until_there_is_room() {
    let errors = [
        fault("enospc", "write", LOG),
        fault("enospc", "write", SEGMENT),
    ];
    let refusal = halted(no_room(Write, LOG));
    let explain = |faults: Faults<'_>, symptom| faults.explain(symptom, During::Work);
    assert_eq!(explain(faults(&errors, 0), refusal), Some(Excuse::Halted));
    assert_eq!(explain(faults(&errors, 2), refusal), None);
    let is_short = true;
    let short = Faults {
        is_short,
        ..faults(&errors, 2)
    };
    assert_eq!(explain(short, refusal), Some(Excuse::Halted));
    let of_job = halted(no_room(Write, SEGMENT));
    assert_eq!(explain(faults(&errors, 0), of_job), None);
}

#[test]
fn a_resume_ends_the_excuses_of_a_halt_unless_it_meets_an_error_itself() {
    let errors = [
        fault("eio", "write", LOG),
        fault("eio", "create", TEMPORARY),
    ];
    let refusal = halted(io(Write, LOG));
    assert!(
        faults(&errors, 1)
            .explain(refusal, During::Resuming)
            .is_some()
    );
    assert_eq!(faults(&errors, 2).explain(refusal, During::Resuming), None);
    let resumed = Faults {
        is_halted: false,
        ..faults(&errors, 2)
    };
    assert_eq!(resumed.explain(refusal, During::Work), None);
    assert_eq!(resumed.explain(refusal, During::Background), None);

    let lifted = |lifted| Upkeep {
        lifted,
        ..upkeep(&errors, false)
    };
    assert!(lifted(0).has_halted() && !lifted(1).has_halted());
}

#[test]
fn a_dropped_ticket_is_excused_only_by_an_error_of_its_own_time_and_files() {
    let errors = [fault("eio", "open", LOG), fault("eio", "write", COPY)];
    assert!(faults(&errors, 0).may_have_failed_commit());
    assert!(!faults(&errors, 1).may_have_failed_commit());
}
