//! Random file calls, on the simulated disk and on the real one.

use std::io;
use std::path::{Path, PathBuf};

use stormkeel::env::{File, FileKind, Fs, OpenMode, OsFs};
use stormkeel_sim::{CrashImage, Device, Disk, Random};

struct Caller<'a> {
    fs: &'a dyn Fs,
    root: &'a Path,
    random: Random,
    files: Vec<Box<dyn File>>,
}

impl<'a> Caller<'a> {
    fn new(fs: &'a dyn Fs, root: &'a Path, seed: u64) -> Caller<'a> {
        Caller {
            fs,
            root,
            random: Random::new(seed, "calls"),
            files: Vec::new(),
        }
    }

    fn path(&mut self) -> PathBuf {
        let names = ["a", "b", "c", "a/a", "a/b", "b/a", "a/a/a"];
        let index = self.random.below(names.len() as u64);
        self.root.join(names[index as usize])
    }

    /// Makes one call, and describes it with its result.
    fn step(&mut self) -> String {
        let (choice, path, to) = (self.random.below(18), self.path(), self.path());
        let result = match choice {
            0..12 => self.name_call(choice, &path, &to),
            _ if self.files.is_empty() => Ok(String::new()),
            _ => self.file_call(choice),
        };
        let [path, to] = [&path, &to].map(|path| path.strip_prefix(self.root).unwrap());
        let result = result.map_err(|error| error.kind());
        format!("call {choice} on {path:?}, {to:?}: {result:?}")
    }

    fn name_call(&mut self, choice: u64, path: &Path, to: &Path) -> io::Result<String> {
        let fs = self.fs;
        let is_directory = |path| {
            fs.metadata(path)
                .is_ok_and(|m| m.kind == FileKind::Directory)
        };
        match choice {
            0 | 1 => self.files.push(fs.open(path, OpenMode::CreateNew)?),
            2 => self.files.push(fs.open(path, OpenMode::ReadWrite)?),
            3 if !is_directory(path) => self.files.push(fs.open(path, OpenMode::Read)?),
            4 => fs.create_dir(path)?,
            5 => fs.remove_dir(path)?,
            6 => fs.remove_file(path)?,
            7 => fs.rename(path, to)?,
            8 => fs.hard_link(path, to)?,
            9 => return Ok(format!("{:?}", fs.list_dir(path)?)),
            10 if is_directory(path) => fs.sync_dir(path)?,
            _ => return Ok(format!("{:?}", fs.metadata(path)?.kind)),
        }
        Ok(String::new())
    }

    fn file_call(&mut self, choice: u64) -> io::Result<String> {
        let file = &self.files[self.random.below(self.files.len() as u64) as usize];
        let offset = self.random.below(10_000);
        let mut bytes = vec![0; self.random.below(10_000) as usize];
        match choice {
            12 | 13 => {
                self.random.fill(&mut bytes);
                file.write_all_at(&bytes, offset)?;
            }
            14 => file.set_size(offset)?,
            15 => file.sync_data()?,
            _ => {
                let count = file.read_full_at(&mut bytes, offset)?;
                let mix = |sum: u64, byte: &u8| sum.wrapping_mul(31).wrapping_add((*byte).into());
                return Ok(format!("{count} {}", bytes[..count].iter().fold(0, mix)));
            }
        }
        Ok(file.size()?.to_string())
    }
}

#[test]
fn results_without_a_crash_match_linux() {
    for seed in 0..40 {
        let directory = tempfile::tempdir().unwrap();
        let (os, simulated) = (OsFs::new(), Disk::default().mount("model"));
        let mut real = Caller::new(&os, directory.path(), seed);
        let mut model = Caller::new(&simulated, "/".as_ref(), seed);
        for _ in 0..150 {
            assert_eq!(model.step(), real.step(), "seed {seed}");
        }
    }
}

fn snapshot(disk: &Disk) -> Vec<(Vec<u8>, PathBuf)> {
    let read = |(path, _)| (disk.read(&path).unwrap(), path);
    disk.files().into_iter().map(read).collect()
}

#[test]
fn keeping_everything_changes_nothing_and_any_image_is_final() {
    for seed in 0..200 {
        let disk = Disk::new(Device::Hostile);
        for life in seed * 4..seed * 4 + 4 {
            let fs = disk.mount("writer");
            let mut caller = Caller::new(&fs, "/".as_ref(), life);
            for _ in 0..60 {
                caller.step();
            }
            let kept = disk.fork();
            kept.restore_power(&CrashImage::keep_all());
            assert!(snapshot(&kept) == snapshot(&disk), "life {life}");

            let again = disk.fork();
            again.restore_power(&disk.restore_power(&disk.pending().draw(life)));
            assert!(disk.pending().is_empty());
            assert!(snapshot(&again) == snapshot(&disk), "life {life}");
        }
    }
}
