//! Point reads that pass a full cache by, and move only the sectors that they need.
//!
//! A block usually straddles two pages, so loading them moves nearly twice its bytes, and evicts
//! two others. That is waste when the reader keeps its own copy of what it wanted.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::extent::{Extent, Fetched, Piece};
use super::nowait::{Miss, Misses};
use super::{Cache, CachedFile};
use crate::error::Result;
use crate::hash::mix_all;
use crate::io::Buffer;
use crate::page::{PAGE_SIZE, pages_of};

/// Enough for a value of 16 KiB with its key, wherever it starts.
const MOST_PAGES: usize = 6;
const REMEMBERED: usize = 8192;

thread_local! {
    static SECTORS: RefCell<Buffer> = RefCell::new(Buffer::zeroed(MOST_PAGES * PAGE_SIZE));
}

/// Fingerprints of the pages that were last passed by. Relaxed: a wrong answer misplaces one page.
pub(super) struct Passed(Box<[AtomicU16]>);

impl Default for Passed {
    fn default() -> Self {
        Self((0..REMEMBERED).map(|_| 0.into()).collect())
    }
}

impl Passed {
    /// Remembers the page, and says whether it was remembered already.
    fn again(&self, file: &CachedFile, page: u64) -> bool {
        let hash = mix_all([file.id, page]);
        let print = (hash >> 48) as u16 | 1;
        self.0[hash as usize % REMEMBERED].swap(print, Relaxed) == print
    }
}

impl Cache {
    /// Whether a read of a record should move only its sectors. To be asked once for each miss,
    /// since the second miss of a page is what earns it a frame.
    pub(super) fn passes_by(&self, file: &CachedFile, bytes: Range<u64>) -> bool {
        let mut pages = pages_of(bytes);
        let first = pages.start;
        pages.end - first <= MOST_PAGES as u64
            && pages.all(|page| file.index.load(page).is_none())
            && self.lower.get().is_none()
            && !self.has_room()
            && !self.passed.again(file, first)
    }

    /// Fills `buffer` from the device, or says that the read has to go through the cache. That is
    /// also where a failure is met again and reported.
    pub(super) fn read_past(&self, file: &Arc<CachedFile>, buffer: &mut [u8], offset: u64) -> bool {
        let bytes = offset..offset + buffer.len() as u64;
        if !self.passes_by(file, bytes.clone()) {
            return false;
        }
        let Some(extent) = Extent::of(file, bytes) else { return false };
        let read = |sectors: &RefCell<Buffer>| {
            let sectors = &mut sectors.borrow_mut()[..extent.len];
            let is_whole = self.read_extent(file, &extent, sectors);
            buffer.copy_from_slice(&sectors[extent.in_buffer()]);
            is_whole
        };
        let is_served = SECTORS.try_with(read) == Ok(true) && extent.is_current(file);
        if is_served {
            self.call_heirs(file);
            self.count_passed(&extent);
        }
        is_served
    }

    /// Loads the misses, except that records that pass the cache by are only read, and returned.
    pub fn fetch_or_pass(&self, mut misses: Misses) -> Result<Fetched> {
        let fetched = self.take_records(&mut misses);
        self.fetch(misses).map(|()| fetched)
    }

    /// Reads the records that pass the cache by, and leaves the other misses.
    pub fn take_records(&self, misses: &mut Misses) -> Fetched {
        let mut fetched = Fetched::default();
        misses.0.retain(|Miss { file, record, .. }| {
            let Some(extent) = record.clone().and_then(|it| Extent::of(file, it)) else {
                return true;
            };
            let mut buffer = Buffer::zeroed(extent.len);
            let is_whole = self.read_extent(file, &extent, &mut buffer);
            if is_whole {
                self.count_passed(&extent);
                fetched.push(Piece { file: file.clone(), extent, buffer });
            }
            !is_whole
        });
        fetched
    }

    fn read_extent(&self, file: &CachedFile, extent: &Extent, buffer: &mut [u8]) -> bool {
        let part = extent.part(file);
        part.device.reads.add(extent.len);
        extent.is_whole(&self.disk.read(&*part.handle.file, buffer, extent.offset))
    }

    pub(super) fn count_passed(&self, extent: &Extent) {
        self.counters.misses.add(extent.pages().count() as u64);
    }
}
