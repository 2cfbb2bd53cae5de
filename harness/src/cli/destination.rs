//! What every `export` shares: standard output, or a new file that appears once it is whole.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use stormkeel::env::Env;

use super::{Outcome, Output};

#[derive(clap::Args)]
pub struct Destination {
    /// A new file, which appears once it is whole and durable [default: standard output]
    file: Option<PathBuf>,
}

impl Destination {
    /// `print` makes one listing, and returns the number of its rows.
    pub fn write(
        &self,
        output: &mut Output,
        print: impl FnOnce(&mut Output) -> Result<u64>,
    ) -> Result<Outcome> {
        let Some(path) = self.file.as_deref().filter(|path| *path != Path::new("-")) else {
            return print(output).map(|_| Outcome::Success);
        };
        let name = path.display().to_string();
        let count = save(path, print).with_context(|| format!("{name} was not written"))?;
        let object = json!({ "file": name, "count": count });
        output.result(&object, format_args!("exported to {name}"))?;
        Ok(Outcome::Success)
    }
}

fn save(path: &Path, print: impl FnOnce(&mut Output) -> Result<u64>) -> Result<u64> {
    ensure!(
        !path.exists(),
        "the file exists; remove it, or choose another name"
    );
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    ensure!(folder.is_dir(), "there is no folder {}", folder.display());

    // Opened like any other file, it gets the permissions that a redirection would give it.
    let file = tempfile::Builder::new().make_in(folder, |path| File::create_new(path))?;
    let mut output = Output::to_file(file.as_file().try_clone()?);
    let count = print(&mut output)?;
    output.flush()?;
    file.as_file().sync_all()?;
    file.persist_noclobber(&path)?;
    Env::os().fs().sync_dir(folder)?;
    Ok(count)
}
