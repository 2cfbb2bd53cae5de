//! A client that tries the nodes in turn until the leader answers.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::de::DeserializeOwned;
use stormkeel_stores::raft::kv::{Command, Response};
use tokio::time::{sleep, timeout};

use crate::wire::{Link, Request};

const ATTEMPTS: usize = 300;
const PAUSE: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Client {
    /// The one that answered last comes first.
    links: Vec<Link>,
}

impl Client {
    pub fn new(addresses: &[SocketAddr]) -> Client {
        let links = (1..).zip(addresses);
        let links = links.map(|(id, address)| Link::new(id, address.to_string()));
        let links = links.collect();
        Client { links }
    }

    /// An attempt that got no answer may take effect too, so the put can happen twice.
    pub async fn put(&mut self, key: &str, value: &str) -> Result<()> {
        match self.ask(Request::Write(Command::put(key, value))).await? {
            Response::Refused { reason, .. } => bail!(reason),
            _ => Ok(()),
        }
    }

    pub async fn get(&mut self, key: &str) -> Result<Option<String>> {
        self.ask(Request::Read(key.to_owned())).await
    }

    /// Its number and its process id.
    pub async fn leader(&mut self) -> Result<(u64, u32)> {
        self.ask(Request::Leader).await
    }

    async fn ask<T: DeserializeOwned>(&mut self, request: Request) -> Result<T> {
        let mut failure = String::new();
        for _ in 0..ATTEMPTS {
            let call = self.links[0].call::<Result<T, String>>(&request);
            failure = match timeout(PATIENCE, call).await {
                Ok(Ok(Ok(answer))) => return Ok(answer),
                Ok(Ok(Err(reason))) => reason,
                Ok(Err(error)) => error.to_string(),
                Err(_) => "it did not answer".to_owned(),
            };
            self.links.rotate_left(1);
            sleep(PAUSE).await;
        }
        bail!(
            "no leader answered, and the last node failed with: {failure}; is the cluster started?"
        )
    }
}
