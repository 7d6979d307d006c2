//! The tier on the paths of reads, writes and evictions.
//!
//! A slot is either the page's entry in the index, or a copy of a clean page in DRAM. The frame's
//! link to such a copy is only a hint, since the tier may reuse the slot at any time; the slot's
//! own identity decides. A copy is destroyed before its page changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed, Ordering::SeqCst};

use super::allocate::{Held, Level};
use super::{Cache, CachedFile, Pool};
use crate::counter::{Counter, SpreadCounter, thread_number};
use crate::error::Result;
use crate::frames::{Admission, Flag, Frame, Locked, Pinned};
use crate::hash::mix_all;
use crate::page::PAGE_SIZE;
use crate::stats::TierStats;
use crate::tier::{FlexZone, Tier, history};
use crate::xarray::Entry;

pub(super) struct Lower {
    pub tier: Tier,
    pub pool: Pool,
    pub zone: FlexZone,
    /// It is serving an attached directory.
    pub bound: AtomicBool,
    /// Counts from 1. Relaxed: it only dates accesses and demotions.
    pub period: AtomicU32,
    /// The next DRAM frame to look at for a missing copy. Relaxed: one thread uses it.
    pub copy_cursor: AtomicU32,
    pub hits: SpreadCounter,
    pub promotions: Counter,
    pub demotions: Counter,
    pub bounces: Counter,
    pub restored: Counter,
    pub damaged: Counter,
}

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Read,
    Overwrite,
}

impl Lower {
    pub fn is_bound(&self) -> bool {
        self.bound.load(SeqCst)
    }

    /// Says whether the bytes are what was stored for this page.
    #[inline]
    pub fn read_in_place(
        &self,
        slot: u32,
        file: &CachedFile,
        page: u64,
        bytes: &[u8; PAGE_SIZE],
    ) -> bool {
        self.tier.add_latency();
        self.tier.verify(slot, &file.tenant, page, bytes)
    }

    pub fn write_in_place(&self, slot: u32, file: &CachedFile, page: u64, bytes: &[u8; PAGE_SIZE]) {
        self.tier.add_latency();
        self.tier.tag(slot, &file.tenant, page, bytes);
    }

    /// Once unbound, slots are emptied with their tags left for the next attach.
    pub fn erase_tag(&self, slot: u32) {
        if self.is_bound() {
            self.tier.erase_tag(slot);
        }
    }

    #[inline]
    pub fn watch(&self, slot: u32, frame: &Frame) {
        history::record(&frame.history, self.period.load(Relaxed));
        if frame.raise(Flag::Watched) && !self.zone.watch(slot) {
            frame.lower(Flag::Watched);
        }
    }
}

impl Cache {
    #[inline]
    pub(super) fn lower(&self) -> &Lower {
        self.lower.get().expect("only a cache with a tier has slots")
    }

    fn lower_for(&self, file: &CachedFile) -> Option<&Lower> {
        self.lower.get().filter(|lower| file.tenant.is_served() && lower.pool.limit() > 0)
    }

    /// Which tier a missing page goes to. The fuller DRAM is, the smaller its share.
    pub(super) fn place(&self, file: &CachedFile, page: u64, purpose: Purpose) -> Level {
        let Some(lower) = self.lower_for(file) else { return self.local_dram() };
        let (low, high) = lower.tier.options.dram_percent;
        let (low, high) = (u64::from(low) * 10, u64::from(high) * 10);
        let used = self.used() * 1000 / self.capacity();
        let falling =
            if used < low { 1000 } else { high.saturating_sub(used) * 1000 / (high - low).max(1) };
        let share = match purpose {
            Purpose::Read => falling,
            Purpose::Overwrite => falling / 2,
        };
        // By runs of pages, so that a sequential reader's request is not all small pieces.
        if mix_all([file.id, page / 8]) % 1000 < share { self.local_dram() } else { Level::Tier }
    }

    pub(super) fn unseal(&self, file: &CachedFile) -> Result<()> {
        self.lower.get().map_or(Ok(()), |lower| lower.tier.unseal(&file.tenant))
    }

    /// The slot that backs a frame's page, pinned, if there still is one and it is not frozen.
    pub(super) fn pin_copy_below(
        &self,
        frame: &Frame,
        file: &CachedFile,
        page: u64,
    ) -> Option<Pinned<'_>> {
        let at = self.lower.get()?.pool.at(frame.copy_below()?);
        at.try_pin().ok().filter(|_| at.frame.holds(file.id, page))
    }

    /// The same for a frame that the caller has locked, outlasting whoever has frozen the slot. That
    /// is an eviction or a writer who will find the slot unlisted; neither waits for anything long.
    fn secure_copy_below(&self, frame: &Frame, file: &CachedFile) -> Option<Pinned<'_>> {
        while self.has_copy_below(frame, file) {
            match self.pin_copy_below(frame, file, frame.page()) {
                None => std::thread::yield_now(),
                pinned => return pinned,
            }
        }
        None
    }

    pub(super) fn has_copy_below(&self, frame: &Frame, file: &CachedFile) -> bool {
        let slot = frame.copy_below();
        slot.is_some_and(|slot| self.lower().pool.at(slot).frame.holds(file.id, frame.page()))
    }

    /// Called before a page changes or is dropped.
    pub(super) fn drop_copy_below(&self, held: &Held<'_>, file: &CachedFile) {
        let frame = held.frame.at().frame;
        if matches!(held.entry, Entry::Value(_)) || frame.copy_below().is_none() {
            return;
        }
        while let Some(copy) = self.secure_copy_below(frame, file) {
            let entry = Entry::Value(copy.at().index);
            if let Ok(frame) = copy.try_lock() {
                self.release(Held { entry, frame });
            }
        }
        frame.link_copy_below(None);
    }

    /// Makes an evicted page's copy its entry, which moves no bytes.
    pub(super) fn demote(&self, entry: Entry, frame: &Locked<'_>, file: &CachedFile) -> bool {
        let frame = frame.at().frame;
        let Some(copy) = self.secure_copy_below(frame, file) else { return false };
        copy.at().frame.set_stamp(self.lower().period.load(Relaxed));
        self.lower().demotions.add(1);
        file.index.replace(frame.page(), entry, Entry::Value(copy.at().index))
    }

    /// Whether a page that is about to be evicted should first be copied to the tier.
    pub(super) fn tier_wants(&self, frame: &Frame, file: &CachedFile) -> bool {
        self.lower_for(file).is_some_and(|lower| {
            !frame.has(Flag::Offered)
                && !frame.has(Flag::Transient)
                && (!frame.has(Flag::Cold) || lower.pool.has_room())
                && !self.has_copy_below(frame, file)
        })
    }

    pub(super) fn offer(&self, page: &Pinned<'_>, file: &Arc<CachedFile>) {
        self.copy_down(page, file);
        page.at().frame.raise(Flag::Offered);
    }

    /// Gives a clean page in DRAM a copy in the tier, while readers go on using it.
    pub(super) fn copy_down(&self, page: &Pinned<'_>, file: &Arc<CachedFile>) {
        let frame = page.at().frame;
        // One at a time: a second copy would have no link, and would outlive a write to the page.
        if page.at().state().is_clean() && frame.raise(Flag::Copying) {
            if !self.has_copy_below(frame, file) {
                self.make_copy_below(page, file);
            }
            frame.lower(Flag::Copying);
        }
    }

    fn make_copy_below(&self, page: &Pinned<'_>, file: &Arc<CachedFile>) {
        let frame = page.at().frame;
        let admission = match (frame.has(Flag::Cold), frame.has(Flag::Proven)) {
            (true, _) => Admission::Cold,
            (_, true) => Admission::Hot,
            _ => Admission::Normal,
        };
        let Ok(mut copy) = self.try_take(Level::Tier, (file, frame.page()), admission) else {
            return;
        };
        let slot = copy.frame.at().index;
        copy.frame.bytes_mut().copy_from_slice(page.bytes());
        self.lower().write_in_place(slot, file, frame.page(), page.bytes());
        frame.link_copy_below(Some(slot));
    }

    /// Whether the entry is a slot that has been lost, so that a copy just made may be zeros.
    #[inline]
    pub(super) fn has_lost(&self, entry: Entry) -> bool {
        matches!(entry, Entry::Value(slot) if self.lower().tier.has_lost(slot))
    }

    /// A slot has failed its checksum, or has been lost.
    pub(super) fn drop_damaged(&self, file: &CachedFile, slot: Pinned<'_>) {
        let entry = Entry::Value(slot.at().index);
        if let Some(frame) = slot.lock() {
            self.checked(file, Held { entry, frame });
        }
    }

    /// The page, unless it is in a slot that fails its checksum, which is dropped.
    pub(super) fn checked<'a>(&self, file: &CachedFile, held: Held<'a>) -> Option<Held<'a>> {
        let Entry::Value(slot) = held.entry else { return Some(held) };
        if self.lower().read_in_place(slot, file, held.page(), held.frame.bytes()) {
            return Some(held);
        }
        self.lower().damaged.add(1);
        if held.frame.at().state().is_dirty() {
            self.lose_dirty_slot(file, held.page());
        }
        self.discard(file, held);
        None
    }

    /// Readies a cached page for a write. Device memory takes concurrent writes badly, so a slot
    /// that another thread wrote last moves to DRAM.
    pub(super) fn prepare_overwrite<'a>(
        &'a self,
        file: &Arc<CachedFile>,
        held: Held<'a>,
    ) -> Option<Held<'a>> {
        let slot = self.checked(file, held)?;
        if matches!(slot.entry, Entry::Frame(_)) || !self.note_writer(&slot) {
            return Some(slot);
        }
        let Ok(mut moved) = self.try_take(self.local_dram(), (file, slot.page()), Admission::Hot)
        else {
            return Some(slot);
        };
        moved.frame.bytes_mut().copy_from_slice(slot.frame.bytes());
        if self.has_lost(slot.entry) {
            self.release(moved);
            return self.checked(file, slot);
        }
        if slot.frame.at().state().is_dirty() {
            moved.frame.set_dirty();
        }
        file.index.replace(slot.page(), slot.entry, moved.entry);
        self.release(slot);
        self.lower().promotions.add(1);
        Some(moved)
    }

    /// Says whether the page is in a slot that another thread wrote last.
    pub(super) fn note_writer(&self, held: &Held<'_>) -> bool {
        matches!(held.entry, Entry::Value(_))
            && held.frame.at().frame.changes_writer(thread_number() as u8)
    }

    pub fn tier(&self) -> Option<&Tier> {
        self.lower.get().map(|lower| &lower.tier)
    }

    pub fn tier_stats(&self) -> Option<TierStats> {
        let lower = self.lower.get()?;
        let (persistence, assumed_persistent) = lower.tier.persistence();
        Some(TierStats {
            persistence,
            assumed_persistent,
            capacity_pages: lower.pool.limit().into(),
            used_pages: lower.pool.used().into(),
            hits: lower.hits.get(),
            evictions: lower.pool.evictions.get(),
            promotions: lower.promotions.get(),
            demotions: lower.demotions.get(),
            bounces: lower.bounces.get(),
            flex_zone_pages: lower.zone.size().into(),
            restored_pages: lower.restored.get(),
            damaged_pages: lower.damaged.get(),
        })
    }
}
