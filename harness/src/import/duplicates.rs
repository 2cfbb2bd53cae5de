//! Finds a key that two rows share, in bounded memory.
//!
//! Each key becomes a 128-bit fingerprint. Fingerprints are sorted in runs, which go to a
//! temporary file and are merged at the end. Equal keys are never missed, and the chance that two
//! different keys are taken for equal is negligible.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::fs::File;
use std::hash::{BuildHasher, Hash, RandomState};
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use anyhow::{Context, Result};

/// Two halves of a fingerprint, then a line number.
type Mark = [u64; 3];

const MARK_BYTES: usize = size_of::<Mark>();
const RUN_MARKS: usize = 1 << 19;
const READ_BYTES: u64 = 256 * MARK_BYTES as u64;
const FAILED: &str = "could not sort the keys in a temporary file; TMPDIR says where it goes";

/// The keys that a file has used so far.
#[derive(Default)]
pub struct Duplicates {
    hashers: [RandomState; 2],
    marks: Vec<Mark>,
    file: Option<File>,
    runs: Vec<Run>,
}

/// Sorted marks: some in memory, and the rest still in the file.
struct Run {
    loaded: VecDeque<Mark>,
    unread: Range<u64>,
}

impl Duplicates {
    /// Records that the row on `line` has this key.
    pub fn add(&mut self, key: impl Hash, line: u64) -> Result<()> {
        if self.marks.len() == RUN_MARKS {
            self.spill().context(FAILED)?;
        }
        let [high, low] = self.hashers.each_ref().map(|hasher| hasher.hash_one(&key));
        self.marks.push([high, low, line]);
        Ok(())
    }

    /// The first line that repeats a key, after the line that had the key before it.
    pub fn first_repeat(mut self) -> Result<Option<(u64, u64)>> {
        self.marks.sort_unstable();
        self.runs.push(Run {
            loaded: self.marks.into(),
            unread: 0..0,
        });
        let run_count = self.runs.len();
        let mut next_of = |run: usize| self.runs[run].next(self.file.as_ref()).context(FAILED);

        let mut heads = BinaryHeap::new();
        for run in 0..run_count {
            heads.extend(next_of(run)?.map(|mark| Reverse((mark, run))));
        }
        let mut previous: Option<Mark> = None;
        let mut repeat: Option<(u64, u64)> = None;
        while let Some(Reverse((mark, run))) = heads.pop() {
            if let Some(previous) = previous
                && previous[..2] == mark[..2]
                && repeat.is_none_or(|(_, line)| mark[2] < line)
            {
                repeat = Some((previous[2], mark[2]));
            }
            previous = Some(mark);
            heads.extend(next_of(run)?.map(|mark| Reverse((mark, run))));
        }
        Ok(repeat)
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        let start = file.stream_position()?;
        self.marks.sort_unstable();
        let mut writer = BufWriter::new(file);
        for word in self.marks.drain(..).flatten() {
            writer.write_all(&word.to_le_bytes())?;
        }
        writer.flush()?;
        self.runs.push(Run {
            loaded: VecDeque::new(),
            unread: start..writer.stream_position()?,
        });
        Ok(())
    }
}

impl Run {
    fn next(&mut self, file: Option<&File>) -> io::Result<Option<Mark>> {
        if let Some(mut file) = file
            && self.loaded.is_empty()
        {
            let length = READ_BYTES.min(self.unread.end - self.unread.start);
            let mut bytes = vec![0; length as usize];
            file.seek(SeekFrom::Start(self.unread.start))?;
            file.read_exact(&mut bytes)?;
            self.unread.start += length;

            let (words, _) = bytes.as_chunks::<8>();
            let (marks, _) = words.as_chunks::<3>();
            let marks = marks.iter().map(|mark| mark.map(u64::from_le_bytes));
            self.loaded.extend(marks);
        }
        Ok(self.loaded.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_repeat_is_found_across_runs() {
        let find = |repeats: &[(u64, u64)]| {
            let mut duplicates = Duplicates::default();
            for line in 1..=3000 {
                let repeat = repeats.iter().find(|(_, second)| *second == line);
                let key = repeat.map_or(line, |(first, _)| *first);
                duplicates.add(key, line).unwrap();
                if line % 700 == 0 {
                    duplicates.spill().unwrap();
                }
            }
            duplicates.first_repeat().unwrap()
        };
        assert_eq!(find(&[]), None);
        assert_eq!(find(&[(1, 3000)]), Some((1, 3000)));
        assert_eq!(
            find(&[(5, 2900), (800, 1500), (800, 1600)]),
            Some((800, 1500))
        );
    }
}
