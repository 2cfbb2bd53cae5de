//! One writer process, as its parent sees it. It never outlives its handle.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use stormkeel_crashtest::{Invariant, Violation};

use super::writer::{Job, Line, WriterEvent};

/// The hidden subcommand that runs [`be_the_writer`](super::be_the_writer).
pub const WRITER_COMMAND: &str = "real-disks-writer";

/// A writer that says nothing for this long is stuck.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct WriterProcess {
    child: Child,
    orders: ChildStdin,
    lines: Receiver<Line>,
    heard: Vec<Line>,
}

impl WriterProcess {
    pub fn start(job: &Job) -> Result<WriterProcess> {
        // In a group of its own it does not get the Ctrl-C, which would look like a crash.
        let mut child = Command::new("/proc/self/exe")
            .arg(WRITER_COMMAND)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("could not start the writer")?;
        let output = BufReader::new(child.stdout.take().expect("it is piped"));
        let (sender, lines) = mpsc::channel();
        let mut life = WriterProcess {
            orders: child.stdin.take().expect("it is piped"),
            child,
            lines,
            heard: Vec::new(),
        };
        std::thread::Builder::new().spawn(move || {
            // A kill may leave half a line at the end.
            let lines = output.lines().map_while(Result::ok);
            let mut lines = lines.map_while(|line| serde_json::from_str(&line).ok());
            lines.try_for_each(|line| sender.send(line))
        })?;
        writeln!(life.orders, "{}", serde_json::to_string(job)?)?;
        Ok(life)
    }

    /// Waits until the writer is about to open the database.
    pub fn await_opening(&mut self) -> Result<()> {
        self.await_news(|news| matches!(news, WriterEvent::Opening))
    }

    pub fn await_recovery(&mut self) -> Result<()> {
        self.await_news(|news| matches!(news, WriterEvent::Recovered(_)))
    }

    /// Lets the writer loose, and waits until `count` commits have returned.
    pub fn await_commits(&mut self, count: u64) -> Result<()> {
        self.await_recovery()?;
        writeln!(self.orders, "commit")?;
        (0..count)
            .try_for_each(|_| self.await_news(|news| matches!(news, WriterEvent::Committed { .. })))
    }

    fn await_news(&mut self, is_awaited: impl Fn(&WriterEvent) -> bool) -> Result<()> {
        loop {
            let line = match self.lines.recv_timeout(PATIENCE) {
                Ok(line) => line,
                Err(RecvTimeoutError::Timeout) => bail!(stuck()),
                Err(RecvTimeoutError::Disconnected) => {
                    let found = format!("it ended with {}", self.child.wait()?);
                    bail!(Violation::new(Invariant::NoPanic, "a live writer", found));
                }
            };
            if let WriterEvent::Failed { message, .. } = &line.news {
                bail!(unprovoked(message, self.heard.len() > 1));
            }
            let is_done = is_awaited(&line.news);
            self.heard.push(line);
            if is_done {
                return Ok(());
            }
        }
    }

    /// Whether the writer has ended by itself, as it does once all its threads have failed.
    pub fn has_ended(&mut self) -> Result<bool> {
        let Some(status) = self.child.try_wait()? else {
            return Ok(false);
        };
        if !status.success() {
            let found = format!("it ended with {status}");
            bail!(Violation::new(Invariant::NoPanic, "errors", found));
        }
        Ok(true)
    }

    /// Kills the writer, and returns all that it has said.
    pub fn end(mut self) -> Result<Vec<Line>> {
        self.child.kill()?;
        self.child.wait()?;
        self.heard.extend(&self.lines);
        Ok(std::mem::take(&mut self.heard))
    }
}

impl Drop for WriterProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn stuck() -> Violation {
    let found = format!("none within {} seconds", PATIENCE.as_secs());
    Violation::new(Invariant::Live, "an answer to each call", found)
}

/// A call has failed on a filesystem with nothing wrong.
pub fn unprovoked(message: &str, is_open: bool) -> Violation {
    match is_open {
        true => Violation::new(Invariant::Live, "calls to succeed", message),
        false => Violation::new(Invariant::Opens, "the database to open", message),
    }
}
