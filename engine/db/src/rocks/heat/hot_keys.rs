//! An approximate set of the keys that are read from tables again and again.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use tierkv_fs::PAGE_SIZE;

const SLOTS: usize = 4;
/// The low bits of a slot count reads, and the rest are its key's fingerprint.
const COUNT: u16 = 7;
const HOT_COUNT: u16 = 2;
const SEGMENT_BUCKETS: usize = 4 << 10;
const MOST_SEGMENTS: usize = 1 << 10;

/// A new key takes a read off the count in one slot, and takes the slot once that is used up. So
/// a key stays for as long as it recurs about as often as the page cache needs in order to keep it.
///
/// Counts are hints. A racing update may be lost, and they order nothing.
pub(crate) struct HotKeys {
    /// Each is allocated when it is first used, so that the set can grow with the budget.
    segments: Box<[OnceLock<Box<[AtomicU64]>>]>,
    buckets: AtomicUsize,
    hasher: foldhash::quality::RandomState,
}

impl HotKeys {
    pub fn new(budget: u64) -> Self {
        let segments = (0..MOST_SEGMENTS).map(|_| OnceLock::new()).collect();
        let keys = Self { segments, buckets: 0.into(), hasher: Default::default() };
        keys.set_budget(budget);
        keys
    }

    /// Two bytes for each page of `budget`, and at most 32 MiB. A change forgets which keys are hot.
    pub fn set_budget(&self, budget: u64) {
        let buckets = budget as usize / (PAGE_SIZE * SLOTS);
        self.buckets.store(buckets.clamp(1, MOST_SEGMENTS * SEGMENT_BUCKETS), Relaxed);
    }

    pub fn note_read(&self, key: &[u8]) {
        let (bucket, print, rival) = self.place(key);
        let before = bucket.load(Relaxed);
        let mut slots = unpack(before);
        match slots.iter().position(|&slot| slot & !COUNT == print) {
            Some(own) if slots[own] & COUNT == COUNT => return,
            Some(own) => slots[own] += 1,
            None => {
                let slot =
                    &mut slots[unpack(before).iter().position(|&it| it == 0).unwrap_or(rival)];
                *slot = if *slot & COUNT > 1 { *slot - 1 } else { print | 1 };
            }
        }
        bucket.store(slots.iter().rfold(0, |bits, &slot| bits << 16 | u64::from(slot)), Relaxed);
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        let (bucket, print, _) = self.place(key);
        let slots = unpack(bucket.load(Relaxed));
        slots.iter().any(|&slot| slot & !COUNT == print && slot & COUNT >= HOT_COUNT)
    }

    /// A key's bucket, its fingerprint, and the slot that it contests in a full bucket.
    fn place(&self, key: &[u8]) -> (&AtomicU64, u16, usize) {
        let hash = self.hasher.hash_one(key);
        let index = (((hash >> 32) * self.buckets.load(Relaxed) as u64) >> 32) as usize;
        let segment = self.segments[index / SEGMENT_BUCKETS]
            .get_or_init(|| (0..SEGMENT_BUCKETS).map(|_| 0.into()).collect());
        let bucket = &segment[index % SEGMENT_BUCKETS];
        (bucket, hash as u16 & !COUNT, hash as usize % SLOTS)
    }
}

fn unpack(bucket: u64) -> [u16; SLOTS] {
    std::array::from_fn(|slot| (bucket >> (16 * slot)) as u16)
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn count(keys: &HotKeys, range: Range<u32>) -> usize {
        range.filter(|key| keys.contains(&key.to_le_bytes())).count()
    }

    #[test]
    fn a_raised_budget_remembers_more_keys() {
        let keys = HotKeys::new(32 << 20);
        keys.set_budget(3200 << 20);
        (0..300_000u32).for_each(|read| keys.note_read(&(read % 100_000).to_le_bytes()));
        assert!(count(&keys, 0..100_000) > 95_000);
    }

    #[test]
    fn keys_that_recur_are_hot_until_they_stop() {
        let keys = HotKeys::new(64 << 20);
        let read = |range: Range<u32>| range.for_each(|key| keys.note_read(&key.to_le_bytes()));
        for round in 1..=10 {
            read(0..2000);
            read(round * 2000..round * 2000 + 2000);
        }
        assert!(count(&keys, 0..2000) > 1800);
        assert!(count(&keys, 2000..22_000) < 200);
        read(100_000..400_000);
        assert!(count(&keys, 0..2000) < 50);
    }
}
