//! An approximate set of the keys that are read from tables again and again.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tierkv_fs::PAGE_SIZE;

const SLOTS: usize = 4;
/// The low bits of a slot count reads, and the rest are its key's fingerprint.
const COUNT: u16 = 7;
const HOT_COUNT: u16 = 2;
const MOST_BUCKETS: u64 = 4 << 20;

/// A new key takes a read off the count in one slot, and takes the slot once that is used up. So
/// a key stays for as long as it recurs about as often as the page cache needs in order to keep it.
///
/// Counts are hints. A racing update may be lost, and they order nothing.
pub(crate) struct HotKeys {
    buckets: Box<[AtomicU64]>,
    hasher: foldhash::quality::RandomState,
}

impl HotKeys {
    /// Two bytes for each page of `budget`, and at most 32 MiB.
    pub fn new(budget: u64) -> Self {
        let buckets = (budget / (PAGE_SIZE * SLOTS) as u64).clamp(1, MOST_BUCKETS);
        Self { buckets: (0..buckets).map(|_| 0.into()).collect(), hasher: Default::default() }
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
        let bucket = &self.buckets[(((hash >> 32) * self.buckets.len() as u64) >> 32) as usize];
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
