//! The contents of a slot, packed so that one compare-and-swap changes all of it.
//!
//! ```text
//! 63            12   8        7 6        5 4     3 0
//! payload            frozen   clearing   marks   tag
//! ```
//!
//! The tag tells nothing, a frame, a value and a link apart, and gives a link's level. The payload
//! is the entry's number or the node's address.

use std::marker::PhantomData;
use std::ptr;

use super::node::{LEVEL_BITS, Node};
use super::{Entry, Mark};

const TAG: u64 = 0xf;
const TAG_FRAME: u64 = 1;
const TAG_VALUE: u64 = 2;
/// The tag of a link to a leaf. Each level above adds one.
const TAG_LEAF: u64 = 3;
const MARKS: u64 = 0b11 << 4;
const FROZEN: u64 = 1 << 8;
const PAYLOAD_SHIFT: u32 = 12;
const FLAGS: u64 = ((1 << PAYLOAD_SHIFT) - 1) & !TAG;
/// The low bits of a node's address are zero and are not stored, which leaves room for 56 bits.
const ALIGN_BITS: u32 = align_of::<Node>().trailing_zeros();

const fn mark_bit(mark: Mark) -> u64 {
    1 << (4 + mark as u32)
}

const fn clearing_bit(mark: Mark) -> u64 {
    mark_bit(mark) << 2
}

/// A slot's contents. If it is a link, its node stays allocated for `'g`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Word<'g>(u64, PhantomData<&'g Node>);

impl<'g> Word<'g> {
    pub const EMPTY: Self = Self(0, PhantomData);

    /// # Safety
    /// `bits` come from [`Word::bits`], and the node they link to, if any, outlives `'g`.
    #[inline]
    pub unsafe fn from_bits(bits: u64) -> Self {
        Self(bits, PhantomData)
    }

    /// # Safety
    /// `node` outlives `'g`.
    pub unsafe fn link(node: *mut Node, level: u32) -> Self {
        let payload = node.expose_provenance() as u64 >> ALIGN_BITS;
        assert!(payload.leading_zeros() >= PAYLOAD_SHIFT, "heap address wider than 56 bits");
        Self(payload << PAYLOAD_SHIFT | (TAG_LEAF + u64::from(level)), PhantomData)
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn entry(self) -> Option<Entry> {
        let number = (self.0 >> PAYLOAD_SHIFT) as u32;
        match self.0 & TAG {
            TAG_FRAME => Some(Entry::Frame(number)),
            TAG_VALUE => Some(Entry::Value(number)),
            _ => None,
        }
    }

    #[inline]
    pub fn node_ptr(self) -> Option<*mut Node> {
        let address = (self.0 >> PAYLOAD_SHIFT << ALIGN_BITS) as usize;
        (self.0 & TAG >= TAG_LEAF).then(|| ptr::with_exposed_provenance_mut(address))
    }

    #[inline]
    pub fn node(self) -> Option<&'g Node> {
        // SAFETY: both ways to make a link require that its node outlives `'g`, and a node is
        // changed only through its atomics.
        self.node_ptr().map(|node| unsafe { &*node })
    }

    /// For a link: how many bits of an index lie below one slot of its node.
    #[inline]
    pub fn shift(self) -> u32 {
        ((self.0 & TAG) - TAG_LEAF) as u32 * LEVEL_BITS
    }

    pub fn is_empty(self) -> bool {
        self.0 & TAG == 0
    }

    pub fn is_frozen(self) -> bool {
        self.0 & FROZEN != 0
    }

    /// Whether this still is the link `earlier`, whatever its marks, and may be written.
    pub fn is_still(self, earlier: Word) -> bool {
        !self.is_frozen() && self.0 & !FLAGS == earlier.0 & !FLAGS
    }

    pub fn has(self, mark: Mark) -> bool {
        self.0 & mark_bit(mark) != 0
    }

    pub fn is_clearing(self, mark: Mark) -> bool {
        self.0 & clearing_bit(mark) != 0
    }

    pub fn frozen(self) -> Self {
        self.with_flags(0, FROZEN)
    }

    /// Sets `mark` and cancels any clearing of it.
    pub fn marked(self, mark: Mark) -> Self {
        self.with_flags(clearing_bit(mark), mark_bit(mark))
    }

    pub fn clearing(self, mark: Mark) -> Self {
        self.with_flags(0, clearing_bit(mark))
    }

    pub fn unmarked(self, mark: Mark) -> Self {
        self.with_flags(mark_bit(mark) | clearing_bit(mark), 0)
    }

    /// This entry or link with the marks of `other` and no other flag.
    pub fn with_marks_of(self, other: Word) -> Self {
        self.with_flags(FLAGS, other.0 & MARKS)
    }

    /// This word as it is stored in another slot: thawed, and with any clearing cancelled.
    pub fn moved(self) -> Self {
        self.with_marks_of(self)
    }

    fn with_flags(self, off: u64, on: u64) -> Self {
        Self(self.0 & !off | on, PhantomData)
    }
}

impl From<Entry> for Word<'_> {
    fn from(entry: Entry) -> Self {
        let (number, tag) = match entry {
            Entry::Frame(number) => (number, TAG_FRAME),
            Entry::Value(number) => (number, TAG_VALUE),
        };
        Self(u64::from(number) << PAYLOAD_SHIFT | tag, PhantomData)
    }
}
