//! Gives cells their types, however the file spells numbers, dates and missing values.
//!
//! A [`Survey`] reads the whole file once, because any row may be the one that shows whether the
//! day or the month comes first. It then gives a [`CellReader`] for each column. What the file
//! leaves open is an error that names the flag of [`Spelling`] that settles it.

mod cells;
mod dates;
mod evidence;
mod numbers;
mod spelling;
mod survey;

pub use cells::CellReader;
pub use spelling::{DateOrder, Decimal, Spelling, TimeUnit};
pub use survey::Survey;
