//! Marks, and their summaries in the links above.
//!
//! Clearing a summary and then checking for a racing `set_mark` would hide that mark for a moment,
//! and a sync in that moment would skip a dirty page. So a summary is cleared in three steps, and
//! stays set until the last:
//!
//! 1. flag the link as *clearing*;
//! 2. see that no slot of its node has the mark;
//! 3. drop mark and flag together, if the flag is still there.
//!
//! `set_mark` works upwards and removes the flag from each link. If it passes before step 1, step 2
//! sees its mark; if after, step 3 fails. That needs the flag of step 3 to be the flag of step 1,
//! so one thread at a time reviews a link. Others leave it a request and go on; nobody waits, and
//! the worst that a stalled reviewer causes is a search of a subtree that has no mark.

use crossbeam_epoch::{self as epoch, Guard};

use super::cursor::Cursor;
use super::node::Node;
use super::word::Word;
use super::{Mark, XArray};
use crate::sync::Ordering::SeqCst;

/// A link moved or froze under a walk, which has to start again.
struct Moved;

#[derive(PartialEq)]
enum Summary {
    Clear,
    /// Still set, and whoever clears the marks below will review it.
    Kept,
}

impl XArray {
    /// Marks the entry at `index`, if there is one.
    pub fn set_mark(&self, index: u64, mark: Mark) {
        let guard = &epoch::pin();
        if self.change_entry(index, guard, |word| word.marked(mark)) {
            self.until_unmoved(index, guard, |root| raise(root, mark));
        }
    }

    /// Takes `mark` off the entry at `index`.
    pub fn clear_mark(&self, index: u64, mark: Mark) {
        let guard = &epoch::pin();
        if self.change_entry(index, guard, |word| word.unmarked(mark)) {
            self.lower_summaries(index, mark, guard);
        }
    }

    /// Clears the summaries above `index` that no longer stand for any mark.
    pub(super) fn lower_summaries(&self, index: u64, mark: Mark, guard: &Guard) {
        self.until_unmoved(index, guard, |root| lower(root, mark));
    }

    /// Says whether there was an entry and `change` made a difference to it.
    fn change_entry<'g>(
        &'g self,
        index: u64,
        guard: &'g Guard,
        change: impl Fn(Word<'g>) -> Word<'g>,
    ) -> bool {
        let at = Cursor::new(&self.root, index, guard).deepest();
        let outcome = at.slot.update(guard, |word| word.entry().map(|_| change(word)));
        outcome.is_ok_and(|old| change(old) != old)
    }

    fn until_unmoved<T>(
        &self,
        index: u64,
        guard: &Guard,
        walk: impl Fn(Cursor) -> Result<T, Moved>,
    ) {
        while walk(Cursor::new(&self.root, index, guard)).is_err() {
            // A frozen link stays in the way until its node is unlinked.
            self.prune(index, guard);
        }
    }
}

/// Marks every link from `at` down, the lowest first.
fn raise(at: Cursor, mark: Mark) -> Result<(), Moved> {
    let Some(below) = at.down() else { return Ok(()) };
    raise(below, mark)?;
    change_link(at, |link| link.marked(mark)).map(drop)
}

/// Reviews every link from `at` down, the lowest first, until one has to stay marked.
fn lower(at: Cursor, mark: Mark) -> Result<Summary, Moved> {
    let Some((node, below)) = at.word.node().zip(at.down()) else { return Ok(Summary::Clear) };
    if lower(below, mark)? == Summary::Kept || has_mark(node, below.offset(), mark, at.guard) {
        return Ok(Summary::Kept);
    }
    let requests = &node.reviews[mark as usize];
    if requests.fetch_add(1, SeqCst) != 0 {
        return Ok(Summary::Kept);
    }
    let mut served = 1;
    loop {
        let outcome = review(at, node, mark);
        match requests.compare_exchange(served, 0, SeqCst, SeqCst) {
            Ok(_) => return outcome,
            Err(made) => served = made,
        }
    }
}

/// The three steps, by the one thread that may take them.
fn review(at: Cursor, node: &Node, mark: Mark) -> Result<Summary, Moved> {
    loop {
        let flag = |link| if Word::has(link, mark) { link.clearing(mark) } else { link };
        if !change_link(at, flag)?.has(mark) {
            return Ok(Summary::Clear);
        }
        if has_mark(node, 0, mark, at.guard) {
            return Ok(Summary::Kept);
        }
        let clear = |link| if Word::is_clearing(link, mark) { link.unmarked(mark) } else { link };
        if change_link(at, clear)?.is_clearing(mark) {
            return Ok(Summary::Clear);
        }
    }
}

/// Changes the flags of the link under `at`, and returns it as it was.
fn change_link<'g>(
    at: Cursor<'g>,
    change: impl Fn(Word<'g>) -> Word<'g>,
) -> Result<Word<'g>, Moved> {
    at.slot.update(at.guard, |link| link.is_still(at.word).then(|| change(link))).map_err(|_| Moved)
}

/// Looks from slot `start` on and then before it: write-back clears marks in ascending order, so
/// the next one is usually close.
fn has_mark(node: &Node, start: usize, mark: Mark, guard: &Guard) -> bool {
    let (before, after) = node.slots.split_at(start);
    after.iter().chain(before).any(|slot| slot.load(guard).has(mark))
}
