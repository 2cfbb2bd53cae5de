//! Snapshots as streams, whole and spoilt.

use std::io::{self, SeekFrom};

use openraft::RaftLogReader;
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use stormkeel::{Db, MAX_KEY_BYTES};
use stormkeel_stores::raft::SnapshotStream;
use stormkeel_stores::raft::kv::Command;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use crate::support::{assert_says, entries, filled, id, open, pairs, snapshot_of};

const CHUNK_BYTES: usize = 100_000;

/// About 3 MiB, with the shortest and the longest key, and a value longer than a piece.
fn large_state() -> impl Iterator<Item = Command> {
    let edges = [
        Command::put("", ""),
        Command::put(vec![0xFF; MAX_KEY_BYTES], vec![1; 600_000]),
    ];
    let many = (0..2500u32).map(|n| Command::put(n.to_be_bytes(), vec![n as u8; 1000]));
    edges.into_iter().chain(many)
}

fn generations(db: &Db) -> Vec<String> {
    let names = db.keyspace_names().unwrap().into_iter();
    (names.filter(|name| name.starts_with("raft.state."))).collect()
}

async fn send(stream: &mut SnapshotStream, bytes: &[u8]) -> io::Result<()> {
    stream.rewind().await?;
    stream.write_all(bytes).await?;
    stream.shutdown().await
}

#[tokio::test]
async fn raft_snapshot_is_stored_as_it_comes_and_shows_all_at_once() {
    let (_, mut leader) = filled(large_state()).await;
    let (snapshot, bytes) = snapshot_of(&mut leader).await;
    let (db, mut follower) = filled([Command::put("old", "1")]).await;
    let (before, old_view) = (pairs(&follower.reader), follower.reader.view());

    let mut stream = follower.machine.begin_receiving_snapshot().await.unwrap();
    for (number, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
        // Each chunk comes twice, as after a lost answer.
        for _ in 0..2 {
            let offset = (number * CHUNK_BYTES) as u64;
            stream.seek(SeekFrom::Start(offset)).await.unwrap();
            stream.write_all(chunk).await.unwrap();
        }
        stream.flush().await.unwrap();
        let staged = db.keyspace("raft.state.1.main").unwrap().iter().count();
        assert!(staged >= (98 * (number + 1)).min(2501), "{staged}");
    }
    stream.shutdown().await.unwrap();
    assert_eq!(pairs(&follower.reader), before);

    let installed = follower.machine.install_snapshot(&snapshot.meta, stream);
    installed.await.unwrap();
    assert_eq!(old_view.get("old").unwrap().unwrap(), "1");
    assert_eq!(generations(&db), ["raft.state.1.main"]);
    drop(follower);

    let mut follower = open(&db).await;
    assert!(pairs(&follower.reader) == pairs(&leader.reader));
    assert!(snapshot_of(&mut follower).await.1 == bytes);
    let state = follower.log.get_log_state().await.unwrap();
    assert_eq!(state.last_purged_log_id, Some(id(2502)));
    assert_eq!(follower.log.try_get_log_entries(..).await.unwrap(), []);
}

#[tokio::test]
async fn raft_snapshot_gives_the_same_bytes_after_any_seek_and_any_write() {
    let (_, mut store) = filled(large_state()).await;
    let (snapshot, bytes) = snapshot_of(&mut store).await;
    let mut stream = snapshot.snapshot;
    let later = entries([Command::delete(""), Command::put([0, 0, 9], "new")]);
    store.machine.apply(later).await.unwrap();

    let length = bytes.len();
    assert_eq!(stream.seek(SeekFrom::End(0)).await.unwrap(), length as u64);
    for offset in [length - 5, 0, 2_000_000, 1_700_000, 11, length, 300_000] {
        stream.seek(SeekFrom::Start(offset as u64)).await.unwrap();
        let mut read = Vec::new();
        let mut some = (&mut stream).take(400_000);
        some.read_to_end(&mut read).await.unwrap();
        assert!(read == bytes[offset..length.min(offset + 400_000)]);
    }
    // One read gives what is in memory, which is a small part.
    stream.rewind().await.unwrap();
    assert!(stream.read(&mut vec![0; length]).await.unwrap() < 300_000);
    assert!(stream.seek(SeekFrom::Current(i64::MIN)).await.is_err());
    assert_says(stream.write(b"x").await.unwrap_err(), "cannot be written");
}

#[tokio::test]
async fn raft_snapshot_with_any_byte_changed_or_missing_is_refused_and_can_be_sent_again() {
    let (_, mut leader) = filled([Command::put("a", "1"), Command::put("b", "2")]).await;
    let (snapshot, bytes) = snapshot_of(&mut leader).await;
    let (_db, mut follower) = filled([]).await;
    let mut stream = follower.machine.begin_receiving_snapshot().await.unwrap();

    for index in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[index] ^= 0x10;
        for spoilt in [&changed, &bytes[..index]] {
            let error = send(&mut stream, spoilt).await.unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData, "byte {index}");
        }
    }
    // The last pair takes 13 bytes, and the end 11.
    let without_a_pair = [&bytes[..bytes.len() - 24], &bytes[bytes.len() - 11..]].concat();
    let cases = [
        (without_a_pair, "a checksum does not match"),
        ([&bytes[..], b"x"].concat(), "bytes follow its end"),
        ([&bytes[..8], &[2, 0, 0, 0]].concat(), "newer format"),
    ];
    for (spoilt, words) in cases {
        assert_says(send(&mut stream, &spoilt).await.unwrap_err(), words);
    }
    stream.seek(SeekFrom::Start(5)).await.unwrap();
    assert_says(stream.write(b"x").await.unwrap_err(), "only 0 bytes came");

    send(&mut stream, &bytes).await.unwrap();
    let installed = follower.machine.install_snapshot(&snapshot.meta, stream);
    installed.await.unwrap();
    assert_eq!(pairs(&follower.reader), pairs(&leader.reader));
}

#[tokio::test]
async fn raft_install_refuses_a_stream_that_is_short_misnamed_or_another_groups() {
    let (_, mut leader) = filled([Command::put("a", "1")]).await;
    let (snapshot, bytes) = snapshot_of(&mut leader).await;
    let (_db, mut follower) = filled([]).await;
    let mut misnamed = snapshot.meta.clone();
    misnamed.last_log_id = Some(id(5));

    let cases = [
        (&snapshot.meta, &bytes[..bytes.len() - 1], "cut short"),
        (&misnamed, &bytes[..], "does not hold the state"),
    ];
    for (meta, bytes, words) in cases {
        let mut stream = follower.machine.begin_receiving_snapshot().await.unwrap();
        stream.write_all(bytes).await.unwrap();
        let installed = follower.machine.install_snapshot(meta, stream).await;
        assert_says(installed.unwrap_err(), words);
    }
    let mut foreign = leader.machine.begin_receiving_snapshot().await.unwrap();
    send(&mut foreign, &bytes).await.unwrap();
    let installed = follower.machine.install_snapshot(&snapshot.meta, foreign);
    assert_says(installed.await.unwrap_err(), "another group");

    let (applied, _) = follower.machine.applied_state().await.unwrap();
    assert_eq!((applied, pairs(&follower.reader).len()), (Some(id(0)), 0));
}
