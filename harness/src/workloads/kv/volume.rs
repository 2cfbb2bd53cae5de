//! How much the operations of a plan can commit at once, which the kernel's bounds allow on top.

use super::data::Keys;
use super::operation::{Change, Edit, Operation, Step};
use crate::workloads::oracle::Span;

/// More than the log or a memtable adds to a write, or typing it does.
const WRITE_BYTES: u64 = 160;
/// The framing of an operation's commits, and the entry of a cursor or a keyspace.
const OPERATION_BYTES: u64 = 512;

/// The most bytes that one group of commits can have.
pub(super) fn group_bytes(operations: &[&Operation], clients: usize) -> u64 {
    let (mut sizes, mut open) = (Vec::new(), [0; 256]);
    for operation in operations {
        let mut bytes = operation.written_bytes();
        if let Operation::Transaction { slot, commit, .. } = *operation.innermost() {
            // It gathers the writes of many operations, and among several clients any of them.
            let open = &mut open[usize::from(slot)];
            *open += bytes;
            bytes = *open;
            if commit.is_some() && clients == 1 {
                *open = 0;
            }
        }
        sizes.push(bytes + OPERATION_BYTES);
    }
    sizes.sort_unstable();
    sizes.iter().rev().take(clients).sum()
}

/// The length of the longest key that is written, or that starts a deleted range.
pub(super) fn key_bytes(operations: &[&Operation]) -> u64 {
    let longest = operations.iter().map(|operation| operation.key_bytes());
    longest.max().unwrap_or(0) as u64
}

impl Operation {
    fn key_bytes(&self) -> usize {
        let of_range = |keys: &Keys| Span::of(&keys.bounds()).start.len();
        let of_edit = |edit: &Edit| match edit {
            Edit::Key(change) => change.key.0.len(),
            Edit::Range(removal) => of_range(&removal.keys),
        };
        let of_all = |edits: &[Edit]| edits.iter().map(of_edit).max().unwrap_or(0);
        let of_steps = |steps: &[Step]| {
            let of_step = |step: &Step| match step {
                Step::Write(edit) => of_edit(edit),
                _ => 0,
            };
            steps.iter().map(of_step).max().unwrap_or(0)
        };
        match self.innermost() {
            Operation::Put { key, .. } | Operation::Delete { key, .. } => key.0.len(),
            Operation::DeleteRange { keys, .. } => of_range(keys),
            Operation::Batch { writes, .. } => of_all(writes),
            Operation::Cursor { writes, later, .. } => of_all(writes).max(of_all(later)),
            Operation::Tickets { batches, .. } => {
                let longest = batches.iter().map(|batch| of_all(&batch.writes));
                longest.max().unwrap_or(0)
            }
            Operation::Transaction { steps, .. } | Operation::Transact { steps } => of_steps(steps),
            Operation::Contend { steps, rival } => of_steps(steps).max(rival.key.0.len()),
            Operation::Swap { change, .. }
            | Operation::Follow {
                wake: Some(change), ..
            } => change.key.0.len(),
            Operation::Crowd { name_bytes, .. } | Operation::IdleCursor { name_bytes, .. } => {
                usize::from(*name_bytes)
            }
            _ => 0,
        }
    }

    /// Itself, without the wrappers that say how it is done.
    pub(super) fn innermost(&self) -> &Operation {
        match self {
            Operation::Stale { then } | Operation::Typed { then } => then.innermost(),
            other => other,
        }
    }

    fn written_bytes(&self) -> u64 {
        let of_all = |edits: &[Edit]| edits.iter().map(Edit::bytes).sum();
        let of_steps = |steps: &[Step]| -> u64 {
            let of_step = |step: &Step| match step {
                Step::Write(edit) => edit.bytes(),
                _ => 0,
            };
            steps.iter().map(of_step).sum()
        };
        match self.innermost() {
            Operation::Put { key, value, .. } => {
                key.0.len() as u64 + u64::from(value.length()) + WRITE_BYTES
            }
            Operation::Delete { key, .. } => key.0.len() as u64 + WRITE_BYTES,
            Operation::DeleteRange { keys, .. } => keys.bytes(),
            Operation::Batch { writes, .. } => of_all(writes),
            Operation::Cursor { writes, later, .. } => of_all(writes) + of_all(later),
            Operation::Bulk { writes, value, .. } => {
                u64::from(*writes) * (u64::from(value.length()) + WRITE_BYTES)
            }
            Operation::Tickets { batches, .. } => {
                batches.iter().map(|batch| of_all(&batch.writes)).sum()
            }
            Operation::Transaction { steps, .. } | Operation::Transact { steps } => of_steps(steps),
            Operation::Contend { steps, rival } => of_steps(steps) + rival.bytes(),
            Operation::Swap { change, .. }
            | Operation::Follow {
                wake: Some(change), ..
            } => change.bytes(),
            Operation::Crowd { name_bytes, .. } | Operation::IdleCursor { name_bytes, .. } => {
                u64::from(*name_bytes)
            }
            _ => 0,
        }
    }
}

impl Edit {
    fn bytes(&self) -> u64 {
        match self {
            Edit::Key(change) => change.bytes(),
            Edit::Range(removal) => removal.keys.bytes(),
        }
    }
}

impl Change {
    fn bytes(&self) -> u64 {
        let value = self.value.map_or(0, |value| value.length().into());
        self.key.0.len() as u64 + value + WRITE_BYTES
    }
}

impl Keys {
    fn bytes(&self) -> u64 {
        let span = Span::of(&self.bounds());
        (span.start.len() + span.end.map_or(0, |end| end.len())) as u64 + 2 * WRITE_BYTES
    }
}
