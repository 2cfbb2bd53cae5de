//! Kills and power cuts: what may be lost, and what may not.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use stormkeel::env::{Fs, OpenMode};
use stormkeel_sim::{
    CallKind, Change, CrashImage, Device, Disk, Effect, Fate, Fault, FaultKind, Moment, Trigger,
    Verdict,
};

use crate::{after_any_cut, count, durable};

fn contents(disk: &Disk, path: &str) -> BTreeSet<Vec<u8>> {
    after_any_cut(disk, |disk| disk.read(path).unwrap())
}

fn listing(disk: &Disk) -> String {
    let files = disk.files().into_iter().map(|(path, _)| {
        let bytes = disk.read(&path).unwrap();
        format!("{}={}", path.display(), String::from_utf8_lossy(&bytes))
    });
    files.collect::<Vec<_>>().join(" ")
}

fn listings(disk: &Disk) -> Vec<String> {
    after_any_cut(disk, listing).into_iter().collect()
}

#[test]
fn each_sync_of_a_save_is_necessary_and_together_they_suffice() {
    for skipped in [None, Some(0), Some(1), Some(2)] {
        let disk = Disk::default();
        let fs = disk.mount("writer");
        fs.create_dir("/d".as_ref()).unwrap();
        if skipped != Some(0) {
            fs.sync_dir("/".as_ref()).unwrap();
        }
        let file = fs.open("/d/tmp".as_ref(), OpenMode::CreateNew).unwrap();
        file.write_all_at(b"new", 0).unwrap();
        if skipped != Some(1) {
            file.sync_data().unwrap();
        }
        fs.rename("/d/tmp".as_ref(), "/d/a".as_ref()).unwrap();
        if skipped != Some(2) {
            fs.sync_dir("/d".as_ref()).unwrap();
        }
        assert_eq!(listings(&disk) == ["/d/a=new"], skipped.is_none());
    }
}

#[test]
fn each_sector_stops_at_any_of_its_versions() {
    let disk = Disk::with_sector_bytes(Device::AtomicSector, 2).unwrap();
    let file = durable(&disk.mount("writer"), "/a", b"0000");
    file.write_all_at(b"1111", 0).unwrap();
    file.write_all_at(b"2", 0).unwrap();
    let expected = ["0000", "0011", "1100", "1111", "2100", "2111"];
    assert_eq!(listings(&disk), expected.map(|text| format!("/a={text}")));
    assert_eq!(disk.pending().image_count(), 6);
    assert!(Disk::with_sector_bytes(Device::AtomicSector, 0).is_err());
}

#[test]
fn a_grown_file_holds_zeros_noise_or_a_deleted_file() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    durable(&fs, "/old", b"secrets!");
    fs.remove_file("/old".as_ref()).unwrap();
    durable(&fs, "/a", b"head").write_at(b"tail", 4).unwrap();

    let mut found = contents(&disk, "/a");
    for expected in [&b"head"[..], b"headtail", b"head\0\0\0\0", b"headets!"] {
        assert!(found.remove(expected), "{expected:?}");
    }
    assert_eq!(found.len(), 1);
    assert!(found.iter().all(|noise| noise.starts_with(b"head")));
}

#[test]
fn a_truncation_and_the_clearing_of_its_last_page_land_apart() {
    let disk = Disk::default();
    let file = durable(&disk.mount("writer"), "/a", b"abcd");
    file.set_size(1).unwrap();
    file.set_size(3).unwrap();
    let found = contents(&disk, "/a");
    for bytes in ["a", "a\0\0", "abc", "a\0\0\0", "abcd"] {
        assert!(found.contains(bytes.as_bytes()), "{bytes:?}");
    }
    assert!(found.iter().all(|bytes| bytes.starts_with(b"a")));

    file.sync_data().unwrap();
    assert_eq!(listings(&disk), ["/a=a\0\0"]);
}

#[test]
fn regrowth_never_shows_the_pages_that_a_truncation_freed() {
    let disk = Disk::default();
    let file = durable(&disk.mount("writer"), "/a", &[1; 5000]);
    file.set_size(4096).unwrap();
    file.set_size(4097).unwrap();
    let ends = after_any_cut(&disk, |disk| disk.read("/a").unwrap().split_off(4096));
    assert_eq!(ends, [vec![], vec![0], vec![1; 904]].into());
}

#[test]
fn a_length_can_stop_at_each_page_within_a_write() {
    let disk = Disk::default();
    let file = durable(&disk.mount("writer"), "/a", &[1; 4096]);
    file.write_all_at(&[2; 10_000], 4096).unwrap();
    let lengths = (0..200).map(|seed| {
        let cut = disk.fork();
        cut.restore_power(&disk.pending().draw(seed));
        cut.read("/a").unwrap().len()
    });
    let expected = [4096, 8192, 12_288, 14_096];
    assert_eq!(BTreeSet::from_iter(lengths), expected.into());
}

#[test]
fn devices_tear_as_far_as_they_may() {
    for (device, mixes, garbles) in [
        (Device::AtomicSector, false, false),
        (Device::Powersafe, true, false),
        (Device::Hostile, true, true),
    ] {
        let disk = Disk::new(device);
        let file = durable(&disk.mount("writer"), "/a", &[1; 1024]);
        file.write_all_at(&[2; 100], 100).unwrap();
        let (mut mixed, mut garbled) = (false, false);
        for seed in 0..100 {
            let fork = disk.fork();
            fork.restore_power(&fork.pending().draw_at_rate(seed, 80));
            let bytes = fork.read("/a").unwrap();
            assert_eq!(bytes[512..], [1; 512]);
            let harmed = bytes[..100] != [1; 100] || bytes[200..512] != [1; 312];
            assert_eq!(count(&fork, FaultKind::GarbledSector) == 1, harmed);
            garbled |= harmed;
            mixed |= !harmed && bytes[100..200].contains(&1) && bytes[100..200].contains(&2);
        }
        assert_eq!((mixed, garbled), (mixes, garbles), "{device:?}");
    }
}

#[test]
fn directory_operations_land_on_their_own_and_a_rename_whole() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    for (path, bytes) in [("/a", b"1"), ("/b", b"2"), ("/c", b"3")] {
        durable(&fs, path, bytes);
    }
    fs.rename("/a".as_ref(), "/b".as_ref()).unwrap();
    fs.remove_file("/c".as_ref()).unwrap();
    let expected = ["/a=1 /b=2", "/a=1 /b=2 /c=3", "/b=1", "/b=1 /c=3"];
    assert_eq!(listings(&disk), expected);

    fs.open("/a".as_ref(), OpenMode::CreateNew).unwrap();
    assert!(listings(&disk).iter().all(|state| state.contains("=1")));
}

#[test]
fn a_synced_rename_between_directories_stays_whole() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    fs.create_dir("/d".as_ref()).unwrap();
    durable(&fs, "/a", b"1");
    fs.hard_link("/a".as_ref(), "/d/x".as_ref()).unwrap();
    fs.rename("/d/x".as_ref(), "/b".as_ref()).unwrap();
    fs.sync_dir("/".as_ref()).unwrap();
    assert_eq!(listings(&disk), ["/a=1 /b=1"]);
}

#[test]
fn a_crash_strikes_before_inside_or_after_a_write() {
    for (moment, expected) in [
        (Moment::Before, &b""[..]),
        (Moment::Inside { percent: 50 }, b"ab"),
        (Moment::After, b"abcd"),
    ] {
        for effect in [Effect::Kill, Effect::PowerCut] {
            let disk = Disk::default();
            let (fs, other) = (disk.mount("writer"), disk.mount("reader"));
            let file = durable(&fs, "/a", b"");
            fs.arm(Fault::new(effect, Trigger::next().moment(moment)));
            assert!(file.write_at(b"abcd", 0).is_err());
            assert!(fs.has_crashed() && file.sync_data().is_err());
            assert_eq!(other.has_crashed(), effect == Effect::PowerCut);
            assert_eq!(disk.has_power(), effect == Effect::Kill);
            assert_eq!(disk.read("/a").unwrap(), expected);
            disk.restore_power(&disk.pending().lose_all());
            assert_eq!(disk.read("/a").unwrap(), b"");
            assert_eq!(count(&disk, FaultKind::PowerCut), 1);
        }
    }
}

#[test]
fn a_trigger_counts_only_the_calls_that_match() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    let (log, data) = (durable(&fs, "/a.log", b""), durable(&fs, "/a.dat", b""));
    let trigger = Trigger::nth(1).call(CallKind::SyncData).suffix(".log");
    fs.arm(Fault::new(Effect::Kill, trigger));
    durable(&disk.mount("other"), "/b.log", b"");
    log.sync_data().unwrap();
    data.sync_data().unwrap();
    log.write_all_at(b"x", 0).unwrap();
    assert!(log.sync_data().is_err());
    assert!(disk.disarm().is_empty());
}

#[test]
fn a_kill_frees_the_lock_and_the_dead_handle_frees_no_other() {
    let disk = Disk::default();
    let (first, second) = (disk.mount("first"), disk.mount("second"));
    let refusal = || second.lock("/lock".as_ref()).err().unwrap();
    let dead = first.lock("/lock".as_ref()).unwrap();
    assert_eq!(refusal().kind(), ErrorKind::WouldBlock);
    assert_eq!(refusal().to_string(), "process 1");
    first.kill();
    assert_eq!(first.open_descriptors(), 0);
    let _held = second.lock("/lock".as_ref()).unwrap();
    drop(dead);
    assert_eq!(refusal().to_string(), "process 2");
}

#[test]
fn an_image_ignores_what_does_not_match_and_reports_what_did() {
    let disk = Disk::default();
    let file = durable(&disk.mount("writer"), "/a", b"old");
    file.write_all_at(b"new", 0).unwrap();
    let (path, offset) = ("/a".to_owned(), 0);
    let sector = Change::Sector { path, offset };
    let image = CrashImage::from_iter([
        Verdict::new(Change::Create("/gone".into()), Fate::Lost),
        Verdict::new(sector.clone(), Fate::Garbled(1)),
    ]);
    let applied = disk.restore_power(&image);
    assert_eq!(applied.verdicts, [Verdict::new(sector, Fate::Lost)]);
    assert_eq!(disk.read("/a").unwrap(), b"old");
}

#[test]
fn a_sparse_terabyte_is_cheap_and_a_fork_is_independent() {
    let disk = Disk::default();
    let file = durable(&disk.mount("writer"), "/a", b"old");
    let fork = disk.fork();
    file.write_all_at(b"new", 0).unwrap();
    file.write_all_at(b"far", 1 << 40).unwrap();
    disk.restore_power(&CrashImage::keep_all());
    assert_eq!(disk.used_bytes(), (1 << 40) + 3);
    assert_eq!(listing(&fork), "/a=old");
}
