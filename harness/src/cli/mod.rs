//! The command line: which commands there are, and how their endings become exit codes.
//!
//! Each command is a `clap::Args` type with a method `run(self, &mut Output) -> Result<Outcome>`.
//! Results go to standard output through [`Output`], and messages to standard error through
//! [`note`]; neither panics on a closed pipe, as `println!` would.

mod arguments;
mod backups;
mod completions;
mod destination;
mod directory;
mod entries;
mod escape;
mod events;
mod exported;
mod import;
mod input;
mod interrupt;
mod ledger;
mod list;
mod load;
mod memory;
mod output;
mod point;
#[cfg(target_os = "linux")]
mod real_disks;
mod replay;
mod report;
mod rescue;
mod rows;
mod run;
mod shrink;
mod stats;
mod sweep;
#[cfg(test)]
mod tests;
mod upkeep;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use output::{Output, note};

const AFTER_HELP: &str = "\
Exit codes:
  0  all is well
  1  a finding: a broken invariant, damage, no such key
  2  the command could not run

Examples:
  stormkeel run --seeds 0..200       # crash the kernel on a simulated machine
  stormkeel put data user:1 Alice    # store a value in the directory `data`
  stormkeel import data people.csv   # store each row of a file
  stormkeel help import              # explain one command";

/// It names the one feature that decides which databases open, and which digests come out.
const VERSION: &str = match cfg!(feature = "zstd") {
    true => concat!(env!("CARGO_PKG_VERSION"), " (with zstd)"),
    false => env!("CARGO_PKG_VERSION"),
};

/// An embedded storage engine, and the simulator that crashes it.
#[derive(Parser)]
#[command(name = "stormkeel", version = VERSION, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Print the result as one JSON object
    #[arg(long, global = true, display_order = 900)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    // On the simulated machine.
    /// Crash the kernel on a simulated machine, and check every read and recovery
    Run(run::Run),
    /// Cut the power at every file call of one seed
    Sweep(sweep::Sweep),
    /// Run saved traces again
    Replay(replay::Replay),
    /// Make a failing trace as small as it can be
    Shrink(shrink::Shrink),
    /// Merge the outputs of campaigns into one HTML page
    Report(report::Report),
    // On scratch filesystems.
    /// Cut the power of real scratch filesystems under the kernel (needs root)
    #[cfg(target_os = "linux")]
    RealDisks(real_disks::RealDisks),
    #[cfg(target_os = "linux")]
    #[command(name = crate::real::WRITER_COMMAND, hide = true)]
    RealDisksWriter,
    // On a real directory.
    /// Store a value under a key, creating the database if need be
    Put(point::Put),
    /// Print the value of a key
    Get(point::Get),
    /// Remove a key
    Delete(point::Delete),
    /// List entries in key order, one a line
    Scan(list::Scan),
    /// Store the rows of a CSV or JSON Lines file, creating the database if need be
    Import(import::Import),
    /// Print every entry as JSON Lines
    Export(list::Export),
    /// Move what the log holds into segments, so that the next open replays nothing
    Checkpoint(upkeep::Checkpoint),
    /// Merge the segments and give space back
    Compact(upkeep::Compact),
    /// Show sizes by level and keyspace, and the work done so far
    Stats(stats::Stats),
    /// Check every live file for damage
    Verify(rescue::Verify),
    /// Salvage a damaged database, and report what is given up
    Repair(rescue::Repair),
    /// Copy one committed state into a new database, also beside a writer
    Backup(backups::Backup),
    /// List, verify, restore and prune incremental backups
    #[command(subcommand)]
    Backups(backups::Backups),
    // The stores.
    /// Store entries with embeddings and edges, and search them
    #[command(subcommand)]
    Memory(memory::Memory),
    /// Record typed events, and query them
    #[command(subcommand)]
    Events(events::Events),
    /// Keep signed assertions and votes, and choose among them at read time
    #[command(subcommand)]
    Ledger(ledger::Ledger),
    /// Print a script that completes commands and flags in a shell
    Completions(completions::Completions),
}

impl Command {
    fn run(self, output: &mut Output) -> Result<Outcome> {
        match self {
            // On the simulated machine.
            Command::Run(command) => command.run(output),
            Command::Sweep(command) => command.run(output),
            Command::Replay(command) => command.run(output),
            Command::Shrink(command) => command.run(output),
            Command::Report(command) => command.run(output),
            // On scratch filesystems.
            #[cfg(target_os = "linux")]
            Command::RealDisks(command) => command.run(output),
            #[cfg(target_os = "linux")]
            Command::RealDisksWriter => crate::real::be_the_writer().map(|()| Outcome::Success),
            // On a real directory.
            Command::Put(command) => command.run(output),
            Command::Get(command) => command.run(output),
            Command::Delete(command) => command.run(output),
            Command::Scan(command) => command.run(output),
            Command::Import(command) => command.run(output),
            Command::Export(command) => command.run(output),
            Command::Checkpoint(command) => command.run(output),
            Command::Compact(command) => command.run(output),
            Command::Stats(command) => command.run(output),
            Command::Verify(command) => command.run(output),
            Command::Repair(command) => command.run(output),
            Command::Backup(command) => command.run(output),
            Command::Backups(command) => command.run(output),
            // The stores.
            Command::Memory(command) => command.run(output),
            Command::Events(command) => command.run(output),
            Command::Ledger(command) => command.run(output),
            Command::Completions(command) => command.run(output),
        }
    }
}

/// How a command that was able to run has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    /// All is well.
    Success,
    /// It found a broken invariant, damage, or no such key.
    Finding,
}

/// The whole of the `stormkeel` command: runs what the process's arguments name.
///
/// It is meant for a `main`, as it may take over Ctrl-C and end the process.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let mut output = Output::new(cli.json);
    let ending = cli.command.run(&mut output);
    let flushed = output.flush();

    match ending.and_then(|outcome| flushed.map(|()| outcome)) {
        Ok(Outcome::Success) => ExitCode::SUCCESS,
        Ok(Outcome::Finding) => ExitCode::from(1),
        Err(error) => {
            note(format_args!("error: {error:#}"));
            output.fail(&error);
            ExitCode::from(if is_damage(&error) { 1 } else { 2 })
        }
    }
}

/// Damage is a finding, whichever command comes upon it.
fn is_damage(error: &anyhow::Error) -> bool {
    use stormkeel_stores::{events, ledger, memory};

    error
        .downcast_ref()
        .is_some_and(stormkeel::Error::is_damage)
        || error.downcast_ref().is_some_and(memory::Error::is_damage)
        || error.downcast_ref().is_some_and(events::Error::is_damage)
        || error.downcast_ref().is_some_and(ledger::Error::is_damage)
}
