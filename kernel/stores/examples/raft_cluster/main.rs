//! A replicated key-value service: three processes on loopback, any one of which may be killed.
//!
//! It has no authentication and no encryption: whoever reaches a port can read and write it all.
//!
//! `cargo run -p stormkeel-stores --features raft --example raft_cluster -- start DIR`

mod client;
mod cluster;
mod node;
#[cfg(test)]
mod tests;
mod wire;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{self, ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};

use client::Client;
use cluster::Cluster;

/// A replicated key-value service. It has no authentication: keep it on loopback.
#[derive(Parser)]
struct Arguments {
    /// The addresses of node 1, node 2 and so on.
    #[arg(long, global = true, value_delimiter = ',')]
    #[arg(default_value = "127.0.0.1:7101,127.0.0.1:7102,127.0.0.1:7103")]
    nodes: Vec<SocketAddr>,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Runs each node as a process with a database in DIR, and starts again any that is killed.
    Start { dir: PathBuf },
    /// Sets the value of a key.
    Put { key: String, value: String },
    /// Prints the value of a key.
    Get { key: String },
    /// Prints the leader's number and process id.
    Leader,
    /// Runs one node, until its standard input ends.
    Node { dir: PathBuf, id: u64 },
}

fn main() -> ExitCode {
    run(Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

#[tokio::main]
async fn run(Arguments { nodes, action }: Arguments) -> Result<ExitCode> {
    let mut client = Client::new(&nodes);
    match action {
        Action::Start { dir } => {
            eprintln!("There is no authentication: whoever reaches a port can read and write.");
            let program = std::env::current_exe()?;
            let cluster = Cluster::start(&dir, &nodes, move |arguments| {
                let mut command = process::Command::new(&program);
                command.args(arguments);
                command
            });
            cluster?.supervise().await?;
        }
        Action::Put { key, value } => client.put(&key, &value).await?,
        Action::Get { key } => match client.get(&key).await? {
            Some(value) => println!("{value}"),
            None => {
                eprintln!("there is no key {key:?}");
                return Ok(ExitCode::FAILURE);
            }
        },
        Action::Leader => {
            let (id, process) = client.leader().await?;
            println!("node {id} leads, as process {process}");
        }
        Action::Node { dir, id } => node::run(&dir, id, &nodes).await?,
    }
    Ok(ExitCode::SUCCESS)
}
