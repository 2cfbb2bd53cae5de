//! The reserve, and the way out of a full disk that it is kept for.
//!
//! The way out is taken on a copy of the disk, as a crash would leave it at that moment, so the run
//! goes on undisturbed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use stormkeel::env::{Fs, OpenMode};
use stormkeel::{Db, Error, Result, Stats};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::{Disk, FreeSpace};

use super::Store;
use super::excuses::is_refusal_for_room;
use super::lives::Process;
use super::room::{ALLOWANCE_BYTES, LEAST_LIMIT_BYTES, Usage, is_reserve};

/// Together, time enough for a throttled compaction of all that a seed writes.
const WAIT: Duration = Duration::from_secs(4);
const MAX_WAITS: u32 = 40;

impl<S: Store> Process<S> {
    /// Before some opens, does to each reserve what an operator or rot might.
    pub fn spoil_reserves(&self, id: u32) {
        let disk = self.run.machine().disk();
        let (fs, files) = (disk.driver_mount(), disk.files());
        for (path, length) in files.iter().filter(|(path, _)| is_reserve(path)) {
            let open = || fs.open(path, OpenMode::ReadWrite);
            let spoiled = match id % 6 {
                0 => fs.remove_file(path),
                1 => open().and_then(|file| file.set_size(length / 3)),
                2 if *length > 0 => open().and_then(|file| file.write_all_at(&[0xFF], length / 2)),
                _ => continue,
            };
            spoiled.expect("no fault reaches the driver");
            self.run.mark("reserve.spoiled");
        }
    }

    /// Call at rest. `is_calm` says that no fault keeps the reserve from being whole.
    pub fn check_disk_use(&self, stats: &Stats, is_calm: bool, id: u32) {
        let usage = Usage::of(&self.run.machine().disk().files());
        let what = "the bytes on disk in the statistics";
        self.check_figure(what, usage.total_bytes, stats.disk_bytes, id);
        if !is_calm {
            return;
        }
        let what = "the bytes of the reserve in the statistics";
        self.check_figure(what, usage.reserve_bytes, stats.reserve_bytes, id);
        let most = self.room.margin.bytes(&usage);
        self.check_bound("bytes of reserve", usage.reserve_bytes, most, id);
        let lacking = ALLOWANCE_BYTES.saturating_sub(usage.reserve_bytes);
        self.check_bound("bytes lacking from the least reserve", lacking, 0, id);
    }

    /// With no room left, the database must open, take a delete of everything, give the space back,
    /// and take writes once there is room. `by_limit` opens it with a limit that it is far past.
    pub fn take_way_out(&self, power_cut: bool, by_limit: bool, id: u32) {
        let Some(copy) = self.full_copy(power_cut, by_limit, id) else {
            return;
        };
        let limit = match by_limit {
            true => Some(LEAST_LIMIT_BYTES.max(Usage::of(&copy.files()).total_bytes / 2)),
            false => self.room.max_disk_bytes,
        };
        match self.empty_and_write(&copy, limit, id) {
            Ok(()) => self.run.mark("full_disk.way_out"),
            Err(error) => {
                let expected = "a full database to open, delete everything and write again";
                let violation = Violation::new(Invariant::Live, expected, error.to_string());
                self.fail(violation, id);
            }
        }
    }

    /// None if faults have left the database with less than it is owed.
    fn full_copy(&self, power_cut: bool, by_limit: bool, id: u32) -> Option<Disk> {
        let disk = self.run.machine().disk();
        let capacity = self.plan.settings.room.capacity_bytes;
        // Once it draws on its reserve, nobody else may take what that sets free.
        let was_short = self.room.was_short_since(Duration::ZERO);
        if self.life.has_crashed() || self.excuses.has_other_trouble(self.has_had_neighbour()) {
            return None;
        }
        let copy = disk.fork();
        copy.set_descriptor_limit(None);
        let (used_bytes, before) = (copy.used_bytes(), BTreeMap::from_iter(copy.files()));
        if power_cut {
            copy.restore_power(&copy.pending().draw(id.into()));
        }
        // A real filesystem hands out no room that a power cut could take back.
        let revived = copy.files().into_iter();
        let revived = revived
            .map(|(path, length)| length.saturating_sub(before.get(&path).copied().unwrap_or(0)));
        let revived_bytes: u64 = revived.sum();
        copy.set_capacity_bytes(match was_short {
            _ if by_limit => None,
            true => capacity.map(|capacity| capacity.max(used_bytes) + revived_bytes),
            false => Some(used_bytes + revived_bytes),
        });
        Some(copy)
    }

    fn empty_and_write(&self, copy: &Disk, limit: Option<u64>, id: u32) -> Result<()> {
        let env = self
            .life
            .env()
            .clone()
            .with_fs(Arc::new(copy.mount("full")));
        let builder = self.builder().env(env.clone());
        let db = limit
            .into_iter()
            .fold(builder, |builder, limit| builder.max_disk_bytes(limit));
        let db = db.open()?;
        let keyspaces = delete_everything(&db)?;

        // What stays is the keyspaces' names, and a few deletes that are not worth a compaction.
        let most = keyspaces + 16;
        let entries = || Ok::<u64, _>(db.stats()?.levels.iter().map(|one| one.entries).sum());
        for _ in 0..MAX_WAITS {
            env.sleep(WAIT + self.tuning.idle_after());
            if entries()? <= most {
                break;
            }
        }
        self.check_bound("entries in an emptied database", entries()?, most, id);

        let put = || db.put("way out", "taken");
        let is_short = || (self.room.margin).is_short(copy, &Usage::of(&copy.files()), limit);
        let was_short = is_short();
        // Only a disk that tells its free space truly lets each refusal come before the log's write.
        let is_misled = self.plan.settings.room.free_space != FreeSpace::Exact;
        let is_refusal = |error: &Error| {
            is_refusal_for_room(error)
                || (is_misled && matches!(error, Error::Io { .. }) && error.is_full())
        };
        match put() {
            Err(error) if is_refusal(&error) && (was_short || is_short()) => {}
            other => other?,
        }
        copy.set_capacity_bytes(None);
        if !is_short() {
            put()?;
        }
        db.close()
    }
}

/// Returns how many keyspaces there are.
fn delete_everything(db: &Db) -> Result<u64> {
    let (mut batch, names) = (db.batch(), db.keyspace_names()?);
    for (name, _) in db.cursors()? {
        batch.remove_cursor(&name);
    }
    for name in &names {
        batch.delete_range(&db.keyspace(name)?, ..);
    }
    batch.commit()?;
    Ok(names.len() as u64)
}
