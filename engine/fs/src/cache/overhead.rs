//! What the cache takes beside its pages and their usual bookkeeping: the index of scattered pages,
//! and the files that nobody has open. Both come out of the budget.
//!
//! Neighbouring pages share a leaf of the index, but a page far from all others has a leaf, and
//! often an inner node, to itself. Every ordering is relaxed: an old value only delays a resize.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Cache;
use crate::signal::Signal;
use crate::xarray::{NODE_BYTES, NodeCount};

/// The index's share of `BOOKKEEPING_BYTES`, which is enough for full leaves.
const USUAL_INDEX_BYTES: u64 = 12;
/// What a page can have to itself, near enough.
const MOST_INDEX_BYTES: u64 = 3 * NODE_BYTES;
/// So much of each is not charged, so that the smallest caches hold what they were asked to.
const FREE_INDEX_BYTES: u64 = 256 << 10;
const FREE_IDLE_FILE_BYTES: u64 = 512 << 10;
/// Idle files may take one part in this many of the budget.
const IDLE_FILE_SHARE: u64 = 8;

/// Stays a little above a quantity, and moves seldom, since each move evicts pages.
#[derive(Default)]
struct Charge(AtomicU64);

impl Charge {
    fn suits(&self, (actual, step): (u64, u64)) -> bool {
        (actual..=actual + actual / 4 + 2 * step).contains(&self.0.load(Relaxed))
    }

    fn follow(&self, (actual, step): (u64, u64)) -> u64 {
        if !self.suits((actual, step)) {
            self.0.store(actual + actual / 8 + step.min(actual), Relaxed);
        }
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Overhead {
    pub nodes: NodeCount,
    idle_file_bytes: AtomicU64,
    /// A copy, for those who must not wait for the budget's lock.
    budget: AtomicU64,
    for_each_page: Charge,
    for_idle_files: Charge,
    /// Raised when the cache should be fitted to its budget again.
    pub drifted: Arc<Signal>,
}

impl Overhead {
    pub(super) fn note_budget(&self, bytes: u64) {
        self.budget.store(bytes, Relaxed);
    }

    pub fn room_for_idle_files(&self) -> u64 {
        (self.budget.load(Relaxed) / IDLE_FILE_SHARE).max(FREE_IDLE_FILE_BYTES)
    }

    pub fn note_idle_files(&self, bytes: u64) {
        self.idle_file_bytes.store(bytes, Relaxed);
        if !self.for_idle_files.suits(self.of_idle_files()) {
            self.drifted.raise();
        }
    }

    /// With a step for its charge, like `of_each_page`.
    fn of_idle_files(&self) -> (u64, u64) {
        let bytes = self.idle_file_bytes.load(Relaxed).saturating_sub(FREE_IDLE_FILE_BYTES);
        (bytes, self.budget.load(Relaxed) / 256)
    }

    fn of_index(&self, pages: u64) -> u64 {
        (self.nodes.get() * NODE_BYTES).saturating_sub(FREE_INDEX_BYTES + pages * USUAL_INDEX_BYTES)
    }

    fn of_each_page(&self, pages: u64) -> (u64, u64) {
        ((self.of_index(pages) / pages.max(1)).min(MOST_INDEX_BYTES), 8)
    }
}

impl Cache {
    fn pages_in_both_tiers(&self) -> u64 {
        self.used() + self.lower.get().map_or(0, |lower| lower.pool.used().into())
    }

    pub(super) fn overhead_bytes(&self) -> u64 {
        self.overhead.of_index(self.pages_in_both_tiers()) + self.overhead.of_idle_files().0
    }

    /// Called when the index has gained a page.
    pub(super) fn watch_overhead(&self) {
        let overhead = &self.overhead;
        if !overhead.for_each_page.suits(overhead.of_each_page(self.pages_in_both_tiers())) {
            overhead.drifted.raise();
        }
    }

    /// The bytes to set aside for each page, and for the idle files.
    pub(super) fn charge_overhead(&self) -> (u64, u64) {
        let overhead = &self.overhead;
        (
            overhead.for_each_page.follow(overhead.of_each_page(self.pages_in_both_tiers())),
            overhead.for_idle_files.follow(overhead.of_idle_files()),
        )
    }
}
