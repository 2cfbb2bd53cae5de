//! The mappings of segments, never more than a set number.
//!
//! A segment that gets none is read by position for as long as it lives, so no read ever waits for
//! a mapping or has one taken away.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::env::{Env, Mapping};
use crate::error::Result;
use crate::file::NamedFile;

pub(super) struct Mappings {
    limit: usize,
    held: Arc<AtomicUsize>,
}

/// A mapping that counts against the limit.
pub(super) struct Mapped {
    pub mapping: Box<dyn Mapping>,
    /// Declared last, so that it is given back after the mapping has gone.
    _permit: Permit,
}

struct Permit(Arc<AtomicUsize>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Mappings {
    pub(super) fn new(limit: usize) -> Mappings {
        Mappings {
            limit,
            held: Arc::default(),
        }
    }

    pub(super) fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// `None` at the limit, and if the system has run out of mappings or of address space.
    pub(super) fn map(&self, env: &Env, file: &NamedFile) -> Result<Option<Mapped>> {
        let one_more = |held| (held < self.limit).then_some(held + 1);
        if self.held.fetch_update(Relaxed, Relaxed, one_more).is_err() {
            if self.limit > 0 {
                env.mark("segment.mappings_at_limit");
            }
            return Ok(None);
        }
        let _permit = Permit(self.held.clone());
        match file.map() {
            Ok(mapping) => Ok(Some(Mapped { mapping, _permit })),
            Err(error) if error.io_kind() == Some(ErrorKind::OutOfMemory) => {
                env.mark("segment.mapping_refused");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}
