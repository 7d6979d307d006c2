//! Remembers which keys had large values, so that they are admitted before they are read.
//!
//! The database refuses an oversized value that is on a disk without reading it, but learns the
//! size of a cached one only by copying it, which every thread might do at once. A cached value was
//! written or read not long ago, so it has been seen here. Forgetting one only costs that copy.

use std::{
    hash::{BuildHasher, RandomState},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use crate::admission::SMALL_MESSAGE;

const SLOTS: usize = 1 << 14;

pub struct LargeValues {
    /// Each holds half of a key's hash above the size of its value.
    slots: Box<[AtomicU64]>,
    /// Until there is a large value, calls need not even hash their keys.
    any: AtomicBool,
    hasher: RandomState,
}

impl LargeValues {
    pub fn new() -> Self {
        let slots = (0..SLOTS).map(|_| AtomicU64::new(0)).collect();
        Self { slots, any: AtomicBool::new(false), hasher: RandomState::new() }
    }

    /// The size that the value of `key` had when last seen, in any namespace, if it was large.
    pub fn size(&self, key: &[u8]) -> Option<usize> {
        let (slot, tag) = self.any.load(SeqCst).then(|| self.slot(key))?;
        let known = slot.load(SeqCst);
        (known >> 32 == tag).then_some(known as u32 as usize).filter(|&size| size > 0)
    }

    pub fn note(&self, key: &[u8], size: usize) {
        if size > SMALL_MESSAGE {
            let (slot, tag) = self.slot(key);
            slot.store(tag << 32 | (size as u64).min(u32::MAX.into()), SeqCst);
            self.any.store(true, SeqCst);
        } else if self.size(key).is_some() {
            self.slot(key).0.store(0, SeqCst);
        }
    }

    fn slot(&self, key: &[u8]) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(key);
        (&self.slots[hash as usize % SLOTS], hash >> 32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_known_only_while_its_value_is_large() {
        let values = LargeValues::new();
        values.note(b"key", 32 << 20);
        (0..100_000_u32).for_each(|other| values.note(&other.to_le_bytes(), 10));
        assert_eq!((values.size(b"key"), values.size(b"other")), (Some(32 << 20), None));
        values.note(b"key", SMALL_MESSAGE);
        assert_eq!(values.size(b"key"), None);
    }
}
