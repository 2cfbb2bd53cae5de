//! Requests and answers over TCP, each a length and then CBOR.

use std::io;
use std::time::Duration;

use openraft::error::{InstallSnapshotError, NetworkError, RPCError, RaftError};
use openraft::error::{RemoteError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use openraft::raft::{InstallSnapshotRequest, InstallSnapshotResponse};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stormkeel_stores::raft::kv::{Command, Types};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const MAX_MESSAGE_BYTES: u32 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<u64>),
    Snapshot(InstallSnapshotRequest<Types>),
    Write(Command),
    Read(String),
    Leader,
}

pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; 4];
    ciborium::into_writer(message, &mut bytes).map_err(io::Error::other)?;
    let length = u32::try_from(bytes.len() - 4).map_err(io::Error::other)?;
    bytes[..4].copy_from_slice(&length.to_be_bytes());
    Ok(bytes)
}

pub async fn receive<T: DeserializeOwned>(stream: &mut TcpStream) -> io::Result<T> {
    let length = stream.read_u32().await?;
    if length > MAX_MESSAGE_BYTES {
        let reason = format!("a message of {length} bytes is too long");
        return Err(io::Error::other(reason));
    }
    let mut bytes = vec![0; length as usize];
    stream.read_exact(&mut bytes).await?;
    ciborium::from_reader(&bytes[..]).map_err(io::Error::other)
}

/// A connection to one node, made when it is needed.
pub struct Link {
    id: u64,
    address: String,
    stream: Option<TcpStream>,
}

type RpcResult<T, E = openraft::error::Infallible> =
    Result<T, RPCError<u64, BasicNode, RaftError<u64, E>>>;

impl Link {
    pub fn new(id: u64, address: String) -> Link {
        let stream = None;
        Link {
            id,
            address,
            stream,
        }
    }

    pub async fn call<T: DeserializeOwned>(&mut self, request: &Request) -> io::Result<T> {
        // Taken out, so that a call that is given up leaves no late answer for the next.
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => TcpStream::connect(&self.address).await?,
        };
        stream.set_nodelay(true)?;
        stream.write_all(&encode(request)?).await?;
        let answer = receive(&mut stream).await?;
        self.stream = Some(stream);
        Ok(answer)
    }

    async fn rpc<T: DeserializeOwned, E: std::error::Error + DeserializeOwned>(
        &mut self,
        request: Request,
    ) -> RpcResult<T, E> {
        let was_connected = self.stream.is_some();
        match self.call::<Result<T, RaftError<u64, E>>>(&request).await {
            Ok(answer) => answer.map_err(|error| RemoteError::new(self.id, error).into()),
            Err(error) if was_connected => Err(NetworkError::new(&error).into()),
            Err(error) => Err(Unreachable::new(&error).into()),
        }
    }
}

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<AppendEntriesResponse<u64>> {
        self.rpc(Request::Append(request)).await
    }

    async fn vote(
        &mut self,
        request: VoteRequest<u64>,
        _: RPCOption,
    ) -> RpcResult<VoteResponse<u64>> {
        self.rpc(Request::Vote(request)).await
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<InstallSnapshotResponse<u64>, InstallSnapshotError> {
        self.rpc(Request::Snapshot(request)).await
    }

    fn backoff(&self) -> openraft::network::Backoff {
        openraft::network::Backoff::new(std::iter::repeat(Duration::from_millis(200)))
    }
}

pub struct Network;

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, id: u64, node: &BasicNode) -> Link {
        Link::new(id, node.addr.clone())
    }
}
