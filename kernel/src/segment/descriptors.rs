//! The open files of positional reads, never more than a set number.
//!
//! A read holds its file's lock, and closing a file takes that lock, so a descriptor in use still
//! counts. The queue's lock comes before a file's, and a read of an open file does not take it.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::env::{Env, Mutex, RwLock};
use crate::error::Result;
use crate::file::NamedFile;

pub(super) struct Descriptors {
    env: Env,
    limit: usize,
    /// Every descriptor that may be open, the next to close first.
    queue: Mutex<VecDeque<Arc<Descriptor>>>,
    open: AtomicUsize,
}

/// One segment's file, open or not.
pub(super) struct Descriptor {
    file: RwLock<Option<NamedFile>>,
    used: AtomicBool,
    /// Changes only under the queue's lock.
    queued: AtomicBool,
}

impl Descriptor {
    pub(super) fn new(env: &Env) -> Arc<Descriptor> {
        Arc::new(Descriptor {
            file: RwLock::new(env, "segment.file", None),
            used: AtomicBool::new(false),
            queued: AtomicBool::new(false),
        })
    }
}

impl Descriptors {
    pub(super) fn new(env: &Env, limit: usize) -> Descriptors {
        Descriptors {
            env: env.clone(),
            limit: limit.max(1),
            queue: Mutex::new(env, "segment.descriptors", VecDeque::new()),
            open: AtomicUsize::new(0),
        }
    }

    pub(super) fn open_files(&self) -> usize {
        self.open.load(Relaxed)
    }

    /// Calls `action` on the file, which is opened first if need be.
    pub(super) fn with_file<T>(
        &self,
        descriptor: &Arc<Descriptor>,
        path: &Path,
        action: impl FnOnce(&NamedFile) -> Result<T>,
    ) -> Result<T> {
        if let Some(file) = &*descriptor.file.read() {
            descriptor.used.store(true, Relaxed);
            return action(file);
        }
        let mut queue = self.queue.lock();
        if !descriptor.queued.swap(true, Relaxed) {
            self.make_room(&mut queue);
            queue.push_back(descriptor.clone());
            debug_assert!(
                queue.len() <= self.limit,
                "open files stay within the limit"
            );
        }
        let mut slot = descriptor.file.write();
        drop(queue);
        let file = match &mut *slot {
            Some(file) => file,
            None => {
                let file = NamedFile::open(&self.env, path)?;
                self.open.fetch_add(1, Relaxed);
                slot.insert(file)
            }
        };
        action(file)
    }

    pub(super) fn release(&self, descriptor: &Arc<Descriptor>) {
        let mut queue = self.queue.lock();
        queue.retain(|other| !Arc::ptr_eq(other, descriptor));
        self.close(descriptor);
    }

    /// Closes files until there is room for one more, choosing them by second chance (CLOCK).
    fn make_room(&self, queue: &mut VecDeque<Arc<Descriptor>>) {
        let mut second_chances = queue.len();
        while queue.len() >= self.limit
            && let Some(oldest) = queue.pop_front()
        {
            if oldest.used.swap(false, Relaxed) && second_chances > 0 {
                second_chances -= 1;
                queue.push_back(oldest);
            } else {
                self.env.mark("segment.descriptor_evicted");
                self.close(&oldest);
            }
        }
    }

    fn close(&self, descriptor: &Descriptor) {
        descriptor.queued.store(false, Relaxed);
        if descriptor.file.write().take().is_some() {
            self.open.fetch_sub(1, Relaxed);
        }
    }
}
