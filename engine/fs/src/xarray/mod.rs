//! A radix tree from page number to entry that takes no lock, for readers or for writers.
//!
//! After ScaleCache (EuroSys 2024) and Piggin, *A lockless pagecache in Linux* (2006).
//!
//! # Invariants
//!
//! 1. A node has 64 slots and covers the same indexes for all its life. Its shift travels in the
//!    link to it, so a look-up reads one cache line a level.
//! 2. A link may lead to a node that is shorter than the span of its slot; the node then covers
//!    the start of that span. The root is one such link. A tree *grows* by putting a taller node
//!    in a link's place, with the old link in slot 0, and *shrinks* by the reverse.
//! 3. A node counts its occupied slots, and a writer raises the count before it fills one. Inner
//!    nodes leave slot 0 out, since a node that has nothing else can be replaced by that slot.
//! 4. A node that counts nothing is *deleted*, and an insert revives it by counting. To be
//!    unlinked it is first *sealed*, which ends revival, and its slot 0 is *frozen*. A writer that
//!    meets a sealed node finishes the unlinking instead of waiting for it.
//! 5. So an unlinked node never changes, and shows a late reader what the tree held at the moment
//!    of unlinking, which was during that reader's call. It is freed through crossbeam-epoch.
//! 6. Marks live in the same word as the entry or link, so they move with it. Every link above a
//!    marked entry is marked from the return of `set_mark` on, with no gap; see `marks`.
//!
//! Every access to the tree is `SeqCst`.

mod count;
mod cursor;
mod iter;
mod marks;
mod node;
mod word;

#[cfg(all(loom, test))]
mod loom_tests;
#[cfg(test)]
mod shape;
#[cfg(all(not(loom), test))]
mod tests;

use std::ops::Range;

use crossbeam_epoch::{self as epoch, Guard};

use crate::sync::{AtomicU64, Ordering::SeqCst};
pub(crate) use count::NODE_BYTES;
pub use count::NodeCount;
use cursor::Cursor;
use iter::Iter;
use node::{Branch, LEVEL_BITS, Slot};
use word::Word;

/// What an index maps to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// A frame of DRAM.
    Frame(u32),
    /// A plain value: a slot of the persistent-memory tier.
    Value(u32),
}

/// A flag on an entry, which can be searched for without visiting unmarked subtrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// The page is newer than the device's copy.
    Dirty,
    /// The page is on its way to the device.
    Writeback,
}

impl Mark {
    const ALL: [Mark; 2] = [Mark::Dirty, Mark::Writeback];
}

const NO_LEAF: u64 = u64::MAX;

/// A concurrent map from `u64` to [`Entry`].
///
/// The caller serialises `set_mark`, `clear_mark` and `remove` for any one index. Everything else
/// may race.
pub struct XArray {
    root: Slot,
    /// The number of the leaf that was emptied last. It stays linked, ready to be revived, until
    /// another is emptied, so that a page that comes and goes does not allocate each time.
    spared_leaf: AtomicU64,
    nodes: NodeCount,
}

impl XArray {
    /// An empty tree.
    pub fn new() -> Self {
        Self::counted_in(NodeCount::default())
    }

    /// An empty tree whose nodes add to `nodes`.
    pub fn counted_in(nodes: NodeCount) -> Self {
        Self { root: Slot::empty(), spared_leaf: AtomicU64::new(NO_LEAF), nodes }
    }

    /// The entry at `index`.
    #[inline]
    pub fn load(&self, index: u64) -> Option<Entry> {
        let guard = &epoch::pin();
        Cursor::new(&self.root, index, guard).deepest().word.entry()
    }

    /// Stores `entry` if `index` is empty, and otherwise returns what is there.
    pub fn insert(&self, index: u64, entry: Entry) -> Result<(), Entry> {
        let guard = &epoch::pin();
        loop {
            let at = Cursor::new(&self.root, index, guard).deepest();
            if let Some(present) = at.word.entry() {
                return Err(present);
            }
            let counter = at.counter().filter(|_| at.word.is_empty());
            if at.word.is_frozen() || counter.is_some_and(|node| !node.occupy()) {
                self.prune(index, guard);
                continue;
            }
            let stored = if at.is_in_leaf() {
                at.slot.replace(at.word, Word::from(entry))
            } else {
                let grafted = Branch::new(at.rest, entry).graft(at.slot, at.word);
                grafted.inspect(|&nodes| self.nodes.add(nodes)).is_some()
            };
            if stored {
                return Ok(());
            }
            if counter.is_some() {
                self.vacate(at, index, guard);
            }
        }
    }

    /// Stores `new` if `index` holds `old`. The index keeps its marks.
    pub fn replace(&self, index: u64, old: Entry, new: Entry) -> bool {
        let guard = &epoch::pin();
        let at = Cursor::new(&self.root, index, guard).deepest();
        let swap = |word| Word::from(new).with_marks_of(word);
        at.slot.update(guard, |word| (word.entry() == Some(old)).then(|| swap(word))).is_ok()
    }

    /// Empties `index`, and clears its marks, if it holds `old`.
    pub fn remove(&self, index: u64, old: Entry) -> bool {
        let guard = &epoch::pin();
        let at = Cursor::new(&self.root, index, guard).deepest();
        let removal = |word: Word| (word.entry() == Some(old)).then_some(Word::EMPTY);
        let Ok(removed) = at.slot.update(guard, removal) else { return false };
        for mark in Mark::ALL.into_iter().filter(|&mark| removed.has(mark)) {
            self.lower_summaries(index, mark, guard);
        }
        self.vacate(at, index, guard);
        true
    }

    /// The entries in `range`, ascending. None that is present throughout is missed, and no epoch
    /// guard is held between items.
    pub fn range(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Entry)> {
        Iter::new(&self.root, range, None)
    }

    /// Like [`range`](Self::range), for the entries that have `mark`.
    pub fn marked(&self, range: Range<u64>, mark: Mark) -> impl Iterator<Item = (u64, Entry)> {
        Iter::new(&self.root, range, Some(mark))
    }

    /// Whether any entry has `mark`.
    pub fn any_marked(&self, mark: Mark) -> bool {
        iter::first(&self.root, 0..=u64::MAX, Some(mark)).is_some()
    }

    /// Takes the slot under `at` off its node's count, and deals with the node if that deletes it.
    fn vacate(&self, at: Cursor, index: u64, guard: &Guard) {
        if !at.counter().is_some_and(|node| node.vacate()) {
            return;
        }
        if !at.is_in_leaf() {
            return self.prune(index, guard);
        }
        let leaf = index >> LEVEL_BITS;
        let previous = self.spared_leaf.swap(leaf, SeqCst);
        if previous != leaf && previous != NO_LEAF {
            self.prune(previous << LEVEL_BITS, guard);
        }
    }

    /// Unlinks every deleted or sealed node on the way to `index`.
    #[cold]
    fn prune(&self, index: u64, guard: &Guard) {
        // Unlinking a node can delete its parent, so each round starts from the root.
        while let Some(at) = Cursor::new(&self.root, index, guard)
            .path()
            .find(|at| at.down().and(at.word.node()).is_some_and(|node| node.seal()))
        {
            let Some(heir) = at.slot.unlink_sealed(at.word, guard) else { continue };
            self.nodes.add(-1);
            if heir.is_empty()
                && let Some(parent) = at.counter()
            {
                parent.vacate();
            }
        }
    }
}

impl Default for XArray {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for XArray {
    fn drop(&mut self) {
        self.nodes.add(-self.root.free_subtree());
    }
}
