//! Nodes and slots, from allocation to release.
//!
//! Each node is owned by the one unfrozen slot that links to it. Only [`Branch::graft`] and
//! [`Slot::unlink_sealed`] change where a slot leads.

use std::{array, mem};

use crossbeam_epoch::{self as epoch, Guard};

use super::Entry;
use super::word::Word;
use crate::sync::{AtomicU64, Ordering::SeqCst, load_seq_cst};

pub(super) const LEVEL_BITS: u32 = 6;
pub(super) const FANOUT: usize = 1 << LEVEL_BITS;

/// The state of a node that counts no slot and may still be revived.
const DELETED: u64 = 0;
/// Set for good in the state of a node that is to be unlinked.
const SEALED: u64 = 1 << 63;

#[repr(C, align(16))]
pub(super) struct Node {
    /// The slots that are occupied or about to be, or `SEALED`.
    state: AtomicU64,
    /// For each mark, the requests to review the summary in the link to this node.
    pub reviews: [AtomicU64; 2],
    pub slots: [Slot; FANOUT],
}

impl Node {
    /// Counts a slot that the caller is about to fill, which revives a deleted node. Fails if the
    /// node is sealed.
    pub fn occupy(&self) -> bool {
        self.state.fetch_add(1, SeqCst) & SEALED == 0
    }

    /// Undoes one `occupy`, and says whether that left the node deleted.
    pub fn vacate(&self) -> bool {
        self.state.fetch_sub(1, SeqCst) - 1 == DELETED
    }

    /// Seals the node if it is deleted, and says whether it is now sealed, by anyone.
    pub fn seal(&self) -> bool {
        let mut state = load_seq_cst(&self.state);
        if state == DELETED {
            let outcome = self.state.compare_exchange(DELETED, SEALED, SeqCst, SeqCst);
            state = outcome.err().unwrap_or(SEALED);
        }
        state & SEALED != 0
    }

    #[cfg(test)]
    pub fn count(&self) -> u64 {
        load_seq_cst(&self.state)
    }
}

pub(super) struct Slot(AtomicU64);

impl Slot {
    pub fn empty() -> Self {
        Self::holding(Word::EMPTY)
    }

    fn holding(word: Word) -> Self {
        Self(AtomicU64::new(word.bits()))
    }

    #[inline]
    pub fn load<'g>(&'g self, _: &'g Guard) -> Word<'g> {
        // SAFETY: this slot was reached from the root under the guard, so a node that it links to
        // was still in the tree at some time under the guard, and is not freed before it ends.
        unsafe { Word::from_bits(load_seq_cst(&self.0)) }
    }

    /// Compare-and-swap.
    pub fn replace(&self, old: Word, new: Word) -> bool {
        self.0.compare_exchange(old.bits(), new.bits(), SeqCst, SeqCst).is_ok()
    }

    /// Applies `change` atomically. Returns the word that it was applied to or that it declined.
    pub fn update<'g>(
        &'g self,
        guard: &'g Guard,
        change: impl Fn(Word<'g>) -> Option<Word<'g>>,
    ) -> Result<Word<'g>, Word<'g>> {
        loop {
            let old = self.load(guard);
            let new = change(old).ok_or(old)?;
            // A write that changes nothing would still take the cache line from every reader.
            if new == old || self.replace(old, new) {
                return Ok(old);
            }
        }
    }

    /// If this slot still holds `link`, whose node is sealed, puts that node's slot 0 in its place
    /// and returns it.
    pub fn unlink_sealed<'g>(&self, link: Word<'g>, guard: &'g Guard) -> Option<Word<'g>> {
        let (node, pointer) = link.node().zip(link.node_ptr()).filter(|_| !link.is_frozen())?;
        let heir = node.slots[0].update(guard, |word| Some(word.frozen())).ok()?.moved();
        if !self.replace(link, heir) {
            return None;
        }
        // SAFETY: the node came from a `Box`. The exchange removed its one unfrozen link, so this
        // runs once; frozen links to it lie in nodes that were unlinked earlier. Threads that can
        // still reach it are pinned, and the epoch waits for them.
        unsafe { guard.defer_unchecked(move || drop(Box::from_raw(pointer))) };
        Some(heir)
    }

    /// Frees every node below this slot, and says how many.
    pub fn free_subtree(&mut self) -> i64 {
        let slot = mem::replace(self, Self::empty());
        // SAFETY: the caller has the tree to itself, so there is nobody to be protected from.
        let Some(node) = slot.load(unsafe { epoch::unprotected() }).node_ptr() else { return 0 };
        // SAFETY: the node came from a `Box` and this slot owned it.
        let mut node = unsafe { Box::from_raw(node) };
        1 + node.slots.iter_mut().map(Self::free_subtree).sum::<i64>()
    }
}

/// The nodes that lead to one new entry, prepared in private.
pub(super) struct Branch {
    top: Slot,
    nodes: i64,
}

impl Branch {
    /// The shortest chain of nodes that holds `entry` at `index`.
    pub fn new(index: u64, entry: Entry) -> Self {
        let mut nodes = 0;
        Self { top: Self::chain(index, entry, &mut nodes), nodes }
    }

    fn chain(index: u64, entry: Entry, nodes: &mut i64) -> Slot {
        *nodes += 1;
        let level = index.max(1).ilog2() / LEVEL_BITS;
        let shift = level * LEVEL_BITS;
        let mut node = Box::new(Node {
            state: AtomicU64::new(1),
            reviews: array::from_fn(|_| AtomicU64::new(0)),
            slots: array::from_fn(|_| Slot::empty()),
        });
        node.slots[(index >> shift) as usize] = match level {
            0 => Slot::holding(entry.into()),
            _ => Self::chain(index & ((1 << shift) - 1), entry, nodes),
        };
        // SAFETY: the word is only used to fill the slot that owns the node from here on.
        Slot::holding(unsafe { Word::link(Box::into_raw(node), level) })
    }

    /// Publishes the branch if `slot` still holds `old`: nothing, or a link to a node that is too
    /// short for the new index, which then moves down into slot 0. Says how many nodes it added.
    pub fn graft(self, slot: &Slot, old: Word) -> Option<i64> {
        // SAFETY: the branch is private until the exchange succeeds, and is not used after that.
        let link = self.top.load(unsafe { epoch::unprotected() });
        let adopter = link.node().filter(|_| !old.is_empty()).map(|node| &node.slots[0].0);
        adopter.inspect(|first| first.store(old.moved().bits(), SeqCst));
        let grafted = slot.replace(old, link.with_marks_of(old)).then_some(self.nodes);
        if grafted.is_some() {
            mem::forget(self);
        } else {
            adopter.inspect(|first| first.store(Word::EMPTY.bits(), SeqCst));
        }
        grafted
    }
}

impl Drop for Branch {
    fn drop(&mut self) {
        self.top.free_subtree();
    }
}
