//! A temporary folder to run the command in.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub struct Scratch(tempfile::TempDir);

pub struct Ending {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Scratch {
    pub fn new() -> Scratch {
        Scratch(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// The command with these space-separated arguments.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stormkeel"));
        command.args(arguments.split(' ')).current_dir(&self.0);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub fn run(&self, arguments: &str) -> Ending {
        self.pipe(b"", arguments)
    }

    pub fn pipe(&self, input: &[u8], arguments: &str) -> Ending {
        let mut child = self.command(arguments).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        Ending {
            code: output.status.code().unwrap(),
            stdout: output.stdout,
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// What a command that must succeed prints.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        let ending = self.run(arguments);
        assert_eq!(ending.code, 0, "{arguments}: {}", ending.stderr);
        String::from_utf8(ending.stdout).unwrap()
    }

    /// The one object that a command prints with `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &str, code: i32) -> serde_json::Value {
        let ending = self.run(&format!("{arguments} --json"));
        assert_eq!(ending.code, code, "{arguments}: {}", ending.stderr);
        let object: serde_json::Value = serde_json::from_slice(&ending.stdout).unwrap();
        assert!(object.is_object(), "{arguments}: {object}");
        object
    }

    /// Checks that a command cannot run, says these words, and changes nothing on disk.
    #[track_caller]
    pub fn refused(&self, arguments: &str, words: &[&str]) {
        let before = self.contents();
        let Ending {
            code,
            stdout,
            stderr,
        } = self.run(arguments);
        assert_eq!((code, stdout.len()), (2, 0), "{arguments:.60}: {stderr}");
        for word in words {
            assert!(
                stderr.contains(word),
                "{arguments:.60}: no {word:?} in {stderr}"
            );
        }
        assert!(
            before == self.contents(),
            "{arguments:.60} changed the disk"
        );
    }

    /// Every path in the folder, with its bytes if it is a file.
    pub fn contents(&self) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
        fn walk(folder: &Path, found: &mut BTreeMap<PathBuf, Option<Vec<u8>>>) {
            for entry in fs::read_dir(folder).unwrap() {
                let path = entry.unwrap().path();
                if path.is_dir() {
                    walk(&path, found);
                }
                found.insert(path.clone(), fs::read(path).ok());
            }
        }
        let mut found = BTreeMap::new();
        walk(self.0.path(), &mut found);
        found
    }

    /// The file that holds these bytes, all of that file, and where in it they start.
    pub fn find(&self, wanted: &[u8]) -> (PathBuf, Vec<u8>, usize) {
        let holder = self.contents().into_iter().find_map(|(path, bytes)| {
            let bytes = bytes?;
            let offset = memchr::memmem::find(&bytes, wanted)?;
            Some((path, bytes, offset))
        });
        holder.expect("some file holds the bytes")
    }
}
