//! The checkpoint's bytes. The file holds them twice, so that repair can get past a bad sector.

use std::path::Path;

use super::{Checkpoint, LEVELS, LiveSegment};
use crate::codec::{self, Decoder, PREAMBLE_BYTES, checksum, put_bytes, put_varint};
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::{LogId, LogOffset, NUMBER_LIMIT, Salt, Seq};
use crate::segment::Meta;
use crate::wal::{Log, Spare};

const MAGIC: &[u8; 8] = b"SKEELCKP";
/// The preamble, the length of one copy, and a checksum of both.
const HEAD_BYTES: usize = PREAMBLE_BYTES + 12;

pub(super) fn encode(checkpoint: &Checkpoint) -> Vec<u8> {
    let mut body = Vec::with_capacity(256);
    encode_body(checkpoint, &mut body);

    let copy_bytes = HEAD_BYTES + body.len() + 4;
    let mut out = Vec::with_capacity(2 * copy_bytes);
    codec::put_preamble(&mut out, MAGIC);
    out.extend_from_slice(&(copy_bytes as u64).to_le_bytes());
    out.extend_from_slice(&checksum(0, &out).to_le_bytes());
    out.extend_from_slice(&body);
    out.extend_from_slice(&checksum(0, &body).to_le_bytes());
    out.extend_from_within(..);
    out
}

/// Reads a file in which both copies are whole.
pub(super) fn read(file: &NamedFile) -> Result<Checkpoint> {
    let size = file.size()?;
    let first = read_copy(file, 0, size)?;
    let half = first.len() as u64;
    if read_copy(file, half, size)? != first || size != 2 * half {
        return Err(Error::corruption(
            file.path(),
            half,
            "the two copies differ",
        ));
    }
    decode_copy(&first, file.path())
}

/// The first copy that is whole, if any is, and what is wrong with the file.
pub(super) fn salvage(file: &NamedFile) -> Result<(Option<Checkpoint>, Vec<Error>)> {
    let size = file.size()?;
    let first = read_copy(file, 0, size);
    let half = first.as_ref().map_or(size / 2, |copy| copy.len() as u64);
    let second = read_copy(file, half, size);

    let mut damage = Vec::new();
    if let (Ok(first), Ok(second)) = (&first, &second)
        && (first != second || size != 2 * half)
    {
        damage.push(Error::corruption(
            file.path(),
            half,
            "the two copies differ",
        ));
    }
    let mut whole = None;
    for copy in [first, second] {
        match copy.and_then(|copy| decode_copy(&copy, file.path())) {
            Ok(checkpoint) => whole = whole.or(Some(checkpoint)),
            Err(error @ Error::Corruption { .. }) => damage.push(error),
            Err(error) => return Err(error),
        }
    }
    Ok((whole, damage))
}

/// The verified bytes of the copy at `offset`, in a file of `size` bytes.
fn read_copy(file: &NamedFile, offset: u64, size: u64) -> Result<Vec<u8>> {
    let damaged = |reason| Error::corruption(file.path(), offset, reason);
    let mut head = [0; HEAD_BYTES];
    let count = file.read_up_to(&mut head, offset)?;
    codec::check_preamble(&head[..count], MAGIC, file.path()).map_err(|error| match error {
        Error::Corruption { path, reason, .. } => Error::Corruption {
            path,
            offset,
            reason,
        },
        other => other,
    })?;
    let mut fields = Decoder::new(&head[PREAMBLE_BYTES..]);
    let length = fields.u64().unwrap_or_default();
    if fields.u32() != Some(checksum(0, &head[..HEAD_BYTES - 4])) {
        return Err(damaged("the header fails its checksum"));
    }
    if length < HEAD_BYTES as u64 + 4 || length > size.saturating_sub(offset) {
        return Err(damaged("the file ends too soon"));
    }

    let mut copy = vec![0; length as usize];
    file.read_exact(&mut copy, offset)?;
    let (body, sum) = copy[HEAD_BYTES..].split_at(copy.len() - HEAD_BYTES - 4);
    if sum != checksum(0, body).to_le_bytes() {
        return Err(damaged("the contents fail their checksum"));
    }
    Ok(copy)
}

fn decode_copy(copy: &[u8], path: &Path) -> Result<Checkpoint> {
    let mut body = Decoder::new(&copy[HEAD_BYTES..copy.len() - 4]);
    decode_body(&mut body)
        .filter(|checkpoint| body.rest().is_empty() && is_consistent(checkpoint))
        .ok_or_else(|| Error::corruption(path, HEAD_BYTES as u64, "the contents make no sense"))
}

fn encode_body(checkpoint: &Checkpoint, out: &mut Vec<u8>) {
    out.extend_from_slice(&checkpoint.database_id.to_le_bytes());
    put_varint(out, checkpoint.opens);
    put_varint(out, checkpoint.next_file);
    put_varint(out, checkpoint.flushed_seq.0);
    put_varint(out, checkpoint.replay_from.0);
    put_varint(out, checkpoint.synced_to.0);
    put_list(out, &checkpoint.logs, |out, log| {
        put_varint(out, log.id.0);
        out.extend_from_slice(&log.salt.0.to_le_bytes());
        put_varint(out, log.start.0);
    });
    put_list(out, checkpoint.spare.as_slice(), |out, spare| {
        put_varint(out, spare.id.0);
        out.extend_from_slice(&spare.salt.0.to_le_bytes());
    });
    put_list(out, &checkpoint.segments, |out, live| {
        out.extend_from_slice(&[live.level as u8, u8::from(live.in_cold_dir)]);
        put_varint(out, live.swept.0);
        live.meta.encode(out);
    });
    put_list(out, checkpoint.range_deletes.as_slice(), |out, meta| {
        meta.encode(out)
    });
    for dir in [&checkpoint.log_dir, &checkpoint.cold_dir] {
        put_list(out, dir.as_slice(), |out, dir| {
            put_bytes(out, dir.as_bytes())
        });
    }
    put_list(out, &checkpoint.totals, |out, total| {
        out.extend_from_slice(&total.to_le_bytes())
    });
}

fn decode_body(body: &mut Decoder<'_>) -> Option<Checkpoint> {
    let dir = |body: &mut Decoder<'_>| Some(str::from_utf8(body.bytes()?).ok()?.to_owned());
    Some(Checkpoint {
        database_id: body.u64()?,
        opens: number(body)?,
        next_file: number(body)?,
        flushed_seq: Seq(number(body)?),
        replay_from: LogOffset(number(body)?),
        synced_to: LogOffset(number(body)?),
        logs: list(body, |body| {
            Some(Log {
                id: LogId(number(body)?),
                salt: Salt(body.u64()?),
                start: LogOffset(number(body)?),
            })
        })?,
        spare: optional(body, |body| {
            Some(Spare {
                id: LogId(number(body)?),
                salt: Salt(body.u64()?),
            })
        })?,
        segments: list(body, |body| {
            Some(LiveSegment {
                level: Some(usize::from(body.u8()?)).filter(|&level| level < LEVELS)?,
                in_cold_dir: body.u8().filter(|&flag| flag <= 1)? == 1,
                swept: Seq(number(body)?),
                meta: Meta::decode(body)?,
            })
        })?,
        range_deletes: optional(body, Meta::decode)?,
        log_dir: optional(body, dir)?,
        cold_dir: optional(body, dir)?,
        totals: list(body, |body| body.u64())?,
    })
}

/// What the rest of the kernel takes for granted.
fn is_consistent(checkpoint: &Checkpoint) -> bool {
    let Checkpoint { logs, segments, .. } = checkpoint;
    let logs_fit = match logs.last() {
        None => segments.is_empty() && checkpoint.spare.is_none() && checkpoint.synced_to.0 == 0,
        Some(last) => {
            logs.is_sorted_by_key(|log| log.start)
                && logs.iter().any(|log| log.start == checkpoint.replay_from)
                && last.start <= checkpoint.synced_to
        }
    };
    let levels_fit = segments.is_sorted_by(|left, right| {
        let disjoint = left.level == 0 || left.meta.last_key < right.meta.first_key;
        left.level < right.level || (left.level == right.level && disjoint)
    });
    logs_fit && levels_fit && checkpoint.replay_from <= checkpoint.synced_to
}

/// A varint that leaves room to count on.
fn number(body: &mut Decoder<'_>) -> Option<u64> {
    body.varint().filter(|&number| number < NUMBER_LIMIT)
}

fn put_list<T>(out: &mut Vec<u8>, items: &[T], put: impl Fn(&mut Vec<u8>, &T)) {
    put_varint(out, items.len() as u64);
    items.iter().for_each(|item| put(out, item));
}

fn list<T>(body: &mut Decoder<'_>, item: impl Fn(&mut Decoder<'_>) -> Option<T>) -> Option<Vec<T>> {
    let mut items = Vec::new();
    for _ in 0..body.varint()? {
        items.push(item(body)?);
    }
    Some(items)
}

fn optional<T>(
    body: &mut Decoder<'_>,
    item: impl Fn(&mut Decoder<'_>) -> Option<T>,
) -> Option<Option<T>> {
    match body.varint()? {
        0 => Some(None),
        1 => item(body).map(Some),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::env::Env;
    use crate::testing::meta;

    fn read_back(bytes: &[u8]) -> Result<Checkpoint> {
        let file = NamedFile::create(&Env::memory(), Path::new("/f"))?;
        file.write(bytes, 0)?;
        read(&file)
    }

    fn sample(starts: Vec<u32>, levels: Vec<usize>, dir: Option<String>) -> Checkpoint {
        let log = |start: &u32| Log {
            id: LogId(u64::from(*start) + 1),
            salt: Salt(!u64::from(*start)),
            start: LogOffset(u64::from(*start)),
        };
        let segment = |(index, &level): (usize, &usize)| LiveSegment {
            level,
            in_cold_dir: index % 2 == 0,
            swept: Seq(index as u64),
            meta: meta(index as u64, [index as u8; 2], 100),
        };
        let logs: Vec<Log> = starts.iter().map(log).collect();
        Checkpoint {
            database_id: u64::MAX,
            opens: 3,
            next_file: 1 << 40,
            flushed_seq: Seq(9),
            replay_from: logs[0].start,
            synced_to: LogOffset(1 << 33),
            logs,
            spare: dir.as_ref().map(|_| Spare {
                id: LogId(4),
                salt: Salt(5),
            }),
            segments: levels.iter().enumerate().map(segment).collect(),
            range_deletes: dir.as_ref().map(|_| meta(77, [0, 9], 10)),
            log_dir: dir,
            cold_dir: None,
            totals: vec![1, u64::MAX],
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn round_trips(
            mut starts in prop::collection::vec(any::<u32>(), 1..5),
            mut levels in prop::collection::vec(0..LEVELS, 0..20),
            dir: Option<String>,
        ) {
            starts.sort();
            levels.sort();
            let checkpoint = sample(starts, levels, dir);
            prop_assert_eq!(read_back(&encode(&checkpoint)).unwrap(), checkpoint);
        }
    }

    #[test]
    fn every_flip_and_every_cut_is_damage() {
        let good = encode(&sample(vec![0, 70], vec![0, 6], Some("/logs".into())));
        for bit in 0..good.len() * 8 {
            let mut bad = good.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert!(
                matches!(read_back(&bad), Err(Error::Corruption { .. })),
                "bit {bit}"
            );
            assert!(matches!(
                read_back(&good[..bit / 8]),
                Err(Error::Corruption { .. })
            ));
        }
    }
}
