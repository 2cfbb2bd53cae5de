//! Standard output and standard error.
//!
//! A reader that goes away (`stormkeel scan data | head`) is no failure: what is left is dropped,
//! and the command keeps its own exit code. Any other failure to write is an error.

use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use anyhow::{Context, Result};
use serde::Serialize;

const BUFFER_BYTES: usize = 64 << 10;

/// Where a command's results go. It is buffered until the command ends or calls [`Output::flush`].
pub struct Output {
    stdout: BufWriter<Stdout>,
    json: bool,
    started: bool,
    closed: bool,
}

impl Output {
    pub fn new(json: bool) -> Output {
        Output {
            stdout: BufWriter::with_capacity(BUFFER_BYTES, io::stdout()),
            json,
            started: false,
            closed: false,
        }
    }

    /// Whether `--json` was given, so that the command must print exactly one object.
    pub fn wants_json(&self) -> bool {
        self.json
    }

    /// Whether the reader has gone, so that a long listing may stop.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Prints the text and a line end.
    pub fn line(&mut self, text: impl Display) -> Result<()> {
        self.started = true;
        self.write(|stdout| writeln!(stdout, "{text}"))
    }

    /// Prints the bytes as they are.
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.started = true;
        self.write(|stdout| stdout.write_all(bytes))
    }

    /// Prints the value as one line of JSON.
    pub fn object(&mut self, value: &impl Serialize) -> Result<()> {
        self.line(serde_json::to_string(value)?)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.write(|stdout| stdout.flush())
    }

    /// Gives `--json` its one object, if the command failed before it printed anything.
    pub fn fail(&mut self, error: &anyhow::Error) {
        if self.json && !self.started {
            // The error is on standard error already, so a failure here has nothing to add.
            let _ = self.object(&serde_json::json!({ "error": format!("{error:#}") }));
            let _ = self.flush();
        }
    }

    fn write(
        &mut self,
        write: impl FnOnce(&mut BufWriter<Stdout>) -> io::Result<()>,
    ) -> Result<()> {
        if self.closed {
            return Ok(());
        }
        match write(&mut self.stdout) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                self.closed = true;
                Ok(())
            }
            other => other.context("could not write to standard output"),
        }
    }
}

/// Prints a message on standard error.
pub fn note(message: impl Display) {
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{message}");
}
