//! The clients, and the operator who changes the members. They share a host that never fails.

use std::time::Duration;

use serde::de::DeserializeOwned;
use stormkeel_sim::Random;
use stormkeel_stores::raft::kv::{Command, Response};
use tokio::time::sleep;

use crate::history::{Operation, Value};
use crate::record::Shared;
use crate::run::NODES;
use crate::wire::{self, Pairs, Request};

pub const KEYS: usize = 8;
const CLIENTS: u64 = 3;
const PATIENCE: Duration = Duration::from_millis(60);

struct Client {
    shared: Shared,
    random: Random,
    /// The node that it takes for the leader.
    node: u64,
    /// What answers last showed it.
    seen: [Value; KEYS],
}

/// Works until the faults are over. Ends once every key is read and the voters' copies are equal.
pub async fn run(seed: u64, shared: Shared) -> turmoil::Result {
    let client = |number| Client {
        shared: shared.clone(),
        random: Random::new(seed, &format!("client {number}")),
        node: 1,
        seen: [None; KEYS],
    };
    let workers = Vec::from_iter((0..CLIENTS).map(|number| tokio::spawn(client(number).work())));
    let mut operator = client(CLIENTS);
    operator.change_members().await;
    for worker in workers {
        worker.await?;
    }
    for key in 0..KEYS {
        while !operator.read(key).await {}
    }
    while !operator.copies_are_equal().await {}
    Ok(())
}

fn to_bytes(value: u64) -> Vec<u8> {
    format!("{value:024}").into_bytes()
}

fn from_bytes(bytes: Option<Vec<u8>>) -> Value {
    bytes.map(|bytes| String::from_utf8(bytes).unwrap().parse().unwrap())
}

impl Client {
    async fn work(mut self) {
        while !self.shared.lock().faults_are_over {
            let key = self.random.below(KEYS as u64) as usize;
            match self.random.below(5) {
                0 | 1 => drop(self.read(key).await),
                kind => self.write(key, kind == 2).await,
            }
            sleep(Duration::from_millis(self.random.below(8))).await;
        }
    }

    async fn ask<T: DeserializeOwned>(&mut self, request: Request) -> Option<T> {
        let answer = wire::call::<Option<T>>(self.node, request, PATIENCE).await;
        if !matches!(answer, Some(Some(_))) {
            self.node = (self.node + self.random.below(NODES - 1)) % NODES + 1;
        }
        answer.flatten()
    }

    /// Returns whether it was answered.
    async fn read(&mut self, key: usize) -> bool {
        let start = self.shared.lock().history.tick();
        let Some([bytes]) = self.ask::<[_; 1]>(Request::Read(key.to_string())).await else {
            return false;
        };
        self.seen[key] = from_bytes(bytes);
        let (mut record, read) = (self.shared.lock(), Operation::Read(self.seen[key]));
        record.history.add(key, read, start, true);
        record.count("answered read");
        true
    }

    async fn write(&mut self, key: usize, is_swap: bool) {
        let start = self.shared.lock().history.tick();
        let (name, expected, new) = (key.to_string(), self.seen[key], start);
        let (mut operation, command) = if is_swap {
            let (from, to) = (expected.map(to_bytes), to_bytes(new));
            let command = Command::compare_and_swap(name, from.as_deref(), Some(&to));
            (Operation::Swap { expected, new }, command)
        } else {
            (Operation::Put(new), Command::put(name, to_bytes(new)))
        };
        let response = self.ask(Request::Write(command)).await;
        let is_answered = response.is_some();
        match response {
            Some(Response::Done) => self.seen[key] = Some(new),
            Some(Response::Mismatch { current, .. }) => {
                self.seen[key] = from_bytes(current);
                operation = Operation::Read(self.seen[key]);
            }
            Some(other) => panic!("{other:?}"),
            None => {}
        }
        let mut record = self.shared.lock();
        record.history.add(key, operation, start, is_answered);
        match is_answered {
            true => record.count("answered write"),
            false => record.excuse("write with no answer"),
        }
    }

    async fn change_members(&mut self) {
        loop {
            let (wanted, is_over) = {
                let record = self.shared.lock();
                (record.wanted_voters.clone(), record.faults_are_over)
            };
            match wanted {
                Some(voters) => {
                    if self.ask(Request::SetVoters(voters.clone())).await == Some(true) {
                        let mut record = self.shared.lock();
                        (record.voters, record.wanted_voters) = (voters, None);
                        record.count("members changed");
                    }
                }
                None if is_over => return,
                None => sleep(Duration::from_millis(10)).await,
            }
        }
    }

    async fn copies_are_equal(&mut self) -> bool {
        let voters = self.shared.lock().voters.clone();
        let mut copies: Vec<Option<Pairs>> = Vec::new();
        for voter in voters {
            copies.push(wire::call(voter, Request::Dump, PATIENCE).await.flatten());
        }
        (copies.iter()).all(|copy| copy.is_some() && *copy == copies[0])
    }
}
