//! The folder in which a repair leaves the files that it replaces, and its report.
//!
//! A file gets its second name here before it loses its first. The folder is named after the state
//! that is being repaired, so a repair that is run again uses the same one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::RepairReport;
use crate::db::recovery::{claim, directory};
use crate::env::Env;
use crate::error::Result;
use crate::{file, forgiving};

const PREFIX: &str = "set-aside-";
const REPORT: &str = "REPORT.txt";
const REPORT_TEMPORARY: &str = "REPORT.tmp";

pub(super) struct Aside<'a> {
    env: &'a Env,
    dir: &'a Path,
    name: String,
}

impl<'a> Aside<'a> {
    pub(super) fn new(env: &'a Env, dir: &'a Path, number: u64) -> Aside<'a> {
        let name = format!("{PREFIX}{number:06}");
        Aside { env, dir, name }
    }

    /// The one in the main directory. The log's and the cold tier's get their own, since a link
    /// cannot reach another device.
    pub(super) fn folder(&self) -> PathBuf {
        self.dir.join(&self.name)
    }

    /// Durably gives each file a place in the folder beside it, and returns those places.
    pub(super) fn keep<'p>(
        &self,
        paths: impl IntoIterator<Item = &'p PathBuf>,
    ) -> Result<Vec<PathBuf>> {
        let env = self.env;
        let (mut kept, mut folders) = (Vec::new(), BTreeSet::new());
        for path in paths {
            let folder = path.with_file_name(&self.name);
            if folders.insert(folder.clone()) {
                claim::create_durably(env, &folder)?;
            }
            let place = folder.join(path.file_name().unwrap_or_default());
            // An earlier attempt may have left half a copy.
            file::remove(env, &place)?;
            if env.fs().hard_link(path, &place).is_err() {
                env.mark("repair.copied_aside");
                file::remove(env, &place)?;
                forgiving::open(env, path)?.0.copy_to(env, &place)?;
            }
            kept.push(place);
        }
        for folder in folders {
            file::sync_dir(env, &folder)?;
        }
        Ok(kept)
    }

    /// Makes the report durable, and notes in it where.
    pub(super) fn record(&self, report: &mut RepairReport) -> Result<()> {
        let folder = self.folder();
        claim::create_durably(self.env, &folder)?;
        report.earlier_reports = reports(self.env, self.dir)?;
        report
            .earlier_reports
            .retain(|path| !path.starts_with(&folder));
        report.saved_as = Some(folder.join(REPORT));
        let text = format!("{report}\n");
        file::replace(self.env, &folder, REPORT_TEMPORARY, REPORT, text.as_bytes())
    }
}

/// The reports that repairs have left in `dir`.
pub(super) fn reports(env: &Env, dir: &Path) -> Result<Vec<PathBuf>> {
    let names = directory::list(env, dir)?.into_iter();
    let folders = names.filter(|name| name.to_string_lossy().starts_with(PREFIX));
    let paths = folders.map(|name| dir.join(name).join(REPORT));
    Ok(paths
        .filter(|path| env.fs().metadata(path).is_ok())
        .collect())
}
