//! Whole segments against a `BTreeMap`, intact and damaged.

mod bounds;
mod damage;
mod model;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use super::*;
use crate::entry::{Cursor, Entry, Found, Kind};
use crate::env::{Entropy, Env, OpenMode};
use crate::error::{Error, Result};
use crate::ids::{SegmentId, Seq};

/// Limits on mappings.
const MAPPED: usize = usize::MAX;
const POSITIONAL: usize = 0;
const MODES: [usize; 2] = [MAPPED, POSITIONAL];

type Model = BTreeMap<(Vec<u8>, Reverse<Seq>), (Kind, Vec<u8>)>;
type Owned = (Vec<u8>, Seq, Kind, Vec<u8>);

struct Counting(AtomicU8);

impl Entropy for Counting {
    fn fill(&self, bytes: &mut [u8]) {
        bytes.fill(self.0.fetch_add(1, Ordering::Relaxed));
    }
}

/// In memory, and with the same salts on every run.
fn env() -> Env {
    let env = Env::memory();
    let entropy = Arc::new(Counting(AtomicU8::new(1)));
    Env::new(
        env.fs().clone(),
        env.clock().clone(),
        entropy,
        env.tasks().clone(),
    )
}

fn own(entry: Entry<'_>) -> Owned {
    (
        entry.key.to_vec(),
        entry.seq,
        entry.kind,
        entry.value.to_vec(),
    )
}

fn listed(model: &Model) -> Vec<Owned> {
    let rows = model.clone().into_iter();
    rows.map(|((key, seq), (kind, value))| (key, seq.0, kind, value))
        .collect()
}

/// Puts under `count` keys, whose values compress.
fn numbered(count: u64, value_bytes: usize) -> Vec<Owned> {
    let key = |number: u64| format!("key{:06}", number * 2).into_bytes();
    let row = |number| {
        (
            key(number),
            Seq(number + 1),
            Kind::Put,
            vec![number as u8; value_bytes],
        )
    };
    (0..count).map(row).collect()
}

fn path_of(id: u64) -> PathBuf {
    format!("/{id}.seg").into()
}

fn write(env: &Env, id: u64, rows: &[Owned], block_bytes: usize, compression: Compression) -> Meta {
    let options = WriterOptions {
        block_bytes,
        compression,
    };
    let mut writer = Writer::create(env, &path_of(id), SegmentId(id), options).unwrap();
    for (key, seq, kind, value) in rows {
        writer
            .add(Entry {
                key,
                seq: *seq,
                kind: *kind,
                value,
            })
            .unwrap();
    }
    writer.finish().unwrap().into_meta()
}

fn open(cache: &Arc<Cache>, meta: &Meta) -> Arc<Segment> {
    Arc::new(Segment::new(
        cache.clone(),
        path_of(meta.id.0),
        meta.clone(),
    ))
}

fn file_bytes(env: &Env, path: &Path) -> Vec<u8> {
    let file = env.fs().open(path, OpenMode::Read).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_full_at(&mut bytes, 0).unwrap();
    bytes
}

fn overwrite(env: &Env, path: &Path, bytes: &[u8]) {
    let file = env.fs().open(path, OpenMode::ReadWrite).unwrap();
    file.set_size(0).unwrap();
    file.write_all_at(bytes, 0).unwrap();
}

fn get(segment: &Segment, key: &[u8], at: Seq) -> Result<Option<Found>> {
    segment.get(&Lookup::new(key), at)
}

fn expected_get(rows: &[Owned], key: &[u8], at: Seq) -> Option<Found> {
    let visible = |row: &&Owned| row.0 == key && row.1 <= at && row.2 != Kind::DeleteRange;
    rows.iter()
        .find(visible)
        .map(|(_, seq, kind, value)| Found {
            seq: *seq,
            value: (*kind == Kind::Put).then(|| value[..].into()),
        })
}

fn scan_from(cursor: &mut RunCursor, key: &[u8]) -> Result<Vec<Owned>> {
    let mut rows = Vec::new();
    cursor.seek(key)?;
    while let Some(entry) = cursor.entry() {
        rows.push(own(entry));
        cursor.next()?;
    }
    Ok(rows)
}

/// Walks backward, and returns the entries in their forward order.
fn scan_before(cursor: &mut RunCursor, key: &[u8]) -> Result<Vec<Owned>> {
    let mut rows = Vec::new();
    cursor.seek_before(key)?;
    while let Some(entry) = cursor.entry() {
        rows.push(own(entry));
        cursor.prev()?;
    }
    rows.reverse();
    Ok(rows)
}

fn cursor_over(segment: &Arc<Segment>) -> RunCursor {
    RunCursor::new(Arc::new([segment.clone()]), true)
}

fn reports(segment: &Segment) -> Vec<Error> {
    let mut reports = Vec::new();
    segment.verify(&mut |error| reports.push(error)).unwrap();
    reports
}

#[derive(Debug, Default)]
struct Remains {
    rows: Vec<Owned>,
    gaps: Vec<[Option<Vec<u8>>; 2]>,
}

fn salvaged(env: &Env, path: &Path) -> Remains {
    let mut remains = Remains::default();
    let result = salvage(env, path, &mut |found| {
        match found {
            Salvaged::Entry(entry) => remains.rows.push(own(entry)),
            Salvaged::Gap(gap) => {
                let bounds = [gap.first_key, gap.last_key];
                remains.gaps.push(bounds.map(|key| key.map(<[u8]>::to_vec)));
            }
        }
        Ok(())
    });
    result.unwrap();
    remains
}
