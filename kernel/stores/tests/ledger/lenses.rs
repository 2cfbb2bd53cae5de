//! What each lens chooses, and why.

use stormkeel_stores::ledger::StandardLens::{Authority, Consensus, Recency, Votes};
use stormkeel_stores::ledger::{Candidate, Contest, Lens, Reason, Score};

use super::*;

#[test]
fn each_lens_has_its_own_winner() {
    let ledger = open();
    assert_eq!(winner(&ledger, topic(), Recency), None);
    let voted = say(&ledger, 1, "voted", 1);
    say(&ledger, 2, "trusted", 2);
    say(&ledger, 3, "agreed", 3);
    say(&ledger, 4, "agreed", 4);
    for time in 5..9 {
        say(&ledger, 5, "repeated", time);
    }
    vote(&ledger, 6, voted, 0.5, 9);
    ledger.set_trust(key(2).agent(), 0.9).unwrap();

    let all = |query| {
        [Recency, Votes, Consensus, Authority].map(|lens| winner(&ledger, query, lens).unwrap())
    };
    assert_eq!(all(topic()), ["repeated", "voted", "agreed", "trusted"]);
    assert_eq!(
        all(topic().as_of(at(3))),
        ["agreed", "agreed", "agreed", "trusted"]
    );
    assert_eq!(winner(&ledger, topic().as_of(at(0)), Votes), None);

    // The voter is outside the pack, so its vote is too.
    ledger
        .set_pack("few", [1, 3].map(|agent| key(agent).agent()))
        .unwrap();
    assert_eq!(all(topic().pack("few")), ["agreed"; 4]);
    assert_refused(
        ledger.resolve(topic().pack("none"), &Votes),
        "no trust pack",
    );

    say(&ledger, 4, "repeated", 10);
    ledger.set_trust(key(2).agent(), 0.1).unwrap();
    vote(&ledger, 6, voted, -1.0, 10);
    assert_eq!(all(topic()), ["repeated"; 4]);
}

#[test]
fn only_the_latest_vote_counts_and_sums_are_exact() {
    let ledger = open();
    let (first, second) = (say(&ledger, 1, "first", 1), say(&ledger, 1, "second", 2));
    vote(&ledger, 1, first, 1e9, 1);
    vote(&ledger, 2, first, 0.2, 1);
    vote(&ledger, 1, first, 0.1, 3);
    vote(&ledger, 1, first, 1e9, 1);
    vote(&ledger, 1, first, 7.0, 2);
    vote(&ledger, 1, second, 0.3, 1);

    assert_eq!(winner(&ledger, topic(), Votes).unwrap(), "second");
    assert_eq!(
        ledger.resolve(topic(), &Votes).unwrap().reason(),
        Some(Reason::Time)
    );
    let tally = ledger.tally(first).unwrap();
    assert_eq!((tally.count, tally.weight.to_string()), (2, "0.3".into()));
    assert_eq!(ledger.votes(first).unwrap().len(), 2);
    let earlier = ledger.resolve(topic().as_of(at(2)), &Votes).unwrap();
    assert_eq!(earlier.ranking()[0].score.unwrap().to_string(), "7.2");
}

#[test]
fn a_superseded_epoch_counts_only_as_of_before_its_end() {
    let ledger = open();
    let in_epoch = |value, time, epoch| claim(value, time).epoch(epoch).sign(&key(1)).unwrap();
    assert_refused(
        ledger.submit(&in_epoch("old", 5, "one")),
        "no epoch \"one\"",
    );
    assert_refused(
        ledger.add_epoch("one", at(0), Some("one")),
        "no epoch \"one\"",
    );
    ledger.add_epoch("one", at(0), None).unwrap();
    ledger.submit(&in_epoch("old", 5, "one")).unwrap();
    say(&ledger, 1, "timeless", 1);
    assert_eq!(winner(&ledger, topic(), Consensus).unwrap(), "old");

    ledger.add_epoch("two", at(10), Some("one")).unwrap();
    assert_eq!(
        ledger
            .add_epoch("two", at(10), Some("one"))
            .unwrap()
            .changed(),
        0
    );
    assert_refused(ledger.add_epoch("one", at(0), Some("two")), "never changes");
    ledger.submit(&in_epoch("late", 20, "one")).unwrap();
    for &lens in StandardLens::ALL {
        assert_eq!(winner(&ledger, topic(), lens).unwrap(), "timeless");
        assert_eq!(
            winner(&ledger, topic().as_of(at(10)), lens).unwrap(),
            "timeless"
        );
        assert_eq!(winner(&ledger, topic().as_of(at(9)), lens).unwrap(), "old");
    }
    assert_eq!(ledger.history("s", "p").count(), 3);
}

#[test]
fn ties_fall_the_same_way_in_any_order_of_arrival() {
    let sure = |agent, confidence| {
        claim("v", 1)
            .confidence(confidence)
            .sign(&key(agent))
            .unwrap()
    };
    let mut rivals = [sure(1, 0.5), sure(2, 1.0), sure(3, 1.0)];
    let right = rivals[1].hash().max(rivals[2].hash());
    for _ in 0..3 {
        rivals.rotate_left(1);
        let ledger = open();
        for rival in &rivals {
            ledger.submit(rival).unwrap();
        }
        ledger.catch_up().unwrap();
        for lens in StandardLens::ALL {
            assert_eq!(
                ledger.winner(topic(), *lens).unwrap().unwrap().hash(),
                right
            );
            assert_eq!(
                ledger.resolve(topic(), lens).unwrap().reason(),
                Some(Reason::Hash)
            );
        }
    }
}

struct Shortest;

impl Lens for Shortest {
    fn name(&self) -> &str {
        "shortest"
    }

    fn score(&self, candidate: &Candidate, _: &Contest<'_>) -> Option<Score> {
        let length = candidate.assertion.value().len();
        (length > 0).then(|| Score::from_f64(-(length as f64)))
    }
}

#[test]
fn a_lens_of_ones_own_is_explained_and_audited() {
    let db = Db::in_memory().unwrap();
    let open = || Ledger::builder(&db).audit(true).open().unwrap();
    let ledger = open();
    assert_eq!(ledger.winner(topic(), Votes).unwrap(), None);
    drop(ledger);

    let ledger = open();
    let hashes = ["ab", "abc", ""].map(|value| say(&ledger, 1, value, 1));
    ledger.catch_up().unwrap();
    let resolution = ledger.resolve(topic().as_of(at(4)), &Shortest).unwrap();
    let ranking = resolution.ranking().iter();
    assert!(ranking.map(|one| one.candidate.assertion.hash()).eq(hashes));
    assert_eq!(resolution.reason(), Some(Reason::Score));
    assert_eq!(resolution.ranking()[0].score.map(Score::to_f64), Some(-2.0));

    let audits = ledger.audits().map(Result::unwrap);
    let audits = Vec::from_iter(audits.map(|one| (one.lens, one.as_of, one.winner)));
    let second = ("shortest".into(), Some(at(4)), Some(hashes[0]));
    assert_eq!(audits, [("votes".into(), None, None), second]);
}
