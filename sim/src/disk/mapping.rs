//! Mappings that see later rot, without changing bytes that a caller may have borrowed:
//! a mapping is a chain of copies of the file, and each look follows it to the newest.
//!
//! A process that touches a page which cannot be read in dies, as it would of `SIGBUS`.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use stormkeel::env::Mapping;

use super::Mount;
use super::call::Request;
use super::inode::{Inode, widened};
use super::pages::PAGE_BYTES;
use super::tree::FileId;
use crate::{CallKind, FaultKind, ProcessId};

/// A mapping is a copy, so a huge sparse file is refused as if address space had run out.
const MAPPED_BYTES: u64 = 1 << 32;

struct View {
    bytes: Vec<u8>,
    /// The pages that hold an unreadable sector, or lie wholly past the end of the file.
    faulty: Vec<Range<u64>>,
    sector_bytes: u64,
    newer: OnceLock<Arc<View>>,
}

impl View {
    fn new(inode: &Inode, length: usize, sector_bytes: u64) -> Arc<View> {
        let page_bytes = PAGE_BYTES as u64;
        let pages = |offset: &u64| widened(*offset..offset + sector_bytes, page_bytes);
        let cut_off = inode.size.next_multiple_of(page_bytes)..length as u64;
        let faulty = inode.unreadable.iter().map(pages).chain([cut_off]);
        Arc::new(View {
            faulty: faulty.filter(|pages| !pages.is_empty()).collect(),
            sector_bytes,
            bytes: inode.cache.to_vec(0, length),
            newer: OnceLock::new(),
        })
    }
}

struct Mapped {
    first: Arc<View>,
    mount: Mount,
    path: PathBuf,
}

impl Mapped {
    fn newest(&self) -> &View {
        let mut view = &self.first;
        while let Some(newer) = view.newer.get() {
            view = newer;
        }
        view
    }
}

impl Mapping for Mapped {
    /// Nothing says which of these bytes are read, so no page counts as touched.
    fn bytes(&self) -> &[u8] {
        &self.newest().bytes
    }

    fn copy_range(&self, range: Range<u64>, out: &mut Vec<u8>) -> bool {
        let view = self.newest();
        let end = range.end.min(view.bytes.len() as u64);
        let is_touched = |pages: &Range<u64>| pages.start.max(range.start) < pages.end.min(end);
        if view.faulty.iter().any(is_touched) && self.mount.id() != ProcessId::DRIVER {
            let mut state = self.mount.disk().state();
            if !self.mount.has_crashed() {
                let request = Request::new(CallKind::Map, &self.path);
                let touched = Some(range.clone());
                (self.mount).deliver(&mut state, FaultKind::BusError, &request, touched);
            }
        }
        let is_within = range.start <= range.end && range.end == end;
        if is_within {
            out.extend_from_slice(&view.bytes[range.start as usize..end as usize]);
        }
        is_within
    }
}

/// The newest view of each mapping, by file.
#[derive(Default)]
pub(super) struct Views(BTreeMap<FileId, Vec<Weak<View>>>);

impl Views {
    pub(super) fn map(
        &mut self,
        mount: &Mount,
        path: &Path,
        file: FileId,
        inode: &Inode,
        sector_bytes: u64,
    ) -> io::Result<Box<dyn Mapping>> {
        if inode.size > MAPPED_BYTES {
            return Err(ErrorKind::OutOfMemory.into());
        }
        let view = View::new(inode, inode.size as usize, sector_bytes);
        let views = self.0.entry(file).or_default();
        views.retain(|view| view.strong_count() > 0);
        views.push(Arc::downgrade(&view));
        Ok(Box::new(Mapped {
            first: view,
            mount: mount.clone(),
            path: path.to_owned(),
        }))
    }

    /// Shows the file's present bytes to its mappings, which keep their lengths.
    pub(super) fn refresh(&mut self, file: FileId, inode: &Inode) {
        for slot in self.0.get_mut(&file).into_iter().flatten() {
            if let Some(view) = slot.upgrade() {
                let newer = view
                    .newer
                    .get_or_init(|| View::new(inode, view.bytes.len(), view.sector_bytes));
                *slot = Arc::downgrade(newer);
            }
        }
    }

    /// After a write, which may have made faulty pages readable again.
    pub(super) fn refresh_if_faulty(&mut self, file: FileId, inode: &Inode) {
        let views = self.0.get(&file).into_iter().flatten();
        if views
            .filter_map(Weak::upgrade)
            .any(|view| !view.faulty.is_empty())
        {
            self.refresh(file, inode);
        }
    }

    /// Forgets every mapping, which then stays as it is.
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}
