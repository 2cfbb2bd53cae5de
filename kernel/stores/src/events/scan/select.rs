//! Finds the rows of a zone for which a condition is true, by the cheapest means that settles it:
//! the summaries, then an index, and last the column.

use std::sync::atomic::Ordering::Relaxed;

use crate::events::Index;
use crate::events::error::Result;
use crate::events::key::Key;
use crate::events::plan::{Condition, Coverage, Test};
use crate::events::zone::{Mask, Summary, Zone, index};

/// The matching rows, unless there are none.
pub fn select(condition: &Condition, zone: &mut Zone) -> Result<Option<Mask>> {
    let mut culprits = Vec::new();
    if is_ruled_out(condition, zone, &mut culprits)? {
        for test in culprits.iter().filter(|_| !zone.is_recent()) {
            test.skipped.fetch_add(1, Relaxed);
        }
        return Ok(None);
    }
    let mut rows = Mask::all(zone.rows());
    narrow(condition, zone, &mut rows)?;
    Ok((!rows.is_empty()).then_some(rows))
}

/// Whether the summaries alone show that no row matches. If so, `culprits` gains the tests that do.
fn is_ruled_out<'a>(
    condition: &'a Condition,
    zone: &Zone,
    culprits: &mut Vec<&'a Test>,
) -> Result<bool> {
    match condition {
        Condition::Test(test) => {
            let is_out = share(test, &zone.summary(test.column)?) == Coverage::None;
            culprits.extend(is_out.then_some(&**test));
            Ok(is_out)
        }
        Condition::All(parts) => {
            for part in parts {
                if is_ruled_out(part, zone, culprits)? {
                    return Ok(true);
                }
            }
            Ok(false)
        }
        Condition::Any(parts) => {
            let before = culprits.len();
            for part in parts {
                if !is_ruled_out(part, zone, culprits)? {
                    culprits.truncate(before);
                    return Ok(false);
                }
            }
            Ok(true)
        }
    }
}

/// How many of a zone's rows pass a test, as far as its summary tells.
fn share(test: &Test, summary: &Summary) -> Coverage {
    let of_nulls = if test.nulls {
        Coverage::All
    } else {
        Coverage::None
    };
    let Some((least, greatest)) = &summary.bounds else {
        return of_nulls;
    };
    match test.keys.coverage_of(least, greatest) {
        of_values if summary.nulls == 0 || of_values == of_nulls => of_values,
        _ => Coverage::Some,
    }
}

fn narrow(condition: &Condition, zone: &mut Zone, rows: &mut Mask) -> Result<()> {
    match condition {
        Condition::Test(test) => narrow_by_test(test, zone, rows)?,
        Condition::All(parts) => {
            for part in parts {
                if !rows.is_empty() {
                    narrow(part, zone, rows)?;
                }
            }
        }
        Condition::Any(parts) => {
            let mut unmatched = rows.clone();
            for part in parts {
                if !unmatched.is_empty() {
                    let mut matched = unmatched.clone();
                    narrow(part, zone, &mut matched)?;
                    unmatched.subtract(&matched);
                }
            }
            rows.subtract(&unmatched);
        }
    }
    Ok(())
}

/// Keeps those of `rows` that pass the test.
pub fn narrow_by_test(test: &Test, zone: &mut Zone, rows: &mut Mask) -> Result<()> {
    let summary = zone.summary(test.column)?;
    let (least, greatest) = match (share(test, &summary), &summary.bounds) {
        (Coverage::Some, Some(bounds)) => bounds,
        (Coverage::All, _) => return Ok(()),
        _ => {
            rows.clear();
            return Ok(());
        }
    };
    if let Some(found) = look_up(test, zone, &summary, (least, greatest))? {
        if found.is_empty() && !zone.was_read() {
            test.skipped.fetch_add(1, Relaxed);
        }
        rows.intersect(&found);
        return Ok(());
    }

    let column = zone.column(test.column)?;
    let (mut is_inside, cuts) = test.keys.within(least, greatest);
    let (mut ranges, mut start) = (Vec::new(), 0);
    for cut in cuts.iter().map(Some).chain([None]) {
        let end = match cut {
            Some(cut) => column.codes_below(cut)?,
            None => 1 << column.code_bits(),
        };
        if is_inside && start < end {
            ranges.push((start as u64, (end - 1) as u64));
        }
        (is_inside, start) = (!is_inside, end);
    }
    let mut passing_nulls = column.nulls().filter(|_| test.nulls).cloned();
    if let Some(nulls) = &mut passing_nulls {
        nulls.intersect(rows);
    }
    if !(cuts.is_empty() && ranges.len() == 1) {
        column.retain(rows, &ranges);
    }
    if let Some(nulls) = column.nulls() {
        rows.subtract(nulls);
    }
    if let Some(nulls) = &passing_nulls {
        rows.unite(nulls);
    }
    Ok(())
}

/// The rows that pass, if the best index that this zone has can tell.
fn look_up(
    test: &Test,
    zone: &Zone,
    summary: &Summary,
    (least, greatest): (&Key, &Key),
) -> Result<Option<Mask>> {
    let Some(&index) = test.indexes.iter().find(|one| summary.indexes.has(**one)) else {
        return Ok(None);
    };
    let read = || {
        test.consulted.fetch_or(index.bit(), Relaxed);
        zone.index(test.column, index)
    };
    let keys = &test.keys;
    let may_match = match index {
        Index::Bitmap => {
            let is_wanted = |key: &Key| keys.contains(key);
            let rows = index::rows_in_bitmaps(&read()?, zone.rows(), test.nulls, is_wanted)?;
            return Ok(Some(rows));
        }
        _ if test.nulls && summary.nulls > 0 => true,
        _ if keys.contains(least) || keys.contains(greatest) => true,
        Index::Xor => {
            let probes = test.probes.iter();
            let probes = probes.filter(|(key, _)| least <= key && key <= greatest);
            index::xor_may_hold(&read()?, probes.map(|(_, hash)| *hash))?
        }
        _ => index::any_run(&read()?, |first, last| {
            keys.coverage_of(first, last) != Coverage::None
        })?,
    };
    Ok((!may_match).then(|| Mask::none(zone.rows())))
}
