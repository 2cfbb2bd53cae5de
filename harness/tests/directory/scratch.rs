//! A temporary folder to run the command in.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub struct Scratch(tempfile::TempDir);

pub struct Ending {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ending {
    pub fn of(command: &mut Command, input: &[u8]) -> Ending {
        let mut child = command.spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        Ending {
            code: output.status.code().unwrap(),
            stdout: output.stdout,
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.stdout).unwrap()
    }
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

    pub fn read_json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&fs::read(self.path(name)).unwrap()).unwrap()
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
        Ending::of(&mut self.command(arguments), input)
    }

    /// What a command that must exit with `code` prints, on standard output and standard error.
    #[track_caller]
    pub fn exits(&self, arguments: &str, code: i32) -> (String, String) {
        let ending = self.run(arguments);
        let stdout = ending.text().to_owned();
        assert_eq!(ending.code, code, "{arguments}: {stdout}{}", ending.stderr);
        (stdout, ending.stderr)
    }

    /// What a command that must succeed prints.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        self.exits(arguments, 0).0
    }

    /// The one object that a command prints with `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &str, code: i32) -> serde_json::Value {
        let (stdout, _) = self.exits(&format!("{arguments} --json"), code);
        let object: serde_json::Value = serde_json::from_str(&stdout).unwrap();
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
        read_tree(self.0.path()).unwrap()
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

/// Every path under `folder`, with its bytes if it is a file.
pub fn read_tree(folder: &Path) -> io::Result<BTreeMap<PathBuf, Option<Vec<u8>>>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let bytes = if path.is_dir() {
            found.extend(read_tree(&path)?);
            None
        } else {
            Some(fs::read(&path)?)
        };
        found.insert(path, bytes);
    }
    Ok(found)
}
