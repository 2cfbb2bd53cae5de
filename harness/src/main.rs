//! The `stormkeel` command.

/// A campaign makes and drops small values all the time, and spends a fifth of its time in the
/// system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    stormkeel_harness::command_line()
}
