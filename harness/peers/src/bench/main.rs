//! Runs stormkeel and its peers on the same workloads, in turns, and prints how they compare.
//!
//! Each engine lives in a process of its own, so that its heap and its writes can be told apart
//! and it can be killed. This process only says whose turn it is.

mod chart;
mod data;
mod engines;
mod floor;
mod suites;
mod table;
mod usage;
mod worker;
mod workloads;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;

use data::Shape;
use engines::{Name, Tuning};
use suites::Suite;

/// stormkeel beside fjall, RocksDB, redb and LMDB
#[derive(Parser)]
struct Arguments {
    /// The engines to run [default: all that are built in]
    #[arg(long, value_delimiter = ',')]
    engines: Vec<Name>,

    /// The workloads to run [default: all]
    #[arg(long, value_delimiter = ',')]
    suites: Vec<Suite>,

    /// How many keys to load
    #[arg(long, default_value_t = 5_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    keys: u64,

    /// What the keys look like
    #[arg(long, default_value = "random")]
    shape: Shape,

    /// Each engine's cache
    #[arg(long, default_value_t = 1024)]
    cache_mib: u64,

    /// Run stormkeel with these departures from its defaults
    #[arg(long, value_delimiter = ',')]
    tunings: Vec<Tuning>,

    /// How many turns each engine gets at each workload
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,

    /// How long a timed turn lasts
    #[arg(long, default_value_t = 1000)]
    turn_ms: u64,

    /// How long an engine is left alone after a load
    #[arg(long, default_value_t = 8)]
    settle_seconds: u64,

    /// Where to make the databases, which should be on the disk to be measured
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    dir: PathBuf,

    /// Also draw the ratios into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,

    /// Serve one engine to the parent process
    #[arg(long, hide = true)]
    worker: bool,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.worker {
        return worker::serve();
    }
    let table = suites::run(&arguments)?;
    print!("{table}");
    if let Some(path) = &arguments.chart {
        std::fs::write(path, chart::draw(&table))?;
    }
    Ok(())
}
