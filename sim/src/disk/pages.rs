//! Sparse bytes in shared pages. A page of zeros takes no room, and a clone copies no bytes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub(super) const PAGE_BYTES: usize = 4096;

pub(super) type Page = Arc<[u8; PAGE_BYTES]>;

static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

/// An endless run of bytes, zero wherever nothing was written.
#[derive(Clone, Default)]
pub(super) struct Pages(BTreeMap<u64, Page>);

pub(super) fn is_zero(bytes: &[u8]) -> bool {
    bytes
        .chunks(PAGE_BYTES)
        .all(|chunk| *chunk == ZEROS[..chunk.len()])
}

/// Splits a range at page borders: page number, range in the page, range in the whole.
fn split(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = (at % PAGE_BYTES as u64) as usize;
        let count = (PAGE_BYTES - start).min(length - done);
        done += count;
        let page = at / PAGE_BYTES as u64;
        (count > 0).then(|| (page, start..start + count, done - count..done))
    })
}

impl Pages {
    pub(super) fn read(&self, buffer: &mut [u8], offset: u64) {
        for (number, within, part) in split(offset, buffer.len()) {
            match self.0.get(&number) {
                Some(page) => buffer[part].copy_from_slice(&page[within]),
                None => buffer[part].fill(0),
            }
        }
    }

    pub(super) fn to_vec(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.read(&mut bytes, offset);
        bytes
    }

    pub(super) fn write(&mut self, bytes: &[u8], offset: u64) {
        for (number, within, part) in split(offset, bytes.len()) {
            self.write_page(number, within, &bytes[part]);
        }
    }

    fn write_page(&mut self, number: u64, within: Range<usize>, bytes: &[u8]) {
        if let Some(page) = self.0.get_mut(&number) {
            Arc::make_mut(page)[within].copy_from_slice(bytes);
        } else if !is_zero(bytes) {
            let page = self.0.entry(number).or_insert_with(|| Arc::new(ZEROS));
            Arc::make_mut(page)[within].copy_from_slice(bytes);
        }
    }

    /// Makes `range` the same as in `source`, sharing whole pages.
    pub(super) fn copy_from(&mut self, source: &Pages, range: Range<u64>) {
        for (number, within, _) in split(range.start, (range.end - range.start) as usize) {
            match (source.0.get(&number), within.len() == PAGE_BYTES) {
                (Some(page), true) => drop(self.0.insert(number, page.clone())),
                (None, true) => drop(self.0.remove(&number)),
                (Some(page), false) => self.write_page(number, within.clone(), &page[within]),
                (None, false) => self.write_page(number, within.clone(), &ZEROS[within]),
            }
        }
    }

    /// Zeroes everything from `offset` on.
    pub(super) fn cut(&mut self, offset: u64) {
        self.0.split_off(&offset.div_ceil(PAGE_BYTES as u64));
        if let Some(page) = self.0.get_mut(&(offset / PAGE_BYTES as u64)) {
            let start = (offset % PAGE_BYTES as u64) as usize;
            if !is_zero(&page[start..]) {
                Arc::make_mut(page)[start..].fill(0);
            }
        }
    }

    /// The pages that hold something, with their numbers.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u64, &Page)> {
        self.0.iter().map(|(number, page)| (*number, page))
    }
}
