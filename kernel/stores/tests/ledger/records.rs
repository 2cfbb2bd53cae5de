//! Encodings, signatures and limits.

use proptest::prelude::*;
use stormkeel_stores::ledger::{AgentId, Error, Quota, Signature};

use super::*;

const MANUAL: &str = include_str!("../../docs/ledger.md");

fn hex(bytes: &[u8]) -> String {
    String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")))
}

fn vectors() -> (Assertion, Vote) {
    let time = at(1_156_377_600_000_000);
    let claim = Claim::new("pluto", "class", "dwarf", time);
    let assertion = claim.confidence(0.75).source("IAU").sign(&key(7)).unwrap();
    let vote = Vote::sign(assertion.hash(), -0.5, time, &key(7)).unwrap();
    (assertion, vote)
}

#[test]
fn the_test_vectors_in_the_manual_hold() {
    let (assertion, vote) = vectors();
    let manual = String::from_iter(MANUAL.split_whitespace());
    for (bytes, hash) in [
        (assertion.to_bytes(), assertion.hash()),
        (vote.to_bytes(), vote.hash()),
    ] {
        let (encoding, signature) = bytes.split_at(bytes.len() - 64);
        let vector = format!(
            "encoding{}hash{hash}signature{}",
            hex(encoding),
            hex(signature)
        );
        assert!(manual.contains(&vector), "{vector}");
    }
}

/// A change here is a change of format, which needs a new version.
#[test]
fn stored_bytes_stay_as_they_are() {
    let ledger = open();
    let (assertion, vote) = vectors();
    let agent = assertion.agent();
    ledger.add_epoch("old", at(1), None).unwrap();
    ledger.add_epoch("new", at(2), Some("old")).unwrap();
    ledger.set_trust(agent, 0.25).unwrap();
    ledger.set_pack("pack", [agent]).unwrap();
    ledger.set_quota(agent, Some(Quota::total(99))).unwrap();
    ledger.submit(&assertion).unwrap();
    ledger.vote(&vote).unwrap();
    for time in 0..10 {
        let claim = claim("v", time.into()).epoch("new");
        ledger.submit(&claim.sign(&key(time % 2)).unwrap()).unwrap();
    }
    ledger.catch_up().unwrap();

    let mut lines = Vec::new();
    for name in ["ledger.records", "ledger.index"] {
        for entry in ledger.db().keyspace(name).unwrap().range(.."z") {
            let (key, value) = entry.unwrap();
            lines.push(format!("{name} {} {}", hex(&key), hex(&value)));
        }
    }
    let golden = Vec::from_iter(include_str!("version-1.txt").lines());
    assert!(
        lines == golden,
        "the ledger now stores:\n{}\n",
        lines.join("\n")
    );
}

#[test]
fn no_changed_byte_keeps_a_signature_good() {
    let (assertion, vote) = vectors();
    let passes = |bytes: &[u8]| {
        let as_assertion = Assertion::from_bytes(bytes).and_then(|one| one.check_signature());
        let as_vote = Vote::from_bytes(bytes).and_then(|one| one.check_signature());
        (as_assertion.is_ok(), as_vote.is_ok())
    };
    assert_eq!(passes(&assertion.to_bytes()), (true, false));
    assert_eq!(passes(&vote.to_bytes()), (false, true));
    for bytes in [assertion.to_bytes(), vote.to_bytes()] {
        for index in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[index] ^= 1;
            assert_eq!(passes(&changed), (false, false), "byte {index}");
            assert_eq!(passes(&bytes[..index]), (false, false), "{index} bytes");
        }
    }
}

#[test]
fn a_signature_passes_for_no_other_kind_agent_or_weak_key() {
    let ledger = open();
    let (assertion, vote) = vectors();
    ledger.submit(&assertion).unwrap();
    let (agent, hash, time) = (assertion.agent(), assertion.hash(), assertion.time());

    // Under the identity point, a lax check lets this one signature pass for any message.
    let (mut weak, mut universal) = ([0; 32], [0; 64]);
    (weak[0], universal[0]) = (1, 1);
    for (agent, signature) in [
        (agent, assertion.signature()),
        (key(8).agent(), vote.signature()),
        (AgentId::from_bytes(weak), Signature::from_bytes(universal)),
    ] {
        let forged = Vote::with_signature(hash, -0.5, time, agent, signature).unwrap();
        assert!(matches!(
            ledger.vote(&forged),
            Err(Error::BadSignature { .. })
        ));
    }
    let forged = claim("v", 1)
        .with_signature(agent, vote.signature())
        .unwrap();
    assert_refused(ledger.submit(&forged), "bad signature");
    assert_eq!(
        (ledger.assertions().count(), ledger.all_votes().count()),
        (1, 0)
    );
}

#[test]
fn fields_out_of_range_are_refused_by_name() {
    let long = "x".repeat(1025);
    for (claim, words) in [
        (Claim::new("", "p", "v", at(0)), "subject must not be empty"),
        (Claim::new("s", &long, "v", at(0)), "predicate is too long"),
        (claim(&"x".repeat((1 << 20) + 1), 0), "value is too long"),
        (claim("v", 0).epoch(&long), "epoch is too long"),
        (claim("v", 0).confidence(1.5), "confidence must be"),
        (claim("v", 0).confidence(f64::NAN), "confidence must be"),
        (claim("v", i64::MAX), "time must lie"),
    ] {
        assert_refused(claim.sign(&key(1)), words);
    }
    let hash = signed(1, "v", 0).hash();
    for weight in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 1e10] {
        assert_refused(
            Vote::sign(hash, weight, at(0), &key(1)),
            "weight must be a finite",
        );
    }
    assert_refused(open().set_trust(key(1).agent(), -0.1), "trust rank must be");
    assert_refused("é".repeat(32).parse::<Hash>(), "64 hex digits");

    let [plus, minus] = [0.0, -0.0].map(|zero| claim("v", 0).confidence(zero).sign(&key(1)));
    assert_eq!(plus.unwrap().hash(), minus.unwrap().hash());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(16))]

    #[test]
    fn no_choice_of_characters_mixes_up_topics(
        topics in prop::collection::btree_set(("[a:\0\u{1}\u{10ffff}]{1,2}", "[a:\0]{1,2}"), 2..24)
    ) {
        let ledger = open();
        for (subject, predicate) in &topics {
            let claim = Claim::new(subject, predicate, "v", at(0));
            ledger.submit(&claim.sign(&key(1)).unwrap()).unwrap();
        }
        assert_whole(&ledger);
        let topic_of = |one: Result<Assertion>| {
            let one = one.unwrap();
            (one.subject().to_owned(), one.predicate().to_owned())
        };
        for topic @ (subject, predicate) in &topics {
            let history = Vec::from_iter(ledger.history(subject, predicate).map(topic_of));
            prop_assert_eq!(history, [topic.clone()]);
            let own = topics.iter().filter(|(other, _)| other == subject).cloned();
            prop_assert!(own.eq(ledger.by_subject(subject).map(topic_of)));
        }
    }
}
