//! Kills leaders under load. The test runs its own executable again as each node.

use std::net::{SocketAddr, TcpListener};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clap::Parser;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use crate::client::Client;
use crate::cluster::Cluster;
use crate::{Arguments, run};

const TEST: &str = "tests::raft_cluster_loses_no_acknowledged_write_to_sigkill_of_its_leader";
const NODE_VARIABLE: &str = "STORMKEEL_TEST_NODE";
const WRITERS: usize = 4;
const KILLS: usize = 3;
const WRITES_BETWEEN_KILLS: usize = 50;

/// Puts new keys, each its own value, and reports each that is acknowledged.
async fn write(
    name: usize,
    mut client: Client,
    report: UnboundedSender<String>,
    stop: &AtomicBool,
) {
    for number in (0..).take_while(|_| !stop.load(Relaxed)) {
        let key = format!("{name}/{number}");
        client.put(&key, &key).await.unwrap();
        report.send(key).unwrap();
    }
}

/// Takes the reports that have come, and waits for some more.
async fn progress(reports: &mut UnboundedReceiver<String>, keys: &mut Vec<String>) {
    for _ in 0..reports.len() + WRITES_BETWEEN_KILLS {
        keys.push(reports.recv().await.expect("the writers go on"));
    }
}

#[tokio::main]
async fn kill_leaders(cluster: &mut Cluster, addresses: &[SocketAddr]) {
    let (report, mut reports) = mpsc::unbounded_channel();
    let stop = Arc::new(AtomicBool::new(false));
    for name in 0..WRITERS {
        let (client, report, stop) = (Client::new(addresses), report.clone(), stop.clone());
        tokio::spawn(async move { write(name, client, report, &stop).await });
    }
    drop(report);

    let (mut client, mut keys) = (Client::new(addresses), Vec::new());
    for _ in 0..KILLS {
        progress(&mut reports, &mut keys).await;
        let (id, process) = client.leader().await.unwrap();
        let index = id as usize - 1;
        let leader = &mut cluster.processes[index];
        assert_eq!(leader.id(), process);
        leader.kill().unwrap();
        assert!(!leader.wait().unwrap().success());

        // Keeps the port from any other program meanwhile.
        let port = TcpListener::bind(addresses[index]).unwrap();
        progress(&mut reports, &mut keys).await;
        assert_ne!(client.leader().await.unwrap().0, id);
        drop(port);
        cluster.processes[index] = cluster.launch(index).unwrap();
    }
    stop.store(true, Relaxed);
    while let Some(key) = reports.recv().await {
        keys.push(key);
    }

    // With every process gone at once, the answers can come only from the databases.
    for process in &mut cluster.processes {
        process.kill().unwrap();
    }
    for index in 0..addresses.len() {
        cluster.processes[index].wait().unwrap();
        cluster.processes[index] = cluster.launch(index).unwrap();
    }
    for key in keys {
        assert_eq!(client.get(&key).await.unwrap(), Some(key));
    }
    assert_eq!(client.get("never put").await.unwrap(), None);
}

#[test]
fn raft_cluster_loses_no_acknowledged_write_to_sigkill_of_its_leader() {
    if let Ok(arguments) = std::env::var(NODE_VARIABLE) {
        run(Arguments::parse_from(
            ["node"].into_iter().chain(arguments.lines()),
        ))
        .unwrap();
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let free_ports = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let addresses = free_ports.map(|port| port.local_addr().unwrap());
    let cluster = Cluster::start(dir.path(), &addresses, |arguments| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", TEST, "--nocapture"]);
        command.env(NODE_VARIABLE, arguments.join("\n".as_ref()));
        command.stdout(Stdio::null());
        command
    });
    kill_leaders(&mut cluster.unwrap(), &addresses);
}
