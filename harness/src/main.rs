//! The `stormkeel` command.

fn main() {}
