//! Closes the holes that evicted records leave in the heap.
//!
//! Records are evicted in no order of address, so a cache that shrinks frees no page. The budget
//! would then still be short, and the cache would shrink again. Copying each record into the oldest
//! hole empties whole slabs.

use super::{RecordCache, SHARDS};
use crate::base::allocator::Packer;

/// A sweep begins when the cache has lost this fraction of its peak, and at least this much.
const LOST_SHARE: u64 = 32;
const LEAST_LOST_BYTES: u64 = 1 << 20;

/// Readers of a shard wait for this many copies at most.
const RECORDS_PER_LOCK: usize = 128;
const RECORDS_PER_STEP: usize = 8192;

pub(crate) struct Packing {
    packer: Packer,
    /// The most that the cache has held since the last sweep began.
    peak: u64,
    /// The shard that a sweep has reached, and the place in its queues.
    next: Option<(usize, usize)>,
}

impl Packing {
    /// `None` if the allocator cannot be steered.
    pub fn for_this_thread() -> Option<Self> {
        Some(Self { packer: Packer::for_this_thread()?, peak: 0, next: None })
    }

    /// Does a few milliseconds of a sweep, if one is due.
    pub fn advance(&mut self, cache: &RecordCache) {
        let bytes = cache.bytes();
        self.peak = self.peak.max(bytes);
        let lost = self.peak - bytes;
        if self.next.is_none() && lost > (self.peak / LOST_SHARE).max(LEAST_LOST_BYTES) {
            (self.peak, self.next) = (bytes, Some((0, 0)));
        }
        let mut visited = 0;
        while let Some((shard, place)) = self.next
            && visited < RECORDS_PER_STEP
        {
            let count = cache.shards[shard].write().pack(place, RECORDS_PER_LOCK, &mut self.packer);
            visited += count;
            self.next = match count {
                RECORDS_PER_LOCK => Some((shard, place + count)),
                _ => (shard + 1 < SHARDS).then_some((shard + 1, 0)),
            };
        }
    }
}
