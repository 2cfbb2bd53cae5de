//! The processes of the nodes.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::sleep;

/// Long enough for the others to elect a leader without it.
const DOWNTIME: Duration = Duration::from_secs(5);

/// Makes the command that runs this program with some arguments.
type Launcher = Box<dyn Fn(Vec<OsString>) -> Command>;

pub struct Cluster {
    dir: PathBuf,
    addresses: Vec<SocketAddr>,
    launcher: Launcher,
    /// Node 1 comes first.
    pub processes: Vec<Child>,
}

impl Cluster {
    pub fn start(
        dir: &Path,
        addresses: &[SocketAddr],
        launcher: impl Fn(Vec<OsString>) -> Command + 'static,
    ) -> io::Result<Cluster> {
        let mut cluster = Cluster {
            dir: dir.to_owned(),
            addresses: addresses.to_vec(),
            launcher: Box::new(launcher),
            processes: Vec::new(),
        };
        for index in 0..addresses.len() {
            cluster.processes.push(cluster.launch(index)?);
        }
        Ok(cluster)
    }

    pub fn launch(&self, index: usize) -> io::Result<Child> {
        let (id, address) = (index + 1, self.addresses[index]);
        let addresses = Vec::from_iter(self.addresses.iter().map(SocketAddr::to_string));
        let arguments = vec![
            format!("--nodes={}", addresses.join(",")).into(),
            "node".into(),
            "--".into(),
            self.dir.clone().into(),
            id.to_string().into(),
        ];
        let child = (self.launcher)(arguments).stdin(Stdio::piped()).spawn()?;
        eprintln!("node {id} is process {}, at {address}", child.id());
        Ok(child)
    }

    /// Starts again each node that is killed. One that stops with an error needs a person.
    pub async fn supervise(mut self) -> Result<()> {
        loop {
            sleep(Duration::from_millis(100)).await;
            for index in 0..self.processes.len() {
                let Some(status) = self.processes[index].try_wait()? else {
                    continue;
                };
                if status.code() == Some(2) {
                    bail!("node {} has stopped with an error", index + 1);
                }
                eprintln!("node {} has ended ({status})", index + 1);
                sleep(DOWNTIME).await;
                self.processes[index] = self.launch(index)?;
            }
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for process in &mut self.processes {
            // It may have ended already.
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}
