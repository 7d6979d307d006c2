//! dflush: who writes dirty pages back, and when.
//!
//! Over the low threshold, each device's thread flushes its own lane of each dirty file. Over the
//! high one a writer does not sleep, but claims what nobody is flushing and writes that itself.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::claims::{self, Lanes};
use super::writeback::{Batch, Flusher};
use super::{Cache, CachedFile};
use crate::options::FsOptions;
use crate::page::PAGE_BYTES;
use crate::signal::Signal;
use crate::volume::Device;
use crate::xarray::Mark;

/// Pages a lane in one batch. A writer's is short, since its caller is waiting.
const WRITER_PAGES: usize = 256;
const BACKGROUND_PAGES: usize = 1024;
/// A growing file is written back in the background each time it gains this much.
const WRITE_BEHIND_BYTES: u64 = 1 << 20;
/// A stalled writer looks again this often, in case a claim was freed without any write-back.
const STALL_CHECK: Duration = Duration::from_millis(10);

pub(crate) struct Dirty {
    /// Dirty or under write-back.
    pages: CachePadded<AtomicU64>,
    files: Mutex<VecDeque<Arc<CachedFile>>>,
    percent: (u8, u8),
    writers_flush: bool,
    /// Raised for the devices' threads.
    pub work: Arc<Signal>,
    /// Raised for stalled writers.
    progress: Signal,
}

impl Dirty {
    pub(super) fn new(options: &FsOptions) -> Self {
        Self {
            pages: CachePadded::default(),
            files: Mutex::default(),
            percent: options.dirty_percent,
            writers_flush: options.writers_flush || !options.background,
            work: Arc::default(),
            progress: Signal::default(),
        }
    }

    pub(super) fn pages(&self) -> u64 {
        self.pages.load(SeqCst)
    }

    /// The pages have been written, or dropped.
    pub(super) fn forget(&self, pages: u64) {
        if pages > 0 {
            self.pages.fetch_sub(pages, SeqCst);
            self.progress.raise();
        }
    }

    pub(super) fn unlist_if_clean(&self, file: &Arc<CachedFile>) {
        let mut files = self.files.lock();
        // A writer marks and then reads `listed`; this clears it and then reads the marks.
        file.listed.store(false, SeqCst);
        // A write-back that is postponed marks its pages dirty again before it ends.
        let marks = [Mark::Dirty, Mark::Writeback, Mark::Dirty];
        if marks.into_iter().any(|mark| file.index.any_marked(mark))
            && files.iter().any(|it| it.id == file.id)
        {
            file.listed.store(true, SeqCst);
        } else {
            files.retain(|it| it.id != file.id);
        }
    }

    /// The dirty files, starting one later each time.
    fn files(&self) -> Vec<Arc<CachedFile>> {
        let mut files = self.files.lock();
        let turn = files.len().min(1);
        files.rotate_left(turn);
        files.iter().cloned().collect()
    }

    /// Has the background threads write everything back, whatever their threshold.
    pub fn expire(&self) {
        let files = self.files();
        files.iter().for_each(|file| file.eager.store(file.claims.all, SeqCst));
        if !files.is_empty() {
            self.work.raise();
        }
    }
}

impl Cache {
    fn dirty_limit(&self, percent: u8) -> u64 {
        self.capacity() * u64::from(percent) / 100
    }

    /// Called once a page has its dirty mark.
    pub(super) fn note_dirty(&self, file: &Arc<CachedFile>) {
        let dirty = &self.dirty;
        let before = dirty.pages.fetch_add(1, SeqCst);
        if !file.listed.load(SeqCst) {
            let mut files = dirty.files.lock();
            if !file.listed.swap(true, SeqCst) {
                files.push_back(file.clone());
            }
        }
        if before == self.dirty_limit(dirty.percent.0) {
            dirty.work.raise();
        }
    }

    /// Keeps the devices busy behind a file that has grown to `len`, so that its sync has little
    /// left to do and its pages can soon be evicted.
    pub(super) fn write_behind(&self, file: &CachedFile, len: u64) {
        if len.is_multiple_of(WRITE_BEHIND_BYTES) {
            file.eager.store(file.claims.all, SeqCst);
            self.dirty.work.raise();
        }
    }

    /// Called by a writer that has just dirtied pages of `own`.
    pub(super) fn balance(&self, own: &Arc<CachedFile>) {
        let dirty = &self.dirty;
        let is_over = || dirty.pages() > self.dirty_limit(dirty.percent.1);
        let mut has_stalled = false;
        while is_over() {
            let seen = dirty.progress.now();
            let flush = |file: &Arc<CachedFile>| {
                self.flush_some(file, file.claims.all, file.pages(), Flusher::Writer) == Some(true)
            };
            if dirty.writers_flush && (flush(own) || dirty.files().iter().any(flush)) {
                return;
            }
            if !has_stalled {
                has_stalled = true;
                self.counters.writer_stalls.add(1);
                dirty.work.raise();
            }
            if is_over() {
                dirty.progress.wait(seen, STALL_CHECK);
            }
        }
    }

    /// One turn of a device's thread. Says whether it found anything to write.
    pub fn flush_device(&self, device: &Device) -> bool {
        let mut wrote = false;
        for file in self.dirty.files() {
            let on_device = file.store.parts.iter().position(|part| part.device.key == device.key);
            let Some(lane) = on_device.map(|lane| 1 << lane) else { continue };
            let is_pressed = self.dirty.pages() > self.dirty_limit(self.dirty.percent.0);
            let is_eager = file.eager.fetch_and(!lane, SeqCst) & lane != 0;
            // The last page of a growing file would only have to be written again.
            let end = if is_pressed { file.pages() } else { file.len() / PAGE_BYTES };
            if is_pressed || is_eager {
                let outcome = self.flush_some(&file, lane, end, Flusher::Background);
                wrote |= outcome == Some(true);
                if is_eager && outcome != Some(false) {
                    file.eager.fetch_or(lane, SeqCst);
                }
            }
            if !file.index.any_marked(Mark::Dirty) {
                self.dirty.unlist_if_clean(&file);
            }
        }
        wrote
    }

    /// Writes one batch of the pages before `end`, on those of the lanes that are unclaimed.
    /// Says whether there were any such pages, or `None` if all the lanes are claimed.
    fn flush_some(
        &self,
        file: &CachedFile,
        lanes: Lanes,
        end: u64,
        flusher: Flusher,
    ) -> Option<bool> {
        let lanes = Some(file.claims.try_claim(lanes)).filter(|&lanes| lanes != 0)?;
        let most = match flusher {
            Flusher::Writer => WRITER_PAGES,
            Flusher::Background => BACKGROUND_PAGES,
        };
        let mut batch = Batch::new();
        for lane in claims::each(lanes) {
            let (cursor, before) = (file.claims.cursor(lane).min(end), batch.len());
            let mut stop = self.gather(file, Some(lane), cursor..end, most, &mut batch);
            let left = most - (batch.len() - before);
            if left > 0 {
                stop = self.gather(file, Some(lane), 0..cursor, left, &mut batch);
            }
            file.claims.set_cursor(lane, stop);
        }
        let wrote = !batch.is_empty();
        self.write_batch(file, batch, flusher);
        self.release_claim(file, lanes, flusher);
        Some(wrote)
    }

    fn release_claim(&self, file: &CachedFile, lanes: Lanes, flusher: Flusher) {
        file.claims.release(lanes, |queued| self.flush_lanes(file, queued, flusher));
        // A device's thread may have found its lane taken, and gone to sleep.
        if matches!(flusher, Flusher::Writer) && file.index.any_marked(Mark::Dirty) {
            self.dirty.work.raise();
        }
    }

    /// One pass over the whole of the claimed lanes, side by side.
    fn flush_lanes(&self, file: &CachedFile, lanes: Lanes, flusher: Flusher) {
        let end = file.pages();
        let mut cursors: Vec<_> = claims::each(lanes).map(|lane| (lane, 0)).collect();
        while cursors.iter().any(|&(_, cursor)| cursor < end) {
            let mut batch = Batch::new();
            for (lane, cursor) in &mut cursors {
                *cursor =
                    self.gather(file, Some(*lane), *cursor..end, BACKGROUND_PAGES, &mut batch);
            }
            self.write_batch(file, batch, flusher);
        }
    }

    /// Returns once every page that was dirty at the call has reached its device, or failed to.
    pub(super) fn write_back_all(&self, file: &CachedFile) {
        let (lanes, tickets) = file.claims.claim_or_queue();
        self.flush_lanes(file, lanes, Flusher::Writer);
        self.release_claim(file, lanes, Flusher::Writer);
        file.claims.await_passes(tickets);
        self.await_writeback(file, 0..u64::MAX);
    }
}
