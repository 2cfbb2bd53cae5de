//! Crash campaigns for code that is written against [`stormkeel::env::Env`].

mod invariant;
pub mod oracle;
mod random;

pub use invariant::{Invariant, Violation};
pub use random::Random;
pub mod import;
