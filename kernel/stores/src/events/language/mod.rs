//! Queries and statements: as typed values, and as text.
//!
//! Printing a query and parsing the text gives the same query, which is how one is remembered.

mod filter;
mod parser;
mod query;
mod scanner;
mod statement;

pub use filter::{FieldFilter, Filter, field};
pub(super) use filter::{Literal, Node, Operator};
pub(super) use query::Name;
pub use query::{Aggregate, Query, Replay};
pub use statement::Statement;
