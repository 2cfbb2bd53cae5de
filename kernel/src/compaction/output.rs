//! Writes sorted entries as a run of new segments.

use std::sync::Arc;

use crate::checkpoint::NewFiles;
use crate::entry::Entry;
use crate::error::Result;
use crate::file_factory::FileFactory;
use crate::ids::{SegmentId, Seq};
use crate::levels::Placed;
use crate::segment::{Compression, Segment, Writer, WriterOptions};

pub(crate) struct Output<'a> {
    factory: &'a FileFactory,
    new_files: &'a mut NewFiles,
    level: usize,
    cold: bool,
    swept: Seq,
    segment_bytes: u64,
    /// Descending. No segment may reach across one of these keys.
    fences: Vec<Vec<u8>>,
    writer: Option<Writer>,
    /// Set once the segment is full: it ends with the last version of this key.
    final_key: Option<Vec<u8>>,
    done: Vec<Placed>,
}

impl<'a> Output<'a> {
    pub(crate) fn new(
        factory: &'a FileFactory,
        new_files: &'a mut NewFiles,
        level: usize,
        cold: bool,
        swept: Seq,
    ) -> Output<'a> {
        Output {
            factory,
            new_files,
            level,
            cold,
            swept,
            segment_bytes: factory.segment_bytes,
            fences: Vec::new(),
            writer: None,
            final_key: None,
            done: Vec::new(),
        }
    }

    /// Leaves room for segments that start at these ascending keys.
    pub(super) fn set_fences(&mut self, mut fences: Vec<Vec<u8>>) {
        fences.reverse();
        self.fences = fences;
    }

    pub(super) fn set_segment_bytes(&mut self, segment_bytes: u64) {
        self.segment_bytes = segment_bytes;
    }

    /// The size of its files so far.
    pub(super) fn file_bytes(&self) -> u64 {
        let done = self.done.iter().map(|placed| placed.meta().file_bytes);
        done.sum::<u64>() + self.writer.as_ref().map_or(0, Writer::file_bytes)
    }

    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        let mut cut = self.final_key.as_ref().is_some_and(|key| key != entry.key);
        while self
            .fences
            .pop_if(|fence| fence.as_slice() <= entry.key)
            .is_some()
        {
            cut = true;
        }
        if cut {
            self.finish_segment()?;
        }
        let writer = match &mut self.writer {
            Some(writer) => writer,
            None => self.start_segment()?,
        };
        writer.add(entry)?;
        // In level 0 each segment is a run to search, so there the output stays in one piece.
        let full = writer.raw_bytes() >= self.segment_bytes && self.level > 0;
        if full && self.final_key.is_none() {
            self.final_key = Some(entry.key.to_vec());
        }
        Ok(())
    }

    /// The segments, each synced.
    pub(crate) fn finish(mut self) -> Result<Vec<Placed>> {
        self.finish_segment()?;
        Ok(self.done)
    }

    fn start_segment(&mut self) -> Result<&mut Writer> {
        let factory = self.factory;
        let id = SegmentId(factory.take_file_number());
        let path = factory.layout.segment(id, self.cold);
        let options = WriterOptions {
            block_bytes: factory.block_bytes,
            compression: if self.cold {
                factory.cold_compression
            } else {
                Compression::None
            },
        };
        self.new_files.add(path.clone());
        Ok(self
            .writer
            .insert(Writer::create(&factory.env, &path, id, options)?))
    }

    fn finish_segment(&mut self) -> Result<()> {
        self.final_key = None;
        let Some(writer) = self.writer.take() else {
            return Ok(());
        };
        let FileFactory { layout, cache, .. } = self.factory;
        let meta = writer.finish()?.into_meta();
        let path = layout.segment(meta.id, self.cold);
        self.done.push(Placed {
            level: self.level,
            in_cold_dir: self.cold && layout.cold_dir != layout.dir,
            swept: self.swept,
            segment: Arc::new(Segment::new(cache.clone(), path, meta)),
        });
        Ok(())
    }
}
