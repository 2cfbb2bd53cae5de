//! What `env::fs` asks of the filesystem beneath it.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};

use stormkeel::env::fs::{self, File};
use stormkeel::env::{self, Env, FileLock, Fs, Mapping, MemoryFs, Metadata, OpenMode};

type Syncs = Arc<Mutex<Vec<String>>>;

/// Notes each sync. It also lets other threads run wherever a step of `env::fs` acts on what the
/// step before it found.
struct Watched<T>(T, Syncs);

fn watched() -> (Env, Syncs) {
    let syncs = Syncs::default();
    let fs = Watched(MemoryFs::new(), syncs.clone());
    (Env::os().with_fs(Arc::new(fs)), syncs)
}

macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        fn $name(&self, $($argument: $type),*) -> io::Result<$output> {
            std::thread::yield_now();
            self.0.$name($($argument),*)
        }
    )*};
}

impl Fs for Watched<MemoryFs> {
    forward! {
        metadata(path: &Path) -> Metadata;
        list_dir(path: &Path) -> Vec<OsString>;
        create_dir(path: &Path) -> ();
        remove_dir(path: &Path) -> ();
        remove_file(path: &Path) -> ();
        rename(from: &Path, to: &Path) -> ();
        hard_link(from: &Path, to: &Path) -> ();
        lock(path: &Path) -> Box<dyn FileLock>;
    }

    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn env::File>> {
        std::thread::yield_now();
        Ok(Box::new(Watched(self.0.open(path, mode)?, self.1.clone())))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.1.lock().unwrap().push(path.display().to_string());
        Ok(())
    }
}

impl env::File for Watched<Box<dyn env::File>> {
    forward! {
        read_at(buffer: &mut [u8], offset: u64) -> usize;
        write_at(bytes: &[u8], offset: u64) -> usize;
        size() -> u64;
        set_size(size: u64) -> ();
        map() -> Box<dyn Mapping>;
    }

    fn sync_data(&self) -> io::Result<()> {
        self.1.lock().unwrap().push("a file".to_owned());
        Ok(())
    }
}

#[test]
fn nothing_is_synced_until_the_caller_asks() -> io::Result<()> {
    let (env, syncs) = watched();
    fs::create_dir_all(&env, "/a/b/c")?;
    fs::write(&env, "/a/b/one", "first")?;
    fs::write(&env, "/a/b/one", "second")?;
    fs::copy(&env, "/a/b/one", "/a/two")?;
    fs::rename(&env, "/a/two", "/a/three")?;
    fs::remove_dir_all(&env, "/a/b")?;
    let mut file = File::options().append(true).open(&env, "/a/three")?;
    file.write_all(b" and more")?;
    file.flush()?;
    file.set_len(10)?;
    drop(file);
    assert_eq!(fs::read_to_string(&env, "/a/three")?, "second and");
    assert_eq!(*syncs.lock().unwrap(), [""; 0]);

    File::open(&env, "/a/three")?.sync_all()?;
    File::open(&env, "/a/three")?.sync_data()?;
    File::open(&env, "/a")?.sync_all()?;
    assert_eq!(*syncs.lock().unwrap(), ["a file", "a file", "/a"]);
    Ok(())
}

#[test]
fn racing_tasks_create_one_log_and_lose_no_append() {
    let (env, _) = watched();
    let append = |byte| {
        fs::create_dir_all(&env, "/a/b")?;
        let mut options = File::options();
        let mut log = options.append(true).create(true).open(&env, "/a/b/log")?;
        (0..100).try_for_each(|_| log.write_all(&[byte]))
    };
    std::thread::scope(|scope| {
        for byte in 0..4 {
            scope.spawn(move || append(byte).unwrap());
        }
    });
    let mut log = fs::read(&env, "/a/b/log").unwrap();
    log.sort();
    assert_eq!(log, [[0; 100], [1; 100], [2; 100], [3; 100]].concat());
}
