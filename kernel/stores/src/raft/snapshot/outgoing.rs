//! A view of the state, encoded piece by piece as it is read.
//!
//! Invariant: an offset always gives the same byte, though only one piece is in memory.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use stormkeel::env::Env;

use super::format::{self, Encoder};
use crate::raft::job_queue::{JobQueue, Reply};
use crate::raft::{Result, View};

/// A piece ends with the record that reaches this size.
const PIECE_BYTES: usize = 256 << 10;
/// How many pieces a reader can go back without starting over. A retry goes back by one chunk.
const MAX_RESUME_POINTS: usize = 64;

pub(super) struct Outgoing {
    jobs: JobQueue,
    source: Arc<Source>,
    piece: Piece,
    /// Where the latest pieces started, in order.
    resume_points: VecDeque<ResumePoint>,
    next_piece: Option<Reply<Piece>>,
    length: Option<u64>,
    measurement: Option<Reply<u64>>,
}

struct Source {
    view: View,
    position: Vec<u8>,
}

/// The state from which encoding can resume at the boundary of two pieces.
#[derive(Clone, Default)]
struct ResumePoint {
    offset: u64,
    encoder: Encoder,
    last_key: Option<Vec<u8>>,
    is_end: bool,
}

#[derive(Default)]
struct Piece {
    bytes: Vec<u8>,
    end: ResumePoint,
}

impl Outgoing {
    pub(super) fn new(env: &Env, view: View, position: Vec<u8>) -> Outgoing {
        Outgoing {
            jobs: JobQueue::new(env, "stormkeel-raft-send"),
            source: Arc::new(Source { view, position }),
            piece: Piece::default(),
            resume_points: VecDeque::new(),
            next_piece: None,
            length: None,
            measurement: None,
        }
    }

    /// The first call reads through the whole state.
    pub(super) fn poll_length(&mut self, context: &mut Context<'_>) -> Poll<Result<u64>> {
        if let Some(length) = self.length {
            return Poll::Ready(Ok(length));
        }
        let measurement = self.measurement.get_or_insert_with(|| {
            let source = self.source.clone();
            self.jobs.run(move || source.length())
        });
        let length = ready!(Pin::new(measurement).poll(context));
        self.measurement = None;
        Poll::Ready(Ok(*self.length.insert(length?)))
    }

    /// Some of the bytes from `offset` on, or none at the end.
    pub(super) fn poll_at(
        &mut self,
        context: &mut Context<'_>,
        offset: u64,
    ) -> Poll<Result<&[u8]>> {
        loop {
            if let Some(next_piece) = &mut self.next_piece {
                let piece = ready!(Pin::new(next_piece).poll(context));
                self.next_piece = None;
                self.piece = piece?;
            }
            let end = &self.piece.end;
            let start = end.offset - self.piece.bytes.len() as u64;
            let from = if offset < start {
                let earlier = self
                    .resume_points
                    .iter()
                    .rfind(|point| point.offset <= offset);
                earlier.cloned().unwrap_or_default()
            } else if offset < end.offset || end.is_end {
                let skip = offset.min(end.offset) - start;
                return Poll::Ready(Ok(&self.piece.bytes[skip as usize..]));
            } else {
                end.clone()
            };

            self.resume_points
                .retain(|point| point.offset < from.offset);
            if self.resume_points.len() == MAX_RESUME_POINTS {
                self.resume_points.pop_front();
            }
            self.resume_points.push_back(from.clone());
            let source = self.source.clone();
            self.next_piece = Some(self.jobs.run(move || source.piece(from)));
        }
    }
}

impl Source {
    fn length(&self) -> Result<u64> {
        let mut length = format::empty_bytes(&self.position);
        let mut pairs = self.view.iter();
        while let Some((key, value)) = pairs.next_borrowed().transpose()? {
            length += format::record_bytes(key, value);
        }
        Ok(length)
    }

    fn piece(&self, mut point: ResumePoint) -> Result<Piece> {
        assert!(!point.is_end, "no piece follows the last");
        let mut bytes = Vec::new();
        let last_key = point.last_key.take();
        let mut pairs = self.view.range(last_key.as_deref().unwrap_or_default()..);
        if last_key.is_some() {
            pairs.next().transpose()?;
        } else {
            point.encoder.start(&mut bytes, &self.position);
        }
        while point.last_key.is_none() && !point.is_end {
            if let Some((key, value)) = pairs.next_borrowed().transpose()? {
                point.encoder.pair(&mut bytes, key, value);
                point.last_key = (bytes.len() >= PIECE_BYTES).then(|| key.to_vec());
            } else {
                point.encoder.end(&mut bytes);
                point.is_end = true;
            }
        }
        point.offset += bytes.len() as u64;
        Ok(Piece { bytes, end: point })
    }
}
