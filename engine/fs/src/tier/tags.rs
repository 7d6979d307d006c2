//! A slot's tag: the key of its file (8 bytes), its page (4) and a checksum (4).
//! Whoever may touch a slot's bytes may touch its tag.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{RING_OFFSET, Tenant, Tier};
use crate::error::Result;
use crate::hash::{checksum, mix_all};
use crate::page::PAGE_SIZE;

pub(super) const TAG_BYTES: usize = 16;
/// The recorded count of tags grows by this much at a time.
const COUNT_STEP: u32 = 8192;

fn encode(salt: u64, key: u64, page: u64, bytes: &[u8]) -> [u8; TAG_BYTES] {
    let check = checksum(bytes) ^ mix_all([salt, key, page]) as u32;
    (u128::from(key) | u128::from(page) << 64 | u128::from(check) << 96).to_le_bytes()
}

impl Tier {
    #[inline]
    fn tag_for(&self, file: &Tenant, page: u64, bytes: &[u8; PAGE_SIZE]) -> [u8; TAG_BYTES] {
        // Relaxed: the salt changes only while no slot is in use.
        encode(self.salt.load(Relaxed), file.key(), page, bytes)
    }

    pub fn tag(&self, slot: u32, file: &Tenant, page: u64, bytes: &[u8; PAGE_SIZE]) {
        file.note_tagged(page + 1);
        // An untagged slot fails its next read, and is dropped.
        if slot < self.tagged_slots.load(SeqCst) || self.extend_tagged_slots(slot).is_ok() {
            self.tags.write(slot as usize * TAG_BYTES, &self.tag_for(file, page, bytes));
        }
    }

    /// Durably, and before the tag is written. A tag that the next attach did not look at would
    /// escape being erased, and could be believed after its page had changed.
    #[cold]
    fn extend_tagged_slots(&self, slot: u32) -> Result<()> {
        let _one_at_a_time = self.entries.lock();
        if slot >= self.tagged_slots.load(SeqCst) {
            let reach = (slot + 1).next_multiple_of(COUNT_STEP).min(self.slots());
            self.record_tagged_slots(reach);
            self.header.persist(0, RING_OFFSET)?;
            self.tagged_slots.store(reach, SeqCst);
        }
        Ok(())
    }

    #[inline]
    pub fn verify(&self, slot: u32, file: &Tenant, page: u64, bytes: &[u8; PAGE_SIZE]) -> bool {
        self.tags.read_array(slot as usize * TAG_BYTES) == self.tag_for(file, page, bytes)
            && !self.has_lost(slot)
    }

    #[inline]
    pub fn has_lost(&self, slot: u32) -> bool {
        self.lost_slots.include(slot as usize * PAGE_SIZE, PAGE_SIZE)
            || self.tags.has_lost(slot as usize * TAG_BYTES, TAG_BYTES)
    }

    pub fn erase_tag(&self, slot: u32) {
        self.tags.write(slot as usize * TAG_BYTES, &[0; TAG_BYTES]);
    }

    /// The slot, key and page of every tag. No slot's bytes are read.
    pub fn tags(&self) -> impl Iterator<Item = (u32, u64, u64)> {
        (0..self.tagged_slots.load(SeqCst)).filter_map(|slot| {
            let tag = u128::from_le_bytes(self.tags.read_array(slot as usize * TAG_BYTES));
            (tag != 0).then_some((slot, tag as u64, u64::from((tag >> 64) as u32)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::tests::hex;

    #[test]
    fn a_tag_keeps_its_bytes() {
        assert_eq!(hex(&encode(1, 2, 3, &[4; PAGE_SIZE])), "020000000000000003000000f113aa00");
    }
}
