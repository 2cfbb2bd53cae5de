//! Requests and answers as datagrams, which turmoil loses, delays and reorders.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use openraft::error::{Infallible, InstallSnapshotError, NetworkError};
use openraft::error::{RPCError, RaftError, RemoteError};
use openraft::network::RPCOption;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use openraft::raft::{InstallSnapshotRequest, InstallSnapshotResponse};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stormkeel_stores::raft::kv::Command;
use turmoil::net::UdpSocket;

use crate::life::Life;
use crate::runtime::Types;

pub const PORT: u16 = 7000;
pub const MESSAGE_BYTES: usize = 8 << 10;

pub type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<u64>),
    Snapshot(InstallSnapshotRequest<Types>),
    Write(Command),
    Read(String),
    SetVoters(BTreeSet<u64>),
    /// This node's own copy of the state.
    Dump,
}

pub fn host_name(id: u64) -> String {
    format!("node-{id}")
}

pub fn now() -> Duration {
    turmoil::sim_elapsed().expect("this runs on a host")
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let bytes = serde_json::to_vec(message).unwrap();
    assert!(bytes.len() <= MESSAGE_BYTES, "{} bytes", bytes.len());
    bytes
}

/// Sends the request, with the time, from a port of its own. `None` if no answer comes in `limit`.
pub async fn call<T: DeserializeOwned>(id: u64, request: Request, limit: Duration) -> Option<T> {
    let socket = UdpSocket::bind(("0.0.0.0", 0)).await.unwrap();
    let message = encode(&(now(), request));
    let sent = socket.send_to(&message, (host_name(id), PORT));
    sent.await.unwrap();
    let mut buffer = vec![0; MESSAGE_BYTES];
    let answer = tokio::time::timeout(limit, socket.recv_from(&mut buffer));
    let (length, _) = answer.await.ok()?.unwrap();
    Some(serde_json::from_slice(&buffer[..length]).unwrap())
}

type RpcResult<T, E = Infallible> = Result<T, RPCError<u64, BasicNode, RaftError<u64, E>>>;

pub struct Peer {
    network: Network,
    id: u64,
}

impl Peer {
    fn note_higher_vote(&self) {
        self.network.life.note_higher_vote(now());
    }

    /// It never says `Unreachable`, after which openraft waits in a `select!` that no seed governs.
    async fn rpc<T: DeserializeOwned, E: std::error::Error + DeserializeOwned>(
        &self,
        request: Request,
        option: RPCOption,
    ) -> RpcResult<T, E> {
        match call::<Result<T, RaftError<u64, E>>>(self.id, request, option.soft_ttl()).await {
            Some(answer) => answer.map_err(|error| RemoteError::new(self.id, error).into()),
            None => Err(NetworkError::new(&io::Error::from(io::ErrorKind::TimedOut)).into()),
        }
    }
}

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<AppendEntriesResponse<u64>> {
        let answer = self.rpc(Request::Append(request), option).await;
        if matches!(answer, Ok(AppendEntriesResponse::HigherVote(_))) {
            self.note_higher_vote();
        }
        answer
    }

    async fn vote(
        &mut self,
        request: VoteRequest<u64>,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<u64>> {
        self.rpc(Request::Vote(request), option).await
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<InstallSnapshotResponse<u64>, InstallSnapshotError> {
        let vote = request.vote;
        let answer = self.rpc(Request::Snapshot(request), option).await;
        if matches!(&answer, Ok(InstallSnapshotResponse { vote: theirs }) if *theirs > vote) {
            self.note_higher_vote();
        }
        answer
    }
}

#[derive(Clone)]
pub struct Network {
    /// Of the node that sends.
    pub life: Life,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: u64, _: &BasicNode) -> Peer {
        let network = self.clone();
        Peer { network, id }
    }
}
