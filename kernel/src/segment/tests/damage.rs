//! Damage gives right data or an error, is found by `verify`, and costs `salvage` little.

use std::io;
use std::ops::Range;

use super::*;
use crate::env::{File, FileLock, Fs, Mapping, Metadata};
use crate::segment::frame::{self, Content, Header};

struct Subject {
    env: Env,
    path: PathBuf,
    rows: Vec<Owned>,
    meta: Meta,
    bytes: Vec<u8>,
    /// Each frame's bytes, content and count of entries.
    frames: Vec<(Range<usize>, Content, usize)>,
}

impl Subject {
    fn new(rows: Vec<Owned>, block_bytes: usize, compression: Compression) -> Subject {
        let (env, path) = (env(), path_of(1));
        let meta = write(&env, 1, &rows, block_bytes, compression);
        let bytes = file_bytes(&env, &path);
        let (mut frames, mut start) = (Vec::new(), ends::HEADER_BYTES);
        while let Some(header) = Header::decode(&bytes[start..], meta.salt, start as u64) {
            let end = start + header.frame_bytes;
            let payload = &bytes[start + frame::HEADER_BYTES..end];
            let entries = match header.content {
                Content::Data => payload[0],
                Content::Lz4Data => {
                    crate::segment::compression::decompress(Content::Lz4Data, payload).unwrap()[0]
                }
                _ => 0,
            };
            frames.push((start..end, header.content, entries.into()));
            start = end;
        }
        assert_eq!(start + ends::FOOTER_BYTES, bytes.len());
        Subject {
            env,
            path,
            rows,
            meta,
            bytes,
            frames,
        }
    }

    /// Two parts, with a key whose versions span blocks, and both raw and packed blocks.
    fn small() -> Subject {
        let mut rows = numbered(9, 2);
        rows[7].3 = vec![7; 60];
        let key = rows[3].0.clone();
        let newer = (20..24)
            .rev()
            .map(|seq| (key.clone(), Seq(seq), Kind::Delete, Vec::new()));
        rows.splice(3..3, newer);
        let subject = Subject::new(rows, 16, Compression::Lz4);
        let count = |content| {
            subject
                .frames
                .iter()
                .filter(|frame| frame.1 == content)
                .count()
        };
        assert_eq!((count(Content::Lz4Data), count(Content::Index)), (1, 2));
        subject
    }

    fn segment(&self, mode: usize) -> Arc<Segment> {
        open(&Cache::new(&self.env, 1 << 20, 2, mode), &self.meta)
    }

    /// Reads in every way, and returns whether all answers that came were right.
    fn reads_right(&self, segment: &Arc<Segment>) -> bool {
        let judge = |result: Result<bool>| match result {
            Err(Error::Corruption { path, .. } | Error::Io { path, .. }) => path == self.path,
            other => other.unwrap(),
        };
        let mut cursor = cursor_over(segment);
        let mut right = judge(scan_from(&mut cursor, b"").map(|rows| rows == self.rows));
        right &= judge(scan_before(&mut cursor, b"z").map(|rows| rows == self.rows));
        for (key, at, ..) in &self.rows {
            let expected = expected_get(&self.rows, key, *at);
            right &= judge(get(segment, key, *at).map(|found| found == expected));
            right &= judge(segment.bytes_between(key, b"z").map(|bytes| bytes > 0));
        }
        right
    }

    /// Checks a file whose bytes at `harmed` are wrong or gone, and returns what salvage found.
    fn check(&self, harmed: Range<usize>) -> Remains {
        for mode in MODES {
            assert!(self.reads_right(&self.segment(mode)), "{harmed:?}");
        }
        assert!(!reports(&self.segment(MAPPED)).is_empty(), "{harmed:?}");

        let remains = salvaged(&self.env, &self.path);
        let (mut kept, mut rows) = (Vec::new(), self.rows.iter());
        for (frame, _, entries) in &self.frames {
            for row in rows.by_ref().take(*entries) {
                if frame.end <= harmed.start || harmed.end <= frame.start {
                    kept.push(row.clone());
                    continue;
                }
                let covers = |[first, last]: &[Option<Vec<u8>>; 2]| {
                    first.as_ref().is_none_or(|first| *first <= row.0)
                        && last.as_ref().is_none_or(|last| row.0 <= *last)
                };
                assert!(remains.gaps.iter().any(covers), "{harmed:?}");
            }
        }
        assert_eq!(remains.rows, kept, "{harmed:?}");
        remains
    }

    /// Writes `bytes`, and checks them against the span in which they differ from the original.
    fn check_changed(&self, bytes: &[u8]) -> Remains {
        overwrite(&self.env, &self.path, bytes);
        let differs = |at: &usize| bytes[*at] != self.bytes[*at];
        let mut changed = (0..bytes.len()).filter(differs);
        let first = changed.next().unwrap();
        self.check(first..changed.next_back().unwrap_or(first) + 1)
    }
}

#[test]
fn every_flipped_bit_is_found_and_costs_at_most_its_block() {
    let subject = Subject::small();
    for bit in 0..subject.bytes.len() * 8 {
        let mut bytes = subject.bytes.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        let remains = subject.check_changed(&bytes);
        let lost = remains.rows.len() < subject.rows.len();
        assert_eq!(remains.gaps.len(), usize::from(lost), "bit {bit}");
        assert!(remains.gaps.iter().flatten().all(Option::is_some));
        assert!(
            read_meta(&subject.env, &subject.path)
                .ok()
                .is_none_or(|meta| meta == subject.meta)
        );
    }
}

#[test]
fn every_truncation_yields_what_is_left() {
    let subject = Subject::small();
    for size in 0..subject.bytes.len() {
        overwrite(&subject.env, &subject.path, &subject.bytes[..size]);
        subject.check(size..subject.bytes.len());
    }
}

#[test]
fn a_zeroed_foreign_or_unreadable_sector_costs_the_blocks_that_it_touches() {
    let mut subject = Subject::new(numbered(120, 30), 100, Compression::None);
    let (env, good) = (subject.env.clone(), subject.bytes.clone());
    write(&env, 2, &numbered(200, 31), 100, Compression::None);
    let foreign = file_bytes(&env, &path_of(2));
    for start in (0..good.len()).step_by(512) {
        let sector = start..good.len().min(start + 512);
        for filling in [&vec![0; good.len()], &foreign] {
            let mut bytes = good.clone();
            bytes[sector.clone()].copy_from_slice(&filling[sector.clone()]);
            subject.check_changed(&bytes);
        }
        overwrite(&env, &subject.path, &good);
        subject.env = (env.clone()).with_fs(Arc::new(BadSector(env.fs().clone(), start as u64)));
        subject.check(sector);
        let reports = reports(&subject.segment(POSITIONAL));
        assert_eq!(
            reports
                .iter()
                .filter(|error| error.io_kind().is_some())
                .count(),
            1
        );
        subject.env = env.clone();
    }
}

#[test]
fn verify_names_each_damaged_block_and_rot_after_open_is_caught() {
    let subject = Subject::new(numbered(40, 30), 100, Compression::None);
    let segment = subject.segment(POSITIONAL);
    assert_eq!(
        scan_from(&mut cursor_over(&segment), b"").unwrap(),
        subject.rows
    );
    let harmed = [0, 1, 5].map(|frame| subject.frames[frame].0.clone());
    let mut bytes = subject.bytes.clone();
    harmed.iter().for_each(|frame| bytes[frame.end - 1] ^= 1);
    overwrite(&subject.env, &subject.path, &bytes);

    assert!(get(&segment, &subject.rows[0].0, Seq::MAX).is_err());
    let offset = |error| match error {
        Error::Corruption { offset, .. } => offset as usize,
        other => panic!("{other}"),
    };
    let offsets: Vec<usize> = reports(&segment).into_iter().map(offset).collect();
    assert_eq!(offsets, harmed.map(|frame| frame.start));
}

#[test]
fn a_segment_stored_as_a_value_does_not_pass_for_blocks() {
    let inner = Subject::small();
    let mut rows = numbered(3, 5);
    rows[1].3 = inner.bytes;
    // The outer segment has the same salt, so only the offsets tell the two apart.
    let subject = Subject::new(rows, 16, Compression::None);
    assert_eq!(subject.meta.salt, inner.meta.salt);
    let mut bytes = subject.bytes.clone();
    bytes[subject.frames[1].0.start] ^= 1;
    assert_eq!(subject.check_changed(&bytes).rows.len(), 2);
}

#[test]
fn changed_bytes_under_mended_checksums_never_panic_and_never_mislead_once_verified() {
    let subject = Subject::small();
    let mut refused = 0;
    for (frame, content, entries) in subject.frames.clone() {
        for at in frame.start + frame::HEADER_BYTES..frame.end {
            let flips = (0..8).map(|bit| subject.bytes[at] ^ 1 << bit);
            for byte in flips.chain([0, 0x7F, 0xFF]) {
                let mut bytes = subject.bytes.clone();
                bytes[at] = byte;
                let offset = frame.start as u64;
                frame::seal(
                    &mut bytes[frame.clone()],
                    content,
                    subject.meta.salt,
                    offset,
                );
                overwrite(&subject.env, &subject.path, &bytes);

                let segment = subject.segment(MODES[at % 2]);
                let right = subject.reads_right(&segment);
                let verified = reports(&segment).is_empty();
                // A changed data block may be a sound block of other entries.
                assert!(right || !verified || entries > 0, "byte {at} as {byte}");
                let rows = salvaged(&subject.env, &subject.path).rows;
                assert!(rows.is_sorted_by_key(|row| (&row.0, Reverse(row.1))));
                refused += usize::from(!verified);
            }
        }
    }
    assert!(refused > 1_000);
}

/// A filesystem, or one of its files, in which the sector at this offset cannot be read.
struct BadSector<T>(T, u64);

impl Fs for BadSector<Arc<dyn Fs>> {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        Ok(Box::new(BadSector(self.0.open(path, mode)?, self.1)))
    }
    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.0.metadata(path)
    }
    fn list_dir(&self, path: &Path) -> io::Result<Vec<std::ffi::OsString>> {
        self.0.list_dir(path)
    }
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.0.create_dir(path)
    }
    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.0.remove_dir(path)
    }
    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.0.remove_file(path)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.0.rename(from, to)
    }
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.0.hard_link(from, to)
    }
    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.0.sync_dir(path)
    }
    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        self.0.lock(path)
    }
}

impl File for BadSector<Box<dyn File>> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if offset < self.1 + 512 && self.1 < offset + buffer.len() as u64 {
            return Err(io::Error::other("unreadable sector"));
        }
        self.0.read_at(buffer, offset)
    }
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.0.write_at(bytes, offset)
    }
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_size(size)
    }
    fn sync_data(&self) -> io::Result<()> {
        self.0.sync_data()
    }
    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        self.0.map()
    }
}
