//! Each story is told twice: with an ending that is allowed, and with one that is not.

use super::*;
use stormkeel_crashtest::Invariant::{self, *};

const WHOLE: LogLoss = LogLoss {
    discarded_from: None,
    wound: None,
};

/// Writes and states are spelled `"a=1 b=2"`; `"a="` deletes.
fn pairs(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split_whitespace()
        .map(|pair| pair.split_once('=').unwrap())
}

fn state(text: &str) -> Vec<Claim> {
    let entries = pairs(text).map(|(key, value)| (key.into(), value.into()));
    vec![Claim::whole("table", entries.collect())]
}

fn changes(text: &str) -> Vec<Change> {
    let writes = pairs(text).map(|(key, value)| Write {
        table: "table",
        key: key.into(),
        value: (!value.is_empty()).then(|| value.as_bytes().into()),
    });
    writes.map(Change::Write).collect()
}

#[derive(Default)]
struct Story {
    oracle: Oracle,
    seq: u64,
    operation: u32,
}

impl Story {
    fn begin(&mut self, text: &str, sync: bool) -> CommitId {
        self.operation += 1;
        self.oracle
            .begin_commit(self.operation, changes(text), sync)
    }

    fn commit(&mut self, text: &str, sync: bool) {
        let commit = self.begin(text, sync);
        self.write();
        self.seq += pairs(text).count() as u64;
        self.oracle.acknowledge(commit, Some(self.seq));
        self.oracle.check().unwrap();
    }

    fn write(&mut self) {
        let number = self.oracle.log_write_begins();
        self.oracle.log_write_ended(number);
    }

    fn read(&mut self, reader: Reader, text: &str) -> ViewId {
        let call = self.oracle.begin();
        let view = self.oracle.view(0, call, reader);
        self.oracle.claim(0, view, state(text));
        view
    }

    fn promise(&mut self, promise: Promise) {
        let call = self.oracle.begin();
        self.oracle.promise(call, promise);
    }

    fn recover(&mut self, text: &str, loss: &LogLoss) -> Option<Invariant> {
        self.seq += 10;
        let verdict = self
            .oracle
            .recovered(0, state(text), self.seq, loss.clone());
        verdict.err().map(|violation| violation.invariant)
    }

    fn verdict(&mut self) -> Option<Invariant> {
        let verdict = self.oracle.check();
        verdict.err().map(|violation| violation.invariant)
    }
}

fn check_recoveries(tell: impl Fn(&mut Story), loss: &LogLoss, ends: &[(&str, Option<Invariant>)]) {
    for &(found, verdict) in ends {
        let mut story = Story::default();
        tell(&mut story);
        assert_eq!(story.recover(found, loss), verdict, "recovered {found:?}");
    }
}

#[test]
fn a_power_cut_may_take_buffered_commits_from_the_end() {
    let tell = |story: &mut Story| {
        story.commit("a=1", true);
        story.commit("b=2", false);
        story.commit("c=3 d=4", false);
        story.oracle.power_cut();
    };
    let ends = [
        ("a=1", None),
        ("a=1 b=2", None),
        ("a=1 b=2 c=3 d=4", None),
        ("", Some(Durable)),
        ("a=1 c=3 d=4", Some(Prefix)),
        ("a=1 b=2 c=3", Some(Atomic)),
        ("a=9", Some(Honest)),
        ("b=2 a=1", Some(Honest)),
    ];
    check_recoveries(tell, &WHOLE, &ends);
}

#[test]
fn a_kill_or_a_sync_keeps_buffered_commits() {
    let ends = [("a=1", None), ("", Some(Durable))];
    check_recoveries(|story| story.commit("a=1", false), &WHOLE, &ends);
    let synced = |story: &mut Story| {
        story.commit("a=1", false);
        story.promise(Promise::Durable);
        story.oracle.power_cut();
    };
    check_recoveries(synced, &WHOLE, &ends);
}

#[test]
fn commits_in_flight_land_in_any_order_or_not_at_all() {
    let tell = |story: &mut Story| {
        story.begin("a=1 b=1", true);
        story.begin("a=2 c=2", true);
    };
    let ends = [
        ("", None),
        ("a=2 c=2", None),
        ("a=1 b=1 c=2", None),
        ("a=2 b=1 c=2", None),
        ("a=1", Some(Atomic)),
    ];
    check_recoveries(tell, &WHOLE, &ends);
}

#[test]
fn a_recovery_settles_for_good() {
    let dropped = |story: &mut Story| {
        story.begin("a=1", true);
        assert_eq!(story.recover("", &WHOLE), None);
    };
    check_recoveries(dropped, &WHOLE, &[("", None), ("a=1", Some(NoGhost))]);
    let kept = |story: &mut Story| {
        story.begin("a=1", true);
        assert_eq!(story.recover("a=1", &WHOLE), None);
        story.oracle.power_cut();
    };
    check_recoveries(kept, &WHOLE, &[("a=1", None), ("", Some(Prefix))]);
}

#[test]
fn a_sync_commit_that_was_read_is_durable_unless_the_reader_was_read_only() {
    let read_only = Reader::ReadOnly;
    for (reader, if_lost) in [(Reader::Live, Some(Durable)), (read_only, None)] {
        let tell = |story: &mut Story| {
            story.begin("a=1", true);
            story.read(reader, "a=1");
            story.oracle.power_cut();
        };
        check_recoveries(tell, &WHOLE, &[("a=1", None), ("", if_lost)]);
    }
}

/// Rot in these writes, of a file that has all the others too.
fn rot(writes: &[usize]) -> LogLoss {
    let wound = LogDamage {
        writes: writes.to_vec(),
        offset: 0,
        last_in_file: usize::MAX,
    };
    LogLoss {
        wound: Some(wound),
        ..WHOLE
    }
}

fn three_synced(story: &mut Story) {
    for text in ["a=1", "b=2", "c=3"] {
        story.commit(text, true);
    }
}

#[test]
fn the_blind_spot_holds_only_what_rot_reached_along_with_its_vouchers() {
    let (one, two) = ("a=1", "a=1 b=2");
    let check = |loss, ends: &[_]| check_recoveries(three_synced, &loss, ends);
    check(WHOLE, &[(two, Some(Durable))]);
    check(rot(&[2]), &[(two, None), (one, Some(Durable))]);
    check(rot(&[1]), &[(one, Some(Durable))]);
    check(rot(&[1, 2]), &[(one, None), ("", Some(Durable))]);
    check(rot(&[0, 2]), &[("", Some(Durable))]);
    check(rot(&[3]), &[(two, Some(Durable))]);
}

#[test]
fn a_checkpoint_an_idle_voucher_and_the_next_log_each_close_the_blind_spot() {
    let lost = [("a=1 b=2", Some(Durable))];
    let then = |promise| {
        move |story: &mut Story| {
            three_synced(story);
            story.write();
            story.promise(promise);
        }
    };
    check_recoveries(then(Promise::Vouched), &rot(&[2, 3]), &lost);
    check_recoveries(then(Promise::Idle), &rot(&[2]), &lost);
    check_recoveries(then(Promise::Idle), &rot(&[2, 3]), &[("a=1 b=2", None)]);

    let buffered = |story: &mut Story| {
        story.commit("a=1", false);
        story.commit("b=2", false);
    };
    let mut loss = rot(&[0]);
    check_recoveries(buffered, &loss, &[("", None)]);
    loss.wound.as_mut().unwrap().last_in_file = 0;
    check_recoveries(buffered, &loss, &[("", Some(Durable))]);
}

#[test]
fn receipts_tell_which_commits_of_one_write_the_rot_reached() {
    let tell = |story: &mut Story| {
        let commits = [story.begin("a=1", true), story.begin("b=2", true)];
        story.write();
        for (seq, commit) in (1..).zip(commits) {
            story.oracle.locate(commit, seq * 100);
            story.oracle.acknowledge(commit, Some(seq));
        }
    };
    let mut loss = rot(&[0]);
    loss.wound.as_mut().unwrap().offset = 100;
    check_recoveries(tell, &loss, &[("a=1", None), ("", Some(Durable))]);
}

#[test]
fn a_discarded_cache_takes_only_unsynced_commits_that_the_failed_sync_covered() {
    let cases = [
        (0, "a=1", None),
        (0, "", Some(Durable)),
        (2, "a=1 b=2", None),
        (2, "a=1", Some(Durable)),
    ];
    for (first, found, verdict) in cases {
        for reader in [Reader::ReadOnly, Reader::Recovery] {
            let mut story = Story::default();
            story.commit("a=1", true);
            story.commit("b=2", false);
            story.commit("c=3", false);
            let loss = LogLoss {
                discarded_from: Some(first),
                ..WHOLE
            };
            let call = story.oracle.begin();
            let view = story.oracle.view_of_files(0, call, reader, loss);
            story.oracle.claim(0, view, state(found));
            assert_eq!(story.verdict(), verdict, "{reader:?} found {found:?}");
        }
    }
}

#[test]
fn an_excuse_counts_only_when_it_is_needed() {
    for (found, used) in [
        ("a=1 b=2 c=3", vec![]),
        ("a=1 b=2", vec![Excuse::BlindSpot]),
    ] {
        let mut story = Story::default();
        three_synced(&mut story);
        assert_eq!(story.recover(found, &rot(&[2])), None);
        assert_eq!(story.oracle.take_excuses(), used);
    }
}

#[test]
fn concurrent_reads_see_whole_commits_and_never_go_back() {
    let cases = [
        (["a=0", "a=1 b=1"], None),
        (["a=1 b=1", "a=1 b=1"], None),
        (["a=1 b=1", "a=0"], Some(NoGhost)),
        (["a=0", "a=1"], Some(Atomic)),
        (["", "a=0"], Some(Durable)),
    ];
    for (reads, verdict) in cases {
        let mut story = Story::default();
        story.commit("a=0", true);
        let commit = story.begin("a=1 b=1", true);
        for found in reads {
            story.read(Reader::Live, found);
        }
        story.oracle.acknowledge(commit, Some(3));
        assert_eq!(story.verdict(), verdict, "{reads:?}");
    }
}

#[test]
fn a_snapshot_keeps_its_state() {
    for (later, verdict) in [("a=1", None), ("", Some(Snapshot))] {
        let mut story = Story::default();
        story.commit("a=1", true);
        let view = story.read(Reader::Snapshot { seq: 1 }, "a=1");
        story.commit("a=", true);
        story.oracle.claim(0, view, state(later));
        assert_eq!(story.verdict(), verdict);
    }
}

#[test]
fn numbers_that_survived_are_not_used_again() {
    for (seq, verdict) in [(12, None), (11, Some(Monotone))] {
        let mut story = Story::default();
        story.commit("a=1", true);
        assert_eq!(story.recover("a=1", &WHOLE), None);
        let commit = story.begin("a=2", true);
        story.oracle.acknowledge(commit, Some(seq));
        assert_eq!(story.verdict(), verdict);
    }
}

fn span(start: &str, end: &str) -> Span {
    let (start, end) = (start.into(), Some(end.into()));
    Span { start, end }
}

#[test]
fn a_range_delete_takes_what_came_before_it_in_its_batch() {
    let tell = |story: &mut Story| {
        story.commit("a=1 b=1 d=1", true);
        let clear = vec![Change::Clear("table", span("b", "d"))];
        let all = [changes("b=2"), clear, changes("c=2")].concat();
        story.oracle.begin_commit(9, all, true);
    };
    let ends = [
        ("a=1 b=1 d=1", None),
        ("a=1 c=2 d=1", None),
        ("a=1 d=1", Some(Atomic)),
        ("a=1 b=1 c=2 d=1", Some(Atomic)),
    ];
    check_recoveries(tell, &WHOLE, &ends);
}

#[test]
fn a_commit_that_was_refused_is_not_there() {
    let tell = |story: &mut Story| {
        let commit = story.begin("a=1", true);
        story.oracle.withdraw(commit);
    };
    check_recoveries(tell, &WHOLE, &[("", None), ("a=1", Some(Honest))]);
}

#[test]
fn the_sync_policy_bounds_what_a_power_cut_takes() {
    let tell = |story: &mut Story| {
        for (text, seq) in [("a=1", 1), ("b=2", 2), ("c=3", 3)] {
            let commit = story.begin(text, false);
            story.oracle.limit_unsynced(commit, 2);
            story.oracle.acknowledge(commit, Some(seq));
        }
        story.oracle.power_cut();
    };
    check_recoveries(tell, &WHOLE, &[("a=1", None), ("", Some(Durable))]);
}

#[test]
fn a_transaction_commits_only_on_what_it_read() {
    for (rival, verdict) in [("b=2", None), ("a=2", Some(Atomic))] {
        let mut story = Story::default();
        story.commit("a=1", true);
        story.commit(rival, true);
        let commit = story.begin("c=1", true);
        let read = Claim::point("table", b"a", Some(b"1"));
        story.oracle.require(commit, vec![read]);
        story.oracle.acknowledge(commit, Some(3));
        assert_eq!(story.verdict(), verdict);
    }
}

#[test]
fn a_transaction_passes_an_earlier_commit_of_its_operation_only_if_that_races() {
    for (races, verdict) in [(true, None), (false, Some(Atomic))] {
        let mut story = Story::default();
        story.commit("a=1", true);
        let rival = story.begin("a=2", true);
        if races {
            story.oracle.let_race(rival);
        }
        let commit = (story.oracle).begin_commit(story.operation, changes("c=1"), true);
        let read = Claim::point("table", b"a", Some(b"1"));
        story.oracle.require(commit, vec![read]);
        assert_eq!(story.recover("a=2 c=1", &WHOLE), verdict);
    }
}

#[test]
fn a_conflict_needs_a_later_write_into_what_was_read() {
    for (rival, verdict) in [("b=", None), ("c=2", Some(Live))] {
        let mut story = Story::default();
        story.commit("a=1", true);
        let view = story.read(Reader::Live, "a=1");
        story.commit(rival, true);
        let read = vec![("table", span("a", "c"))];
        story.oracle.conflict(0, view, read);
        assert_eq!(story.verdict(), verdict);
    }
}

#[test]
fn an_old_handle_sees_nothing_of_a_new_keyspace() {
    for (found, is_wrong) in [(None, false), (Some(&b"2"[..]), true)] {
        let mut story = Story::default();
        story.commit("maker=1", true);
        story.commit("maker=2", true);
        story.commit("a=2", true);
        let view = story.read(Reader::Live, "a=2 maker=2");
        let era = Write {
            table: "table",
            key: "maker".into(),
            value: Some(b"1"[..].into()),
        };
        let mut claim = Claim::point("table", b"a", found);
        claim.only_while = Some(era.into());
        story.oracle.claim(0, view, vec![claim]);
        assert_eq!(story.verdict().is_some(), is_wrong);
    }
}

/// Three commits, the last buffered, and a feed that has given the first and now gives `next`.
fn feed_story(next: Option<(u64, &str)>) -> Story {
    let mut story = Story::default();
    story.commit("a=1", true);
    story.commit("b=2", true);
    story.commit("c=3", false);
    let call = story.oracle.begin();
    let delivery = Delivery {
        from: 100,
        to: next.map_or(100, |(seq, _)| 100 * seq),
        after_seq: Some(1),
        commit: next.map(|(seq, text)| (seq, changes(text))),
        reach: FeedHorizon::Durable,
        loss: WHOLE,
    };
    story.oracle.fed(0, call, delivery);
    story
}

#[test]
fn a_feed_gives_the_next_durable_commit_as_it_was_made() {
    let cases = [
        (Some((2, "b=2")), None),
        (Some((2, "b=9")), Some(Atomic)),
        (Some((1, "a=1")), Some(Monotone)),
        (Some((3, "c=3")), Some(Prefix)),
        (None, Some(Prefix)),
    ];
    for (next, verdict) in cases {
        assert_eq!(feed_story(next).verdict(), verdict, "{next:?}");
    }
}

#[test]
fn what_a_feed_has_given_survives_a_power_cut() {
    let tell = |story: &mut Story| {
        story.commit("a=1", false);
        let call = story.oracle.begin();
        let delivery = Delivery {
            from: 0,
            to: 100,
            after_seq: None,
            commit: Some((1, changes("a=1"))),
            reach: FeedHorizon::Durable,
            loss: WHOLE,
        };
        story.oracle.fed(0, call, delivery);
        story.oracle.power_cut();
    };
    check_recoveries(tell, &WHOLE, &[("a=1", None), ("", Some(Durable))]);
}

/// One buffered commit, and then a synced one that fails.
fn halted() -> Story {
    let mut story = Story::default();
    story.commit("a=1", false);
    let failed = story.begin("b=2", true);
    story.oracle.fail(failed);
    story
}

#[test]
fn a_resume_makes_what_is_visible_durable_and_what_had_failed_gone() {
    for (text, verdict) in [
        ("a=1", None),
        ("", Some(Durable)),
        ("a=1 b=2", Some(NoGhost)),
    ] {
        let mut story = halted();
        story.oracle.resumed(&WHOLE);
        story.oracle.check().unwrap();
        story.oracle.power_cut();
        assert_eq!(story.recover(text, &WHOLE), verdict, "{text}");
    }
    assert_eq!(halted().recover("a=1 b=2", &WHOLE), None);
}

#[test]
fn only_a_reader_of_the_files_from_before_a_resume_may_show_a_failed_commit() {
    let passes = |reader, is_before, first, again| {
        let mut story = halted();
        let early = story.oracle.begin();
        story.oracle.resumed(&WHOLE);
        let late = story.oracle.begin();
        let (call, other) = if is_before {
            (early, late)
        } else {
            (late, early)
        };
        story.oracle.abandon(other);
        let view = story.oracle.view(0, call, reader);
        story.oracle.claim(0, view, state(first));
        story.oracle.check()?;
        story.commit("c=3", true);
        story.oracle.claim(0, view, state(again));
        story.oracle.check()
    };
    let shown = "a=1 b=2";
    passes(Reader::ReadOnly, true, shown, shown).unwrap();
    assert!(passes(Reader::ReadOnly, false, shown, shown).is_err());
    assert!(passes(Reader::Live, true, shown, shown).is_err());
    assert!(passes(Reader::ReadOnly, true, "b=2", "b=2").is_err());
    assert!(passes(Reader::ReadOnly, true, shown, "a=1").is_err());
    assert!(passes(Reader::ReadOnly, true, "a=1", shown).is_err());
}
