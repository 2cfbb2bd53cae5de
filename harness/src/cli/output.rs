//! Standard output and standard error.
//!
//! A reader that goes away (`stormkeel scan data | head`) is no failure: what is left is dropped,
//! and the command keeps its own exit code. Any other failure to write is an error.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result};
use serde::Serialize;

const BUFFER_BYTES: usize = 64 << 10;

/// Where a command's results go. It is buffered until the command ends or calls [`Output::flush`].
pub struct Output {
    sink: BufWriter<Box<dyn Write>>,
    /// The sink, for messages.
    name: &'static str,
    json: bool,
    started: bool,
    closed: bool,
    /// The number of rows so far, while a listing is open.
    listed: Option<u64>,
}

impl Output {
    pub fn new(json: bool) -> Output {
        Output::to(Box::new(io::stdout()), "standard output", json)
    }

    pub fn to_file(file: File) -> Output {
        Output::to(Box::new(file), "the file", false)
    }

    fn to(sink: Box<dyn Write>, name: &'static str, json: bool) -> Output {
        Output {
            sink: BufWriter::with_capacity(BUFFER_BYTES, sink),
            name,
            json,
            started: false,
            closed: false,
            listed: None,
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
        self.write(|sink| writeln!(sink, "{text}"))
    }

    /// Prints the bytes as they are.
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.started = true;
        self.write(|sink| sink.write_all(bytes))
    }

    /// Prints the value as one line of JSON.
    pub fn object(&mut self, value: &impl Serialize) -> Result<()> {
        self.line(serde_json::to_string(value)?)
    }

    /// Prints the object with `--json`, and the text without.
    pub fn result(&mut self, object: &impl Serialize, text: impl Display) -> Result<()> {
        match self.json {
            true => self.object(object),
            false => self.line(text),
        }
    }

    /// Opens a listing. With `--json` it is the one object `{"rows":[...],"count":2}`.
    pub fn begin_rows(&mut self) -> Result<()> {
        self.listed = Some(0);
        match self.json {
            true => self.bytes(br#"{"rows":["#),
            false => Ok(()),
        }
    }

    /// Prints a row of the open listing as a line. With `--json`, the text must be JSON.
    pub fn row(&mut self, text: impl Display) -> Result<()> {
        let count = self.listed.as_mut().expect("a listing is open");
        *count += 1;
        let comma = if *count > 1 { "," } else { "" };
        match self.json {
            true => self.write(|sink| write!(sink, "{comma}{text}")),
            false => self.line(text),
        }
    }

    /// Closes the listing, and returns the number of its rows.
    pub fn end_rows(&mut self) -> Result<u64> {
        let count = self.listed.take().expect("a listing is open");
        if self.json {
            self.line(format_args!(r#"],"count":{count}}}"#))?;
        }
        Ok(count)
    }

    /// A whole listing, as far as there is a reader for it.
    pub fn rows(&mut self, rows: impl Iterator<Item = Result<String>>) -> Result<u64> {
        self.begin_rows()?;
        for row in rows {
            self.row(row?)?;
            if self.closed {
                break;
            }
        }
        self.end_rows()
    }

    pub fn flush(&mut self) -> Result<()> {
        self.write(|sink| sink.flush())
    }

    /// Gives `--json` its one object, if the command failed before it or in the middle of a listing.
    pub fn fail(&mut self, error: &anyhow::Error) {
        let error = serde_json::Value::from(format!("{error:#}"));
        let rest = match self.listed.take() {
            _ if !self.json => return,
            Some(count) => format!(r#"],"count":{count},"error":{error}}}"#),
            None if self.started => return,
            None => format!(r#"{{"error":{error}}}"#),
        };
        // The error is on standard error already, so a failure here has nothing to add.
        let _ = self.line(rest).and_then(|()| self.flush());
    }

    fn write(&mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        if self.closed {
            return Ok(());
        }
        match write(&mut self.sink) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                self.closed = true;
                Ok(())
            }
            other => other.with_context(|| format!("could not write to {}", self.name)),
        }
    }
}

/// Prints a message on standard error.
pub fn note(message: impl Display) {
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{message}");
}
