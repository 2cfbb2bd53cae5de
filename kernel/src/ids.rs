//! Numbers that must not be mixed up.

use std::fmt;

/// Each stored sequence number, log offset and file number is below this. It is far past any real
/// one, and leaves room to count on from a number that was read.
pub(crate) const NUMBER_LIMIT: u64 = 1 << 62;

macro_rules! public_number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) u64);

        impl $name {
            /// Before the first commit.
            pub const ZERO: $name = $name(0);

            /// From a number that [`get`](Self::get) returned.
            pub const fn new(number: u64) -> $name {
                $name(number)
            }

            /// As a plain number.
            pub const fn get(self) -> u64 {
                self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

public_number! {
    /// A place in commit order. Each write in a batch takes the next number, and a commit is
    /// known by its last.
    Seq
}

public_number! {
    /// A place in the log, counted in bytes across all of its files.
    LogOffset
}

impl Seq {
    pub(crate) const MAX: Seq = Seq(u64::MAX);
}

/// The number in a segment's file name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SegmentId(pub u64);

/// The number in a log's file name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogId(pub u64);

/// A random value, one for each file, that goes into all of that file's checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Salt(pub u64);

impl Salt {
    /// Two checksum seeds for the bytes at `position`, so that bytes from another file or another
    /// place do not verify here.
    #[inline]
    pub(crate) fn seeds(self, position: u64) -> [u32; 2] {
        let mut mixed = (self.0 ^ position).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        mixed = (mixed ^ (mixed >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        mixed ^= mixed >> 32;
        [mixed as u32, (mixed >> 32) as u32]
    }
}
