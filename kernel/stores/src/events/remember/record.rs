//! The stored record of a remembered query. It alone says which frames count.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stormkeel::typed::{decode_value, encode_value};

use super::Retention;
use crate::events::error::{Malformed, Result};
use crate::events::{Query, Timestamp};

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    /// The query, in the language.
    pub text: String,
    keep_rows: Option<u64>,
    keep_seconds: Option<u64>,
    /// The run under whose keys the frames are stored.
    pub run: u64,
    /// How many fields the type had when the frames were begun, if they have been.
    pub field_count: Option<u64>,
    /// With retention by age, the timestamp below which rows had expired at the last refresh.
    pub horizon: Option<i64>,
    /// For each shard, the id of the last event that the frames cover.
    pub marks: Vec<u64>,
    pub frames: Vec<Frame>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Frame {
    pub number: u32,
    pub rows: u32,
    pub bytes: u64,
    /// With retention by age, the latest timestamp of its rows.
    pub latest: Option<i64>,
}

impl Record {
    pub fn new(query: &Query, retention: Retention) -> Record {
        let (keep_rows, keep_seconds) = match retention {
            Retention::All => (None, None),
            Retention::Rows(rows) => (Some(rows), None),
            Retention::Age(age) => (None, Some(age.as_secs())),
        };
        Record {
            text: query.to_string(),
            keep_rows,
            keep_seconds,
            run: 0,
            field_count: None,
            horizon: None,
            marks: Vec::new(),
            frames: Vec::new(),
        }
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        Ok(encode_value(self)?)
    }

    pub fn decode(bytes: &[u8]) -> Result<Record, Malformed> {
        let record: Record = decode_value(bytes).map_err(|_| Malformed)?;
        let is_sound = |frame: &Frame| frame.bytes < 1 << 32 && frame.number < u32::MAX;
        let is_sound = record.frames.iter().all(is_sound);
        is_sound.then_some(record).ok_or(Malformed)
    }

    pub fn query(&self) -> Result<Query, Malformed> {
        self.text.parse().map_err(|_| Malformed)
    }

    pub fn retention(&self) -> Retention {
        match (self.keep_rows, self.keep_seconds) {
            (Some(rows), _) => Retention::Rows(rows),
            (None, Some(seconds)) => Retention::Age(Duration::from_secs(seconds)),
            (None, None) => Retention::All,
        }
    }

    pub fn has_definition_of(&self, other: &Record) -> bool {
        self.text == other.text && self.retention() == other.retention()
    }

    pub fn rows(&self) -> u64 {
        self.frames.iter().map(|frame| u64::from(frame.rows)).sum()
    }

    /// The timestamp below which rows have expired at `now`.
    pub fn horizon_at(&self, now: Timestamp) -> Option<Timestamp> {
        let by_clock = i128::from(now.micros()) - i128::from(self.keep_seconds?) * 1_000_000;
        let stored = self.horizon.map_or(i128::MIN, i128::from);
        Some(Timestamp::nearest(by_clock.max(stored)))
    }

    /// Takes out the frames of which no row is kept, and returns their numbers.
    pub fn expire(&mut self) -> Vec<u32> {
        let (mut later_rows, keep_rows, horizon) = (self.rows(), self.keep_rows, self.horizon);
        let has_expired = |frame: &mut Frame| {
            later_rows -= u64::from(frame.rows);
            keep_rows.is_some_and(|kept| later_rows >= kept)
                || frame.latest.is_some_and(|latest| Some(latest) < horizon)
        };
        let expired = self.frames.extract_if(.., has_expired);
        expired.map(|frame| frame.number).collect()
    }
}
