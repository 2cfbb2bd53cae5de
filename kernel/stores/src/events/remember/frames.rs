//! Frames: the rows of a remembered query, value after value, under LZ4.
//!
//! A frame that a record names is never written again. To grow, it is copied under a new number.

use super::record::{Frame, Record};
use super::refresh_plan::RefreshPlan;
use crate::events::Value;
use crate::events::bytes::{Cursor, Put};
use crate::events::error::{Error, Malformed, Result};
use crate::events::layout::Run;
use crate::events::source::Source;
use crate::events::write::Stage;

/// A frame of large rows ends here.
const FRAME_BYTES: usize = 1 << 20;

pub fn read(source: &Source, run: Run, frame: Frame, width: usize) -> Result<Vec<Vec<Value>>> {
    let stored = source.get(&run.item(frame.number))?.ok_or_else(|| {
        Error::damaged("a frame of a remembered query is missing, which FORGET and REMEMBER mend")
    })?;
    let bytes = Cursor(&stored).decompress()?;
    let (mut cursor, mut rows) = (Cursor(&bytes), Vec::new());
    while !cursor.0.is_empty() {
        let row = (0..width).map(|_| cursor.value().map(Value::from));
        rows.push(row.collect::<Result<_, _>>()?);
    }
    match rows.len() == frame.rows as usize {
        true => Ok(rows),
        false => Err(Malformed.into()),
    }
}

/// Adds rows to the frames of a record.
pub struct FrameWriter<'a> {
    refresh: &'a RefreshPlan,
    stage: &'a mut Stage,
    record: &'a mut Record,
    open: Frame,
    bytes: Vec<u8>,
    /// The small last frame that the new rows have been joined to.
    replaced: Vec<u32>,
    has_begun: bool,
}

impl<'a> FrameWriter<'a> {
    pub fn new(refresh: &'a RefreshPlan, stage: &'a mut Stage, record: &'a mut Record) -> Self {
        let number = record.frames.last().map_or(0, |frame| frame.number + 1);
        FrameWriter {
            refresh,
            stage,
            record,
            open: empty(number),
            bytes: Vec::new(),
            replaced: Vec::new(),
            has_begun: false,
        }
    }

    pub fn push(&mut self, row: &[Value]) -> Result<()> {
        let frame_rows = self.refresh.view.settings.zone_rows;
        if !std::mem::replace(&mut self.has_begun, true) {
            let is_small = |frame: &mut Frame| {
                (frame.rows as usize) < frame_rows / 2 && frame.bytes < FRAME_BYTES as u64 / 16
            };
            if let Some(last) = self.record.frames.pop_if(is_small) {
                self.replaced.push(last.number);
                for earlier in self.refresh.stored_rows(last)? {
                    self.push(&earlier)?;
                }
            }
        }
        for value in row {
            self.bytes.put_value(value.borrowed());
        }
        self.open.rows += 1;
        if let (true, Some(Value::Datetime(time))) = (self.refresh.has_timestamps, row.last()) {
            self.open.latest = self.open.latest.max(Some(time.micros()));
        }
        if self.open.rows as usize >= frame_rows || self.bytes.len() >= FRAME_BYTES {
            self.close_frame();
            self.stage.spill()?;
        }
        Ok(())
    }

    /// Returns the numbers of the frames that it has replaced.
    pub fn finish(mut self) -> Vec<u32> {
        if self.open.rows > 0 {
            self.close_frame();
        }
        self.replaced
    }

    fn close_frame(&mut self) {
        let mut stored = Vec::new();
        stored.put_compressed(&std::mem::take(&mut self.bytes));
        self.open.bytes = stored.len() as u64;
        self.stage
            .put(self.stage.run.item(self.open.number), stored);
        self.record.frames.push(self.open);
        self.open = empty(self.open.number.saturating_add(1));
    }
}

fn empty(number: u32) -> Frame {
    Frame {
        number,
        rows: 0,
        bytes: 0,
        latest: None,
    }
}
