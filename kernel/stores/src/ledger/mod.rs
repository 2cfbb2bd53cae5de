//! Signed assertions that may conflict, votes on them, and lenses that choose a winner at read time.
//!
//! Start at [`Ledger`]. `docs/ledger.md` has the rules and the bytes.
//!
//! ```
//! use stormkeel_stores::ledger::{AgentKey, Claim, Ledger, Query, StandardLens, Timestamp};
//!
//! let db = stormkeel::Db::in_memory()?;
//! let ledger = Ledger::open(&db)?;
//! let key = AgentKey::generate(db.env());
//!
//! let assertion = Claim::new("pluto", "moons", "5", Timestamp::now(db.env())).sign(&key)?;
//! let written = ledger.submit(&assertion)?;
//! ledger.wait_indexed(&written)?;
//!
//! let winner = ledger.winner(Query::new("pluto", "moons"), StandardLens::Recency)?;
//! assert_eq!(winner.unwrap().hash(), written.hash());
//! # Ok::<(), stormkeel_stores::ledger::Error>(())
//! ```

mod assertion;
mod audit;
mod codec;
mod error;
mod handle;
mod identity;
mod index;
mod layout;
mod lens;
mod numbers;
mod reader;
mod resolve;
mod settings;
mod submission;
mod verify;
mod vote;

/// Compiles and runs the examples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/ledger.md")]
struct Manual;

pub use assertion::{Assertion, Claim};
pub use audit::Audit;
pub use codec::{MAX_NAME_BYTES, MAX_TEXT_BYTES};
pub use error::{Error, Result};
pub use handle::{Builder, Ledger, Written};
pub use identity::{AgentId, AgentKey, Hash, Signature};
pub use lens::{Candidate, Contest, Lens, StandardLens};
pub use numbers::{Score, Timestamp};
pub use reader::Reader;
pub use resolve::{Query, Reason, Resolution, Scored};
pub use settings::{Allowance, DEFAULT_TRUST, Epoch, Quota};
pub use submission::Submission;
pub use verify::VerifyReport;
pub use vote::{MAX_WEIGHT, Tally, Vote};
