//! Code in the style of `std::fs`, ported by way of `env::fs`, on the simulated disk.

use std::io::{self, Write};
use std::sync::Arc;

use stormkeel::env::Env;
use stormkeel::env::fs::{self, File};
use stormkeel_sim::{Disk, Settings};

use crate::{after_any_cut, run};

fn append(env: &Env, line: &str, sync_file: bool, sync_directory: bool) -> io::Result<()> {
    let mut log = File::options()
        .append(true)
        .create(true)
        .open(env, "/log")?;
    log.write_all(line.as_bytes())?;
    if sync_file {
        log.sync_all()?;
    }
    if sync_directory {
        File::open(env, "/")?.sync_all()?;
    }
    Ok(())
}

#[test]
fn a_forgotten_sync_still_loses_data() {
    for (sync_file, sync_directory) in [(true, true), (true, false), (false, true)] {
        let disk = Disk::default();
        let env = Env::os().with_fs(Arc::new(disk.mount("writer")));
        for line in ["one\n", "two\n"] {
            append(&env, line, sync_file, sync_directory).unwrap();
        }
        disk.cut_power();
        let states = after_any_cut(&disk, |disk| disk.read("/log").ok());
        let is_kept = |state: &Option<Vec<u8>>| state.as_deref() == Some(b"one\ntwo\n");
        assert_eq!(states.iter().all(is_kept), sync_file && sync_directory);
    }
}

#[test]
fn racing_tasks_lose_no_append() {
    for seed in 0..50 {
        let log = run(&Settings::new(seed), |machine| {
            let process = machine.process("writers");
            let tasks = ["a", "b", "c"].map(|line| {
                let env = process.env().clone();
                process.spawn(line, move || append(&env, line, false, false))
            });
            for task in tasks {
                task.join().unwrap().unwrap();
            }
            machine.disk().read("/log").unwrap()
        });
        assert_eq!(log.len(), 3, "seed {seed}");
    }
}

#[test]
fn a_tree_is_made_and_removed() -> io::Result<()> {
    let env = Env::os().with_fs(Arc::new(Disk::default().mount("writer")));
    fs::create_dir_all(&env, "a/b/c")?;
    fs::write(&env, "a/b/file", "text")?;
    fs::create_dir_all(&env, "a/b")?;
    assert_eq!(fs::read_dir(&env, "a/b")?.count(), 2);
    fs::remove_dir_all(&env, "a")?;
    assert!(!fs::exists(&env, "a")?);
    Ok(())
}
