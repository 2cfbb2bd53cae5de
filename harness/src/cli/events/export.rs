//! `events export`: a portable snapshot, to a file or to standard output.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::json;
use stormkeel_stores::events::{self, EventStore};

use crate::cli::directory::Directory;
use crate::cli::{Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "\
A snapshot is JSON Lines: the types and the time range of each type and context, the remembered
queries, and then the events in the order of arrival. It is of one moment, also beside a writer.
For a table of one type, use `events exec DB \"QUERY type\" --format csv`.

Examples:
  stormkeel events export data events.jsonl
  stormkeel events export data --type signup | stormkeel events import copy -")]
pub struct Export {
    #[command(flatten)]
    directory: Directory,

    /// A new file, which appears once it is whole [default: standard output]
    file: Option<PathBuf>,

    /// Only this event type; may be repeated
    #[arg(long = "type", value_name = "NAME")]
    types: Vec<String>,
}

impl Export {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let view = EventStore::open(&self.directory.open_read_only()?)?.view()?;
        let snapshot = match self.types[..] {
            [] => view.export()?,
            _ => view.export_types(&self.types)?,
        };
        match self.file.filter(|path| path != Path::new("-")) {
            Some(path) => {
                let lines = save(snapshot, &path).with_context(|| path.display().to_string())?;
                match output.wants_json() {
                    true => output.object(&json!({"file": path, "lines": lines}))?,
                    false => output.line(format_args!("exported to {}", path.display()))?,
                }
            }
            None if output.wants_json() => bail!("--json needs a file to put the snapshot in"),
            None => {
                for line in snapshot {
                    output.line(line?)?;
                    if output.is_closed() {
                        break;
                    }
                }
            }
        }
        Ok(Outcome::Success)
    }
}

/// Returns the number of lines.
fn save(snapshot: events::Export, path: &Path) -> Result<u64> {
    if path.exists() {
        bail!("the file exists; remove it, or choose another name");
    }
    let folder = path.parent().filter(|folder| *folder != Path::new(""));
    let file = tempfile::NamedTempFile::new_in(folder.unwrap_or(Path::new(".")))?;
    let (mut writer, mut lines) = (BufWriter::new(file.as_file()), 0);
    for line in snapshot {
        writeln!(writer, "{}", line?)?;
        lines += 1;
    }
    writer
        .into_inner()
        .map_err(|error| error.into_error())?
        .sync_all()?;
    file.persist_noclobber(path)?;
    Ok(lines)
}
