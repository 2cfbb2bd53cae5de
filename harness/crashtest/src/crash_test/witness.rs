//! Watches the file calls of a user's code: whether it uses the disk at all, whether it has come
//! upon a file that rotted, and whether it was told that the disk is full.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use stormkeel_sim::{CallKind, Damage, Rot};

use crate::interpose::Interposer;
use crate::lock;
use crate::run::Run;

/// It follows all the processes of a run, one after another.
#[derive(Debug)]
pub(super) struct Witness {
    run: Run,
    touched: Mutex<Touched>,
    has_met_rot: AtomicBool,
}

/// What the current process has asked for by name.
#[derive(Debug, Default)]
struct Touched {
    inodes: BTreeSet<u64>,
    paths: BTreeSet<PathBuf>,
    listed: BTreeSet<PathBuf>,
    /// How often it has asked for the free space while a fault had filled the disk.
    full_answers: u64,
}

impl Witness {
    pub fn new(run: &Run) -> Witness {
        Witness {
            run: run.clone(),
            touched: Mutex::default(),
            has_met_rot: AtomicBool::new(false),
        }
    }

    /// Says that a new process starts.
    pub fn start(&self) {
        self.has_met_rot();
        *lock(&self.touched) = Touched::default();
        self.run.count(|evidence| evidence.watched_processes += 1);
    }

    /// Whether any process so far has used a file that had rotted, or looked for one that rot had
    /// removed. An earlier process counts, since it may have copied the damage or acted on it.
    pub fn has_met_rot(&self) -> bool {
        let touched = lock(&self.touched);
        let is_met = |damage: &Damage| {
            let path = Path::new(&damage.path);
            let is_listed = path.parent().is_some_and(|it| touched.listed.contains(it));
            let is_missed = damage.rot == Rot::Remove && is_listed;
            touched.inodes.contains(&damage.inode) || touched.paths.contains(path) || is_missed
        };
        let is_met = self.run.machine().disk().damage().iter().any(is_met);
        self.has_met_rot.fetch_or(is_met, Ordering::Relaxed) || is_met
    }

    /// How often the current process was told that the disk is full, with no call failing.
    pub fn full_answers(&self) -> u64 {
        lock(&self.touched).full_answers
    }

    fn touch(&self, call: CallKind, path: &Path) {
        let inode = self.run.machine().disk().inode(path);
        let path = plain(path);
        let mut touched = lock(&self.touched);
        touched.inodes.extend(inode.ok());
        match call {
            CallKind::ListDir => touched.listed.insert(path),
            _ => touched.paths.insert(path),
        };
    }
}

/// The path as the disk names it. The simulated disk has no symbolic links.
fn plain(path: &Path) -> PathBuf {
    let mut plain = PathBuf::from("/");
    for part in path.components() {
        match part {
            std::path::Component::Normal(name) => plain.push(name),
            std::path::Component::ParentDir => drop(plain.pop()),
            _ => {}
        }
    }
    plain
}

impl Interposer for Witness {
    fn see(&self, call: CallKind, path: &Path) {
        use CallKind::*;
        match call {
            Open | Metadata | ListDir | Read | Size | Map => self.run.count(|it| it.looks += 1),
            FreeBytes if self.run.machine().disk().capacity_bytes().is_some() => {
                lock(&self.touched).full_answers += 1;
            }
            SyncData | SyncDir | Lock | FreeBytes => {}
            _ => self.run.count(|it| it.changes += 1),
        }
        if matches!(
            call,
            Open | Create | Metadata | ListDir | RemoveFile | Rename | HardLink
        ) {
            self.touch(call, path);
        }
    }
}
