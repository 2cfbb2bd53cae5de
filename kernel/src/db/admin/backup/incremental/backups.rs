//! The handle of a directory of incremental backups.

use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use super::catalog::Catalog;
use super::manifest::Manifest;
use super::report::{BackupCheck, BackupDamage, BackupInfo, BackupListing, PruneReport};
use crate::checkpoint::Checkpoint;
use crate::db::admin::Damage;
use crate::db::admin::backup::{absolute, destination};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::layout::CHECKPOINT;

/// A directory of incremental backups, which holds each segment once however many need it.
/// [`Db::backup_with`](crate::Db::backup_with) adds to it.
///
/// No call needs the database, and no crash or error in one harms a backup that it was not asked
/// to remove. Each but [`list`](Backups::list) takes the directory's lock, as adding a backup does,
/// and gives [`Error::Locked`] while another has it.
///
/// ```
/// use stormkeel::{BackupOptions, Backups, Db};
///
/// # let root = tempfile::tempdir()?;
/// # let [data, nightly, restored] = ["data", "nightly", "restored"].map(|name| root.path().join(name));
/// let db = Db::open(data)?;
/// db.put("key", "monday")?;
/// db.checkpoint()?;
/// db.backup_with(&nightly, BackupOptions::new().incremental(true))?;
/// db.put("key", "tuesday")?;
/// let second = db.backup_with(&nightly, BackupOptions::new().incremental(true))?;
/// assert_eq!((second.id, second.reused_files), (Some(2), 1));
///
/// let backups = Backups::at(&nightly);
/// assert!(backups.verify()?.damage.is_empty());
/// backups.restore(1, &restored)?;
/// assert_eq!(Db::open(&restored)?.get("key")?.unwrap(), "monday");
/// assert_eq!(backups.prune(1)?.removed, [1]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Backups {
    dir: PathBuf,
    env: Env,
}

impl Backups {
    /// The backups in `dir`. Nothing is read yet.
    pub fn at(dir: impl AsRef<Path>) -> Backups {
        Backups {
            dir: dir.as_ref().to_owned(),
            env: Env::os(),
        }
    }

    /// The machine that has the directory. The default is [`Env::os`].
    #[must_use]
    pub fn env(mut self, env: Env) -> Backups {
        self.env = env;
        self
    }

    /// Describes each backup. It reads only their lists of files.
    pub fn list(&self) -> Result<BackupListing> {
        let dir = absolute(&self.env, &self.dir)?;
        let catalog = Catalog::to_list(&self.env, &dir)?;
        Ok(BackupListing {
            backups: describe(&catalog),
            damage: damaged_manifests(&catalog, |_| true)?,
        })
    }

    /// Reads every byte of every backup. Damage goes into the report; an error means that the
    /// check could not be finished, or that there is no backup.
    pub fn verify(&self) -> Result<BackupCheck> {
        self.check(None)
    }

    /// Like [`verify`](Backups::verify), for the files of one backup.
    pub fn verify_one(&self, id: u64) -> Result<BackupCheck> {
        self.check(Some(id))
    }

    /// Makes a database of the backup `id` in `dest`, which must be absent or empty. It is durable
    /// on return, and shares no file with the backups. Every byte is checked on the way, and damage
    /// gives [`Error::Corruption`] and no database.
    pub fn restore(&self, id: u64, dest: impl AsRef<Path>) -> Result<BackupInfo> {
        self.restore_to(Some(id), dest.as_ref())
    }

    /// Like [`restore`](Backups::restore), for the newest backup. If that is damaged it fails, and
    /// takes no older one in its place.
    pub fn restore_newest(&self, dest: impl AsRef<Path>) -> Result<BackupInfo> {
        self.restore_to(None, dest.as_ref())
    }

    /// Removes all but the newest `keep` backups, and the files that those do not need. A backup
    /// whose list of files is damaged does not count as one of them. `keep` must be at least 1.
    pub fn prune(&self, keep: usize) -> Result<PruneReport> {
        let Some(newer) = keep.checked_sub(1) else {
            return Err(Error::invalid(
                "pruning must keep at least 1 backup; remove the last one by its number",
            ));
        };
        let _span = tracing::info_span!("prune", keep).entered();
        let dir = absolute(&self.env, &self.dir)?;
        let mut catalog = Catalog::to_change(&self.env, &dir)?;
        let oldest_kept = catalog
            .manifests()
            .nth_back(newer)
            .map_or(0, |kept| kept.id);
        let older = catalog.backups.range(..oldest_kept).map(|(&id, _)| id);
        catalog.remove(older.collect())
    }

    /// Removes one backup, whole or damaged, and the files that no other needs.
    pub fn remove(&self, id: u64) -> Result<PruneReport> {
        let _span = tracing::info_span!("prune", id).entered();
        let dir = absolute(&self.env, &self.dir)?;
        let mut catalog = Catalog::to_change(&self.env, &dir)?;
        catalog.find(Some(id))?;
        catalog.remove(vec![id])
    }

    fn check(&self, only: Option<u64>) -> Result<BackupCheck> {
        let _span = tracing::info_span!("verify").entered();
        let dir = absolute(&self.env, &self.dir)?;
        let catalog = Catalog::to_read(&self.env, &dir)?;
        catalog.find(only)?;
        let is_wanted = |id: &u64| only.is_none_or(|only| only == *id);
        let mut check = BackupCheck {
            backups: catalog.backups.keys().copied().filter(is_wanted).collect(),
            damage: damaged_manifests(&catalog, is_wanted)?,
            ..BackupCheck::default()
        };
        let files = catalog.files().into_values();
        for (file, backups) in files.filter(|(_, backups)| backups.iter().any(is_wanted)) {
            check.files += 1;
            check.bytes = check.bytes.saturating_add(file.contents.bytes);
            if let Err(error) = file.verify(&self.env, &dir) {
                let damage = Damage::of(error)?;
                check.damage.push(BackupDamage { damage, backups });
            }
        }
        Ok(check)
    }

    fn restore_to(&self, id: Option<u64>, dest: &Path) -> Result<BackupInfo> {
        let _span = tracing::info_span!("restore", dest = %dest.display()).entered();
        let env = &self.env;
        let (dir, dest) = (absolute(env, &self.dir)?, absolute(env, dest)?);
        let catalog = Catalog::to_read(env, &dir)?;
        let id = catalog.find(id)?;
        let manifest = catalog.backups[&id].as_ref().map_err(Error::clone)?;
        destination::fill(env, &dest, "restore", |dest| {
            let checkpoint = read_checkpoint(env, &dir, manifest)?;
            for file in &manifest.files {
                let (name, _) = &file.key;
                if name != CHECKPOINT {
                    file.copy_to(env, &dir, &dest.dir.join(name))?;
                }
            }
            Ok((checkpoint, ()))
        })?;
        let info = describe(&catalog).into_iter().find(|info| info.id == id);
        Ok(info.expect("its manifest is whole"))
    }
}

/// The backup's checkpoint with a new id, because each restore makes another database.
fn read_checkpoint(env: &Env, dir: &Path, manifest: &Manifest) -> Result<Checkpoint> {
    let stored = manifest.files.iter().find(|file| file.key.0 == CHECKPOINT);
    let stored = stored.expect("a manifest that is whole lists a checkpoint");
    stored.verify(env, dir)?;
    Ok(Checkpoint {
        database_id: env.random_u64(),
        ..Checkpoint::read_file(env, &stored.path(dir))?
    })
}

fn describe(catalog: &Catalog<'_>) -> Vec<BackupInfo> {
    let mut all = Vec::from_iter(catalog.manifests().map(|manifest| BackupInfo {
        id: manifest.id,
        created: UNIX_EPOCH + Duration::from_millis(manifest.created_ms),
        source: PathBuf::from(&manifest.source),
        last_seq: manifest.last_seq,
        files: manifest.files.len() as u64,
        bytes: 0,
        own_bytes: 0,
    }));
    for (file, backups) in catalog.files().into_values() {
        for id in &backups {
            let index = all.partition_point(|info| info.id < *id);
            let (info, bytes) = (&mut all[index], file.contents.bytes);
            info.bytes = info.bytes.saturating_add(bytes);
            if backups.len() == 1 {
                info.own_bytes = info.own_bytes.saturating_add(bytes);
            }
        }
    }
    all
}

fn damaged_manifests(
    catalog: &Catalog<'_>,
    is_wanted: impl Fn(&u64) -> bool,
) -> Result<Vec<BackupDamage>> {
    let mut all = Vec::new();
    for (id, manifest) in catalog.backups.iter().filter(|(id, _)| is_wanted(id)) {
        if let Err(error) = manifest {
            all.push(BackupDamage {
                damage: Damage::of(error.clone())?,
                backups: vec![*id],
            });
        }
    }
    Ok(all)
}
