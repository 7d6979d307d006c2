//! Point reads that pass a full cache by, and move only the sectors that they need.
//!
//! A block usually straddles two pages, so loading them moves nearly twice its bytes, and evicts
//! two others. That is waste when the reader keeps its own copy of what it wanted.

use std::cell::RefCell;
use std::io::IoSliceMut;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::writeback::run_len;
use super::{Cache, CachedFile};
use crate::hash::mix_all;
use crate::io::{Op, Request};
use crate::page::{PAGE_BYTES, PAGE_SIZE, pages_of};

const MOST_PAGES: usize = 4;
const REMEMBERED: usize = 8192;

#[repr(C, align(4096))]
struct Sectors([u8; MOST_PAGES * PAGE_SIZE]);

thread_local! {
    static SECTORS: RefCell<Box<Sectors>> = RefCell::new(Box::new(Sectors([0; _])));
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
    /// Fills `buffer` from the device, or says that the read has to go through the cache. That is
    /// also where a failure is met again and reported.
    pub(super) fn read_past(&self, file: &CachedFile, buffer: &mut [u8], offset: u64) -> bool {
        let pages = pages_of(offset..offset + buffer.len() as u64);
        let count = pages.clone().count();
        if count > MOST_PAGES || self.has_room() || self.lower.get().is_some() {
            return false;
        }
        // With no writer and none of the pages cached, the device has their bytes.
        let writers_before = file.writers_ever.load(SeqCst);
        let is_stored = file.writers.load(SeqCst) == 0
            && file.healthy().is_ok()
            && offset + buffer.len() as u64 <= file.stored_len.load(SeqCst)
            && pages.clone().all(|page| file.index.load(page).is_none());
        if !is_stored
            || run_len(file, pages.clone()) < count
            || self.passed.again(file, pages.start)
        {
            return false;
        }
        let location = file.store.locate(pages.start);
        let part = &file.store.parts[location.lane];
        let (sector, start) = (part.handle.file.sector_size(), (offset % PAGE_BYTES) as usize);
        let skipped = start % sector;
        let len = (skipped + buffer.len()).next_multiple_of(sector);
        let read = |sectors: &RefCell<Box<Sectors>>| {
            let bytes = &mut sectors.borrow_mut().0[..len];
            let at = location.offset + (start - skipped) as u64;
            let op = Op::Read(vec![IoSliceMut::new(bytes)]);
            let mut request = Request::new(&*part.handle.file, at, op);
            part.device.reads.add(len);
            self.disk.submit(&mut [&mut request]);
            let is_whole = request.result.is_ok_and(|moved| moved >= skipped + buffer.len());
            buffer.copy_from_slice(&bytes[skipped..][..buffer.len()]);
            is_whole
        };
        SECTORS.try_with(read) == Ok(true) && file.writers_ever.load(SeqCst) == writers_before
    }
}
