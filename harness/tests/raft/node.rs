//! The software of one node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use openraft::error::{InitializeError, RaftError};
use openraft::{BasicNode, Config, Raft, SnapshotPolicy};
use stormkeel::Db;
use stormkeel::env::{Env, Observer};
use stormkeel_sim::Disk;
use stormkeel_stores::raft::kv::{self, Command};
use stormkeel_stores::raft::{Changes, Reader, Store};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};
use turmoil::net::UdpSocket;

use crate::life::Life;
use crate::record::{Finding, Loss, Shared};
use crate::runtime::Types;
use crate::watched::Watched;
use crate::wire::{self, MESSAGE_BYTES, Network, PORT, Pairs, Request, encode};

pub const FOUNDERS: [u64; 3] = [1, 2, 3];
/// Longer than an election takes.
const LATE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Software {
    pub id: u64,
    pub disk: Disk,
    pub shared: Shared,
    /// Whether it repairs a damaged database and goes on under its old id, as no node should.
    pub repairs: bool,
}

#[derive(Clone)]
struct Node {
    software: Software,
    life: Life,
    raft: Raft<Types>,
    reader: Reader,
    changing_members: Arc<Mutex<()>>,
}

impl Observer for Software {
    fn mark(&self, name: &'static str) {
        let mut record = self.shared.lock();
        record.count(name);
        if name == "raft.snapshot_installed" {
            *record.installs.entry(self.id).or_default() += 1;
        }
    }
}

impl Software {
    /// One boot. It ends at the first error, which is a finding unless its cause is known.
    pub async fn run(self, env: Env) {
        let life = Life::begin(&self.disk);
        let env = env.with_observer(Arc::new(self.clone()));
        let Err(error) = self.serve(env, &life).await;
        self.judge(&life, Loss::Stop, &error);
    }

    fn judge(&self, life: &Life, loss: Loss, error: &anyhow::Error) {
        let cause = life.cause_of(error, wire::now());
        self.shared.lock().judge(self.id, loss, error, cause);
    }

    async fn serve(&self, env: Env, life: &Life) -> Result<std::convert::Infallible> {
        let node = self.start(env, life).await?;
        let metrics = node.raft.metrics();
        self.shared.lock().metrics.insert(self.id, metrics.clone());
        let socket = Arc::new(UdpSocket::bind(("0.0.0.0", PORT)).await?);
        let mut buffer = vec![0; MESSAGE_BYTES];
        loop {
            let received = timeout(Duration::from_millis(10), socket.recv_from(&mut buffer)).await;
            metrics.borrow().running_state.clone()?;
            // Its sender is gone if openraft has panicked.
            metrics.has_changed()?;
            let Ok(received) = received else {
                continue;
            };
            let (length, sender) = received?;
            let (sent, request): (Duration, Request) = serde_json::from_slice(&buffer[..length])?;
            if wire::now() > sent + LATE {
                self.shared.lock().count("late message");
            }
            if matches!(request, Request::Snapshot(_)) {
                self.shared.lock().receiving.insert(self.id);
            }
            let (node, socket) = (node.clone(), socket.clone());
            tokio::spawn(async move { socket.send_to(&node.answer(request).await, sender).await });
        }
    }

    /// The sizes are tiny, so that a few hundred writes reach flushes, compactions and snapshots.
    async fn start(&self, env: Env, life: &Life) -> Result<Node> {
        let builder = Db::builder("/data")
            .write_ahead_bytes(env.random_u64() % 2 * 4096)
            .env(env)
            .memtable_bytes(16 << 10)
            .level0_segments(2);
        let db = match builder.clone().open() {
            Err(error) if error.is_damage() && self.repairs => {
                builder.clone().repair()?;
                builder.open()?
            }
            opened => opened?,
        };
        let shared = self.shared.clone();
        let apply = move |command: Command, changes: &mut Changes| {
            let (mut record, index) = (shared.lock(), changes.index());
            if *record.applied.entry(index).or_insert(command.clone()) != command {
                record.find(Finding::Diverged { index });
            }
            drop(record);
            kv::apply(command, changes)
        };
        let store = Store::open(&db, "main", apply).await?;
        let config = Config {
            heartbeat_interval: 30,
            election_timeout_min: 50,
            election_timeout_max: 100,
            install_snapshot_timeout: 60,
            max_payload_entries: 8,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(12),
            snapshot_max_chunk_size: 200,
            max_in_snapshot_log_to_keep: 4,
            ..Config::default()
        };
        let config = config.validate()?.into();
        let network = Network { life: life.clone() };
        let machine = Watched {
            machine: store.machine,
            life: life.clone(),
        };
        let raft = Raft::new(self.id, config, network, store.log, machine).await?;
        if FOUNDERS.contains(&self.id) {
            let members = BTreeMap::from(FOUNDERS.map(|id| (id, BasicNode::default())));
            match raft.initialize(members).await {
                Ok(()) => {}
                Err(RaftError::APIError(InitializeError::NotAllowed(_)))
                    if life.may_have_state() =>
                {
                    self.shared
                        .lock()
                        .excuse("founding refused after an earlier life");
                }
                Err(RaftError::Fatal(fatal)) => return Err(fatal.into()),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Node {
            software: self.clone(),
            life: life.clone(),
            raft,
            reader: store.reader,
            changing_members: Arc::default(),
        })
    }
}

impl Node {
    /// A client gets `None` if the node is not the leader, or has failed.
    async fn answer(&self, request: Request) -> Vec<u8> {
        let raft = &self.raft;
        match request {
            Request::Append(request) => encode(&self.judged(raft.append_entries(request).await)),
            Request::Vote(request) => encode(&self.judged(raft.vote(request).await)),
            Request::Snapshot(chunk) => encode(&self.judged(raft.install_snapshot(chunk).await)),
            Request::Write(command) => {
                let written = self.judged(raft.client_write(command).await);
                encode(&written.ok().map(|written| written.data))
            }
            Request::Read(key) => encode(&self.read(&key).await),
            Request::SetVoters(voters) => encode(&self.set_voters(voters).await.ok()),
            Request::Dump => encode(&self.dump().map_err(|error| self.failed(error)).ok()),
        }
    }

    /// Judges an error that goes into an answer, since the node need not stop for it.
    fn failed(&self, error: impl Into<anyhow::Error>) {
        self.software
            .judge(&self.life, Loss::Request, &error.into());
    }

    /// A refusal, as from a node that does not lead, is part of the protocol and needs no excuse.
    #[allow(clippy::result_large_err, reason = "the type is openraft's")]
    fn judged<T, E>(&self, result: Result<T, RaftError<u64, E>>) -> Result<T, RaftError<u64, E>> {
        if let Err(RaftError::Fatal(fatal)) = &result {
            self.failed(fatal.clone());
        }
        result
    }

    /// As `ensure_linearizable` does, but polling: tokio wakes a watch's waiters in a random order.
    async fn read(&self, key: &str) -> Option<[Option<Vec<u8>>; 1]> {
        let (needed, _) = self.judged(self.raft.get_read_log_id().await).ok()?;
        while self.raft.metrics().borrow().last_applied < needed {
            sleep(Duration::from_millis(1)).await;
        }
        let value = self.reader.view().get(key);
        let value = value.map_err(|error| self.failed(error)).ok()?;
        Some([value.map(Vec::from)])
    }

    /// Succeeds once they are committed. A retry proposes nothing if they are in the log: openraft
    /// asserts that a leader which has removed itself gets no further change.
    async fn set_voters(&self, voters: BTreeSet<u64>) -> Result<bool> {
        let _turn = self.changing_members.try_lock()?;
        let known = self
            .raft
            .with_raft_state(|state| state.membership_state.clone());
        let known = self.judged(known.await.map_err(RaftError::<u64>::Fatal))?;
        let wanted = vec![voters.clone()];
        if *known.effective().membership().get_joint_config() == wanted {
            let is_committed = *known.committed().membership().get_joint_config() == wanted;
            anyhow::ensure!(is_committed, "the change is under way");
            return Ok(true);
        }
        for id in voters.iter().filter(|id| !FOUNDERS.contains(id)) {
            let added = self.raft.add_learner(*id, BasicNode::default(), false);
            self.judged(added.await)?;
        }
        self.judged(self.raft.change_membership(voters, false).await)?;
        Ok(true)
    }

    fn dump(&self) -> stormkeel::Result<Pairs> {
        let pairs = self.reader.view().iter();
        (pairs.map(|pair| pair.map(|(key, value)| (key.into(), value.into())))).collect()
    }
}
