//! Key files: one line, with a label, a version and the secret in hex.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::json;
use stormkeel::env::Env;
use stormkeel_stores::ledger::AgentKey;

use crate::cli::{Outcome, Output};

const LABEL: &str = "stormkeel-secret-key";
const VERSION: u32 = 1;

/// Far more than a key file has, so that a wrong file is not read to its end.
const MAX_FILE_BYTES: u64 = 1024;

#[derive(clap::Args)]
#[command(after_help = "\
Only its owner can read the file, and a file that exists is never replaced.

Examples:
  stormkeel ledger keygen ann.key")]
pub struct Keygen {
    /// Where to write the key
    file: PathBuf,
}

impl Keygen {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let (path, name) = (&self.file, self.file.display());
        let key = AgentKey::generate(&Env::os());
        let file = match create_private(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("{name} exists, and a key never overwrites a file; choose another name")
            }
            other => other.with_context(|| format!("could not create {name}"))?,
        };
        if let Err(error) = write_durably(file, path, &key) {
            // Half a key would only stand in the way of the next try.
            let _ = fs::remove_file(path);
            return Err(error).with_context(|| format!("could not write {name}"));
        }
        print_agent(output, &key)
    }
}

fn create_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path)
}

fn write_durably(mut file: File, path: &Path, key: &AgentKey) -> io::Result<()> {
    let line = format!("{LABEL} {VERSION} {}\n", key.to_secret_hex());
    file.write_all(line.as_bytes())?;
    file.sync_all()?;
    let path = std::path::absolute(path)?;
    Env::os().fs().sync_dir(path.parent().unwrap_or(&path))
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel ledger agent ann.key")]
pub struct Agent {
    /// A file that `keygen` wrote
    file: PathBuf,
}

impl Agent {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        print_agent(output, &read(&self.file)?)
    }
}

fn print_agent(output: &mut Output, key: &AgentKey) -> Result<Outcome> {
    let agent = key.agent().to_string();
    output.result(&json!({ "agent": agent }), &agent)?;
    Ok(Outcome::Success)
}

pub fn read(path: &Path) -> Result<AgentKey> {
    let name = path.display();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .with_context(|| format!("could not read the key file {name}"))?;

    let text = String::from_utf8_lossy(&bytes);
    let words = Vec::from_iter(text.trim_start_matches('\u{feff}').split_whitespace());
    let version = words.get(1).and_then(|word| word.parse::<u32>().ok());
    match (&words[..], version) {
        ([LABEL, _, secret], Some(VERSION)) => AgentKey::from_secret_hex(secret)
            .with_context(|| format!("the key file {name} is damaged")),
        ([LABEL, ..], Some(version)) if version > VERSION => {
            bail!("the key file {name} has a newer format (version {version}); upgrade stormkeel")
        }
        _ => bail!("{name} is not a key file; make one with `stormkeel ledger keygen`"),
    }
}
