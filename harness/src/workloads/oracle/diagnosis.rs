//! Names and describes a read that fits no allowed state. It is already a failure: nothing here
//! can excuse it.

use stormkeel_crashtest::{Invariant, Violation};

use super::Reader;
use super::history::{Commit, Difference, History, version_at};
use super::terms::{COMPLAINTS, Claim};

pub(super) struct Mismatch<'a> {
    pub history: &'a History,
    pub dropped: &'a [Commit],
    pub claims: &'a [Claim],
    pub reader: Reader,
    /// The positions that the read could rightly have shown.
    pub allowed: &'a [usize],
    /// The position that the last recovery settled on.
    pub recovered: usize,
}

impl Mismatch<'_> {
    pub fn explain(&self) -> Violation {
        let complaint = self.claims.iter().find(|claim| claim.table == COMPLAINTS);
        if let Some((expected, found)) = complaint.and_then(|claim| claim.entries.first()) {
            let [expected, found] = [expected, found].map(|text| String::from_utf8_lossy(text));
            return Violation::new(Invariant::Check, expected, found);
        }
        let nearest = self.allowed.iter().copied();
        let nearest = nearest.min_by_key(|&position| self.differences(position).len());
        let Some(position) = nearest else {
            let expected = "a state with every commit that had finished";
            return Violation::new(Invariant::Prefix, expected, "no such state");
        };
        let differences = self.differences(position);
        let Some(first) = differences.first() else {
            let keys = self.claims.iter().flat_map(|claim| &claim.entries);
            let keys = Vec::from_iter(keys.map(|(key, _)| show(key)));
            let expected = "each key once, in order";
            return Violation::new(Invariant::Honest, expected, keys.join(", "));
        };

        let place = format!("{} in {}", show(first.key), first.table);
        let versions = self.history.versions(first.table, first.key);
        let mut eras = self.claims.iter().filter_map(|one| one.only_while.as_ref());
        let out_of_sight =
            eras.any(|era| self.history.value(era.table, &era.key, position) != era.value.as_ref());
        let expected = match version_at(versions, position) {
            _ if out_of_sight => {
                format!("{place} is absent, to the handle of another of that name")
            }
            Some(version) => {
                let operation = self.history.commit(version.position).operation;
                let value = show_value(version.value.as_deref());
                format!("{place} is {value}, as operation {operation} left it")
            }
            None => format!("{place} is absent"),
        };
        let mut found = format!("{} says it is {}", self.who(), show_value(first.found));
        if differences.len() > 1 {
            found += &format!(", and {} more keys differ", differences.len() - 1);
        }
        Violation::new(self.invariant(first, position), expected, found)
    }

    fn differences(&self, position: usize) -> Vec<Difference<'_>> {
        let each = self.claims.iter();
        each.flat_map(|claim| self.history.differences(claim, position))
            .collect()
    }

    fn who(&self) -> &'static str {
        match self.reader {
            Reader::Live => "a read",
            Reader::Snapshot { .. } => "a snapshot",
            Reader::ReadOnly => "a read-only handle",
            Reader::Recovery => "the recovered database",
        }
    }

    fn invariant(&self, difference: &Difference<'_>, position: usize) -> Invariant {
        if matches!(self.reader, Reader::Snapshot { .. }) {
            return Invariant::Snapshot;
        }
        let floor = self.allowed[0];
        let in_recovery = matches!(self.reader, Reader::Recovery);
        let older_state = (0..floor).rfind(|&older| self.differences(older).is_empty());
        if in_recovery && older_state.is_some() {
            // With nothing promised since, what went had only the last recovery's word.
            return match floor > self.recovered {
                true => Invariant::Durable,
                false => Invariant::Prefix,
            };
        }

        let versions = self.history.versions(difference.table, difference.key);
        let due = version_at(versions, position).map_or(0, |version| version.position);
        let mut sources = versions.iter();
        let source = sources.rfind(|version| version.value.as_deref() == difference.found);
        let source = source.map(|version| version.position);
        if [Some(due), source]
            .into_iter()
            .flatten()
            .any(|at| self.is_split(at))
        {
            return Invariant::Atomic;
        }
        let is_put = version_at(versions, position).is_some_and(|due| due.value.is_some());
        let lost_in_crash = in_recovery && is_put && (self.recovered + 1..=floor).contains(&due);
        match (source, difference.found) {
            (Some(source), _) if source > position => Invariant::Prefix,
            (_, None) if due <= floor => Invariant::Durable,
            (_, None) => Invariant::Prefix,
            (Some(_), Some(_)) if lost_in_crash => Invariant::Durable,
            (Some(_), Some(_)) => Invariant::NoGhost,
            (None, Some(_)) if self.was_dropped(difference) => Invariant::NoGhost,
            (None, Some(_)) => Invariant::Honest,
        }
    }

    /// Whether the claims show some writes of the commit at `position`, and the lack of others.
    fn is_split(&self, position: usize) -> bool {
        if position == 0 {
            return false;
        }
        let wrong_keys = |at| {
            let differences = self.differences(at).into_iter();
            Vec::from_iter(differences.map(|difference| (difference.table, difference.key)))
        };
        let (before, after) = (wrong_keys(position - 1), wrong_keys(position));
        let shows_one = before.iter().any(|key| !after.contains(key));
        let lacks_one = after.iter().any(|key| !before.contains(key));
        shows_one && lacks_one
    }

    fn was_dropped(&self, difference: &Difference<'_>) -> bool {
        let mut writes = self.dropped.iter().flat_map(Commit::writes);
        writes.any(|write| {
            (write.table, &write.key[..]) == (difference.table, difference.key)
                && write.value.as_deref() == difference.found
        })
    }
}

pub(super) fn show_value(value: Option<&[u8]>) -> String {
    value.map_or("absent".to_owned(), show)
}

pub(super) fn show(bytes: &[u8]) -> String {
    const SHOWN_BYTES: usize = 20;
    match bytes
        .get(..SHOWN_BYTES)
        .filter(|_| bytes.len() > SHOWN_BYTES)
    {
        Some(start) => format!("\"{}...\" ({} bytes)", start.escape_ascii(), bytes.len()),
        None => format!("\"{}\"", bytes.escape_ascii()),
    }
}
