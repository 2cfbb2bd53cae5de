//! Syncs that fail in part, evictions, and writeback by page.

use std::collections::BTreeSet;

use stormkeel::env::{File, Fs, OpenMode};
use stormkeel_sim::{Device, Disk, Effect, Fault, FaultKind, Moment, SyncFailure, Trigger};

use crate::{after_any_cut, count, durable};

const PAGE: usize = 4096;

/// Overwrites `length` synced ones with twos, whose sync fails.
fn fail_sync(disk: &Disk, failure: SyncFailure, moment: Moment, length: usize) -> Box<dyn File> {
    let fs = disk.mount("writer");
    let file = durable(&fs, "/a", &vec![1; length]);
    let trigger = Trigger::next().moment(moment);
    fs.arm(Fault::new(Effect::FailedSync(failure), trigger));
    file.write_all_at(&vec![2; length], 0).unwrap();
    assert_eq!(file.sync_data().unwrap_err().raw_os_error(), Some(5));
    assert_eq!(fs.injected_errors(), 1);
    file
}

/// The byte that fills each unit of the file.
fn units(disk: &Disk, unit_bytes: usize) -> Vec<u8> {
    let bytes = disk.read("/a").unwrap();
    let filler = |unit: &[u8]| {
        assert!(unit.iter().all(|byte| *byte == unit[0]));
        unit[0]
    };
    bytes.chunks(unit_bytes).map(filler).collect()
}

#[test]
fn a_partly_failed_sync_writes_some_pages_and_never_the_others() {
    let mut outcomes = BTreeSet::new();
    for percent in 0..=100 {
        let [keeping, reverting] = [Disk::default(), Disk::default()];
        let moment = Moment::Inside { percent };
        let file = fail_sync(&keeping, SyncFailure::PartlyKeepsCache, moment, 3 * PAGE);
        fail_sync(
            &reverting,
            SyncFailure::PartlyRevertsCache,
            moment,
            3 * PAGE,
        );
        file.sync_data().unwrap();
        assert_eq!(units(&keeping, PAGE), [2, 2, 2]);

        let stored = units(&reverting, PAGE);
        for disk in [&keeping, &reverting] {
            let after = after_any_cut(disk, |disk| units(disk, PAGE));
            assert_eq!(after, [stored.clone()].into());
        }
        assert_eq!(count(&keeping, FaultKind::SyncPartlyKeepsCache), 1);
        assert_eq!(count(&reverting, FaultKind::SyncPartlyRevertsCache), 1);
        outcomes.insert(stored);
    }
    assert_eq!(outcomes.len(), 6, "every mix, but not all or nothing");
    assert!(
        outcomes
            .iter()
            .all(|one| one.contains(&1) && one.contains(&2))
    );
}

#[test]
fn a_partly_failed_sync_of_one_page_splits_it_by_sectors() {
    let disk = Disk::default();
    fail_sync(&disk, SyncFailure::PartlyRevertsCache, Moment::Before, 2048);
    let mut sectors = units(&disk, 512);
    sectors.sort_unstable();
    assert_eq!(sectors, [1, 1, 2, 2]);
}

#[test]
fn an_eviction_waits_for_unwritten_bytes_and_can_strike_a_later_process() {
    let disk = Disk::default();
    disk.arm(Fault::new(Effect::Evict, Trigger::nth(2)));
    fail_sync(&disk, SyncFailure::KeepsCache, Moment::Before, 10);

    let fs = disk.mount("reader");
    let file = fs.open("/a".as_ref(), OpenMode::Read).unwrap();
    let mapping = file.map().unwrap();
    assert_eq!(mapping.bytes(), [2; 10]);
    fs.list_dir("/".as_ref()).unwrap();
    assert_eq!(mapping.bytes(), [1; 10]);
    assert_eq!(disk.read("/a").unwrap(), [1; 10]);

    let delivery = disk.deliveries(0).pop().unwrap();
    assert_eq!(
        (delivery.kind, delivery.process),
        (FaultKind::Evict, fs.id())
    );
    assert_eq!((&*delivery.path, delivery.range), ("/a", Some(0..10)));
    assert_eq!(fs.injected_errors(), 0);
}

#[test]
fn an_eviction_takes_its_share_and_spares_dirty_pages() {
    let disk = Disk::default();
    let file = fail_sync(&disk, SyncFailure::KeepsCache, Moment::Before, 3 * PAGE);
    file.write_all_at(&[2], 0).unwrap();
    let evict = |moment| {
        disk.arm(Fault::new(Effect::Evict, Trigger::next().moment(moment)));
        file.size().unwrap();
        units(&disk, PAGE)
    };
    let half = evict(Moment::Inside { percent: 50 });
    assert!(half == [2, 1, 2] || half == [2, 2, 1], "{half:?}");
    assert_eq!(evict(Moment::After), [2, 1, 1]);
    assert_eq!(evict(Moment::Before), [2, 1, 1]);
    assert_eq!(
        (count(&disk, FaultKind::Evict), disk.disarm().len()),
        (2, 1)
    );
}

#[test]
fn writeback_by_page_exposes_every_sector_of_the_page_to_a_hostile_device() {
    for (device, by_page, expected) in [
        (Device::Hostile, true, &[8, 9, 10][..]),
        (Device::Hostile, false, &[]),
        (Device::Powersafe, true, &[]),
    ] {
        let disk = Disk::new(device);
        disk.set_page_writeback(by_page);
        let file = durable(&disk.mount("writer"), "/a", &[1; 11 * 512]);
        file.write_all_at(&[2; 100], 11 * 512).unwrap();
        let harmed = after_any_cut(&disk, |disk| {
            let bytes = disk.read("/a").unwrap();
            let is_harmed = |sector: &usize| bytes[sector * 512..][..512] != [1; 512];
            Vec::from_iter((0..11).filter(is_harmed))
        });
        let harmed = BTreeSet::from_iter(harmed.into_iter().flatten());
        assert_eq!(Vec::from_iter(harmed), expected, "{device:?}, {by_page}");
    }
}
