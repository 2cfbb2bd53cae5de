//! One node: a database, openraft on top of it, and a port.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use openraft::error::{InitializeError, RaftError};
use openraft::{BasicNode, Config, Raft};
use stormkeel::Db;
use stormkeel::env::Env;
use stormkeel_stores::raft::kv::{self, Response, Types};
use stormkeel_stores::raft::{Reader, Store};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use crate::wire::{self, Network, Request};

#[derive(Clone)]
struct Node {
    id: u64,
    raft: Raft<Types>,
    reader: Reader,
}

pub async fn run(dir: &Path, id: u64, addresses: &[SocketAddr]) -> Result<()> {
    let members = BTreeMap::from_iter((1..).zip(addresses.iter().map(BasicNode::new)));
    let Some(BasicNode { addr }) = members.get(&id) else {
        bail!("there is no node {id}; they are 1 to {}", members.len());
    };
    let listener = (TcpListener::bind(addr).await)
        .with_context(|| format!("node {id} cannot listen on {addr}"))?;

    let db = Db::open(dir.join(format!("node-{id}")))?;
    let store = Store::open(&db, "main", kv::apply).await?;
    let config = Config {
        heartbeat_interval: 250,
        election_timeout_min: 500,
        election_timeout_max: 1000,
        install_snapshot_timeout: 10_000,
        ..Config::default()
    };
    let config = config.validate()?.into();
    let raft = Raft::new(id, config, Network, store.log, store.machine).await?;
    match raft.initialize(members).await {
        // Every node proposes the same members, unless it knows some already.
        Ok(()) | Err(RaftError::APIError(InitializeError::NotAllowed(_))) => {}
        Err(error) => return Err(error.into()),
    }

    let reader = store.reader;
    let node = Node { id, raft, reader };
    let outcome = node.listen(listener).await;
    node.raft.shutdown().await?;
    outcome.and(db.close().map_err(Into::into))
}

impl Node {
    /// Serves until standard input ends, as it does when the process that started this one dies.
    async fn listen(&self, listener: TcpListener) -> Result<()> {
        let (sender, mut input_ended) = oneshot::channel::<()>();
        Env::os().spawn("input", move || {
            drop(io::copy(&mut io::stdin(), &mut io::sink()));
            drop(sender);
        })?;
        let mut metrics = self.raft.metrics();
        loop {
            tokio::select! {
                accepted = listener.accept() => {
                    tokio::spawn(self.clone().serve(accepted?.0));
                }
                changed = metrics.changed() => {
                    metrics.borrow().running_state.clone()?;
                    changed?;
                }
                _ = &mut input_ended => return Ok(()),
            }
        }
    }

    /// A client gets `Err` with a reason if it should try elsewhere.
    async fn serve(self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let say = |error: anyhow::Error| error.to_string();
        loop {
            let answer = match wire::receive(&mut stream).await? {
                Request::Append(request) => wire::encode(&self.raft.append_entries(request).await),
                Request::Vote(request) => wire::encode(&self.raft.vote(request).await),
                Request::Snapshot(chunk) => wire::encode(&self.raft.install_snapshot(chunk).await),
                Request::Write(command) => wire::encode(&self.write(command).await.map_err(say)),
                Request::Read(key) => wire::encode(&self.read(&key).await.map_err(say)),
                Request::Leader => wire::encode(&self.as_leader().await.map_err(say)),
            };
            stream.write_all(&answer?).await?;
        }
    }

    async fn write(&self, command: kv::Command) -> Result<Response> {
        Ok(self.raft.client_write(command).await?.data)
    }

    async fn read(&self, key: &str) -> Result<Option<String>> {
        self.raft.ensure_linearizable().await?;
        let value = self.reader.view().get(key)?;
        Ok(value.map(|value| String::from_utf8_lossy(&value).into_owned()))
    }

    async fn as_leader(&self) -> Result<(u64, u32)> {
        self.raft.ensure_linearizable().await?;
        Ok((self.id, std::process::id()))
    }
}
