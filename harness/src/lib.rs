//! Crash campaigns and command-line tools for the stormkeel storage kernel.
