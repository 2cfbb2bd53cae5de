//! A fuzzer whose inputs all stop at a checksum would find nothing, and say nothing of it.

use crate::specimen::{self, SPECIMEN};
use crate::{Kind, Mode};

const KINDS: [Kind; 3] = [Kind::Log, Kind::Segment, Kind::Checkpoint];

/// Whether the database verifies with this input planted.
fn verifies(kind: Kind, input: &[u8]) -> bool {
    let files = kind.plant(Mode(input[0]), &input[1..]);
    specimen::simulate(&files, |env| {
        let report = specimen::builder(env).verify();
        report.is_ok_and(|report| report.damage.is_empty())
    })
}

#[test]
fn a_real_file_is_planted_as_it_was() {
    for kind in KINDS {
        for (index, name) in (0..).zip(kind.names()) {
            for mode in [Mode(index << 4), Mode(index << 4 | 1)] {
                let bytes = kind.shorten(mode, &SPECIMEN.files[name]);
                assert!(kind.plant(mode, &bytes) == SPECIMEN.files, "{name}");
            }
        }
    }
}

#[test]
fn a_changed_file_verifies_only_if_it_is_mended() {
    let database_id = &SPECIMEN.files[specimen::CHECKPOINT][32..40];
    for (kind, text) in KINDS
        .into_iter()
        .zip([b"logged", &b"warm"[..], database_id])
    {
        let mut tried = 0;
        for mut seed in kind.seeds() {
            let place = seed.windows(text.len()).position(|bytes| bytes == text);
            if let Some(place) = place.filter(|_| verifies(kind, &seed)) {
                seed[place] ^= 1;
                assert_eq!(verifies(kind, &seed), Mode(seed[0]).mends(), "{kind:?}");
                tried += 1;
            }
        }
        assert!(tried >= 2, "{kind:?}");
    }
}
