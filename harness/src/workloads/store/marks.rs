//! The notable paths that a campaign on the kernel should take, and where its crashes land.

use stormkeel_sim::{CallKind, Delivery};

/// Those that the kernel announces, and after which a crash is worth aiming.
pub(super) const TURNING_POINTS: &[&str] = &[
    "compaction.into_level5",
    "compaction.into_level6",
    "compaction.moved",
    "db.halted",
    "db.resumed",
    "flush.done",
    "upkeep.failed",
    "wal.idle_voucher",
    "wal.rotated",
];

/// The others that the kernel announces.
const KERNEL: &[&str] = &[
    "backup.copied_segment",
    "backup.failed",
    "backup.tried_again",
    "checkpoint.by_policy",
    "checkpoint.by_timer",
    "checkpoint.leftover_temporary",
    "close.flushed",
    "commit.group_failed",
    "commit.shared_sync",
    "commit.slowed",
    "commit.stalled",
    "compaction.given_up",
    "compaction.into_level0",
    "compaction.into_level1",
    "compaction.into_level2",
    "compaction.into_level3",
    "compaction.into_level4",
    "compaction.spared_segment",
    "files.kept_for_reader",
    "file.unreadable_sector",
    "follower.read_again",
    "open.created",
    "open.waited_for_lock",
    "recovery.copied_tail",
    "recovery.log_is_corrupt",
    "recovery.spare_had_started",
    "recovery.torn_tail",
    "repair.checkpoint_from_one_copy",
    "repair.done",
    "repair.lost_checkpoint",
    "repair.lost_end_of_log",
    "repair.missing_segment",
    "segment.bad_checksum",
    "segment.cache_evicted",
    "segment.descriptor_evicted",
    "segment.frame_sought",
    "segment.get_crosses_blocks",
    "segment.key_spans_blocks",
    "segment.mapping_refused",
    "segment.mappings_at_limit",
    "segment.read_ahead_failed",
    "segment.unreadable_sector",
];

/// Those that the harness sees from outside.
const HARNESS: &[&str] = &[
    "backup.checked",
    "backup.crashed",
    "crash.at_checkpoint_rename",
    "crash.at_checkpoint_write",
    "crash.at_directory_sync",
    "crash.at_file_removal",
    "crash.at_log_sync",
    "crash.at_log_write",
    "crash.at_segment_sync",
    "crash.at_segment_write",
    "crash.in_close",
    "crash.in_creation",
    "crash.in_recovery",
    "crash.kill_then_power_cut",
    "error.in_close",
    "error.in_open",
    "error.in_read",
    "error.in_write",
    "error.refused_after_halt",
    "error.refused_for_room",
    "fresh_volumes.checked",
    "full_disk.read",
    "full_disk.way_out",
    "health.heard",
    "health.told_of_trouble",
    "repair.checked",
    "repair.crashed",
    "repair.lost_commits",
    "repair.lost_keys",
    "reserve.spoiled",
    "rest.checkpoint_was_due",
    "rest.cursor_past_cap",
    "rest.measured",
    "rest.scan_held_segments",
    "resume.called",
    "rot.blind_spot",
    "rot.found_by_call",
    "rot.found_by_open",
    "rot.found_by_verify",
    "read_only.stale",
    "space.came_back",
    "verify.named_checkpoint",
    "verify.named_log",
];

pub(super) fn all() -> Vec<&'static str> {
    [TURNING_POINTS, KERNEL, HARNESS].concat()
}

/// The mark for a crash inside this call, if it is one on the write path.
pub(super) fn of_crash(inside: &Delivery) -> Option<&'static str> {
    let (_, suffix) = inside.path.rsplit_once('.').unwrap_or_default();
    Some(match (inside.call, suffix) {
        (CallKind::Write, "wal") => "crash.at_log_write",
        (CallKind::SyncData, "wal") => "crash.at_log_sync",
        (CallKind::Write, "seg") => "crash.at_segment_write",
        (CallKind::SyncData, "seg") => "crash.at_segment_sync",
        (CallKind::Write | CallKind::SyncData, "tmp") => "crash.at_checkpoint_write",
        (CallKind::Rename, "tmp") => "crash.at_checkpoint_rename",
        (CallKind::SyncDir, _) => "crash.at_directory_sync",
        (CallKind::RemoveFile, _) => "crash.at_file_removal",
        _ => return None,
    })
}
