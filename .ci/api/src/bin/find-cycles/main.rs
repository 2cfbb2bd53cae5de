//! Fails if the parts of a crate or of a module use each other in a cycle.
//!
//! Each argument is the root file of a crate, as in `kernel/src/lib.rs`, or that and a module in
//! it, as in `kernel/src/lib.rs:db`. It goes by the paths in the source, so it does not see a call
//! of a method whose `impl` block stands in another part than its type.

mod graph;
mod resolve;
mod source;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::process::ExitCode;

/// One wrong import may close many cycles, and the shortest point at it best.
const MAX_SHOWN: usize = 12;

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    if arguments.is_empty() {
        eprintln!("Usage: find-cycles ROOT_FILE[:MODULE]...");
        return ExitCode::from(2);
    }
    let mut status = ExitCode::SUCCESS;
    for argument in &arguments {
        match check(argument, &|file| std::fs::read_to_string(file).ok()) {
            Ok(cycles) if cycles.is_empty() => println!("{argument}: no cycle"),
            Ok(cycles) => {
                for cycle in cycles.iter().take(MAX_SHOWN) {
                    println!("{argument}: CYCLE {cycle}");
                }
                if cycles.len() > MAX_SHOWN {
                    println!("{argument}: and {} more", cycles.len() - MAX_SHOWN);
                }
                status = ExitCode::FAILURE;
            }
            Err(reason) => {
                eprintln!("find-cycles: {reason}");
                return ExitCode::from(2);
            }
        }
    }
    status
}

fn check(argument: &str, read: source::Read<'_>) -> Result<Vec<String>, String> {
    let (root, module) = argument.split_once(':').unwrap_or((argument, ""));
    let parent = Vec::from_iter(module.split_terminator("::").map(String::from));
    let modules = source::load(Path::new(root), read)?;
    match modules.contains_key(&parent) {
        true => Ok(graph::cycles(&modules, &parent)),
        false => Err(format!("{root} has no module {module}")),
    }
}
