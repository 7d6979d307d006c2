//! The page cache: each file's XArray maps its pages to frames in DRAM or slots in the tier.
//!
//! **A hit** loads the entry, pins the frame and checks that it still holds that page.
//!
//! **A miss** takes a frame, frozen, inserts it, and only then reads; others who want the page find
//! it frozen and wait for that read. An entry is always removed before its frame changes identity.
//!
//! **No deadlock:** a thread waits for a free frame only while it holds none, and a thread that
//! holds frozen frames waits only for the disk, for a set's lock, or for pins, which are held only
//! to copy. Lock order: a file's `syncing`, `appending`, `resizing`; a DRAM set; a tier set.

mod address_space;
mod allocate;
mod binding;
mod cached_file;
mod claims;
mod dflush;
mod extent;
mod heirs;
mod in_flight;
mod load;
mod migrate;
mod nowait;
mod overhead;
mod passing;
mod read;
mod resize;
mod streams;
mod sync;
mod tiering;
mod write;
mod writeback;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub(crate) use cached_file::CachedFile;
pub use extent::Fetched;
pub(crate) use in_flight::InFlight;
pub use nowait::Misses;
use parking_lot::Mutex;
pub use streams::Access;

use crate::choices::WriteMode;
use crate::counter::{Counter, SpreadCounter};
use crate::error::{Error, Result};
use crate::frames::{FrameRef, Pinned, Seen};
use crate::io::Disk;
use crate::numa::Topology;
use crate::options::FsOptions;
use crate::page::{BOOKKEEPING_BYTES, PAGE_BYTES};
use crate::stats::CacheStats;
use crate::xarray::Entry;

type Pool = crate::frames::Pool<CachedFile>;

#[derive(Default)]
struct Counters {
    hits: SpreadCounter,
    misses: SpreadCounter,
    streamed: SpreadCounter,
    read_ahead: SpreadCounter,
    flushed_by_writers: Counter,
    flushed_in_background: Counter,
    writer_stalls: Counter,
    reloaded: Counter,
}

pub(crate) struct Cache {
    disk: Arc<dyn Disk>,
    pub topology: Topology,
    /// One pool for each NUMA node. A frame's number is its pool's, then `pool_bits` of its own.
    dram: Box<[Pool]>,
    pool_bits: u32,
    lower: OnceLock<tiering::Lower>,
    write_mode: WriteMode,
    pub dirty: dflush::Dirty,
    pub heirs: heirs::Heirs,
    passed: passing::Passed,
    /// The bytes that the cache may take; held while it changes size.
    budget: Mutex<u64>,
    pub largest_budget: u64,
    // Relaxed, like the next: a thread that sees an old value merely caches one page more or less.
    bypassed: AtomicBool,
    /// Only sizes reads, and orders nothing.
    pub is_spacious: AtomicBool,
    /// The pages that DRAM may hold.
    capacity: AtomicU64,
    pub overhead: overhead::Overhead,
    pub stuck_error: OnceLock<Error>,
    counters: Counters,
}

/// The outcome of a look-up.
enum Found<'a> {
    Page(Entry, Pinned<'a>),
    /// Somebody is loading, changing or evicting the page.
    Frozen(Entry, FrameRef<'a>, Seen),
    Nothing,
}

impl Cache {
    pub fn new(disk: Arc<dyn Disk>, topology: Topology, options: &FsOptions) -> Result<Self> {
        let reserved = address_space::reserve(&topology, options)?;
        let cache = Self {
            disk,
            topology,
            dram: reserved.pools,
            pool_bits: reserved.frames_each.next_power_of_two().ilog2(),
            lower: OnceLock::new(),
            write_mode: options.write_mode,
            dirty: dflush::Dirty::new(options),
            heirs: Default::default(),
            passed: Default::default(),
            budget: Mutex::new(options.cache_size),
            largest_budget: reserved.largest_budget,
            bypassed: false.into(),
            is_spacious: false.into(),
            capacity: 0.into(),
            overhead: Default::default(),
            stuck_error: OnceLock::new(),
            counters: Counters::default(),
        };
        cache.set_budget(options.cache_size)?;
        Ok(cache)
    }

    #[inline]
    fn pool_of(&self, entry: Entry) -> (&Pool, u32) {
        match entry {
            Entry::Frame(frame) => (
                &self.dram[(frame >> self.pool_bits) as usize],
                frame & ((1 << self.pool_bits) - 1),
            ),
            Entry::Value(slot) => (&self.lower().pool, slot),
        }
    }

    #[inline]
    fn frame_of(&self, entry: Entry) -> FrameRef<'_> {
        let (pool, index) = self.pool_of(entry);
        pool.at(index)
    }

    /// Takes no lock and allocates nothing. `offset` is where in the page the caller will start.
    #[inline]
    fn find(&self, file: &CachedFile, page: u64, offset: usize) -> Found<'_> {
        loop {
            let Some(entry) = file.index.load(page) else { return Found::Nothing };
            let at = self.frame_of(entry);
            at.prefetch(offset);
            match at.try_pin() {
                Ok(pinned) if at.frame.holds(file.id, page) => return Found::Page(entry, pinned),
                Err(seen) if seen.is_busy() && at.frame.holds(file.id, page) => {
                    return Found::Frozen(entry, at, seen);
                }
                // The frame has moved on, so the entry has too.
                _ => {}
            }
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    fn is_bypassed(&self) -> bool {
        self.bypassed.load(Relaxed)
    }

    fn used(&self) -> u64 {
        self.dram.iter().map(|pool| u64::from(pool.used())).sum()
    }

    /// Whether DRAM could take another page without evicting one.
    pub fn has_room(&self) -> bool {
        !self.is_bypassed() && self.dram.iter().any(Pool::has_room)
    }

    pub fn memory_bytes(&self) -> u64 {
        let grown: u64 = self.dram.iter().map(|pool| u64::from(pool.grown())).sum();
        grown * (PAGE_BYTES + BOOKKEEPING_BYTES) + self.tier_bookkeeping() + self.overhead_bytes()
    }

    pub fn stats(&self) -> CacheStats {
        let counters = &self.counters;
        CacheStats {
            capacity_pages: self.capacity(),
            used_pages: self.used(),
            memory_bytes: self.memory_bytes(),
            hits: counters.hits.get(),
            misses: counters.misses.get(),
            streamed: counters.streamed.get(),
            read_ahead: counters.read_ahead.get(),
            evictions: self.dram.iter().map(|pool| pool.evictions.get()).sum(),
            dirty_pages: self.dirty.pages(),
            flushed_by_writers: counters.flushed_by_writers.get(),
            flushed_in_background: counters.flushed_in_background.get(),
            writer_stalls: counters.writer_stalls.get(),
            bypassed: self.is_bypassed(),
            reloading: false,
            reloaded_pages: counters.reloaded.get(),
        }
    }
}
