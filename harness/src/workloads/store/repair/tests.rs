//! Each thing that a repair may cost, and outcomes just outside it.

use super::losses::{Admitted, Case, GivenUp, Harm};
use super::truth::{Contents, Edit, Logged, Place};
use crate::workloads::oracle::Excuse;
use stormkeel_crashtest::Invariant::{self, Honest, Monotone, Prefix};

/// Commit `seq` takes the hundred offsets up to `seq * 100`. It is spelled `"a=1"`; `"a="` deletes.
fn commit(seq: u64, text: &str) -> Logged {
    let (key, value) = text.split_once('=').unwrap();
    let value = (!value.is_empty()).then(|| value.into());
    Logged {
        seq,
        offsets: (seq - 1) * 100..seq * 100,
        edits: vec![Edit::Set(Place::Key(1, key.into()), value)],
    }
}

fn contents(commits: &[&str]) -> Contents {
    let mut contents = Contents::default();
    let name = Place::Keyspace("default".into());
    contents.entries.insert(name, 1_u32.to_le_bytes().into());
    for (seq, text) in (1..).zip(commits) {
        contents.apply(&commit(seq, text));
    }
    contents.last_seq = commits.len() as u64;
    contents.log_offsets = 0..contents.last_seq * 100;
    contents
}

struct Repair {
    whole: Contents,
    behind_tear: Vec<Logged>,
    harm: Harm,
    admitted: Admitted,
}

type Verdict = Result<Vec<Excuse>, Invariant>;

impl Repair {
    /// Of a database whose feed starts afresh.
    fn of(commits: &[&str]) -> Repair {
        Repair {
            whole: contents(commits),
            behind_tear: Vec::new(),
            harm: Harm::default(),
            admitted: Admitted {
                commits_end_at: Some(commits.len() as u64),
                feed_starts_at: Some(10_000),
                ..Admitted::default()
            },
        }
    }

    fn leaves(&self, entries: &[&str]) -> Verdict {
        self.leaves_and(entries, |_| {})
    }

    fn leaves_and(&self, entries: &[&str], edit: impl FnOnce(&mut Contents)) -> Verdict {
        let mut found = Contents {
            log: Vec::new(),
            log_offsets: 10_000..10_000,
            last_seq: 100,
            ..contents(entries)
        };
        edit(&mut found);
        let case = Case {
            whole: &self.whole,
            behind_tear: &self.behind_tear,
            harm: &self.harm,
            admitted: &self.admitted,
            found: &found,
        };
        case.judge().map_err(|violation| violation.invariant)
    }
}

#[test]
fn keys_may_go_only_within_the_range_and_from_a_segment_that_rotted() {
    let mut repair = Repair::of(&["a=1", "b=2"]);
    repair.admitted.keys.push(GivenUp {
        path: "1.seg".into(),
        keyspace: Some("default".into()),
        last: Some("a".into()),
        ..GivenUp::default()
    });
    assert_eq!(repair.leaves(&["b=2"]), Err(Honest));
    repair.harm.files.push("1.seg".into());
    assert_eq!(repair.leaves(&["b=2"]), Ok(vec![Excuse::RepairLostKeys]));
    assert_eq!(repair.leaves(&["a=1"]), Err(Honest));
    assert_eq!(repair.leaves(&["a=0", "b=2"]), Err(Honest));
}

#[test]
fn a_commit_may_go_only_if_rot_reached_it_and_the_report_says_so() {
    let mut repair = Repair::of(&["a=1", "a=2", "b=3"]);
    repair.harm.log_offsets.push(150..151);
    assert_eq!(repair.leaves(&["a=1", "b=3"]), Err(Honest));
    repair.admitted.commits.push((2..=3, false));
    let lost = Ok(vec![Excuse::RepairLostCommits]);
    assert_eq!(repair.leaves(&["a=1", "b=3"]), lost);
    assert_eq!(repair.leaves(&["a=1"]), Err(Honest));
    assert_eq!(repair.leaves(&["b=3"]), Err(Honest));
}

#[test]
fn a_lost_commit_does_not_excuse_a_key_that_was_written_again() {
    let mut repair = Repair::of(&["a=1", "a=2", "a=3"]);
    repair.harm.log_offsets.push(150..151);
    repair.admitted.commits.push((2..=2, false));
    assert_eq!(repair.leaves(&["a=3"]), Ok(vec![]));
    assert_eq!(repair.leaves(&["a=1"]), Err(Honest));
}

#[test]
fn the_blind_spot_starts_where_the_rot_does() {
    let mut repair = Repair::of(&["a=1", "b=2", "c=3"]);
    repair.admitted.commits_end_at = Some(1);
    repair.harm.blind_from = Some(150);
    assert_eq!(repair.leaves(&["a=1"]), Ok(vec![Excuse::BlindSpot]));
    repair.harm.blind_from = Some(200);
    assert_eq!(repair.leaves(&["a=1"]), Err(Honest));
}

#[test]
fn commits_behind_a_tear_stay_only_if_rot_hid_it_and_then_as_they_were_written() {
    let mut repair = Repair::of(&["a=1"]);
    repair.behind_tear = vec![commit(2, "b=2"), commit(3, "c=3")];
    repair.admitted.commits_end_at = Some(3);
    assert_eq!(repair.leaves(&["a=1", "c=3"]), Err(Honest));
    repair.admitted.commits.push((2..=2, false));
    let kept = Ok(vec![Excuse::RepairPastTear]);
    assert_eq!(repair.leaves(&["a=1", "c=3"]), kept);
    assert_eq!(repair.leaves(&["a=1", "c=4"]), Err(Honest));
    assert_eq!(repair.leaves(&["a=1"]), Err(Honest));
}

#[test]
fn a_rebuilt_checkpoint_excuses_only_a_deleted_key_that_a_stray_file_brings_back() {
    let mut repair = Repair::of(&["a=1", "a=2", "b=3", "b="]);
    repair.admitted.rebuilt_checkpoint = true;
    assert_eq!(repair.leaves(&["a=2", "b=3"]), Err(Honest));
    repair.harm.has_strays = true;
    let back = Ok(vec![Excuse::RepairStrayFile]);
    assert_eq!(repair.leaves(&["a=2", "b=3"]), back);
    assert_eq!(repair.leaves(&["a=1"]), Err(Honest));
    assert_eq!(repair.leaves(&[]), Err(Honest));
}

#[test]
fn a_missing_segment_that_nothing_names_costs_only_its_own_range() {
    let mut repair = Repair::of(&["a=1", "b=2"]);
    repair.admitted.rebuilt_checkpoint = true;
    repair.harm.files.push("1.seg".into());
    repair.harm.unnoticed.keys.push(GivenUp {
        path: "1.seg".into(),
        keyspace: Some("default".into()),
        first: Some("b".into()),
        ..GivenUp::default()
    });
    assert_eq!(repair.leaves(&["a=1"]), Ok(vec![Excuse::RepairMissingFile]));
    assert_eq!(repair.leaves(&["b=2"]), Err(Honest));
}

#[test]
fn no_number_is_used_again() {
    let mut repair = Repair::of(&["a=1", "a=2"]);
    repair.whole.next_keyspace = 5;
    let verdict = |seq, offset, keyspace| {
        repair.leaves_and(&["a=2"], |found| {
            (found.last_seq, found.next_keyspace) = (seq, keyspace);
            found.log_offsets.end = offset;
        })
    };
    assert_eq!(verdict(2, 200, 5), Ok(vec![]));
    assert_eq!(verdict(1, 200, 5), Err(Monotone));
    assert_eq!(verdict(2, 199, 5), Err(Monotone));
    assert_eq!(verdict(2, 200, 4), Err(Monotone));
}

#[test]
fn the_feed_has_no_gap_from_where_the_report_says_it_starts() {
    let mut repair = Repair::of(&["a=1", "a=2", "a=3"]);
    repair.admitted.feed_starts_at = Some(100);
    let verdict = |start, seqs: &[usize]| {
        repair.leaves_and(&["a=3"], |found| {
            found.log_offsets.start = start;
            found.log = Vec::from_iter(seqs.iter().map(|seq| repair.whole.log[seq - 1].clone()));
        })
    };
    assert_eq!(verdict(100, &[2, 3]), Ok(vec![]));
    assert_eq!(verdict(200, &[3]), Err(Prefix));
    assert_eq!(verdict(100, &[3]), Err(Prefix));
    assert_eq!(verdict(100, &[2]), Err(Prefix));
}
