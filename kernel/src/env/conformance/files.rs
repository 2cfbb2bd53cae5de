//! The promises about an open file and its mappings.

use std::io::{self, ErrorKind};

use super::Check;
use super::scene::{
    Outcome, Scene, ensure, fails, fails_with, holds, ok, optional, pattern, same, same_bytes,
    write,
};
use crate::env::OpenMode::{Read, ReadWrite};

/// Several pages, and not a whole number of sectors.
const LENGTH: usize = 70_001;
/// More than a process may usually hold descriptors.
const MAPPINGS: usize = 1100;
const MAX_INTERRUPTIONS: usize = 1000;

#[rustfmt::skip]
pub(super) const CHECKS: &[Check] = &[
    ("a write replaces its own bytes and no others", overwrite),
    ("a write past the end leaves zeros before it", hole),
    ("a write of no bytes changes nothing", empty_write),
    ("write_at says how many bytes it wrote", write_count),
    ("read_at says how many bytes it read, and none only at the end", read_count),
    ("set_size cuts a file, or grows it with zeros", set_size),
    ("allocate grows a file with zeros, and never cuts it", allocate),
    ("free_bytes has room for what can still be written", free_bytes),
    ("a length that no file can have is an error", impossible_length),
    ("handles of one file see each other's writes at once", shared),
    ("a file that is opened to read cannot be changed", read_only),
    ("a sync and a hint to write back change no byte", sync_changes_nothing),
    ("a mapping shows the whole file", mapping),
    ("a mapping outlives its handle and its name, and holds no descriptor", mapping_outlives),
];

fn overwrite(scene: &mut Scene<'_>) -> Outcome {
    let mut expected = pattern(LENGTH);
    let file = scene.create("file", &expected)?;
    for range in [4090..4100, 0..1, LENGTH - 1..LENGTH, 8192..20_000] {
        expected[range.clone()].fill(0xFF);
        write(&*file, &expected[range.clone()], range.start as u64)?;
    }
    drop(file);
    scene.holds("file", &expected)
}

fn hole(scene: &mut Scene<'_>) -> Outcome {
    let file = scene.create("file", b"head")?;
    write(&*file, b"tail", 10_004)?;
    let expected = [&b"head"[..], &[0; 10_000], b"tail"].concat();
    holds("the file", &*file, &expected)
}

fn empty_write(scene: &mut Scene<'_>) -> Outcome {
    let file = scene.create("file", b"kept")?;
    let count = ok("write_at", patiently(|| file.write_at(b"", 100)))?;
    same("the count", count, 0)?;
    holds("the file", &*file, b"kept")
}

fn write_count(scene: &mut Scene<'_>) -> Outcome {
    let (file, bytes) = (scene.create("file", b"")?, pattern(LENGTH));
    let count = ok("write_at", patiently(|| file.write_at(&bytes, 0)))?;
    ensure((1..=LENGTH).contains(&count), || {
        format!("write_at of {LENGTH} bytes says that it wrote {count}")
    })?;
    holds("the file", &*file, &bytes[..count])
}

fn read_count(scene: &mut Scene<'_>) -> Outcome {
    let bytes = pattern(LENGTH);
    let file = scene.create("file", &bytes)?;
    let read = |buffer: &mut [u8], at| ok("read_at", patiently(|| file.read_at(buffer, at)));
    let mut buffer = [0; 5000];
    for offset in [LENGTH - 1, 0, 4095, LENGTH - 100] {
        let count = read(&mut buffer, offset as u64)?;
        let most = buffer.len().min(LENGTH - offset);
        ensure((1..=most).contains(&count), || {
            format!("read_at {offset} gives {count} bytes, and must give 1 to {most}")
        })?;
        let what = format!("the read at {offset}");
        same_bytes(&what, &buffer[..count], &bytes[offset..offset + count])?;
    }
    for offset in [LENGTH as u64, LENGTH as u64 + 1, 1 << 32] {
        let what = format!("the count of a read at {offset}, past the last byte,");
        same(&what, read(&mut buffer, offset)?, 0)?;
    }
    same("the count of a read into no room", read(&mut [], 0)?, 0)
}

fn set_size(scene: &mut Scene<'_>) -> Outcome {
    let mut expected = pattern(LENGTH);
    let file = scene.create("file", &expected)?;
    for size in [LENGTH, 5000, 9000, 0, 10] {
        ok("set_size", file.set_size(size as u64))?;
        expected.resize(size, 0);
        holds(&format!("the file set to {size} bytes"), &*file, &expected)?;
    }
    Ok(())
}

fn allocate(scene: &mut Scene<'_>) -> Outcome {
    let mut expected = pattern(5000);
    let file = scene.create("file", &expected)?;
    for size in [0, 5000, 5001, LENGTH, 10] {
        ok("allocate", file.allocate(size as u64))?;
        expected.resize(size.max(expected.len()), 0);
        let what = format!("the file after an allocation of {size} bytes");
        holds(&what, &*file, &expected)?;
    }
    Ok(())
}

/// Others may use the disk too, so all that can be asked is that it is not called full wrongly.
fn free_bytes(scene: &mut Scene<'_>) -> Outcome {
    let free = optional("free_bytes", scene.fs.free_bytes(&scene.directory))?;
    let missing = scene.fs.free_bytes(&scene.path("missing"));
    fails_with(ErrorKind::NotFound, "free_bytes of no directory", missing)?;
    scene.create("file", &pattern(LENGTH))?;
    ensure(free >= LENGTH as u64, || {
        format!("free_bytes gives {free}, and then {LENGTH} bytes fit")
    })
}

fn impossible_length(scene: &mut Scene<'_>) -> Outcome {
    let file = scene.create("file", b"kept")?;
    let written = patiently(|| file.write_at(b"abc", u64::MAX - 1));
    fails("write_at the end of all offsets", written)?;
    fails("set_size to u64::MAX", file.set_size(u64::MAX))?;
    holds("the file", &*file, b"kept")
}

fn shared(scene: &mut Scene<'_>) -> Outcome {
    let first = scene.create("file", b"one")?;
    let (second, reader) = (scene.open("file", ReadWrite)?, scene.open("file", Read)?);
    holds("a file that was opened again", &*second, b"one")?;
    holds("a reader's file", &*reader, b"one")?;
    write(&*second, b"One two", 0)?;
    holds("the first handle's file", &*first, b"One two")?;
    holds("a reader's file", &*reader, b"One two")
}

fn read_only(scene: &mut Scene<'_>) -> Outcome {
    scene.create("file", b"kept")?;
    let file = scene.open("file", Read)?;
    fails("write_at", patiently(|| file.write_at(b"x", 0)))?;
    fails("set_size", file.set_size(0))?;
    fails("allocate", file.allocate(10))?;
    scene.holds("file", b"kept")
}

fn sync_changes_nothing(scene: &mut Scene<'_>) -> Outcome {
    let bytes = pattern(LENGTH);
    let file = scene.create("file", &bytes)?;
    for (offset, length) in [(0, 0), (0, 8192), (100, 1 << 20), (1 << 40, 1)] {
        file.start_writeback(offset, length);
    }
    holds("the file after start_writeback", &*file, &bytes)?;
    ok("sync_data", file.sync_data())?;
    scene.sync_dir()?;
    scene.holds("file", &bytes)
}

fn mapping(scene: &mut Scene<'_>) -> Outcome {
    for length in [0, 1, 4096, LENGTH] {
        let (name, bytes) = (length.to_string(), pattern(length));
        let writer = scene.create(&name, &bytes)?;
        for file in [writer, scene.open(&name, Read)?] {
            let mapping = optional("map", file.map())?;
            same_bytes("the mapping", mapping.bytes(), &bytes)?;
            let (middle, end) = (length as u64 / 2, length as u64);
            mapping.prefetch(middle..u64::MAX);
            let mut copy = bytes[..length / 2].to_vec();
            let within = mapping.copy_range(middle..end, &mut copy);
            same("copy_range within the mapping", within, true)?;
            let beyond = mapping.copy_range(middle..end + 1, &mut copy);
            same("copy_range past the end", beyond, false)?;
            same_bytes("what copy_range appended to", &copy, &bytes)?;
        }
    }
    Ok(())
}

fn mapping_outlives(scene: &mut Scene<'_>) -> Outcome {
    scene.create("file", b"mapped")?;
    let map = |_| optional("map", scene.open("file", Read)?.map());
    let mappings = (0..MAPPINGS).map(map).collect::<Outcome<Vec<_>>>()?;
    scene.remove_file("file")?;
    scene.create("file", b"another")?;
    (mappings.iter()).try_for_each(|one| same_bytes("the mapping", one.bytes(), b"mapped"))
}

/// Repeats a read or write that is interrupted, as it may be, but not for ever.
fn patiently(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    for _ in 0..MAX_INTERRUPTIONS {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
    call()
}
