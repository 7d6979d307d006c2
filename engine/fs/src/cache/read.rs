//! Reading through the cache.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::allocate::Held;
use super::{Access, Cache, CachedFile, Found, nowait, streams};
use crate::error::Result;
use crate::frames::{Admission, Flag, Frame, Pinned};
use crate::page::{Overlap, PAGE_BYTES, PAGE_SIZE, pages_of};
use crate::xarray::Entry;

/// What a miss brings along when every file fits. It takes about twice as long as one page.
const SPACIOUS_PAGES: u64 = 32;

/// One call of `read`.
struct Reading<'a> {
    file: &'a Arc<CachedFile>,
    access: Access,
    offset: u64,
    buffer: &'a mut [u8],
    /// It starts where this thread's last read ended.
    continues: bool,
    dram_hits: u64,
    tier_hits: u64,
    misses: u64,
    /// Of the coldest page.
    heat: Admission,
}

impl Reading<'_> {
    fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + self.buffer.len() as u64
    }

    fn pages(&self) -> Range<u64> {
        pages_of(self.bytes())
    }

    #[inline]
    fn copy(&mut self, overlap: &Overlap, bytes: &[u8; PAGE_SIZE]) {
        self.buffer[overlap.in_buffer.clone()].copy_from_slice(&bytes[overlap.in_page.clone()]);
    }
}

impl Cache {
    /// Fills `buffer`, or as much of it as the file has.
    pub fn read(
        &self,
        file: &Arc<CachedFile>,
        buffer: &mut [u8],
        offset: u64,
        access: Access,
    ) -> Result<usize> {
        let len = file.len().saturating_sub(offset).min(buffer.len() as u64) as usize;
        if len == 0 {
            return Ok(0);
        }
        if access == Access::Record {
            let is_served = match self.is_impatient() {
                true => nowait::read_lent(file, &mut buffer[..len], offset),
                false => self.read_past(file, &mut buffer[..len], offset),
            };
            if is_served {
                return Ok(len);
            }
        }
        let mut reading = Reading {
            file,
            access,
            offset,
            buffer: &mut buffer[..len],
            continues: access == Access::Normal && streams::continues(file.id, offset, len),
            dram_hits: 0,
            tier_hits: 0,
            misses: 0,
            heat: Admission::Hot,
        };
        for page in reading.pages() {
            self.read_page(&mut reading, page)?;
        }
        self.account(&reading);
        if self.is_bypassed() {
            self.drop_clean(file, reading.pages());
        }
        Ok(len)
    }

    #[inline]
    fn read_page(&self, reading: &mut Reading<'_>, page: u64) -> Result<()> {
        let overlap = Overlap::of(page, reading.offset, reading.buffer.len());
        loop {
            let (entry, pinned) = match self.find(reading.file, page, overlap.in_page.start) {
                Found::Page(entry, pinned) => (entry, pinned),
                Found::Frozen(entry, at, seen) => {
                    // While a page moves between the tiers, its lower copy serves.
                    let copy = matches!(entry, Entry::Frame(_))
                        .then(|| self.pin_copy_below(at.frame, reading.file, page));
                    let Some(copy) = copy.flatten() else {
                        nowait::refuse(self, reading.file, page..reading.pages().end, 0, None)?;
                        at.wait(seen);
                        continue;
                    };
                    (Entry::Value(copy.at().index), copy)
                }
                Found::Nothing if self.read_missing(reading, page, &overlap)? => return Ok(()),
                Found::Nothing => continue,
            };
            if let Entry::Value(slot) = entry
                && !self.lower().read_in_place(slot, reading.file, page, pinned.bytes())
            {
                self.drop_damaged(reading.file, pinned);
                continue;
            }
            reading.copy(&overlap, pinned.bytes());
            if self.has_lost(entry) {
                self.drop_damaged(reading.file, pinned);
                continue;
            }
            if self.note_read(reading, entry, pinned.at().frame, &overlap) {
                self.drop_behind(reading.file, entry, pinned);
            }
            return Ok(());
        }
    }

    /// Says `false` if another thread got to the page first, or its slot was lost.
    #[cold]
    fn read_missing(
        &self,
        reading: &mut Reading<'_>,
        page: u64,
        overlap: &Overlap,
    ) -> Result<bool> {
        let (file, wanted) = (reading.file, page..reading.pages().end);
        if matches!(reading.access, Access::Normal | Access::Random | Access::Record) {
            self.call_heirs(file);
        }
        let widest = file.store.row_pages().clamp(256, 2048).min(self.capacity() / 32);
        let ahead = match reading.access {
            _ if self.is_bypassed() => 0,
            Access::Window => 0,
            access if access.is_single_pass() => widest,
            _ if reading.continues => streams::widen(file.id, widest),
            // The pages before this one come in with a later miss.
            _ if self.is_spacious.load(Relaxed) && self.has_room() => SPACIOUS_PAGES.min(widest),
            _ => 0,
        };
        let record = (reading.access == Access::Record).then(|| reading.bytes());
        nowait::refuse(self, file, wanted.clone(), ahead, record)?;
        let Some(held) = self.load(file, wanted, ahead, reading.access)? else { return Ok(false) };
        reading.copy(overlap, held.frame.bytes());
        if self.has_lost(held.entry) {
            self.checked(file, held);
            return Ok(false);
        }
        if self.note_read(reading, held.entry, held.frame.at().frame, overlap) {
            self.discard(file, held);
        }
        Ok(true)
    }

    /// Says whether the page has served its purpose and should go.
    #[inline]
    fn note_read(
        &self,
        reading: &mut Reading<'_>,
        entry: Entry,
        frame: &Frame,
        overlap: &Overlap,
    ) -> bool {
        if reading.access.is_single_pass() {
            reading.heat = reading.heat.min(self.heat_of(entry, frame));
            let end = frame.page() * PAGE_BYTES + overlap.in_page.end as u64;
            let is_finished = overlap.in_page.end == PAGE_SIZE || end == reading.file.len();
            return is_finished && frame.has(Flag::Transient);
        }
        let is_first = frame.lower(Flag::Unread);
        // A scan meets the page between two of its blocks twice, which is no sign of reuse.
        let is_new_visit = !reading.continues || overlap.in_page.start == 0;
        match entry {
            _ if is_first => reading.misses += 1,
            Entry::Frame(_) => reading.dram_hits += 1,
            Entry::Value(_) => reading.tier_hits += 1,
        }
        if is_first {
            frame.lower(Flag::Transient);
        } else if is_new_visit {
            self.pool_of(entry).0.touch(frame);
        }
        if let Entry::Value(slot) = entry
            && is_new_visit
        {
            self.lower().watch(slot, frame);
        }
        false
    }

    fn heat_of(&self, entry: Entry, frame: &Frame) -> Admission {
        match entry {
            _ if frame.has(Flag::Transient) => Admission::Cold,
            Entry::Frame(_) if frame.hits() > 0 => Admission::Hot,
            _ if frame.has(Flag::Cold) => Admission::Cold,
            // Output that is merely normal passes through DRAM, and ends in the tier if there is one.
            _ if frame.has(Flag::Proven) || self.lower.get().is_some() => Admission::Normal,
            _ => Admission::Cold,
        }
    }

    /// Frees the frame for the pass's next window, unless somebody else is using it.
    fn drop_behind(&self, file: &CachedFile, entry: Entry, pinned: Pinned<'_>) {
        let (at, page) = (pinned.at(), pinned.at().frame.page());
        drop(pinned);
        let is_same = |_: &_| at.frame.holds(file.id, page) && at.frame.has(Flag::Transient);
        if let Some(frame) = at.try_freeze().filter(is_same) {
            self.discard(file, Held { entry, frame });
        }
    }

    #[inline]
    fn account(&self, reading: &Reading<'_>) {
        if reading.dram_hits > 0 {
            self.counters.hits.add(reading.dram_hits);
        }
        if reading.tier_hits > 0 {
            self.lower().hits.add(reading.tier_hits);
        }
        if reading.misses > 0 {
            self.counters.misses.add(reading.misses);
        }
        if reading.access.is_single_pass() {
            self.counters.streamed.add(reading.pages().count() as u64);
        }
        if reading.access == Access::Rewrite {
            streams::absorb(reading.heat, reading.buffer.len());
        }
    }
}
