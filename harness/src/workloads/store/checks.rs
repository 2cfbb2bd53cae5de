//! How a store's operation or check ends when it does not succeed.
//!
//! Faults can excuse only the kernel's errors. Any other error of a store, and any answer that
//! differs from its model's, is a finding.

use std::fmt::Debug;

use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_stores::{events, ledger, memory};

pub type Checked<T = ()> = Result<T, Stop>;

/// Why an operation or a check has stopped.
pub enum Stop {
    /// A fault may explain this.
    Kernel(stormkeel::Error),
    /// Nothing explains this.
    Wrong(Violation),
}

impl Stop {
    /// An answer that is not the model's.
    pub fn wrong(expected: impl Into<String>, found: impl Into<String>) -> Stop {
        Stop::Wrong(Violation::new(Invariant::Check, expected, found))
    }
}

impl From<stormkeel::Error> for Stop {
    fn from(error: stormkeel::Error) -> Stop {
        Stop::Kernel(error)
    }
}

macro_rules! from_errors_of {
    ($($store:ident),*) => {$(
        impl From<$store::Error> for Stop {
            fn from(error: $store::Error) -> Stop {
                let expected = "success, or an error of the kernel";
                match error {
                    $store::Error::Kernel(error) => Stop::Kernel(error),
                    own => Stop::Wrong(Violation::new(Invariant::Honest, expected, own.to_string())),
                }
            }
        }
    )*};
}
from_errors_of!(events, ledger, memory);

/// Stops unless `found` is `right`. `what` names the thing that is compared.
pub fn expect<T: PartialEq + Debug>(what: impl Fn() -> String, right: T, found: T) -> Checked {
    if right == found {
        return Ok(());
    }
    let expected = format!("{} to be {right:?}", what());
    Err(Stop::wrong(expected, format!("{found:?}")))
}
