//! Growing, shrinking and bypassing the cache while it is in use.

use std::sync::atomic::Ordering::Relaxed;

use super::Cache;
use super::allocate::Level;
use crate::error::{Error, Result};
use crate::page::{BOOKKEEPING_BYTES, PAGE_BYTES};

/// A bypassed cache keeps this many frames for the transfers under way, which must be aligned.
const BYPASS_PAGES: u64 = 1024;

impl Cache {
    pub fn set_budget(&self, bytes: u64) -> Result<()> {
        if !(PAGE_BYTES..=self.largest_budget).contains(&bytes) {
            let most = self.largest_budget;
            return Err(Error::invalid(format!(
                "cache_size must be from 4096 to {most}, not {bytes}"
            )));
        }
        let mut budget = self.budget.lock();
        self.commit(bytes)?;
        *budget = bytes;
        self.overhead.note_budget(bytes);
        self.apply(*budget);
        Ok(())
    }

    pub fn set_bypass(&self, bypassed: bool) {
        let budget = self.budget.lock();
        if self.bypassed.swap(bypassed, Relaxed) == bypassed {
            return;
        }
        if !bypassed {
            return self.apply(*budget);
        }
        // Shrinking writes back and drops every page but that of the one frame left.
        self.apply(0);
        self.apply(*budget);
        // Once that frame holds another page, it serves a transfer, which will drop it.
        let last = self.dram[0].at(0);
        let page = last.frame.page();
        while !last.state().is_free() && last.frame.page() == page {
            self.vacate(Level::Dram(0), last);
        }
    }

    /// The tier's descriptors and the overhead come out of the budget, so DRAM gives way to them.
    pub fn fit_to_budget(&self) {
        self.apply(*self.budget.lock());
    }

    fn slots_in_service(&self) -> u64 {
        self.lower.get().map_or(0, |lower| lower.pool.grown().into())
    }

    pub(super) fn tier_bookkeeping(&self) -> u64 {
        self.slots_in_service() * BOOKKEEPING_BYTES
    }

    /// With `budget` held.
    pub(super) fn apply(&self, budget: u64) {
        let (for_each_page, for_idle_files) = self.charge_overhead();
        let (budget, bookkeeping) =
            (budget.saturating_sub(for_idle_files), BOOKKEEPING_BYTES + for_each_page);
        if let Some(lower) = self.lower.get() {
            let is_wanted = lower.is_bound() && !self.is_bypassed();
            let affordable = (budget / 2 / bookkeeping).min(lower.tier.slots().into());
            let slots = if is_wanted { affordable as u32 } else { 0 };
            lower.pool.set_limit(slots, |at| self.vacate(Level::Tier, at));
        }
        let pages = budget.saturating_sub(self.slots_in_service() * bookkeeping)
            / (PAGE_BYTES + bookkeeping);
        let pages = pages.clamp(1, if self.is_bypassed() { BYPASS_PAGES } else { u64::MAX });
        self.capacity.store(pages, Relaxed);
        let pools = self.dram.len() as u64;
        for (number, pool) in self.dram.iter().enumerate() {
            let share = pages / pools + u64::from((number as u64) < pages % pools);
            pool.set_limit(share as u32, |at| self.vacate(Level::Dram(number), at));
        }
    }
}
