use proptest::prelude::*;

use super::*;
use crate::entry::Kind;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::Seq;
use crate::layout::Layout;

/// One log in memory, with each record synced by itself.
struct Written {
    env: Env,
    layout: Layout,
    log: Log,
    /// Where each payload's record starts and ends.
    spans: Vec<(LogOffset, LogOffset)>,
}

impl Written {
    fn new(start: u64, payloads: &[Vec<u8>], tuning: Tuning) -> Written {
        let (env, layout) = (Env::memory(), Layout::plain("/".into()));
        let log = Log {
            id: LogId(1),
            salt: Salt(7),
            start: LogOffset(start),
        };
        let file = NamedFile::create(&env, &layout.log(log.id)).unwrap();
        let mut writer = Writer::start(file, log, tuning).unwrap();
        let mut spans = Vec::new();
        for payload in payloads {
            let start = writer.end();
            writer.append(RecordKind::Commit, payload).unwrap();
            spans.push((start, writer.end()));
            writer.sync().unwrap();
            assert!(!tuning.pads || writer.end().0.is_multiple_of(4096));
        }
        Written {
            env,
            layout,
            log,
            spans,
        }
    }

    fn file(&self) -> NamedFile {
        NamedFile::open_to_write(&self.env, &self.layout.log(self.log.id)).unwrap()
    }

    fn flip(&self, position: u64) {
        let mut byte = [0];
        self.file().read_exact(&mut byte, position).unwrap();
        self.file()
            .write(&[byte[0] ^ 1 << (position % 8)], position)
            .unwrap();
    }

    fn replay(&self, from: LogOffset, synced: LogOffset) -> Result<(Vec<Vec<u8>>, Tail)> {
        let chain = Chain::survey(&self.env, &self.layout, &[self.log], None, synced)?;
        let mut payloads = Vec::new();
        let tail = chain.replay(from, &mut |record| {
            if record.kind == RecordKind::Commit {
                payloads.push(record.payload.to_vec());
            }
            Ok(())
        })?;
        Ok((payloads, tail))
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn records_read_back_from_any_start(
        start in 0..4070u64,
        lengths in prop::collection::vec(prop_oneof![0..60usize, 4000..4100usize, 0..9000usize], 1..12),
        pads: bool,
        skip: prop::sample::Index,
    ) {
        let payloads: Vec<Vec<u8>> = lengths.iter().map(|&n| (0..n).map(|i| (i + n) as u8).collect()).collect();
        let written = Written::new(start, &payloads, Tuning { pads, write_ahead_bytes: 8192 });
        let skip = skip.index(payloads.len());
        let (found, tail) = written.replay(written.spans[skip].0, written.log.start).unwrap();
        prop_assert_eq!(found, &payloads[skip..]);
        prop_assert!(tail.torn.is_none());
    }

    #[test]
    fn commits_round_trip_and_no_cut_write_decodes(
        writes in prop::collection::vec((any::<Vec<u8>>(), any::<Option<Vec<u8>>>()), 1..6),
    ) {
        let mut batch = Writes::default();
        for (key, value) in &writes {
            let kind = if value.is_some() { Kind::Put } else { Kind::Delete };
            batch.push(kind, &[], key, value.as_deref().unwrap_or_default());
        }
        batch.set_first_seq(Seq(5));
        let commit = Commit::decode(batch.payload()).unwrap();
        prop_assert_eq!(commit.last_seq, Seq(4 + writes.len() as u64));
        let found: Vec<_> = commit
            .entries()
            .map(|entry| (entry.key.to_vec(), (entry.kind == Kind::Put).then(|| entry.value.to_vec())))
            .collect();
        prop_assert_eq!(found, writes);
        prop_assert!(Commit::decode(&batch.payload()[..batch.payload().len() - 1]).is_none());
    }
}

#[test]
fn a_flip_is_damage_where_vouched_for_and_a_torn_tail_in_the_last_group() {
    let payloads = [vec![1; 30], vec![2; 4200], vec![], vec![3; 40]];
    let written = Written::new(4000, &payloads, Tuning::default());
    let (start, (last_start, end)) = (written.log.start, written.spans[3]);
    for offset in (start.0..end.0).map(LogOffset) {
        written.flip(written.log.position(offset));
        match written.replay(start, start) {
            Err(Error::Corruption { .. }) => assert!(offset < last_start, "{offset}"),
            Ok((found, tail)) => {
                assert!(offset >= last_start, "{offset}");
                assert_eq!(found, payloads[..3]);
                assert!(tail.torn.is_some());
            }
            Err(other) => panic!("{other}"),
        }
        let after_close = written.replay(start, end);
        assert!(
            matches!(after_close, Err(Error::Corruption { .. })),
            "{offset}"
        );
        written.flip(written.log.position(offset));
    }
}

#[test]
fn records_at_another_place_or_under_another_salt_do_not_pass() {
    let written = Written::new(0, &[vec![1; 30], vec![2; 30]], Tuning::default());
    let (log, (second, end)) = (written.log, written.spans[1]);
    let mut record = vec![0; (end.0 - second.0) as usize];
    written
        .file()
        .read_exact(&mut record, log.position(second))
        .unwrap();
    written.file().write(&record, log.position(end)).unwrap();
    let (found, tail) = written.replay(log.start, log.start).unwrap();
    assert_eq!((found.len(), tail.end), (2, end));

    let mut reader = Reader::new(
        written.file(),
        Log {
            salt: Salt(8),
            ..log
        },
    );
    assert!(matches!(reader.next(end).unwrap(), Step::Bad { .. }));
}
