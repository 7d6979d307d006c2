//! The descriptor of a frame.
//!
//! Everything but the state word and changes of flags is relaxed. The identity and link change only while the state
//! word excludes those who rely on them; the rest are hints, where a lost update costs a little
//! accuracy and nothing else.

use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use super::state::State;

/// Hints about a cached page.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Flag {
    /// Loaded, but not yet read by whoever it was loaded for. That read is no sign of reuse.
    Unread = 1,
    /// Loaded for a single pass, and dropped once the pass has gone by.
    Transient = 2,
    /// In the main queue of S3-FIFO, so it has been reused.
    Proven = 4,
    /// Nobody is expected to read it.
    Cold = 8,
    /// The tier below has had its chance to take a copy.
    Offered = 16,
    /// In the flex zone.
    Watched = 32,
    /// A thread is giving it a copy in the tier. This one is a lock, not a hint.
    Copying = 64,
    /// Its probation has been extended once, because it was still unread.
    Spared = 128,
}

/// All zeros is a free frame.
#[repr(C, align(32))]
pub(crate) struct Frame {
    pub(super) state: State,
    page: AtomicU32,
    file: AtomicU64,
    /// In DRAM, one more than the tier slot that may hold a copy. In the tier, the last writer.
    link: AtomicU32,
    /// In DRAM, the LRU time of the last hit. In the tier, the period of the last demotion.
    stamp: AtomicU32,
    /// In the tier, the accesses of the last four periods.
    pub history: AtomicU32,
    hits: AtomicU8,
    flags: AtomicU8,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Frame>() == 32);

impl Frame {
    #[inline]
    pub fn holds(&self, file: u64, page: u64) -> bool {
        self.file.load(Relaxed) == file && self.page() == page
    }

    #[inline]
    pub fn page(&self) -> u64 {
        self.page.load(Relaxed).into()
    }

    pub fn file(&self) -> u64 {
        self.file.load(Relaxed)
    }

    pub(super) fn assign(&self, file: u64, page: u64) {
        // In this order, so that `holds` never matches half of each identity.
        self.file.store(0, Relaxed);
        self.page.store(page as u32, Relaxed);
        self.file.store(file, Relaxed);
        self.link.store(0, Relaxed);
        self.stamp.store(0, Relaxed);
        self.history.store(0, Relaxed);
        self.hits.store(0, Relaxed);
        self.flags.store(0, Relaxed);
    }

    #[inline]
    pub fn has(&self, flag: Flag) -> bool {
        self.flags.load(Relaxed) & flag as u8 != 0
    }

    /// Says whether the flag was clear.
    pub fn raise(&self, flag: Flag) -> bool {
        !self.has(flag) && self.flags.fetch_or(flag as u8, AcqRel) & flag as u8 == 0
    }

    /// Says whether the flag was set. Writes nothing if it was not.
    #[inline]
    pub fn lower(&self, flag: Flag) -> bool {
        self.has(flag) && self.flags.fetch_and(!(flag as u8), AcqRel) & flag as u8 != 0
    }

    pub fn set(&self, flag: Flag, value: bool) {
        let _ = if value { self.raise(flag) } else { self.lower(flag) };
    }

    #[inline]
    pub fn hits(&self) -> u8 {
        self.hits.load(Relaxed)
    }

    #[inline]
    pub(super) fn set_hits(&self, hits: u8) {
        self.hits.store(hits, Relaxed);
    }

    pub fn stamp(&self) -> u32 {
        self.stamp.load(Relaxed)
    }

    pub fn set_stamp(&self, stamp: u32) {
        self.stamp.store(stamp, Relaxed);
    }

    /// The tier slot that held a copy of this page. It may have been reused since.
    pub fn copy_below(&self) -> Option<u32> {
        self.link.load(Relaxed).checked_sub(1)
    }

    pub fn link_copy_below(&self, slot: Option<u32>) {
        self.link.store(slot.map_or(0, |slot| slot + 1), Relaxed);
    }

    /// Records the writer of a page in the tier, and says whether another wrote it last.
    pub fn changes_writer(&self, writer: u8) -> bool {
        let writer = u32::from(writer) + 1;
        ![0, writer].contains(&self.link.swap(writer, Relaxed))
    }
}
