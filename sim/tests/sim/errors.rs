//! Calls that fail, fall short or take long.

use std::io::ErrorKind;
use std::time::Duration;

use stormkeel::env::{Fs, OpenMode};
use stormkeel_sim::{
    CallKind, Disk, Effect, Fault, FaultKind, Moment, Settings, SyncFailure, Trigger,
};

use crate::{count, durable, run};

#[test]
fn a_retried_sync_does_not_save_what_a_failed_one_dropped() {
    for (failure, cached, stored) in [
        (SyncFailure::KeepsCache, b"new", b"old"),
        (SyncFailure::RevertsCache, b"old", b"old"),
        (SyncFailure::Lands, b"new", b"new"),
    ] {
        let disk = Disk::default();
        let fs = disk.mount("writer");
        let file = durable(&fs, "/a", b"old");
        fs.arm(Fault::new(Effect::FailedSync(failure), Trigger::next()));
        file.write_all_at(b"new", 0).unwrap();
        assert_eq!(file.sync_data().unwrap_err().raw_os_error(), Some(5));
        file.sync_data().unwrap();
        assert_eq!(disk.read("/a").unwrap(), cached);
        assert_eq!(fs.injected_errors(), 1);

        let evicted = disk.fork();
        evicted.evict_caches();
        assert_eq!(evicted.read("/a").unwrap(), stored);
        disk.restore_power(&disk.pending().lose_all());
        assert_eq!(disk.read("/a").unwrap(), stored);
    }
}

#[test]
fn a_failed_directory_sync_leaves_its_entries_unsynced_unless_they_land() {
    for (failure, synced) in [(SyncFailure::KeepsCache, false), (SyncFailure::Lands, true)] {
        let disk = Disk::default();
        let fs = disk.mount("writer");
        fs.arm(Fault::new(Effect::FailedSync(failure), Trigger::next()));
        fs.create_dir("/d".as_ref()).unwrap();
        assert!(fs.sync_dir("/".as_ref()).is_err());
        assert_eq!(disk.pending().is_empty(), synced);
    }
}

#[test]
fn an_error_after_the_effect_keeps_the_effect_but_no_descriptor() {
    for (moment, files) in [(Moment::Before, 0), (Moment::After, 1)] {
        let disk = Disk::default();
        let fs = disk.mount("writer");
        fs.arm(Fault::new(Effect::Eio, Trigger::next().moment(moment)));
        assert!(fs.open("/a".as_ref(), OpenMode::CreateNew).is_err());
        assert_eq!((disk.files().len(), fs.open_descriptors()), (files, 0));
    }
}

#[test]
fn short_and_interrupted_calls_are_no_errors_to_a_loop() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    let file = durable(&fs, "/a", b"");
    let arm = |effect| fs.arm(Fault::new(effect, Trigger::next()));
    arm(Effect::Short);
    assert_eq!(file.write_at(b"abcd", 0).unwrap(), 2);
    arm(Effect::Short);
    assert_eq!(file.read_at(&mut [0; 2], 0).unwrap(), 1);
    arm(Effect::Interrupt);
    let error = file.write_at(b"x", 0).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Interrupted);

    arm(Effect::Interrupt);
    arm(Effect::Short);
    file.sync_data().unwrap();
    file.write_all_at(b"cdef", 2).unwrap();
    assert_eq!(disk.read("/a").unwrap(), b"abcdef");
    assert_eq!(count(&disk, FaultKind::ShortWrite), 2);
    assert_eq!(count(&disk, FaultKind::ShortRead), 1);
    assert_eq!(fs.injected_errors(), 0);
}

#[test]
fn a_full_disk_takes_what_fits_and_recovers_when_space_is_freed() {
    let disk = Disk::default();
    disk.set_capacity_bytes(Some(10));
    let fs = disk.mount("writer");
    let (filler, file) = (durable(&fs, "/filler", b"123456"), durable(&fs, "/a", b""));
    let error = file.write_all_at(b"abcdef", 0).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    file.write_all_at(b"A", 0).unwrap();
    assert_eq!(disk.read("/a").unwrap(), b"Abcd");

    fs.remove_file("/filler".as_ref()).unwrap();
    assert!(file.set_size(6).is_err(), "an open file keeps its space");
    drop(filler);
    file.set_size(6).unwrap();
    fs.arm(Fault::new(Effect::NoSpace, Trigger::next()));
    file.size().unwrap();
    assert!(fs.create_dir("/d".as_ref()).is_err());
    assert_eq!(count(&disk, FaultKind::NoSpace), 3);
}

#[test]
fn an_allocation_takes_what_room_there_is_and_leaves_only_a_length_unsynced() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    let file = durable(&fs, "/a", b"abc");
    file.allocate(1 << 30).unwrap();
    assert_eq!(disk.used_bytes(), 1 << 30);
    assert_eq!(disk.pending().lose_all().verdicts.len(), 1);

    disk.set_capacity_bytes(Some((1 << 30) + 7));
    let error = file.allocate(1 << 31).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    assert_eq!(file.size().unwrap(), (1 << 30) + 7);
    disk.restore_power(&disk.pending().lose_all());
    assert_eq!(disk.read("/a").unwrap(), b"abc");
}

#[test]
fn the_free_space_is_told_truly_too_high_or_not_at_all() {
    use stormkeel_sim::FreeSpace;
    let disk = Disk::default();
    let fs = disk.mount("writer");
    let file = durable(&fs, "/a", b"abc");
    let free = || fs.free_bytes("/".as_ref()).map_err(|error| error.kind());
    assert_eq!(free(), Ok((1 << 50) - 3));
    disk.set_capacity_bytes(Some(10));
    assert_eq!(free(), Ok(7));
    disk.set_free_space(FreeSpace::Overstated { bytes: 100 });
    assert_eq!(free(), Ok(107));
    assert!(file.set_size(11).is_err());
    disk.set_free_space(FreeSpace::Unknown);
    assert_eq!(free(), Err(ErrorKind::Unsupported));
}

#[test]
fn a_sync_that_finds_no_room_never_writes_its_bytes() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    let file = durable(&fs, "/a", b"old");
    fs.arm(Fault::new(Effect::FullAtSync, Trigger::next()));
    file.write_all_at(b"new", 0).unwrap();
    let error = file.sync_data().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    file.sync_data().unwrap();
    disk.evict_caches();
    assert_eq!(disk.read("/a").unwrap(), b"old");
}

#[test]
fn the_descriptor_limit_is_for_each_process_and_spares_mappings() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    let file = durable(&fs, "/a", b"abc");
    disk.set_descriptor_limit(Some(1));
    let error = fs.sync_dir("/".as_ref()).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(24));
    assert!(fs.open("/a".as_ref(), OpenMode::Read).is_err());
    assert!(disk.mount("other").list_dir("/".as_ref()).is_ok());

    let mapping = file.map().unwrap();
    drop(file);
    assert!(fs.open("/a".as_ref(), OpenMode::Read).is_ok());
    assert_eq!(mapping.bytes(), b"abc");
}

#[test]
fn a_delivery_names_its_task_and_moment() {
    run(&Settings::new(1), |machine| {
        let process = machine.process("writer");
        process.arm(Fault::new(Effect::Eio, Trigger::next()));
        let (env, before) = (process.env().clone(), machine.stamp());
        let task = process.spawn("lister", move || env.fs().list_dir("/".as_ref()));
        let id = task.id();
        assert!(task.join().unwrap().is_err());

        let [delivery] = &machine.disk().deliveries(0)[..] else {
            panic!("one fault was armed");
        };
        assert_eq!(
            (delivery.at.task, delivery.process),
            (Some(id), process.id())
        );
        assert_eq!(delivery.call, CallKind::ListDir);
        assert!(before.step < delivery.at.step && delivery.at.step < machine.stamp().step);
        assert!(machine.disk().deliveries(1).is_empty());
    });
}

#[test]
fn latency_and_stalls_take_time_and_jumps_move_only_the_wall_clock() {
    let settings = Settings::new(1).step_ns(0);
    let settings = settings.call_latency_us(10).sync_latency_us(500);
    run(&settings, |machine| {
        let process = machine.process("writer");
        let env = process.env();
        env.fs().create_dir("/d".as_ref()).unwrap();
        env.fs().sync_dir("/".as_ref()).unwrap();
        assert_eq!(env.now(), Duration::from_micros(510));
        process.arm(Fault::new(Effect::Stall { ms: 2 }, Trigger::next()));
        env.fs().remove_dir("/d".as_ref()).unwrap();
        assert_eq!(env.now(), Duration::from_micros(2_520));

        let wall = env.clock().wall();
        machine.jump_wall_clock(-3_000);
        assert_eq!(env.clock().wall(), wall - Duration::from_secs(3));
        process.arm(Fault::new(Effect::ClockJump { ms: 4_000 }, Trigger::next()));
        env.fs().metadata("/".as_ref()).unwrap();
        assert_eq!(env.clock().wall(), wall + Duration::from_micros(1_000_010));
        assert_eq!(env.now(), Duration::from_micros(2_530));
    });
}
