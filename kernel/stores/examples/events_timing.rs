//! Times event queries on one thread, for `harness/peers/scripts/events_vs_duckdb.py`.
//!
//! It opens the database that its argument names. For each query on standard input it parses,
//! plans and runs it, collects the rows, and prints the nanoseconds, the rows and the peak heap.

#![allow(clippy::disallowed_types, reason = "it measures the real machine")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::error::Error;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use stormkeel::Db;
use stormkeel_stores::events::EventStore;

static HEAP_BYTES: AtomicUsize = AtomicUsize::new(0);
static PEAK_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let now = HEAP_BYTES.fetch_add(layout.size(), Relaxed) + layout.size();
        if now > PEAK_BYTES.load(Relaxed) {
            PEAK_BYTES.store(now, Relaxed);
        }
        // SAFETY: the caller's promises are those that this call needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).ok_or("name a database")?;
    let db = Db::builder(path).read_only(true).open()?;
    let events = EventStore::builder(&db).threads(1).open()?;
    for line in std::io::stdin().lines() {
        let line = line?;
        PEAK_BYTES.store(HEAP_BYTES.load(Relaxed), Relaxed);
        let start = Instant::now();
        let rows = events.query(&line.parse()?)?;
        let rows = rows.collect::<Result<Vec<_>, _>>()?;
        let nanos = start.elapsed().as_nanos();
        println!("{nanos} {} {}", rows.len(), PEAK_BYTES.load(Relaxed));
    }
    Ok(())
}
