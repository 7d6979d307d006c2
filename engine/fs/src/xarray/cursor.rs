//! The walk from the root towards an index.

use crossbeam_epoch::Guard;

use super::node::{Node, Slot};
use super::word::Word;

/// One slot on the way to an index.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'g> {
    pub slot: &'g Slot,
    /// What the slot held when the walk reached it.
    pub word: Word<'g>,
    /// The index, counted from the start of the slot's span.
    pub rest: u64,
    pub guard: &'g Guard,
    /// The link to the node that the slot is in; empty at the root.
    above: Word<'g>,
    offset: usize,
}

impl<'g> Cursor<'g> {
    #[inline]
    pub fn new(root: &'g Slot, index: u64, guard: &'g Guard) -> Self {
        let word = root.load(guard);
        Self { slot: root, word, rest: index, guard, above: Word::EMPTY, offset: 0 }
    }

    /// The next slot, unless this one holds no link or its node is too short for the index.
    #[inline]
    pub fn down(self) -> Option<Self> {
        let node = self.word.node()?;
        let shift = self.word.shift();
        let offset = usize::try_from(self.rest >> shift).ok()?;
        let slot = node.slots.get(offset)?;
        let rest = self.rest & ((1 << shift) - 1);
        Some(Self { slot, word: slot.load(self.guard), rest, above: self.word, offset, ..self })
    }

    #[inline]
    pub fn deepest(mut self) -> Self {
        while let Some(next) = self.down() {
            self = next;
        }
        self
    }

    pub fn path(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |at| at.down())
    }

    /// The slot's position in its node.
    pub fn offset(self) -> usize {
        self.offset
    }

    pub fn is_in_leaf(self) -> bool {
        !self.above.is_empty() && self.above.shift() == 0
    }

    /// The node that counts this slot while it is occupied.
    pub fn counter(self) -> Option<&'g Node> {
        self.above.node().filter(|_| self.offset != 0 || self.is_in_leaf())
    }
}
