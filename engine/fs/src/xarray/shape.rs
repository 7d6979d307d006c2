//! Checks the invariants of a tree that nobody is changing.

use crossbeam_epoch::{self as epoch, Guard};

use super::node::LEVEL_BITS;
use super::word::Word;
use super::{Mark, NO_LEAF, XArray};
use crate::sync::load_seq_cst;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Shape {
    pub nodes: usize,
    pub height: usize,
}

impl XArray {
    /// Panics unless counts and summaries are exact and only the spared leaf is left deleted.
    pub(super) fn checked_shape(&self) -> Shape {
        let guard = &epoch::pin();
        let shape = self.check(self.root.load(guard), 0, u64::BITS, guard);
        assert_eq!(self.nodes.get(), shape.nodes as u64);
        shape
    }

    /// Unlinks the spared leaf.
    pub(super) fn prune_spared(&self) {
        let leaf = load_seq_cst(&self.spared_leaf);
        if leaf != NO_LEAF {
            self.prune(leaf << LEVEL_BITS, &epoch::pin());
        }
    }

    fn check(&self, link: Word, base: u64, span_bits: u32, guard: &Guard) -> Shape {
        assert!(!link.is_frozen(), "a frozen slot is still in the tree at {base}");
        let Some(node) = link.node() else { return Shape::default() };
        let shift = link.shift();
        assert!(shift < span_bits, "a node is too tall for its slot at {base}");
        let words: Vec<_> = node.slots.iter().map(|slot| slot.load(guard)).collect();
        let counted = words.iter().skip(usize::from(shift > 0)).filter(|word| !word.is_empty());
        assert_eq!(node.count(), counted.count() as u64, "count at {base}, shift {shift}");
        if node.count() == 0 {
            assert_eq!((shift, base >> LEVEL_BITS), (0, load_seq_cst(&self.spared_leaf)));
        }
        for mark in Mark::ALL {
            let below = words.iter().any(|word| word.has(mark));
            assert_eq!(link.has(mark), below, "{mark:?} summary at {base}, shift {shift}");
        }
        let mut shape = Shape { nodes: 1, height: 1 };
        for (offset, &word) in (0..).zip(&words).filter(|(_, word)| !word.is_empty()) {
            assert_eq!(word.entry().is_some(), shift == 0, "entries belong in leaves");
            let child = self.check(word, base + (offset << shift), shift, guard);
            shape.nodes += child.nodes;
            shape.height = shape.height.max(child.height + 1);
        }
        shape
    }
}
