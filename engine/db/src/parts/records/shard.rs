//! One shard of the record cache, replaced by S3-FIFO.
//!
//! A new record waits in a small queue. Only one that is read again there, or that returns soon
//! after it was evicted, enters the main queue, so keys that are read once cannot disturb it.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use hashbrown::HashTable;

use super::record::Record;
use crate::base::allocator::Packer;
use crate::base::stats::RecordCacheStats;

const MAX_USES: u8 = 3;

/// The small queue's share of the shard's bytes is one in this many.
const SMALL_SHARE: u64 = 10;

/// A slot, a place in a queue and a ghost, with the room that their containers keep spare.
const BOOKKEEPING_BYTES: usize = 88;

/// Slots are told apart by their whole hash, so each has exactly one place in one queue. Keys with
/// equal hashes take turns in one slot.
struct Slot {
    hash: u64,
    record: Record,
    /// The generation of its partition at which the record was last known good.
    checked_at: AtomicU64,
    uses: AtomicU8,
    in_main: bool,
}

impl Slot {
    fn charge(&self) -> u64 {
        (self.record.footprint() + BOOKKEEPING_BYTES) as u64
    }
}

/// The atomics are changed under the read lock. They are counts and hints, and order nothing.
#[derive(Default)]
#[repr(C)] // What a hit touches comes first, to share a cache line with the lock.
pub(super) struct Shard {
    hits: AtomicU64,
    misses: AtomicU64,
    slots: HashTable<Slot>,
    small: VecDeque<u64>,
    main: VecDeque<u64>,
    /// Fingerprints of records that left the small queue unread, each overwritten in time.
    ghosts: Vec<u16>,
    bytes: u64,
    small_bytes: u64,
    evictions: u64,
}

impl Shard {
    /// The record under `hash`, if `accept` agrees.
    pub fn get(
        &self,
        hash: u64,
        accept: impl FnOnce(&Record, &AtomicU64) -> bool,
    ) -> Option<Record> {
        let slot = self.find(hash).filter(|slot| accept(&slot.record, &slot.checked_at));
        let Some(slot) = slot else {
            self.misses.fetch_add(1, Relaxed);
            return None;
        };
        // A racing reader may be lost from these counts, which is cheaper than a locked instruction.
        self.hits.store(self.hits.load(Relaxed) + 1, Relaxed);
        let uses = slot.uses.load(Relaxed);
        if uses < MAX_USES {
            slot.uses.store(uses + 1, Relaxed);
        }
        Some(slot.record.clone())
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.find(hash).is_some()
    }

    /// Adds a record, or replaces one and keeps its standing.
    pub fn insert(&mut self, hash: u64, record: Record, generation: u64) {
        let (old_charge, new_charge, in_main);
        if let Some(slot) = self.slots.find_mut(hash, |slot| slot.hash == hash) {
            old_charge = slot.charge();
            slot.record = record;
            *slot.checked_at.get_mut() = generation;
            (new_charge, in_main) = (slot.charge(), slot.in_main);
        } else {
            in_main = self.ghost(hash).is_some_and(|ghost| *ghost == fingerprint(hash));
            let slot =
                Slot { hash, record, checked_at: generation.into(), uses: 0.into(), in_main };
            (old_charge, new_charge) = (0, slot.charge());
            self.slots.insert_unique(hash, slot, |slot| slot.hash);
            if in_main { &mut self.main } else { &mut self.small }.push_back(hash);
        }
        self.bytes = self.bytes + new_charge - old_charge;
        if !in_main {
            self.small_bytes = self.small_bytes + new_charge - old_charge;
        }
    }

    /// Removes one record, if there is any.
    pub fn evict(&mut self) {
        loop {
            let from_small = self.small_bytes * SMALL_SHARE > self.bytes || self.main.is_empty();
            let queue = if from_small { &mut self.small } else { &mut self.main };
            let Some(hash) = queue.pop_front() else { return };
            let Ok(mut entry) = self.slots.find_entry(hash, |slot| slot.hash == hash) else {
                unreachable!("every queued hash has a slot");
            };
            let slot = entry.get_mut();
            let charge = slot.charge();
            if from_small {
                self.small_bytes -= charge;
            }
            let uses = slot.uses.get_mut();
            if *uses > 0 {
                *uses -= 1;
                slot.in_main = true;
                self.main.push_back(hash);
                continue;
            }
            entry.remove();
            self.bytes -= charge;
            self.evictions += 1;
            self.fit_containers();
            if from_small && let Some(ghost) = self.ghost(hash) {
                *ghost = fingerprint(hash);
            }
            return;
        }
    }

    /// Moves up to `most` records, from the place `first` in the queues on, and counts them.
    pub fn pack(&mut self, first: usize, most: usize, packer: &mut Packer) -> usize {
        let mut count = 0;
        for &hash in self.main.iter().chain(&self.small).skip(first).take(most) {
            if let Some(slot) = self.slots.find_mut(hash, |slot| slot.hash == hash) {
                slot.record.pack(packer);
            }
            count += 1;
        }
        count
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn add_to(&self, stats: &mut RecordCacheStats) {
        stats.records += self.slots.len() as u64;
        stats.hits += self.hits.load(Relaxed);
        stats.misses += self.misses.load(Relaxed);
        stats.evictions += self.evictions;
    }

    fn find(&self, hash: u64) -> Option<&Slot> {
        self.slots.find(hash, |slot| slot.hash == hash)
    }

    fn ghost(&mut self, hash: u64) -> Option<&mut u16> {
        let mask = self.ghosts.len().checked_sub(1)?;
        self.ghosts.get_mut(hash as usize & mask)
    }

    /// Gives memory back as the shard shrinks, and keeps about one ghost for each record.
    fn fit_containers(&mut self) {
        let records = self.slots.len();
        if self.slots.capacity() > 4 * records {
            self.slots.shrink_to(records, |slot| slot.hash);
            self.small.shrink_to_fit();
            self.main.shrink_to_fit();
        }
        if !(records * 2 / 3..=records * 3).contains(&self.ghosts.len()) {
            self.ghosts = vec![0; records.next_power_of_two()];
        }
    }
}

fn fingerprint(hash: u64) -> u16 {
    (hash >> 48) as u16 | 1
}
