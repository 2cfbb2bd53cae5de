//! `env::fs` behaves as `std::fs` does, and syncs nothing that `std` would not.

#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_types,
    reason = "`std` is what these tests compare with"
)]

mod calls;
#[cfg(target_os = "linux")]
mod differential;
