//! What the next compaction is for. No I/O happens here.
//!
//! A full compaction that a caller has asked for takes turns with the work that keeps writers
//! going, so that neither starves the other.

use std::collections::VecDeque;

use crate::compaction::Goal;
use crate::ids::{SegmentId, Seq};

#[derive(Default)]
pub(super) struct Demand {
    is_idle: bool,
    /// The full compactions that callers wait for, oldest first.
    requests: VecDeque<Request>,
    last_request: u64,
    is_requests_turn: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RequestId(u64);

struct Request {
    id: RequestId,
    /// It covers every commit up to this one.
    seq: Seq,
    /// The first file number that was unused when its first job was picked.
    first_new: Option<SegmentId>,
}

impl Demand {
    pub(super) fn set_idle(&mut self, is_idle: bool) {
        self.is_idle = is_idle;
    }

    /// Asks for every commit up to `seq` to be compacted fully.
    pub(super) fn request(&mut self, seq: Seq) -> RequestId {
        self.last_request += 1;
        let (id, first_new) = (RequestId(self.last_request), None);
        self.is_requests_turn |= self.requests.is_empty();
        self.requests.push_back(Request { id, seq, first_new });
        id
    }

    pub(super) fn has_requests(&self) -> bool {
        !self.requests.is_empty()
    }

    pub(super) fn is_pending(&self, id: RequestId) -> bool {
        self.requests.iter().any(|request| request.id == id)
    }

    /// Ends a request that is fulfilled, or whose caller has given up.
    pub(super) fn remove(&mut self, id: RequestId) {
        self.requests.retain(|request| request.id != id);
    }

    /// The goal of the next job, and the request that it serves. No job may be running.
    pub(super) fn next_goal(&mut self, next_file: SegmentId) -> (Goal, Option<RequestId>) {
        let is_requests_turn = self.is_requests_turn;
        self.is_requests_turn = !is_requests_turn;
        match self.requests.front_mut() {
            Some(Request { id, seq, first_new }) if is_requests_turn => {
                let (seq, first_new) = (*seq, *first_new.get_or_insert(next_file));
                (Goal::Full { seq, first_new }, Some(*id))
            }
            None if self.is_idle => (Goal::Tidy, None),
            _ => (Goal::KeepUp, None),
        }
    }
}
