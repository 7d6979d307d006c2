//! The tier's background work: promoting hot pages, counting periods, and keeping a copy of what is
//! in DRAM so that it survives a kill. One thread does all of it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::allocate::Level;
use super::tiering::Lower;
use super::{Cache, CachedFile};
use crate::frames::{Admission, Flag, FrameRef};
use crate::tier::history;
use crate::xarray::Entry;

/// Work in one turn, so that no part of it starves the others.
const JUDGEMENTS: usize = 16 << 10;
const COPY_LOOKS: u32 = 1024;
/// A page promoted within this many periods of its demotion has bounced.
const BOUNCE_PERIODS: u32 = 8;

impl Cache {
    fn bound_lower(&self) -> Option<&Lower> {
        self.lower.get().filter(|lower| lower.is_bound())
    }

    pub(super) fn largest_zone(&self, percent: u8) -> u32 {
        (self.capacity() * u64::from(percent) / 100) as u32
    }

    /// Says whether there were pages to judge.
    pub fn migrate(&self) -> bool {
        let Some(lower) = self.bound_lower() else { return false };
        let options = &lower.tier.options;
        let threshold = match options.promote_on_every_access {
            true => 0,
            false => u32::from(options.hot_accesses) + lower.zone.caution(),
        };
        let mut judged = false;
        for slot in std::iter::from_fn(|| lower.zone.next_overflow()).take(JUDGEMENTS) {
            let at = lower.pool.at(slot);
            // A slot that has been reused since it was queued has lost the flag.
            let accesses = history::accesses(&at.frame.history, lower.period.load(Relaxed));
            let spare_accesses = accesses.checked_sub(threshold);
            if at.frame.lower(Flag::Watched)
                && let Some(hits) = spare_accesses
            {
                self.promote(lower, at, hits);
            }
            judged = true;
        }
        let start = lower.copy_cursor.load(Relaxed);
        let longest = self.dram.iter().map(|pool| pool.grown()).max().unwrap_or(0);
        self.copy_down_range(lower, start..start + COPY_LOOKS);
        lower
            .copy_cursor
            .store(if start + COPY_LOOKS < longest { start + COPY_LOOKS } else { 0 }, Relaxed);
        judged
    }

    pub fn end_period(&self) {
        let Some(lower) = self.bound_lower() else { return };
        lower.period.fetch_add(1, Relaxed);
        lower.zone.end_period(self.largest_zone(lower.tier.options.flex_zone_percent));
    }

    /// The slot stays, as the page's lower copy, and serves readers until the frame is ready.
    fn promote(&self, lower: &Lower, at: FrameRef<'_>, hits: u32) {
        let (slot, page) = (Entry::Value(at.index), at.frame.page());
        let is_ready =
            |file: &CachedFile| at.state().is_clean() && file.index.load(page) == Some(slot);
        let Some(file) = lower.pool.file_of(at.index).filter(|file| is_ready(file)) else { return };
        // The frame first: finding one takes locks, which a holder of a pin must not wait for.
        let Ok(mut frame) = self.try_take(self.local_dram(), (&file, page), Admission::Hot) else {
            return;
        };
        let promoted = at.try_pin().is_ok_and(|pinned| {
            if !is_ready(&file) || !lower.read_in_place(at.index, &file, page, pinned.bytes()) {
                return false;
            }
            frame.frame.bytes_mut().copy_from_slice(pinned.bytes());
            if self.has_lost(slot) {
                return false;
            }
            frame.frame.at().frame.link_copy_below(Some(at.index));
            file.index.replace(page, slot, frame.entry)
        });
        if !promoted {
            return self.release(frame);
        }
        history::clear(&at.frame.history);
        // Otherwise it would lose to pages that were hot long ago and still have their counts.
        (0..hits).for_each(|_| self.pool_of(frame.entry).0.touch(frame.frame.at().frame));
        let demoted = at.frame.stamp();
        let bounced = demoted != 0 && lower.period.load(Relaxed) - demoted <= BOUNCE_PERIODS;
        lower.promotions.add(1);
        lower.bounces.add(bounced.into());
        if !lower.tier.options.promote_on_every_access {
            lower
                .zone
                .note_promotion(bounced, self.largest_zone(lower.tier.options.flex_zone_percent));
        }
    }

    /// Gives the pages in these frames of each pool a copy in the tier, if they deserve one.
    pub(super) fn copy_down_range(&self, lower: &Lower, frames: std::ops::Range<u32>) {
        for pool in (0..self.dram.len()).map(|pool| self.pool(Level::Dram(pool))) {
            for at in (frames.start..frames.end.min(pool.grown())).map(|index| pool.at(index)) {
                let frame = at.frame;
                let is_hot = frame.hits() > 0 || frame.has(Flag::Proven);
                let copy = frame.copy_below().map(|slot| lower.pool.at(slot).frame);
                if let Some(copy) = copy.filter(|copy| copy.holds(frame.file(), frame.page())) {
                    // Its reads are all served above, so the tier would take it for idle.
                    if is_hot {
                        lower.pool.touch(copy);
                    }
                } else if at.state().is_evictable()
                    && !frame.has(Flag::Transient)
                    && (is_hot || lower.pool.has_room())
                    && let Some(file) = pool.file_of(at.index)
                    // A page that is still being written would make its file count as rewritten.
                    && file.tenant.is_served() && file.writers.load(SeqCst) == 0
                    && let Ok(pinned) = at.try_pin()
                    && frame.file() == file.id
                {
                    self.copy_down(&pinned, &file);
                }
            }
        }
    }
}
