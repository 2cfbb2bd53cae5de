//! The stored indexes of one column of a zone. None ever rules out a value that is there.

use xorf::{Filter, Xor8};
use xxhash_rust::xxh3::xxh3_64;

use super::mask::Mask;
use crate::events::Index;
use crate::events::bytes::{Cursor, Put};
use crate::events::catalog::Indexes;
use crate::events::error::Malformed;
use crate::events::key::Key;

const HOUR_MICROS: i64 = 3_600_000_000;
const DAY_MICROS: i64 = 24 * HOUR_MICROS;

/// A calendar with more runs of hours than this counts in days.
const MAX_HOUR_RUNS: usize = 128;

/// A range filter keeps this many of the widest gaps.
const MAX_GAPS: usize = 15;

/// The first and the last of consecutive numbers.
type Run = (i64, i64);

/// The indexes that say more of these ascending numbers than their bounds do.
pub fn of_numbers(distinct: &[i64], wanted: Indexes) -> Vec<(Index, Vec<u8>)> {
    let mut indexes = Vec::new();
    if distinct.len() < 2 {
        return indexes;
    }
    if wanted.has(Index::Calendar) {
        let hours = runs(distinct, HOUR_MICROS);
        let calendar = match hours.len() {
            ..=MAX_HOUR_RUNS => write_runs(HOUR_MICROS, &hours),
            _ => write_runs(DAY_MICROS, &runs(distinct, DAY_MICROS)),
        };
        indexes.push((Index::Calendar, calendar));
    }
    if !wanted.has(Index::Range) && !wanted.has(Index::Xor) {
        return indexes;
    }
    let runs = runs(distinct, 1);
    if runs.len() == 1 {
        return indexes;
    }
    let range_is_exact = wanted.has(Index::Range) && runs.len() <= MAX_GAPS + 1;
    if wanted.has(Index::Xor) && !range_is_exact {
        let numbers = distinct.iter().map(|number| *number as u64);
        indexes.push((Index::Xor, write_xor(&Xor8::from_iterator(numbers))));
    }
    if wanted.has(Index::Range) {
        indexes.push((Index::Range, write_runs(1, &bridge_narrow_gaps(runs))));
    }
    indexes
}

/// The runs of the units in which the numbers fall.
fn runs(sorted: &[i64], unit: i64) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for &number in sorted {
        let at = if unit == 1 {
            number
        } else {
            number.div_euclid(unit)
        };
        match runs.last_mut() {
            Some((_, last)) if at.abs_diff(*last) <= 1 => *last = at,
            _ => runs.push((at, at)),
        }
    }
    runs
}

fn bridge_narrow_gaps(runs: Vec<Run>) -> Vec<Run> {
    if runs.len() <= MAX_GAPS + 1 {
        return runs;
    }
    let gap_before = |at: usize| (runs[at].0.abs_diff(runs[at - 1].1), at);
    let mut gaps = Vec::from_iter((1..runs.len()).map(gap_before));
    let (_, &mut narrowest_kept, _) = gaps.select_nth_unstable(runs.len() - 1 - MAX_GAPS);
    let mut bridged: Vec<Run> = Vec::new();
    for (at, run) in runs.iter().enumerate() {
        match bridged.last_mut() {
            Some((_, last)) if gap_before(at) < narrowest_kept => *last = run.1,
            _ => bridged.push(*run),
        }
    }
    bridged
}

fn write_runs(unit: i64, runs: &[Run]) -> Vec<u8> {
    let (mut out, mut previous) = (Vec::new(), 0);
    out.put_signed(unit);
    for &(first, last) in runs {
        out.put_signed(first.wrapping_sub(previous));
        out.put_number(last.abs_diff(first));
        previous = last;
    }
    out
}

/// Whether `meets` holds of the least and the greatest number of some run of a calendar or a
/// range filter.
pub fn any_run(record: &[u8], meets: impl Fn(&Key, &Key) -> bool) -> Result<bool, Malformed> {
    let (mut cursor, mut last) = (Cursor(record), 0_i64);
    let unit = i128::from(cursor.signed()?);
    while !cursor.0.is_empty() {
        let first = last.wrapping_add(cursor.signed()?);
        last = first.wrapping_add_unsigned(cursor.number()?);
        let (least, greatest) = (i128::from(first) * unit, (i128::from(last) + 1) * unit - 1);
        if meets(&Key::Number(least), &Key::Number(greatest)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What an XOR filter holds for a value.
pub fn hash(key: &Key) -> u64 {
    match key {
        Key::Number(number) => *number as u64,
        Key::Text(text) => xxh3_64(text),
    }
}

pub fn xor_of_hashes(mut hashes: Vec<u64>) -> Vec<u8> {
    // Two texts may share a hash, and no filter can be built of a repeated key.
    hashes.sort_unstable();
    hashes.dedup();
    write_xor(&Xor8::from(&hashes))
}

fn write_xor(filter: &Xor8) -> Vec<u8> {
    [&filter.seed.to_le_bytes()[..], &filter.fingerprints].concat()
}

pub fn xor_may_hold(
    record: &[u8],
    mut hashes: impl Iterator<Item = u64>,
) -> Result<bool, Malformed> {
    let mut cursor = Cursor(record);
    let seed = cursor.word()?;
    if cursor.0.is_empty() || !cursor.0.len().is_multiple_of(3) {
        return Err(Malformed);
    }
    let filter = Xor8 {
        seed,
        block_length: cursor.0.len() / 3,
        fingerprints: cursor.0.into(),
    };
    Ok(hashes.any(|hash| filter.contains(&hash)))
}

/// Each text, with the rows that have its code and are not null.
pub fn bitmaps(texts: &[&[u8]], codes: &[i64], null_rows: &[usize]) -> Vec<u8> {
    let mut masks = vec![Mask::none(codes.len()); texts.len()];
    for (row, code) in codes.iter().enumerate() {
        masks[*code as usize].insert(row);
    }
    let mut nulls = Mask::none(codes.len());
    null_rows.iter().for_each(|row| nulls.insert(*row));
    let mut out = Vec::new();
    for (text, mask) in texts.iter().zip(&mut masks) {
        mask.subtract(&nulls);
        out.put_bytes(text);
        mask.write(&mut out);
    }
    out
}

/// The rows whose text is wanted, and the null ones if `with_nulls`.
pub fn rows_in_bitmaps(
    record: &[u8],
    rows: usize,
    with_nulls: bool,
    is_wanted: impl Fn(&Key) -> bool,
) -> Result<Mask, Malformed> {
    let mut cursor = Cursor(record);
    let mut found = if with_nulls {
        Mask::all(rows)
    } else {
        Mask::none(rows)
    };
    while !cursor.0.is_empty() {
        let is_wanted = is_wanted(&Key::Text(cursor.bytes()?.to_vec()));
        let mask = Mask::read(&mut cursor, rows)?;
        if is_wanted {
            found.unite(&mask);
        } else {
            found.subtract(&mask);
        }
    }
    Ok(found)
}
