//! Decides whether a log whose records stop has ended cleanly, has a torn tail, or is corrupt.
//!
//! Bad bytes are corruption only if something on disk says that they had been synced. A valid
//! record after them proves nothing by itself, because unsynced sectors reach the disk in any order.

use crate::ids::LogOffset;

/// What is known when no whole record starts at `stop`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Evidence {
    pub stop: LogOffset,
    /// Whether anything but zeros follows.
    pub garbage: bool,
    /// Where the next log starts, if one has.
    pub successor: Option<LogOffset>,
    /// How far the checkpoint, or the header of a next log that is empty, says that it was synced.
    pub checkpoint: LogOffset,
    /// How far any record says that the log was synced.
    pub record: LogOffset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The log ends here.
    End,
    /// What follows was never known to be synced, and is dropped.
    TornTail,
    /// Synced bytes are lost. The text says how that is known.
    Corrupt(&'static str),
}

pub(super) fn judge(evidence: Evidence) -> Verdict {
    let vouches = |synced: LogOffset| synced > evidence.stop;
    let successor = evidence.successor.map(vouches);
    let (checkpoint, record) = (vouches(evidence.checkpoint), vouches(evidence.record));

    #[rustfmt::skip]
    let verdict = match (successor, checkpoint, record, evidence.garbage) {
        // next log   checkpoint  record  garbage
        (Some(true),  _,          _,      _    ) => Verdict::Corrupt("the next log starts after it"),
        (Some(false), _,          _,      _    ) => Verdict::End,
        (None,        true,       _,      _    ) => Verdict::Corrupt("the checkpoint or the next log says that it was synced"),
        (None,        false,      true,   _    ) => Verdict::Corrupt("a later record says that it was synced"),
        (None,        false,      false,  true ) => Verdict::TornTail,
        (None,        false,      false,  false) => Verdict::End,
    };
    verdict
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_combination_is_damage_exactly_when_something_vouches_past_the_stop() {
        let stop = LogOffset(100);
        let around = [99, 100, 101].map(LogOffset);
        for successor in [None, Some(stop), Some(LogOffset(101))] {
            for (checkpoint, record) in around.iter().flat_map(|&a| around.map(|b| (a, b))) {
                for garbage in [false, true] {
                    let evidence = Evidence {
                        stop,
                        garbage,
                        successor,
                        checkpoint,
                        record,
                    };
                    // Past a successor's start, the other vouchers speak of the successor.
                    let synced = successor.unwrap_or(checkpoint.max(record));
                    let verdict = judge(evidence);
                    assert_eq!(
                        matches!(verdict, Verdict::Corrupt(_)),
                        synced > stop,
                        "{evidence:?}"
                    );
                    let torn = synced <= stop && garbage && successor.is_none();
                    assert_eq!(verdict == Verdict::TornTail, torn, "{evidence:?}");
                }
            }
        }
    }
}
