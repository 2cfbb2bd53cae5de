//! Short random sequences of file calls, which run on any [`Fs`], and the trees that they leave.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use stormkeel::env::{FileKind, Fs, OpenMode};
use stormkeel_crashtest::Random;
use stormkeel_sim::Disk;

const FILES: [&str; 4] = ["a", "b", "c", "d/a"];
const DIRECTORY: &str = "d";
/// Files span a few pages.
const MAX_BYTES: u64 = 10_000;

type Name = &'static str;

/// Every name under a root, with the bytes of those that are files.
pub type Tree = BTreeMap<PathBuf, Option<Vec<u8>>>;

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Create(Name),
    Write {
        file: Name,
        offset: u64,
        length: u64,
        byte: u8,
    },
    SetSize(Name, u64),
    /// Starts to write out the bytes below an offset, as background writeback may at any time.
    Writeback(Name, u64),
    Sync(Name),
    Rename(Name, Name),
    Link(Name, Name),
    Remove(Name),
    CreateDirectory(Name),
    RemoveDirectory(Name),
    SyncDirectory(Name),
}

impl Call {
    fn draw(random: &mut Random, byte: u8) -> Call {
        let (file, other) = (random.pick(&FILES), random.pick(&FILES));
        let offset = random.between(0..=MAX_BYTES);
        let write = Call::Write {
            file,
            offset: random.pick(&[0, offset]),
            length: random.between(1..=MAX_BYTES),
            byte,
        };
        let directory = random.pick(&["", DIRECTORY]);
        random.weighted(&[
            (Call::Create(file), 3),
            (write, 10),
            (Call::SetSize(file, offset), 3),
            (Call::Writeback(file, offset + 1), 4),
            (Call::Sync(file), 3),
            (Call::Rename(file, other), 4),
            (Call::Link(file, other), 2),
            (Call::Remove(file), 2),
            (Call::CreateDirectory(DIRECTORY), 1),
            (Call::RemoveDirectory(DIRECTORY), 1),
            (Call::SyncDirectory(directory), 1),
        ])
    }

    pub fn run(self, fs: &dyn Fs, root: &Path) -> io::Result<()> {
        let open = |name| fs.open(&root.join(name), OpenMode::ReadWrite);
        match self {
            Call::Create(name) => fs.open(&root.join(name), OpenMode::CreateNew).map(drop),
            Call::Write {
                file,
                offset,
                length,
                byte,
            } => open(file)?.write_all_at(&vec![byte; length as usize], offset),
            Call::SetSize(name, size) => open(name)?.set_size(size),
            Call::Writeback(name, end) => open(name).map(|file| file.start_writeback(0, end)),
            Call::Sync(name) => open(name)?.sync_data(),
            Call::Rename(from, to) => fs.rename(&root.join(from), &root.join(to)),
            Call::Link(from, to) => fs.hard_link(&root.join(from), &root.join(to)),
            Call::Remove(name) => fs.remove_file(&root.join(name)),
            Call::CreateDirectory(name) => fs.create_dir(&root.join(name)),
            Call::RemoveDirectory(name) => fs.remove_dir(&root.join(name)),
            Call::SyncDirectory(name) => fs.sync_dir(&root.join(name)),
        }
    }
}

/// Calls that mostly succeed. Half of all sequences begin by making one durable file.
pub fn sequence(random: &mut Random) -> Vec<Call> {
    let mut calls = Vec::new();
    if random.one_in(2) {
        let write = Call::Write {
            file: "a",
            offset: 0,
            length: random.between(1..=MAX_BYTES),
            byte: 1,
        };
        let syncs = [Call::Sync("a"), Call::SyncDirectory("")];
        calls.extend([Call::Create("a"), write].into_iter().chain(syncs));
    }
    let rehearsal = Disk::default().mount("rehearsal");
    let succeeds = |call: Call| call.run(&rehearsal, "/".as_ref()).is_ok();
    calls.retain(|call| succeeds(*call));
    let length = calls.len() + random.between(3..=10) as usize;
    while calls.len() < length {
        let call = Call::draw(random, calls.len() as u8 + 1);
        if succeeds(call) || random.one_in(20) {
            calls.push(call);
        }
    }
    calls
}

pub fn read_tree(fs: &dyn Fs, root: &Path) -> io::Result<Tree> {
    let mut tree = Tree::new();
    let mut directories = vec![PathBuf::new()];
    while let Some(directory) = directories.pop() {
        for name in fs.list_dir(&root.join(&directory))? {
            let name = directory.join(name);
            let metadata = fs.metadata(&root.join(&name))?;
            if metadata.kind == FileKind::Directory {
                directories.push(name.clone());
                tree.insert(name, None);
                continue;
            }
            let mut bytes = vec![0; metadata.size as usize];
            let file = fs.open(&root.join(&name), OpenMode::Read)?;
            file.read_full_at(&mut bytes, 0)?;
            tree.insert(name, Some(bytes));
        }
    }
    Ok(tree)
}

/// A tree on one line, with each file as runs: `a: 100x1 20x0` is a hundred ones and twenty zeros.
pub fn describe(tree: &Tree) -> String {
    let entries = tree.iter().map(|(name, bytes)| {
        let Some(bytes) = bytes else {
            return format!("{}/", name.display());
        };
        let runs = bytes.chunk_by(|a, b| a == b).take(16);
        let runs = String::from_iter(runs.map(|run| format!(" {}x{}", run.len(), run[0])));
        format!("{}:{runs}", name.display())
    });
    format!("[{}]", Vec::from_iter(entries).join("; "))
}
