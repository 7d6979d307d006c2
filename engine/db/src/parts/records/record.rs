//! A cached record: its identity and value in one shared allocation.

use std::sync::Arc;

use bytes::Bytes;

use crate::base::allocator::Packer;
use crate::base::mutation::FamilyId;

/// The family, the key's length and whether there is a value. The key and the value follow.
const HEADER: usize = 4 + 4 + 1;

/// The counts of the `Arc`.
const ALLOCATION_OVERHEAD: usize = 16;

/// Larger allocations have pages of their own.
const LARGEST_IN_SLAB: usize = 14 << 10;

#[derive(Clone)]
pub(super) struct Record(Arc<[u8]>);

impl Record {
    /// The value is given in two pieces, or as `None` for a key that is known to be absent.
    pub fn new(family: FamilyId, key: &[u8], value: Option<[&[u8]; 2]>) -> Self {
        let [first, second] = value.unwrap_or_default();
        let (family, key_size) = (family.to_ne_bytes(), (key.len() as u32).to_ne_bytes());
        let pieces = [&family, &key_size, &[value.is_some().into()][..], key, first, second];
        let mut bytes = Arc::new_uninit_slice(pieces.iter().map(|piece| piece.len()).sum());
        let mut rest = Arc::get_mut(&mut bytes).expect("a new Arc is not shared");
        for piece in pieces {
            let (head, tail) = rest.split_at_mut(piece.len());
            head.write_copy_of_slice(piece);
            rest = tail;
        }
        // SAFETY: the pieces were written end to end, and their lengths add up to the slice's.
        Self(unsafe { bytes.assume_init() })
    }

    /// Keeps a key's place in the queues while its value is unknown. It matches no key.
    pub fn void() -> Self {
        Self(Arc::default())
    }

    pub fn is_for(&self, family: FamilyId, key: &[u8]) -> bool {
        self.0.starts_with(&family.to_ne_bytes())
            && self.key_size() == key.len()
            && self.0[HEADER..].starts_with(key)
    }

    pub fn into_value(self) -> Option<Bytes> {
        (self.0[HEADER - 1] != 0).then(|| Bytes::from_owner(Value(self)))
    }

    /// Moves it into the oldest hole that fits. Readers keep the copy that they have.
    pub fn pack(&mut self, packer: &mut Packer) {
        if !self.0.is_empty() && self.footprint() <= LARGEST_IN_SLAB {
            packer.allocate_beside(&self.0);
            self.0 = Arc::from(&*self.0);
        }
    }

    /// The memory that it takes from an allocator with four size classes to each doubling.
    pub fn footprint(&self) -> usize {
        let size = self.0.len() + ALLOCATION_OVERHEAD;
        size.next_multiple_of((size.next_power_of_two() / 8).max(16))
    }

    fn key_size(&self) -> usize {
        u32::from_ne_bytes([self.0[4], self.0[5], self.0[6], self.0[7]]) as usize
    }
}

struct Value(Record);

impl AsRef<[u8]> for Value {
    fn as_ref(&self) -> &[u8] {
        &self.0.0[HEADER + self.0.key_size()..]
    }
}
