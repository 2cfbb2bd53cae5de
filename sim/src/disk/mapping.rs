//! Mappings that see later rot, without changing bytes that a caller may have borrowed:
//! a mapping is a chain of copies of the file, and each look follows it to the newest.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock, Weak};

use stormkeel::env::Mapping;

use super::inode::Inode;
use super::tree::FileId;

/// A mapping is a copy, so a huge sparse file is refused as if address space had run out.
const MAPPED_BYTES: u64 = 1 << 32;

struct View {
    bytes: Vec<u8>,
    newer: OnceLock<Arc<View>>,
}

impl View {
    fn new(inode: &Inode, length: usize) -> Arc<View> {
        Arc::new(View {
            bytes: inode.cache.to_vec(0, length),
            newer: OnceLock::new(),
        })
    }
}

struct Mapped(Arc<View>);

impl Mapping for Mapped {
    fn bytes(&self) -> &[u8] {
        let mut view = &self.0;
        while let Some(newer) = view.newer.get() {
            view = newer;
        }
        &view.bytes
    }
}

/// The newest view of each mapping, by file.
#[derive(Default)]
pub(super) struct Views(BTreeMap<FileId, Vec<Weak<View>>>);

impl Views {
    pub(super) fn map(&mut self, file: FileId, inode: &Inode) -> io::Result<Box<dyn Mapping>> {
        if inode.size > MAPPED_BYTES {
            return Err(ErrorKind::OutOfMemory.into());
        }
        let view = View::new(inode, inode.size as usize);
        let views = self.0.entry(file).or_default();
        views.retain(|view| view.strong_count() > 0);
        views.push(Arc::downgrade(&view));
        Ok(Box::new(Mapped(view)))
    }

    /// Shows the file's present bytes to its mappings, which keep their lengths.
    pub(super) fn refresh(&mut self, file: FileId, inode: &Inode) {
        for slot in self.0.get_mut(&file).into_iter().flatten() {
            if let Some(view) = slot.upgrade() {
                let newer = view
                    .newer
                    .get_or_init(|| View::new(inode, view.bytes.len()));
                *slot = Arc::downgrade(newer);
            }
        }
    }

    /// Forgets every mapping, which then stays as it is.
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}
