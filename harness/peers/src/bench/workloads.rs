//! What an engine is timed on. Each workload checks the answers that it gets.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::data::{Data, expect, mix};
use crate::engines::Engine;

/// How many entries the queue holds.
const QUEUE_LENGTH: u64 = 10_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Workload {
    /// Commits of one new key each.
    Put {
        threads: u64,
    },
    /// Batches, and one sync at the end.
    Load {
        keys: u64,
        batch: u64,
    },
    Get,
    GetAbsent,
    Scan,
    SeekAndReadTen,
    /// Half reads and half updates of skewed keys, from four threads.
    Mixed,
    /// Adds an entry at one end, then finds the first and deletes it.
    Queue,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Measured {
    pub per_second: f64,
    /// The 99.9th percentile, where it is measured.
    pub tail_us: f64,
}

pub struct Bench<'a> {
    pub engine: &'a dyn Engine,
    pub data: Data,
    /// The keys that are loaded, from index 0.
    pub keys: u64,
    pub turn: Duration,
    /// Differs from turn to turn, so that they do not read the same keys.
    pub seed: u64,
}

/// Room for one thread's key and value.
#[derive(Default)]
struct Scratch {
    key: Vec<u8>,
    value: Vec<u8>,
}

impl Bench<'_> {
    pub fn run(&self, workload: Workload) -> Result<Measured> {
        let per_second = match workload {
            Workload::Put { threads } => self.put_new(threads)?,
            Workload::Load { keys, batch } => self.load(keys, batch)?,
            Workload::Get => {
                self.repeat(|step, scratch| self.get(self.any_index(step), scratch))?
                    .1
            }
            Workload::GetAbsent => {
                self.repeat(|step, scratch| self.get_absent(step, scratch))?
                    .1
            }
            Workload::Scan => self.scan(self.keys)?,
            Workload::SeekAndReadTen => self.repeat(|step, scratch| self.seek(step, scratch))?.1,
            Workload::Mixed => return self.mixed(),
            Workload::Queue => self.queue()?,
        };
        Ok(Measured {
            per_second,
            tail_us: 0.0,
        })
    }

    pub fn get_first(&self) -> Result<()> {
        self.get(0, &mut Scratch::default())
    }

    /// Does `step` for one turn, and returns how often, and how often a second.
    fn repeat(&self, mut step: impl FnMut(u64, &mut Scratch) -> Result<()>) -> Result<(u64, f64)> {
        let (started, mut scratch, mut done) = (Instant::now(), Scratch::default(), 0);
        while done % 16 != 0 || started.elapsed() < self.turn {
            step(done, &mut scratch)?;
            done += 1;
        }
        Ok((done, done as f64 / started.elapsed().as_secs_f64()))
    }

    fn any_index(&self, step: u64) -> u64 {
        mix(self.seed ^ step) % self.keys
    }

    fn put(&self, index: u64, Scratch { key, value }: &mut Scratch) -> Result<()> {
        self.data.key(index, key);
        self.data.value(key, value);
        self.engine.write(&[(key, Some(value))])
    }

    fn get(&self, index: u64, Scratch { key, .. }: &mut Scratch) -> Result<()> {
        self.data.key(index, key);
        let mut is_right = false;
        self.engine
            .get(key, &mut |value| is_right = self.data.is_right(key, value))?;
        expect(is_right, "a get missed its value")
    }

    fn get_absent(&self, step: u64, Scratch { key, .. }: &mut Scratch) -> Result<()> {
        self.data.absent_key(self.any_index(step), key);
        let mut found = false;
        self.engine.get(key, &mut |_| found = true)?;
        expect(!found, "a get found a key that was never written")
    }

    fn seek(&self, step: u64, Scratch { key, .. }: &mut Scratch) -> Result<()> {
        self.data.key(self.any_index(step), key);
        let (mut count, mut is_right) = (0, true);
        self.engine.scan(key, 10, &mut |found, value| {
            is_right &= self.data.is_right(found, value) && (count == 0) == (found == key);
            count += 1;
        })?;
        if count < 10 {
            // Only the last nine keys may have fewer after them.
            let mut left = 0;
            self.engine.scan(key, usize::MAX, &mut |_, _| left += 1)?;
            is_right &= left == count && count > 0;
        }
        expect(is_right, "a seek gave other entries")
    }

    fn scan(&self, expected: u64) -> Result<f64> {
        let started = Instant::now();
        let (mut count, mut last, mut is_right) = (0, 0, true);
        self.engine.scan(&[], usize::MAX, &mut |key, value| {
            let rank = key.last_chunk().copied().map_or(0, u128::from_be_bytes);
            is_right &= self.data.is_right(key, value) && (count == 0 || rank > last);
            (count, last) = (count + 1, rank);
        })?;
        expect(is_right && count == expected, "a scan gave other entries")?;
        Ok(count as f64 / started.elapsed().as_secs_f64())
    }

    fn put_new(&self, threads: u64) -> Result<f64> {
        let started = Instant::now();
        let put = |thread| self.repeat(|step, scratch| self.put(step * threads + thread, scratch));
        let count: u64 = in_threads(threads, put)?
            .iter()
            .map(|(count, _)| count)
            .sum();
        let per_second = count as f64 / started.elapsed().as_secs_f64();
        self.scan(count)?;
        Ok(per_second)
    }

    fn load(&self, keys: u64, batch: u64) -> Result<f64> {
        let started = Instant::now();
        let mut scratches: Vec<Scratch> = (0..batch).map(|_| Scratch::default()).collect();
        for first in (0..keys).step_by(batch as usize) {
            let mut writes = Vec::with_capacity(batch as usize);
            for (index, Scratch { key, value }) in (first..keys).zip(&mut scratches) {
                self.data.key(index, key);
                self.data.value(key, value);
                writes.push((&key[..], Some(&value[..])));
            }
            self.engine.write(&writes)?;
        }
        self.engine.sync()?;
        Ok(keys as f64 / started.elapsed().as_secs_f64())
    }

    fn mixed(&self) -> Result<Measured> {
        let histogram = || Histogram::<u64>::new_with_max(100_000_000_000, 2);
        let threads = in_threads(4, |thread| {
            let mut latencies_ns = histogram()?;
            let (_, per_second) = self.repeat(|step, scratch| {
                // Each power of ten of ranks is as popular as the next, as under Zipf's law.
                let random = mix(self.seed ^ (thread << 48) ^ step);
                let share = (random >> 11) as f64 / (1u64 << 53) as f64;
                let index = ((self.keys as f64).powf(share) as u64).min(self.keys) - 1;
                let started = Instant::now();
                if random & 1 == 0 {
                    self.get(index, scratch)?
                } else {
                    self.put(index, scratch)?
                }
                latencies_ns.saturating_record(started.elapsed().as_nanos() as u64);
                Ok(())
            })?;
            Ok((per_second, latencies_ns))
        })?;
        let mut all = histogram()?;
        threads
            .iter()
            .try_for_each(|(_, latencies_ns)| all.add(latencies_ns))?;
        Ok(Measured {
            per_second: threads.iter().map(|(per_second, _)| per_second).sum(),
            tail_us: all.value_at_quantile(0.999) as f64 / 1000.0,
        })
    }

    fn queue(&self) -> Result<f64> {
        self.load(QUEUE_LENGTH, 1000)?;
        let turn = self.repeat(|step, scratch| {
            self.put(QUEUE_LENGTH + step, scratch)?;
            self.data.key(step, &mut scratch.key);
            let mut is_right = false;
            self.engine
                .scan(&[], 1, &mut |key, _| is_right = key == scratch.key)?;
            expect(is_right, "the queue has another head")?;
            self.engine.write(&[(&scratch.key, None)])
        });
        Ok(turn?.1)
    }
}

fn in_threads<T: Send>(count: u64, body: impl Fn(u64) -> Result<T> + Sync) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let body = &body;
        let threads: Vec<_> = (0..count)
            .map(|thread| scope.spawn(move || body(thread)))
            .collect();
        let join = |thread: std::thread::ScopedJoinHandle<'_, _>| {
            thread.join().expect("a thread panicked")
        };
        threads.into_iter().map(join).collect()
    })
}
