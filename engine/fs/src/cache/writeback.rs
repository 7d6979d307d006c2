//! Writing dirty pages to the devices.
//!
//! A page under write-back stays pinned and readable, and writers wait for it. Its write-back mark
//! is set before its dirty mark is cleared, so a sync that looks for one and then the other cannot
//! miss it.

use std::io::IoSlice;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Cache, CachedFile, Found};
use crate::error::{Error, ErrorKind};
use crate::frames::{Pinned, WritebackStart};
use crate::io::{Op, Request, complete};
use crate::page::{PAGE_BYTES, PAGE_SIZE};
use crate::xarray::{Entry, Mark};

/// The most pages in one request.
const RUN_PAGES: usize = 256;

/// Keeps those who need pages written from spinning while there are no descriptors.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(5);

/// A file's write-backs that got no descriptor, and left their pages dirty. Their beginnings and
/// ends are counted apart, since a sync may overlook a page in between.
#[derive(Default)]
pub(super) struct Postponed {
    begun: AtomicU64,
    ended: AtomicU64,
    cause: Mutex<Option<Error>>,
}

impl Postponed {
    pub fn now(&self) -> u64 {
        self.ended.load(SeqCst)
    }

    /// The cause, if any has been under way since `now` gave `then`.
    pub fn since(&self, then: u64) -> Option<Error> {
        (self.begun.load(SeqCst) != then).then(|| self.cause.lock().clone()).flatten()
    }
}

#[derive(Clone, Copy)]
pub(super) enum Flusher {
    Writer,
    Background,
}

/// Pages of one file under write-back, in ascending order on each lane.
pub(super) type Batch<'a> = Vec<Pinned<'a>>;

/// How many of the pages, from the first, lie one after the other in one part.
pub(super) fn run_len(file: &CachedFile, pages: impl Iterator<Item = u64>) -> usize {
    let mut locations = pages.take(RUN_PAGES).map(|page| file.store.locate(page));
    let Some(first) = locations.next() else { return 0 };
    let follows = locations.zip(1..).take_while(|(next, step)| {
        next.lane == first.lane && next.offset == first.offset + step * PAGE_BYTES
    });
    1 + follows.count()
}

impl Cache {
    /// Adds up to `most` dirty pages from `pages`, of one lane or any. Says where to go on from.
    pub(super) fn gather<'a>(
        &'a self,
        file: &CachedFile,
        lane: Option<usize>,
        mut pages: Range<u64>,
        most: usize,
        batch: &mut Batch<'a>,
    ) -> u64 {
        let full = batch.len() + most;
        'stripes: while !pages.is_empty() {
            for (page, _) in file.index.marked(pages.clone(), Mark::Dirty) {
                pages.start = lane.map_or(page, |lane| file.store.next_on_lane(page, lane));
                if batch.len() == full {
                    return pages.start;
                } else if pages.start != page {
                    continue 'stripes;
                }
                batch.extend(self.start_writeback(file, page));
            }
            break;
        }
        pages.end
    }

    fn start_writeback(&self, file: &CachedFile, page: u64) -> Option<Pinned<'_>> {
        loop {
            let (entry, pinned) = match self.find(file, page, 0) {
                Found::Page(entry, pinned) => (entry, pinned),
                Found::Nothing => return None,
                Found::Frozen(_, at, seen) => {
                    at.wait(seen);
                    continue;
                }
            };
            match pinned.start_writeback() {
                WritebackStart::Unneeded => return None,
                WritebackStart::Busy => continue,
                WritebackStart::Started => {}
            }
            file.index.set_mark(page, Mark::Writeback);
            file.index.clear_mark(page, Mark::Dirty);
            if let Entry::Value(slot) = entry
                && !self.lower().read_in_place(slot, file, page, pinned.bytes())
            {
                self.lose_dirty_slot(file, page);
                self.end_writeback(file, vec![pinned]);
                return None;
            }
            return Some(pinned);
        }
    }

    pub(super) fn lose_dirty_slot(&self, file: &CachedFile, page: u64) {
        let problem = format!("its unsynced page {page} was damaged in the tier");
        self.fail(file, page, Error::at(ErrorKind::Damaged, file.store.path(), problem));
    }

    /// Sends the batch to all its devices at once. A failure sticks to the file, and the pages
    /// count as clean all the same, so that they cannot clog the cache.
    /// Only a lack of descriptors leaves them dirty.
    pub(super) fn write_batch(&self, file: &CachedFile, batch: Batch<'_>, flusher: Flusher) {
        let page_of = |pinned: &Pinned<'_>| pinned.at().frame.page();
        let (mut runs, mut requests, mut rest) = (Vec::new(), Vec::new(), &batch[..]);
        while !rest.is_empty() {
            let run;
            (run, rest) = rest.split_at(run_len(file, rest.iter().map(page_of)));
            let (first, last) = (page_of(&run[0]), page_of(&run[run.len() - 1]));
            if file.stored_len.fetch_max((last + 1) * PAGE_BYTES, SeqCst) > first * PAGE_BYTES {
                file.rewrites.fetch_add(1, SeqCst);
            }
            let location = file.store.locate(first);
            if file.is_appended_to.load(SeqCst) {
                file.store.preallocate(&location, run.len() as u64 * PAGE_BYTES);
            }
            let part = &file.store.parts[location.lane];
            part.device.writes.add(run.len() * PAGE_SIZE);
            let buffers = run.iter().map(|pinned| IoSlice::new(pinned.bytes())).collect();
            requests.push(Request::new(&*part.handle.file, location.offset, Op::Write(buffers)));
            runs.push((first, part));
        }
        complete(&*self.disk, &mut requests);
        let mut shortage = None;
        for (request, (first, part)) in requests.into_iter().zip(runs) {
            file.volatile_from.fetch_min(first, SeqCst);
            if let Err(cause) = request.result {
                let action = format!("write at offset {}", first * PAGE_BYTES);
                let error = self.fail(file, first, file.store.failure(part, &action, &cause));
                shortage = shortage.or(Some(error).filter(Error::is_shortage));
            }
        }
        // A slot that was lost after its check may have been written as zeros.
        for page in batch.iter().map(page_of).filter(|_| self.lower.get().is_some()) {
            if file.index.load(page).is_some_and(|entry| self.has_lost(entry)) {
                self.lose_dirty_slot(file, page);
            }
        }
        if let Some(cause) = shortage {
            return self.postpone(file, batch, cause);
        }
        match flusher {
            Flusher::Writer => self.counters.flushed_by_writers.add(batch.len() as u64),
            Flusher::Background => self.counters.flushed_in_background.add(batch.len() as u64),
        }
        self.end_writeback(file, batch);
    }

    fn postpone(&self, file: &CachedFile, batch: Batch<'_>, cause: Error) {
        *file.postponed.cause.lock() = Some(cause);
        file.postponed.begun.fetch_add(1, SeqCst);
        for pinned in batch {
            file.index.set_mark(pinned.at().frame.page(), Mark::Dirty);
            file.index.clear_mark(pinned.at().frame.page(), Mark::Writeback);
            pinned.cancel_writeback();
        }
        file.postponed.ended.fetch_add(1, SeqCst);
        std::thread::sleep(SHORTAGE_PAUSE);
    }

    fn end_writeback(&self, file: &CachedFile, batch: Batch<'_>) {
        let pages = batch.len() as u64;
        for pinned in batch {
            file.index.clear_mark(pinned.at().frame.page(), Mark::Writeback);
            pinned.end_writeback();
        }
        self.dirty.forget(pages);
    }

    /// Writes back the dirty pages in a range, claimed or not.
    pub(super) fn write_back_range(
        &self,
        file: &CachedFile,
        mut pages: Range<u64>,
        flusher: Flusher,
    ) {
        while !pages.is_empty() {
            let mut batch = Batch::new();
            pages.start = self.gather(file, None, pages.clone(), 4 * RUN_PAGES, &mut batch);
            self.write_batch(file, batch, flusher);
        }
    }

    pub(super) fn write_through(&self, file: &CachedFile, pages: Range<u64>) {
        self.write_back_range(file, pages.clone(), Flusher::Writer);
        self.await_writeback(file, pages);
    }

    /// Waits for the write-back that other threads have under way.
    pub(super) fn await_writeback(&self, file: &CachedFile, pages: Range<u64>) {
        // A page still marked dirty may be one whose write-back is just starting.
        let marked = [Mark::Dirty, Mark::Writeback].map(|mark| (mark, pages.clone()));
        for (page, entry) in
            marked.into_iter().flat_map(|(mark, pages)| file.index.marked(pages, mark))
        {
            let at = self.frame_of(entry);
            loop {
                let seen = at.state();
                if !seen.is_writing() || !at.frame.holds(file.id, page) {
                    break;
                }
                at.wait(seen);
            }
        }
    }
}
