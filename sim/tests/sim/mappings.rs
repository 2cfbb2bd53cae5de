//! Mapped pages that cannot be read in.

use stormkeel::env::{Fs, OpenMode};
use stormkeel_sim::{CallKind, Disk, FaultKind, Rot};

use crate::{count, durable};

#[test]
fn only_a_process_that_touches_a_faulty_page_dies() {
    for (rot, touched, dies) in [
        (Rot::UnreadableSector(5000), 0..4096, false),
        (Rot::UnreadableSector(5000), 8192..20_000, false),
        (Rot::UnreadableSector(5000), 5000..5000, false),
        (Rot::UnreadableSector(5000), 4095..4097, true),
        (Rot::UnreadableSector(5000), 8191..8192, true),
        (Rot::Truncate(5000), 0..8192, false),
        (Rot::Truncate(5000), 10_000..20_000, false),
        (Rot::Truncate(5000), 8192..8193, true),
        (Rot::ZeroSector(5000), 0..10_000, false),
    ] {
        let disk = Disk::default();
        let (fs, bystander) = (disk.mount("reader"), disk.mount("bystander"));
        let mapping = durable(&fs, "/a", &[1; 10_000]).map().unwrap();
        let other = bystander.open("/a".as_ref(), OpenMode::Read).unwrap();
        let _untouched = other.map().unwrap();
        disk.rot("/a", rot).unwrap();

        for _ in 0..2 {
            let is_within = mapping.copy_range(touched.clone(), &mut Vec::new());
            assert_eq!(is_within, touched.end <= 10_000);
        }
        assert_eq!(fs.has_crashed(), dies, "{rot:?}, {touched:?}");
        assert_eq!(count(&disk, FaultKind::BusError), u64::from(dies));
        assert!(!bystander.has_crashed());
        if let Some(delivery) = disk.deliveries(0).pop() {
            assert_eq!((delivery.process, delivery.call), (fs.id(), CallKind::Map));
            assert_eq!((&*delivery.path, delivery.range), ("/a", Some(touched)));
        }
    }
}

#[test]
fn cutting_a_mapped_file_is_as_deadly_as_rot() {
    let disk = Disk::default();
    let fs = disk.mount("reader");
    let file = durable(&disk.mount("writer"), "/a", &[1; 10_000]);
    let reader = fs.open("/a".as_ref(), OpenMode::Read).unwrap();
    let mapping = reader.map().unwrap();
    file.set_size(0).unwrap();
    assert!(mapping.copy_range(0..1, &mut Vec::new()));
    assert!(fs.has_crashed());
}

#[test]
fn a_page_that_is_written_again_can_be_touched() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    let file = durable(&fs, "/a", &[1; 512]);
    disk.rot("/a", Rot::UnreadableSector(0)).unwrap();
    let mapping = file.map().unwrap();
    file.write_all_at(&[2; 512], 0).unwrap();
    let mut copy = Vec::new();
    assert!(mapping.copy_range(0..512, &mut copy));
    assert_eq!(copy, [2; 512]);
    assert!(!fs.has_crashed());
}
