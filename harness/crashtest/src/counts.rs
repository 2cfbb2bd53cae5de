//! Tables of how often each named thing happened.

use std::collections::BTreeMap;
use std::fmt;

pub(crate) fn add_counts<Name: Ord + Clone>(
    totals: &mut BTreeMap<Name, u64>,
    counts: &BTreeMap<Name, u64>,
) {
    for (name, count) in counts {
        let total = totals.entry(name.clone()).or_default();
        *total = total.saturating_add(*count);
    }
}

pub(crate) fn write_counts(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    counts: &BTreeMap<&str, u64>,
) -> fmt::Result {
    let Some(width) = counts.keys().map(|name| name.len()).max() else {
        return Ok(());
    };
    writeln!(f, "{title}")?;
    let counts = Vec::from_iter(counts);
    let (left, right) = counts.split_at(counts.len().div_ceil(2));
    for (row, (name, count)) in left.iter().enumerate() {
        write!(f, "  {name:width$} {count:>9}")?;
        match right.get(row) {
            Some((name, count)) => writeln!(f, "    {name:width$} {count:>9}")?,
            None => writeln!(f)?,
        }
    }
    writeln!(f)
}
