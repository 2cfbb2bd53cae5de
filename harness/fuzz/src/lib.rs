//! What the fuzz targets share. The kernel is driven through its public calls alone.
//!
//! An input is one byte that says what to do, and then a file, which takes the place of one in a
//! small real database. Any error is a right answer. A panic, a hang or a large allocation is not.

mod allocator;
mod exercise;
mod mend;
mod specimen;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::Path;

use exercise::Action;
use specimen::{CHECKPOINT, Files, SPECIMEN};
use stormkeel::ReadMode;

/// The first byte of an input.
#[derive(Clone, Copy)]
struct Mode(u8);

impl Mode {
    /// Whether the file's checksums are made right, so that the fuzzer gets past them.
    fn mends(self) -> bool {
        self.0 & 1 != 0
    }

    fn read_mode(self) -> ReadMode {
        match self.0 & 2 {
            0 => ReadMode::Mapped,
            _ => ReadMode::Positional,
        }
    }

    fn action(self) -> Action {
        Action::ALL[usize::from(self.0 >> 2 & 3)]
    }

    /// Which file of its kind is replaced.
    fn file(self) -> usize {
        usize::from(self.0 >> 4)
    }
}

/// A kind of file in a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An input leaves out the zeros between the header and the first record.
    Log,
    /// Mending also puts the segment's description into the checkpoint.
    Segment,
    /// An input that is to be mended holds only one of the two copies.
    Checkpoint,
}

impl Kind {
    /// Tries one input.
    pub fn run(self, input: &[u8]) {
        if let Some((&mode, bytes)) = input.split_first() {
            let mode = Mode(mode);
            exercise::run(self.plant(mode, bytes), mode.action(), mode.read_mode());
        }
    }

    /// Each real file of this kind, in each mode.
    pub fn seeds(self) -> Vec<Vec<u8>> {
        let mut seeds = Vec::new();
        for mode in (0..=u8::MAX).map(Mode) {
            let Some(&name) = self.names().get(mode.file()) else {
                break;
            };
            for files in [&SPECIMEN.files, &SPECIMEN.later] {
                let input = |file: &Vec<u8>| [&[mode.0], &*self.shorten(mode, file)].concat();
                seeds.extend(files.get(name).map(input));
            }
        }
        seeds.dedup();
        seeds
    }

    fn names(self) -> Vec<&'static str> {
        let suffix = match self {
            Kind::Log => ".wal",
            Kind::Segment => ".seg",
            Kind::Checkpoint => CHECKPOINT,
        };
        let names = SPECIMEN.files.keys().map(String::as_str);
        names.filter(|name| name.ends_with(suffix)).collect()
    }

    /// A file as an input holds it.
    fn shorten(self, mode: Mode, file: &[u8]) -> Vec<u8> {
        let mut bytes = file.to_vec();
        match self {
            Kind::Log => {
                if let Some(gap) = mend::log_gap(file) {
                    bytes.drain(gap.start..gap.end.min(file.len()));
                }
            }
            Kind::Checkpoint if mode.mends() => bytes.truncate(file.len() / 2),
            _ => {}
        }
        bytes
    }

    /// The database with `bytes` in the place of one file.
    fn plant(self, mode: Mode, bytes: &[u8]) -> Files {
        let names = self.names();
        let name = names[mode.file() % names.len()];
        let mut files = SPECIMEN.files.clone();
        let mut file = bytes.to_vec();
        if let (Kind::Log, Some(gap)) = (self, mend::log_gap(bytes)) {
            file.splice(gap.start..gap.start, vec![0; gap.len()]);
        }
        match self {
            _ if !mode.mends() => {}
            Kind::Log => mend::log(&mut file),
            Kind::Checkpoint => mend::checkpoint(&mut file),
            Kind::Segment => {
                let old = mend::segment(&mut files[name].clone()).expect("it is a real segment");
                if let Some(new) = mend::segment(&mut file) {
                    let checkpoint = files.get_mut(CHECKPOINT).expect("there is a checkpoint");
                    mend::description(checkpoint, &old, &new);
                }
            }
        }
        files.insert(name.to_owned(), file);
        files
    }
}

/// Puts `seeds` into the corpus in which `cargo fuzz` keeps the inputs of `target`.
pub fn sow(target: &str, seeds: Vec<Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus");
    let folder = corpus.join(target);
    fs::create_dir_all(&folder).expect("the corpus can be written");
    for (number, seed) in seeds.iter().enumerate() {
        fs::write(folder.join(format!("seed-{number}")), seed).expect("the corpus can be written");
    }
}
