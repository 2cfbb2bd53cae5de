//! Tells failures apart: by their words, and by the faults that they cannot do without.

use std::collections::BTreeSet;

use crate::invariant::{Invariant, Violation};
use crate::run::Outcome;

/// Further on, a message mostly lists data, which differs from seed to seed.
const WORDS_FOUND: usize = 12;
const WORDS_EXPECTED: usize = 4;

/// What failures that are said in the same words share.
pub(crate) type Likeness = (Invariant, String);

/// The invariant and the opening words, apart from numbers, folders and quoted text.
pub(crate) fn likeness(violation: &Violation) -> Likeness {
    let found = opening(&violation.found, WORDS_FOUND);
    match violation.invariant {
        // All checks share this invariant, and only what they expect tells which one it was.
        Invariant::Check => {
            let expected = opening(&violation.expected, WORDS_EXPECTED);
            (Invariant::Check, format!("{expected}: {found}"))
        }
        invariant => (invariant, found),
    }
}

fn opening(text: &str, count: usize) -> String {
    let line = text.lines().next().unwrap_or_default();
    // A closing count, as in ", and 2 more keys differ", tells how large the run was and not why.
    let is_count = |rest: &str| rest.starts_with(|letter: char| letter.is_ascii_digit());
    let parts = line
        .rsplit_once(", and ")
        .filter(|(_, rest)| is_count(rest));
    let line = parts.map_or(line, |(start, _)| start);
    let unquoted = line.split('"').step_by(2);
    let words = unquoted.flat_map(str::split_whitespace).filter_map(gist);
    Vec::from_iter(words.take(count)).join(" ")
}

fn gist(word: &str) -> Option<String> {
    let word = word.trim_end_matches([',', ':', ';', '.']);
    if word.contains(".rs:") {
        // The place of a panic.
        Some(word.to_owned())
    } else if word.starts_with('/') {
        let name = word.rsplit('/').next().unwrap_or_default();
        Some(name.replace(|letter: char| letter.is_ascii_digit(), ""))
    } else {
        let is_plain = !word.is_empty() && word.chars().all(char::is_alphabetic);
        is_plain.then(|| word.to_owned())
    }
}

/// The families of the faults that a run met before it failed. What a power cut does to each sector
/// is left out, since one missing sync shows in all of those ways.
pub(super) fn fault_families(outcome: &Outcome) -> BTreeSet<&'static str> {
    let family = |&kind: &&'static str| match kind {
        "lost-sector" | "lost-length" | "lost-entry" | "torn-sector" | "garbled-sector"
        | "garbage-tail" | "stale-tail" => None,
        _ if kind.starts_with("failed-sync") => Some("failed-sync"),
        _ => Some(kind),
    };
    match &outcome.faults_before_failure {
        Some(faults) => faults.iter().filter_map(family).collect(),
        None => outcome.faults.keys().filter_map(family).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(invariant: Invariant, found: &str) -> Likeness {
        likeness(&Violation::new(invariant, "", found))
    }

    #[test]
    fn numbers_folders_and_quoted_text_make_no_difference() {
        let damaged = of(Invariant::Opens, r#"/db/7.seg is damaged at 12: "a b""#);
        let twin = of(Invariant::Opens, r#"/new/9.seg is damaged at 3: "c""#);
        assert_eq!(damaged, twin);
        let several = of(Invariant::Durable, "it is absent, and 2 more keys differ");
        assert_eq!(several, of(Invariant::Durable, "it is absent"));
    }

    #[test]
    fn the_invariant_the_kind_of_file_the_reason_and_the_place_of_a_panic_do() {
        let all = [
            of(Invariant::Honest, "/db/7.seg is damaged at 1"),
            of(Invariant::Opens, "/db/7.seg is damaged at 1"),
            of(Invariant::Opens, "/db/7.wal is damaged at 1"),
            of(Invariant::Opens, "/db/7.seg is missing"),
            of(Invariant::Opens, "the open of it fails as the index is bad"),
            of(
                Invariant::Opens,
                "the open of it fails as the footer is bad",
            ),
            of(Invariant::Check, "a panic at src/a.rs:1:5: no"),
            of(Invariant::Check, "a panic at src/a.rs:2:5: no"),
            likeness(&Violation::new(Invariant::Check, "an index", "none")),
            likeness(&Violation::new(Invariant::Check, "a total", "none")),
        ];
        assert_eq!(BTreeSet::from_iter(&all).len(), all.len());
    }
}
