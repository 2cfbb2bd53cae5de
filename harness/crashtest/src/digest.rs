//! The fingerprint by which two runs are known to be the same.

use std::fmt;

use serde::Serialize;

/// A fingerprint of events, which two runs of the same seeds on the same code share. It prints as
/// 16 hexadecimal digits, and may change from release to release.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Digest(pub(crate) u64);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Serialize for Digest {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
