//! Fresh volumes, and parents that cannot be read.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use stormkeel::env::{Env, File, FileLock, Fs, MemoryFs, Metadata, OpenMode};
use stormkeel::{Db, Error, Result};

use crate::support::{Outcome, count, fill, small};

#[test]
fn what_systems_leave_in_an_empty_directory_is_accepted_and_stays() -> Outcome {
    const FILES: [&str; 8] = [
        "lost+found/000001.wal",
        ".DS_Store",
        "._.Trashes",
        ".Trashes/501",
        ".fseventsd/log",
        ".snapshot/CHECKPOINT",
        "$Recycle.Bin/item",
        "System Volume Information/log",
    ];
    let root = tempfile::tempdir()?;
    let dirs = ["main", "log", "cold", "backup"].map(|name| root.path().join(name));
    let files = || dirs.iter().flat_map(|dir| FILES.map(|file| dir.join(file)));
    for file in files() {
        std::fs::create_dir_all(file.parent().unwrap())?;
        std::fs::write(file, "theirs")?;
    }
    let [main, log, cold, backup] = &dirs;
    let absent = Db::builder(main).create(false).open();
    assert!(matches!(absent, Err(Error::NoDatabase { .. })));

    let db = small(main).log_dir(log).cold_dir(cold).open()?;
    fill(&db.default_keyspace(), 0..200, 1000)?;
    db.compact()?;
    db.backup(backup)?;
    db.close()?;
    std::fs::remove_file(main.join("CHECKPOINT"))?;
    Db::builder(main).log_dir(log).cold_dir(cold).repair()?;
    assert_eq!(count(&Db::open(main)?), 200);
    assert_eq!(count(&Db::open(backup)?), 200);
    for file in files() {
        assert_eq!(std::fs::read(file)?, b"theirs");
    }
    Ok(())
}

#[test]
fn a_name_that_is_only_like_the_systems_is_refused() -> Outcome {
    for name in ["lost+found.txt", ".git", ".snapshot-of-mine", "snapshot"] {
        let dir = tempfile::tempdir()?;
        std::fs::create_dir(dir.path().join("lost+found"))?;
        std::fs::write(dir.path().join(name), "")?;
        let error = Db::open(&dir).unwrap_err();
        assert!(
            matches!(&error, Error::ForeignDirectory { found, .. } if found == Path::new(name))
        );
    }
    Ok(())
}

type Creation = fn(&Env, &Path, &Path) -> Result<()>;

/// The ways to make a directory at the second path. The first is free for a database.
const CREATIONS: [Creation; 4] = [
    |env, _, new| small(new).env(env.clone()).open()?.close(),
    |env, db, new| small(db).env(env.clone()).log_dir(new).open()?.close(),
    |env, db, new| small(db).env(env.clone()).cold_dir(new).open()?.close(),
    |env, db, new| small(db).env(env.clone()).open()?.backup(new).map(drop),
];

/// A filesystem with no way to sync `/closed`.
struct Closed {
    inner: Arc<MemoryFs>,
    is_writable: bool,
}

impl Closed {
    fn env(is_writable: bool, dirs: &[&str]) -> Env {
        let inner = Arc::new(MemoryFs::new());
        for dir in ["/closed"].iter().chain(dirs) {
            inner.create_dir(dir.as_ref()).unwrap();
        }
        Env::os().with_fs(Arc::new(Closed { inner, is_writable }))
    }
}

macro_rules! unchanged {
    ($($method:ident($($name:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $method(&self, $($name: $type),*) -> io::Result<$result> {
            self.inner.$method($($name),*)
        }
    )*};
}

impl Fs for Closed {
    unchanged! {
        open(path: &Path, mode: OpenMode) -> Box<dyn File>;
        metadata(path: &Path) -> Metadata;
        list_dir(path: &Path) -> Vec<OsString>;
        remove_dir(path: &Path) -> ();
        remove_file(path: &Path) -> ();
        rename(from: &Path, to: &Path) -> ();
        hard_link(from: &Path, to: &Path) -> ();
        lock(path: &Path) -> Box<dyn FileLock>;
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        if !self.is_writable && path.parent() == Some("/closed".as_ref()) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        self.inner.create_dir(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        if path == Path::new("/closed") {
            return Err(ErrorKind::PermissionDenied.into());
        }
        self.inner.sync_dir(path)
    }
}

#[test]
fn a_name_that_cannot_be_made_durable_is_refused_each_time() -> Outcome {
    let left_by_a_crash: [&[&str]; 2] = [&[], &["/closed/a"]];
    for (create, left) in CREATIONS
        .iter()
        .flat_map(|one| left_by_a_crash.map(|left| (one, left)))
    {
        for new in ["/closed/a", "/closed/a/b/c"].map(PathBuf::from) {
            let env = Closed::env(true, left);
            for _ in 0..3 {
                let error = create(&env, "/db".as_ref(), &new).unwrap_err();
                assert_eq!(error.io_kind(), Some(ErrorKind::PermissionDenied));
                assert!(
                    error.to_string().contains("could lose /closed/a;"),
                    "{error}"
                );
            }
            assert!(env.fs().list_dir("/closed".as_ref())?.len() <= left.len());
        }
    }
    Ok(())
}

#[test]
fn an_ancestor_that_can_be_neither_read_nor_written_is_passed_over() -> Outcome {
    for create in CREATIONS {
        let env = Closed::env(false, &["/closed/home"]);
        create(&env, "/db".as_ref(), "/closed/home/a/b".as_ref())?;
    }
    Ok(())
}

#[cfg(target_os = "linux")]
#[test]
fn linux_creates_under_a_parent_that_cannot_be_read() -> Outcome {
    use std::os::unix::fs::PermissionsExt;

    crate::support::in_own_process(|| {
        const NOBODY: u32 = 65_534;
        // SAFETY: neither call takes a pointer.
        assert!(unsafe { libc::geteuid() != 0 || libc::setuid(NOBODY) == 0 });
        let root = tempfile::tempdir()?;
        let closed = root.path().join("closed");
        let set_mode = |mode| std::fs::set_permissions(&closed, PermissionsExt::from_mode(mode));
        std::fs::create_dir_all(closed.join("0"))?;
        set_mode(0o333)?;
        assert!(std::fs::read_dir(&closed).is_err());
        for (turn, create) in CREATIONS.iter().enumerate() {
            let db = root.path().join(turn.to_string());
            create(&Env::os(), &db, &closed.join(format!("{turn}/a/b")))?;
        }
        set_mode(0o111)?;
        Db::open(closed.join("0/c"))?.close()?;
        set_mode(0o700)?;
        assert_eq!(std::fs::read_dir(&closed)?.count(), CREATIONS.len());
        Ok(())
    })
}
