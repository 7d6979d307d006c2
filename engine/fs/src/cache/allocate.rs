//! Getting a frame for a page, and taking pages out of their frames.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::writeback::Flusher;
use super::{Cache, CachedFile, Found, Pool};
use crate::frames::{Admission, Frame, FrameRef, Locked, Obstacle, Tenancy};
use crate::xarray::{Entry, Mark};

/// Where a page is cached.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Level {
    /// With the pool's number.
    Dram(usize),
    Tier,
}

/// A locked frame, and the entry that stands for it.
pub(super) struct Held<'a> {
    pub entry: Entry,
    pub frame: Locked<'a>,
}

impl Held<'_> {
    pub fn page(&self) -> u64 {
        self.frame.at().frame.page()
    }
}

pub(super) enum Claim<'a> {
    /// The frame is in the file's index, with stale bytes.
    Won(Held<'a>),
    /// Another thread has the page, or the file is closed.
    Lost,
    NoFrame,
}

struct Listener<'a>(&'a Cache, Level);

impl Tenancy<CachedFile> for Listener<'_> {
    fn wants_offer(&self, frame: &Frame, file: &CachedFile) -> bool {
        self.1 != Level::Tier && self.0.tier_wants(frame, file)
    }

    fn evicted(&self, frame: &Locked<'_>, file: &CachedFile) {
        self.0.unlist_clean(self.0.entry_at(self.1, frame.at().index), frame, file);
    }
}

impl Cache {
    pub(super) fn pool(&self, level: Level) -> &Pool {
        match level {
            Level::Dram(pool) => &self.dram[pool],
            Level::Tier => &self.lower().pool,
        }
    }

    pub(super) fn entry_at(&self, level: Level, index: u32) -> Entry {
        match level {
            Level::Dram(pool) => Entry::Frame((pool as u32) << self.pool_bits | index),
            Level::Tier => Entry::Value(index),
        }
    }

    /// This thread's own node, unless only another has room.
    pub(super) fn local_dram(&self) -> Level {
        if self.dram.len() == 1 {
            return Level::Dram(0);
        }
        let local = self.topology.current();
        let roomy =
            [local].into_iter().chain(0..self.dram.len()).find(|&it| self.dram[it].has_room());
        // A cache of very few pages has them all in the first pool.
        Level::Dram(roomy.unwrap_or(if self.dram[local].limit() > 0 { local } else { 0 }))
    }

    /// Where a page goes that no reader has asked for: an appended one, or one of a single pass.
    pub(super) fn place_unwanted(&self, file: &CachedFile, page: u64) -> Level {
        let level = self.local_dram();
        self.pool(level).pace_growth(file.id << 32 | page, &Listener(self, level));
        level
    }

    /// A frame that is in no index yet. Never waits for another thread's frame.
    pub(super) fn try_take(
        &self,
        level: Level,
        (file, page): (&Arc<CachedFile>, u64),
        admission: Admission,
    ) -> Result<Held<'_>, Obstacle<'_, CachedFile>> {
        loop {
            match self.pool(level).take((file, file.id), page, admission, &Listener(self, level)) {
                Ok(frame) => {
                    let held = Held { entry: self.entry_at(level, frame.at().index), frame };
                    if self.has_lost(held.entry) {
                        self.release(held);
                        return Err(Obstacle::Moved);
                    }
                    return Ok(held);
                }
                Err(Obstacle::Offer(victim, owner)) => self.offer(&victim, &owner),
                Err(obstacle) => return Err(obstacle),
            }
        }
    }

    /// Gives a missing page a frame at `level`, or else in DRAM. `may_wait` requires that the
    /// caller holds no frame, and then there always is one in the end.
    pub(super) fn claim(
        &self,
        mut level: Level,
        (file, page): (&Arc<CachedFile>, u64),
        admission: Admission,
        may_wait: bool,
    ) -> Claim<'_> {
        let held = loop {
            match self.try_take(level, (file, page), admission) {
                Ok(held) => break held,
                Err(_) if level == Level::Tier => {}
                Err(_) if !may_wait => return Claim::NoFrame,
                Err(Obstacle::Occupied(frame, owner)) => self.outwait(frame, &owner),
                Err(_) => std::thread::yield_now(),
            }
            level = self.local_dram();
        };
        if file.index.insert(page, held.entry).is_err() {
            self.release(held);
            return Claim::Lost;
        }
        // Either this sees the flag, or the purge that follows the flag sees the entry.
        if file.retired.load(SeqCst) {
            self.discard(file, held);
            return Claim::Lost;
        }
        self.watch_overhead();
        Claim::Won(held)
    }

    /// Does, or waits for, whatever keeps a frame from being evicted.
    fn outwait(&self, at: FrameRef<'_>, owner: &CachedFile) {
        let seen = at.state();
        if seen.is_dirty() && !seen.is_busy() {
            // Its neighbours are as likely to be in the way next.
            let start = at.frame.page();
            self.write_back_range(owner, start..start + 256, Flusher::Writer);
        } else if !seen.is_free() && !seen.is_evictable() {
            at.wait(seen);
        }
    }

    /// Frees a frame that is in no index.
    pub(super) fn release(&self, held: Held<'_>) {
        if let Entry::Value(slot) = held.entry {
            self.lower().erase_tag(slot);
        }
        let pool = self.pool_of(held.entry).0;
        if self.has_lost(held.entry) { pool.retire(held.frame) } else { pool.release(held.frame) }
    }

    /// Drops a page from both tiers, dirty or not.
    pub(super) fn discard(&self, file: &CachedFile, held: Held<'_>) {
        self.drop_copy_below(&held, file);
        if held.frame.at().state().is_dirty() {
            file.index.clear_mark(held.page(), Mark::Dirty);
            self.dirty.forget(1);
        }
        file.index.remove(held.page(), held.entry);
        self.release(held);
    }

    /// Takes a clean page out of the index, or leaves its copy in the tier there instead.
    fn unlist_clean(&self, entry: Entry, frame: &Locked<'_>, file: &CachedFile) {
        let page = frame.at().frame.page();
        match entry {
            Entry::Frame(_) if self.demote(entry, frame, file) => {}
            Entry::Frame(_) => _ = file.index.remove(page, entry),
            Entry::Value(slot) => {
                // A slot that only backs a page in DRAM is in no index, and this does nothing.
                file.index.remove(page, entry);
                self.lower().erase_tag(slot);
            }
        }
    }

    /// One step towards freeing a given frame.
    pub(super) fn vacate(&self, level: Level, at: FrameRef<'_>) {
        let pool = self.pool(level);
        if let Some(frame) = at.try_freeze() {
            if let Some(file) = pool.file_of(at.index) {
                self.unlist_clean(self.entry_at(level, at.index), &frame, &file);
            }
            pool.release(frame);
        } else if let Some(file) = pool.file_of(at.index) {
            self.outwait(at, &file);
        }
    }

    /// The page, locked, if it is cached.
    pub(super) fn lock(&self, file: &CachedFile, page: u64) -> Option<Held<'_>> {
        loop {
            match self.find(file, page, 0) {
                Found::Nothing => return None,
                Found::Frozen(_, at, seen) => at.wait(seen),
                Found::Page(entry, pinned) => {
                    // A slot may have been promoted meanwhile, and be no more than a copy now.
                    let is_listed =
                        || matches!(entry, Entry::Frame(_)) || file.index.load(page) == Some(entry);
                    if let Some(frame) = pinned.lock().filter(|_| is_listed()) {
                        return Some(Held { entry, frame });
                    }
                }
            }
        }
    }

    /// Drops the pages, dirty or not.
    pub(super) fn purge(&self, file: &CachedFile, pages: Range<u64>) {
        for (page, _) in file.index.range(pages) {
            if let Some(held) = self.lock(file, page) {
                self.discard(file, held);
            }
        }
    }

    /// Drops the clean ones among the pages, so that they are read from the device again.
    pub fn drop_clean(&self, file: &CachedFile, pages: Range<u64>) {
        self.forget_lent(file, &pages);
        for (page, _) in file.index.range(pages) {
            if let Some(held) = self.lock(file, page).filter(|it| it.frame.at().state().is_clean())
            {
                self.discard(file, held);
            }
        }
    }

    /// Lets go of a file that nobody has open. Unwritten pages are lost.
    pub fn retire(&self, file: &Arc<CachedFile>) {
        file.retired.store(true, SeqCst);
        self.purge(file, 0..u64::MAX);
        self.dirty.unlist_if_clean(file);
        self.forget_heirs(file);
        self.heirs.work.raise();
        if let Some(lower) = self.lower.get() {
            lower.tier.forget(&file.tenant);
        }
    }
}
