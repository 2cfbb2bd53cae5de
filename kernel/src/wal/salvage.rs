//! Reads logs past their damage, for `verify` and `repair`.
//!
//! Every byte that is known to have been synced is reported as part of a record or of a hole, which
//! is a damaged stretch. Bad bytes that start past the synced offset end the log, just as they do
//! for a recovery. A hole that starts before that offset may reach beyond it, and the records that
//! follow are kept, since their commits may have been acknowledged.

use std::ops::Range;

use super::record::BLOCK_BYTES;
use super::survey::Survey;
use super::{Log, Reader, Record, Spare, Step, Tail, header};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::forgiving;
use crate::ids::LogOffset;
use crate::layout::Layout;

pub(crate) enum Found<'a> {
    /// An intact record. If it is a commit, its payload is known to decode.
    Record(Record<'a>),
    /// Damage that destroyed the records at these offsets.
    Hole(Error, Range<LogOffset>),
    /// Damage that destroyed no record, beyond those already reported in holes.
    Flaw(Error),
}

/// What is known from outside a log of where it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    /// The next log starts here.
    UpTo(LogOffset),
    /// It is the last log, and was synced at least to here.
    AtLeast(LogOffset),
}

impl Extent {
    /// The extent of each of `logs`, the last of which was synced to `synced`.
    pub(crate) fn of_each(logs: &[Log], synced: LogOffset) -> Vec<(Log, Extent)> {
        let closed = logs.iter().skip(1).map(|next| Extent::UpTo(next.start));
        let extents = closed.chain([Extent::AtLeast(synced)]);
        logs.iter().copied().zip(extents).collect()
    }
}

/// How a log ends.
pub(crate) struct Ending {
    pub tail: Tail,
    pub vouched: LogOffset,
    /// Whether damage hides how much further the last log went.
    pub is_lost: bool,
}

impl Log {
    /// Visits the records and the damage in order. It fails if the file cannot be opened for
    /// another reason than that it is missing, or has a newer format.
    pub(crate) fn salvage(
        self,
        env: &Env,
        layout: &Layout,
        extent: Extent,
        visit: &mut dyn FnMut(Found<'_>) -> Result<()>,
    ) -> Result<Ending> {
        let path = layout.log(self.id);
        let (mut vouched, limit, is_last) = match extent {
            Extent::UpTo(end) => (end, end, false),
            Extent::AtLeast(synced) => (synced.max(self.start), LogOffset(u64::MAX), true),
        };
        let ending = |end, torn, vouched, is_lost: bool| Ending {
            tail: Tail { end, torn },
            vouched,
            is_lost: is_lost && is_last,
        };
        let (file, unreadable) = match forgiving::open(env, &path) {
            Err(missing @ Error::Corruption { .. }) => {
                visit(Found::Hole(missing, self.start..vouched))?;
                return Ok(ending(vouched, None, vouched, true));
            }
            other => other?,
        };
        let mut is_cut_short = false;
        match self.check_header(&file) {
            Err(flaw @ Error::Corruption { .. }) => {
                // The header was synced, so a file that ends inside it has lost an unknown length.
                is_cut_short = file.size()? < header::BYTES as u64;
                visit(Found::Flaw(flaw))?;
            }
            other => other?,
        }
        // Survey before reading, so that all that is found to be synced has already been written.
        let mut survey = Survey::default();
        if is_last {
            survey = Survey::of(&file, self.salt, self.position(vouched))?;
            vouched = vouched.max(survey.vouched.unwrap_or_default());
        }

        let mut reader = Reader::new(file, self);
        let end = read_past_holes(&mut reader, vouched, limit, visit)?;
        for flaw in unreadable.damage(&path) {
            visit(Found::Flaw(flaw))?;
        }
        let position = self.position(end.unwrap_or(vouched));
        let is_lost = is_cut_short || end.is_none() || unreadable.reaches_past(position);
        let garbage_bytes = survey.used_bytes.saturating_sub(position);
        let torn = (garbage_bytes > 0 && !is_lost).then_some((path, position, garbage_bytes));
        Ok(ending(end.unwrap_or(vouched), torn, vouched, is_lost))
    }
}

/// Returns the end of the last record, or `None` if the log ends in a hole.
fn read_past_holes(
    reader: &mut Reader,
    vouched: LogOffset,
    limit: LogOffset,
    visit: &mut dyn FnMut(Found<'_>) -> Result<()>,
) -> Result<Option<LogOffset>> {
    loop {
        let start = reader.offset();
        let error = match reader.next(limit)? {
            Step::Record(record) => {
                visit(match record.commit() {
                    Ok(_) => Found::Record(record),
                    Err(error) => Found::Hole(error, record.start..record.end),
                })?;
                continue;
            }
            Step::Bad {
                path,
                position,
                reason,
            } if start < vouched => Error::corruption(path, position, reason),
            Step::Bad { .. } | Step::End => return Ok(Some(start)),
        };
        let next = reader.skip_bad_bytes(limit)?;
        visit(Found::Hole(error, start..next.unwrap_or(vouched)))?;
        if next.is_none() {
            return Ok(None);
        }
    }
}

/// What has become of a spare.
pub(crate) enum SpareFate {
    Unused,
    /// It has a header, which may not be synced, and nothing after it. The log before ends here.
    Empty(LogOffset),
    Started(Log),
    /// It cannot be told whether it had started.
    Lost(Error),
}

impl Spare {
    /// `previous` is the log before it, which the checkpoint says was synced to `synced`.
    pub(crate) fn fate(
        self,
        env: &Env,
        layout: &Layout,
        previous: Log,
        synced: LogOffset,
    ) -> Result<SpareFate> {
        let path = layout.log(self.id);
        let (file, unreadable) = match forgiving::open(env, &path) {
            Err(missing @ Error::Corruption { .. }) => return Ok(SpareFate::Lost(missing)),
            other => other?,
        };
        let survey = Survey::of(&file, self.salt, BLOCK_BYTES)?;
        let has_records = survey.vouched.is_some();
        let is_blank = survey.used_bytes == 0 && !unreadable.reaches_past(BLOCK_BYTES);
        match self.read_header(&file) {
            Ok(log) if log.start >= synced && is_blank => {
                return Ok(SpareFate::Empty(log.start));
            }
            Ok(log) if log.start >= synced => return Ok(SpareFate::Started(log)),
            Err(Error::Corruption { .. } | Error::NewerFormat { .. }) if !has_records => {
                let damage = unreadable.damage(&path).into_iter().next();
                return Ok(damage.map_or(SpareFate::Unused, SpareFate::Lost));
            }
            Ok(_) | Err(Error::Corruption { .. }) => drop(file),
            Err(error) => return Err(error),
        }
        env.mark("salvage.spare_lost_its_header");
        let before = previous.salvage(env, layout, Extent::AtLeast(synced), &mut |_| Ok(()))?;
        Ok(SpareFate::Started(self.starting_at(before.tail.end)))
    }
}
