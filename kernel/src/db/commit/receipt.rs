//! What a commit asks for, and what it gets back.

use crate::ids::{LogOffset, Seq};

/// What must have happened to a commit before it is acknowledged and becomes visible.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// It is on the disk, with every commit before it, and survives a power cut.
    #[default]
    Sync,
    /// The operating system has it. It survives the death of the process, and a power cut once
    /// any later sync has finished.
    Buffered,
}

/// Where a commit stands in the history of the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    seq: Seq,
    offset: Option<LogOffset>,
}

impl Receipt {
    pub(crate) fn new(seq: Seq, offset: Option<LogOffset>) -> Receipt {
        Receipt { seq, offset }
    }

    /// The sequence number of its last write. An empty commit has that of the commit before it.
    pub fn seq(&self) -> Seq {
        self.seq
    }

    /// The log offset just past it, as the change feed gives it. `None` if it wrote nothing.
    pub fn offset(&self) -> Option<LogOffset> {
        self.offset
    }
}
