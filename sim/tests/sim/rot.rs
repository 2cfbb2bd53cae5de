//! Damage to stored files.

use stormkeel::env::{Fs, OpenMode};
use stormkeel_sim::{CrashImage, Device, Disk, Rot};

use crate::{count, durable};

#[test]
fn each_kind_of_rot_reaches_the_cache_the_media_and_a_mapping() {
    let cases: [(Rot, &[u8]); 6] = [
        (Rot::FlipBit { offset: 1, bit: 0 }, b"ABCCdd"),
        (Rot::ZeroSector(3), b"AC\0\0dd"),
        (Rot::UnreadableSector(3), b"AC\0\0dd"),
        (Rot::LostWrite(3), b"ACbbdd"),
        (Rot::MisdirectedWrite { from: 2, to: 4 }, b"ACbbCC"),
        (Rot::Truncate(3), b"ACC"),
    ];
    for (rot, expected) in cases {
        let disk = Disk::with_sector_bytes(Device::AtomicSector, 2).unwrap();
        let file = durable(&disk.mount("writer"), "/a", b"aabbdd");
        file.write_all_at(b"ACCC", 0).unwrap();
        file.sync_data().unwrap();
        let mapping = file.map().unwrap();
        let borrowed = mapping.bytes();

        assert!(disk.rot("/a", rot).unwrap());
        assert_eq!(borrowed, b"ACCCdd");
        assert!(mapping.bytes().starts_with(expected), "{rot:?}");
        assert_eq!(disk.read("/a").unwrap(), expected);
        disk.restore_power(&disk.pending().lose_all());
        assert_eq!(disk.read("/a").unwrap(), expected);
        assert_eq!(count(&disk, rot.kind()), 1);
    }
}

#[test]
fn an_unreadable_sector_fails_reads_until_it_is_written() {
    let disk = Disk::default();
    let file = durable(&disk.mount("writer"), "/a", &[1; 1536]);
    disk.rot("/a", Rot::UnreadableSector(600)).unwrap();
    let mut buffer = [0; 1536];
    assert_eq!(file.read_at(&mut buffer, 0).unwrap(), 512);
    assert!(file.read_at(&mut buffer, 512).is_err());
    assert!(file.read_at(&mut buffer, 700).is_err());
    assert_eq!(file.read_at(&mut buffer, 1024).unwrap(), 512);
    file.write_all_at(&[2; 512], 512).unwrap();
    assert_eq!(file.read_at(&mut buffer, 0).unwrap(), 1536);
}

#[test]
fn a_missing_file_stays_missing() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    durable(&fs, "/a", b"1");
    fs.open("/b".as_ref(), OpenMode::CreateNew).unwrap();
    assert!(disk.rot("/a", Rot::Remove).unwrap() && disk.rot("/b", Rot::Remove).unwrap());
    disk.restore_power(&CrashImage::keep_all());
    assert!(disk.files().is_empty() && disk.is_damaged("a"));
}

#[test]
fn damage_follows_the_inode_and_counts_only_when_real() {
    let disk = Disk::default();
    let fs = disk.mount("writer");
    durable(&fs, "/a", b"1");
    durable(&fs, "/zeros", &[0; 9]);
    assert!(!disk.rot("/zeros", Rot::ZeroSector(0)).unwrap());
    assert!(!disk.rot("/zeros", Rot::ZeroSector(u64::MAX)).unwrap());
    assert!(!disk.rot("/zeros", Rot::Truncate(9)).unwrap());
    assert!(disk.rot("/a", Rot::ZeroSector(0)).unwrap());
    fs.hard_link("/a".as_ref(), "/b".as_ref()).unwrap();
    assert!(disk.is_damaged("/b") && !disk.is_damaged("/zeros"));
    assert_eq!(disk.damage().len(), 1);
}
