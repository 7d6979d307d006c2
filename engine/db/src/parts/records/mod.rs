//! The record cache: whole records, and known absences, above RocksDB.
//!
//! It never shows what RocksDB would not. Each key maps to a *stamp*, a counter that the one writer
//! makes odd before it commits a change to that key, and even again once the cache agrees with
//! RocksDB. So:
//!
//! - A hit counts only while its stamp is even. All keys of a batch turn odd before any of it is
//!   visible, and until they turn even readers go to RocksDB, where the batch is atomic.
//! - A reader that missed notes the stamp before it reads RocksDB, and its record is admitted only
//!   if the stamp is unchanged. Both that and the writer's update happen under the shard's lock.
//! - An even stamp is at least twice the number of the last write to its keys. While that write is
//!   [hidden](super::visibility), the stamp counts as odd.
//!
//! Range deletions cannot name their keys, so [`Partition`] does the same for a whole namespace.

mod packing;
mod partition;
mod record;
#[cfg(test)]
mod sabotage;
mod shard;

use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use bytes::Bytes;
use crossbeam_utils::CachePadded;
use parking_lot::{RwLock, RwLockWriteGuard};
use smallvec::SmallVec;

pub(crate) use self::packing::Packing;
pub(crate) use self::partition::Partition;
use self::record::Record;
#[cfg(test)]
pub(crate) use self::sabotage::Sabotage;
use self::shard::Shard;
use crate::base::mutation::{Effect, EffectKind};
use crate::base::stats::RecordCacheStats;
use crate::parts::visibility::Visible;

const SHARDS: usize = 256;
const STAMPS: usize = 8192;

/// One record may take this fraction of the cache, so that it cannot push all else out.
const LARGEST_SHARE: u64 = 4;

/// What a reader saw of a key's writers.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    hash: u64,
    stamp: u64,
    generation: u64,
}

pub(crate) enum Probe {
    /// The stored value, or that there is none.
    Hit(Option<Bytes>, Ticket),
    /// With a ticket, the caller may offer what it then reads.
    Miss(Option<Ticket>),
}

pub(crate) struct RecordCache {
    shards: Box<[CachePadded<RwLock<Shard>>]>,
    stamps: Box<[AtomicU64]>,
    visible: Visible,
    /// The last number of the last commit that deleted a range.
    last_range: AtomicU64,
    hasher: foldhash::quality::RandomState,
    /// Fixed for life: without it, writers keep no stamps.
    enabled: bool,
    bypassed: AtomicBool,
    capacity: AtomicU64,
    used: CachePadded<AtomicU64>,
    /// The next shard to give up a record for another's sake.
    hand: CachePadded<AtomicUsize>,
    /// Lets the history check prove that it can fail.
    #[cfg(test)]
    pub sabotage: std::sync::OnceLock<Sabotage>,
}

impl RecordCache {
    pub fn new(enabled: bool, visible: Visible) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| CachePadded::default()).collect(),
            stamps: (0..STAMPS).map(|_| AtomicU64::new(0)).collect(),
            visible,
            last_range: 0.into(),
            hasher: Default::default(),
            enabled,
            bypassed: AtomicBool::new(false),
            capacity: AtomicU64::new(0),
            used: CachePadded::default(),
            hand: CachePadded::default(),
            #[cfg(test)]
            sabotage: Default::default(),
        }
    }

    #[inline]
    pub fn probe(&self, partition: &Partition, key: &[u8]) -> Probe {
        self.probe_at(partition, key, u64::MAX)
    }

    /// For a snapshot at `sequence`. A key that has not been written since is the same there.
    pub fn probe_at(&self, partition: &Partition, key: &[u8], sequence: u64) -> Probe {
        if !self.is_active() {
            return Probe::Miss(None);
        }
        let hash = self.hash(partition, key);
        let shard = self.shard(hash).read();
        let ticket = Ticket {
            hash,
            stamp: self.stamp(hash).load(SeqCst),
            generation: partition.generation(),
        };
        let settled = (ticket.stamp | ticket.generation).is_multiple_of(2)
            && (ticket.stamp / 2).max(self.last_range.load(SeqCst))
                <= self.visible.get().min(sequence);
        let record = shard.get(hash, |record, checked_at| {
            settled
                && record.is_for(partition.id, key)
                && (checked_at.load(Relaxed) == ticket.generation
                    || partition.revalidate(key, checked_at, ticket.generation))
        });
        drop(shard);
        match record {
            Some(record) => Probe::Hit(record.into_value(), ticket),
            None => Probe::Miss(settled.then_some(ticket)),
        }
    }

    /// Whether no write to the key has begun since the ticket was taken.
    pub fn is_current(&self, partition: &Partition, ticket: &Ticket) -> bool {
        #[cfg(test)]
        if self.sabotage.get() == Some(&Sabotage::TrustOldTickets) {
            return true;
        }
        self.stamp(ticket.hash).load(SeqCst) == ticket.stamp
            && partition.generation() == ticket.generation
    }

    /// Offers what RocksDB holds for `key`, and returns it in a buffer that the cache may share.
    pub fn fill(
        &self,
        partition: &Partition,
        ticket: Ticket,
        key: &[u8],
        stored: Option<&[u8]>,
    ) -> Option<Bytes> {
        if !self.admits(key.len() + stored.map_or(0, <[u8]>::len)) {
            return stored.map(Bytes::copy_from_slice);
        }
        let record = Record::new(partition.id, key, stored.map(|value| [value, &[]]));
        #[cfg(test)]
        self.sabotage.get().inspect(|sabotage| sabotage.delay_fill());
        let mut shard = self.shard(ticket.hash).write();
        if self.is_current(partition, &ticket) {
            let before = shard.bytes();
            shard.insert(ticket.hash, record.clone(), ticket.generation);
            self.settle(shard, before);
        }
        record.into_value()
    }

    /// Runs `commit`, which applies `effects` to RocksDB, up to the number `last`. Only one call may
    /// be in progress.
    pub fn around_commit<E>(
        &self,
        effects: &[Effect],
        partitions: &[&Partition],
        last: u64,
        commit: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        if !self.enabled {
            return commit();
        }
        let mut hashes = SmallVec::<[u64; 8]>::new();
        let mut has_range = false;
        for (effect, partition) in effects.iter().zip(partitions) {
            let hash = self.hash(partition, effect.key);
            hashes.push(hash);
            if let EffectKind::DeleteUpTo { end } = &effect.kind {
                has_range = true;
                self.last_range.store(last, SeqCst);
                #[cfg(test)]
                if self.sabotage.get() == Some(&Sabotage::IgnoreRanges) {
                    continue;
                }
                partition.begin_deletion(effect.key, end);
            } else {
                self.stamp(hash).fetch_or(1, SeqCst);
            }
        }

        let outcome = commit();

        // After a failure RocksDB may hold either value, and a range may cover a key of this commit.
        let trusted = outcome.is_ok() && !has_range;
        for ((effect, partition), &hash) in effects.iter().zip(partitions).zip(&hashes) {
            self.update(partition, hash, effect, trusted);
        }
        for (partition, &hash) in partitions.iter().zip(&hashes) {
            // Only this thread changes stamps. Release publishes the commit to whoever sees it even.
            let stamp = self.stamp(hash);
            stamp.store(stamp.load(Acquire).next_multiple_of(2).max(2 * last), Release);
            if has_range {
                partition.end_deletion();
            }
        }
        outcome
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.capacity.store(bytes, Relaxed);
        self.evict_in_turn(None);
    }

    /// Writers go on keeping the cache true meanwhile, so it can be used again at any time.
    pub fn set_bypass(&self, bypass: bool) {
        self.bypassed.store(bypass, Relaxed);
    }

    pub fn is_bypassed(&self) -> bool {
        // This, the capacity and the bytes used only steer; no other memory depends on them.
        self.bypassed.load(Relaxed)
    }

    pub fn is_active(&self) -> bool {
        self.enabled && !self.is_bypassed()
    }

    pub fn bytes(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub fn stats(&self) -> RecordCacheStats {
        let mut stats = RecordCacheStats {
            enabled: self.is_active(),
            capacity_bytes: self.capacity(),
            bytes: self.bytes(),
            ..RecordCacheStats::default()
        };
        self.shards.iter().for_each(|shard| shard.read().add_to(&mut stats));
        stats
    }

    /// Brings a cached key up to date. Other keys stay out, or a load would flush the cache.
    fn update(&self, partition: &Partition, hash: u64, effect: &Effect, trusted: bool) {
        #[cfg(test)]
        if self.sabotage.get() == Some(&Sabotage::SkipUpdates) {
            return;
        }
        let mut shard = self.shard(hash).write();
        if !shard.contains(hash) {
            return;
        }
        let record = match effect.kind {
            EffectKind::Put { value, expiry } if trusted && self.admits(value.len()) => {
                let expiry = expiry.map(u64::to_le_bytes);
                let suffix = expiry.as_ref().map_or(&[][..], |bytes| bytes);
                Record::new(partition.id, effect.key, Some([value, suffix]))
            }
            EffectKind::Delete if trusted => Record::new(partition.id, effect.key, None),
            _ => Record::void(),
        };
        let before = shard.bytes();
        shard.insert(hash, record, partition.generation());
        self.settle(shard, before);
    }

    /// Accounts for a change to `shard`, and evicts until the cache fits again.
    fn settle(&self, mut shard: RwLockWriteGuard<Shard>, before: u64) {
        if shard.bytes() == before {
            return;
        }
        let capacity = self.capacity();
        let others = self.bytes().saturating_sub(before);
        // A shard pays for its own records, unless they are so large that it would be emptied.
        let fair_share = capacity / SHARDS as u64;
        if shard.bytes().saturating_sub(before) <= fair_share / 8 {
            while others + shard.bytes() > capacity && shard.bytes() > before.max(fair_share / 2) {
                shard.evict();
            }
        }
        self.used.fetch_add(shard.bytes().wrapping_sub(before), Relaxed);
        let changed = RwLockWriteGuard::rwlock(&shard);
        drop(shard);
        self.evict_in_turn(Some(changed));
    }

    /// Passes over `spared` unless it is very full, or a large record would make room for itself
    /// by leaving.
    fn evict_in_turn(&self, spared: Option<&RwLock<Shard>>) {
        while self.bytes() > self.capacity() {
            let lock = &*self.shards[self.hand.fetch_add(1, Relaxed) % SHARDS];
            let mut shard = lock.write();
            let before = shard.bytes();
            if spared.is_some_and(|it| std::ptr::eq(it, lock)) && before <= self.capacity() / 2 {
                continue;
            }
            shard.evict();
            self.used.fetch_sub(before - shard.bytes(), Relaxed);
        }
    }

    fn admits(&self, bytes: usize) -> bool {
        (bytes as u64) < self.capacity() / LARGEST_SHARE
    }

    fn hash(&self, partition: &Partition, key: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write_u32(partition.id);
        hasher.write(key);
        hasher.finish()
    }

    // The table within a shard uses the low bits and the top seven.
    fn shard(&self, hash: u64) -> &RwLock<Shard> {
        &self.shards[(hash >> 32) as usize % SHARDS]
    }

    fn stamp(&self, hash: u64) -> &AtomicU64 {
        &self.stamps[(hash >> 40) as usize % STAMPS]
    }
}

#[cfg(test)]
mod tests;
