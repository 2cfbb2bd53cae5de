//! Code that more than one store needs. Nothing here knows a store, and nothing here is public.

pub(crate) mod codec;
pub(crate) mod error;
#[cfg(any(feature = "ledger", feature = "memory", feature = "raft"))]
pub(crate) mod guard;
#[cfg(any(feature = "ledger", feature = "memory"))]
pub(crate) mod retry;
#[cfg(any(feature = "events", feature = "ledger", feature = "memory"))]
pub(crate) mod unix_time;
#[cfg(any(feature = "events", feature = "raft"))]
pub(crate) mod worker;
