//! Ordered search. Each item is a fresh search from the root, so an iterator pins nothing while
//! its caller waits for a disk.

use std::ops::{Range, RangeInclusive};

use crossbeam_epoch::{self as epoch, Guard};

use super::node::{FANOUT, Slot};
use super::word::Word;
use super::{Entry, Mark};

pub(super) struct Iter<'a> {
    root: &'a Slot,
    remaining: Range<u64>,
    mark: Option<Mark>,
}

impl<'a> Iter<'a> {
    pub fn new(root: &'a Slot, remaining: Range<u64>, mark: Option<Mark>) -> Self {
        Self { root, remaining, mark }
    }
}

impl Iterator for Iter<'_> {
    type Item = (u64, Entry);

    fn next(&mut self) -> Option<Self::Item> {
        let Range { start, end } = self.remaining;
        if start >= end {
            return None;
        }
        let found = first(self.root, start..=end - 1, self.mark);
        self.remaining.start = found.map_or(end, |(index, _)| index + 1);
        found
    }
}

/// The lowest entry in `range` that has `mark`, if one is given.
pub(super) fn first(
    root: &Slot,
    range: RangeInclusive<u64>,
    mark: Option<Mark>,
) -> Option<(u64, Entry)> {
    let guard = &epoch::pin();
    Search { range, mark, guard }.below(root.load(guard), 0)
}

struct Search<'g> {
    range: RangeInclusive<u64>,
    mark: Option<Mark>,
    guard: &'g Guard,
}

impl Search<'_> {
    /// Searches the contents of a slot whose span starts at `base` and overlaps the range.
    fn below(&self, word: Word, base: u64) -> Option<(u64, Entry)> {
        let node = match word.node() {
            Some(node) if self.wants(word) => node,
            _ => return word.entry().filter(|_| self.wants(word)).map(|entry| (base, entry)),
        };
        let shift = word.shift();
        let first = self.range.start().saturating_sub(base) >> shift;
        let last = ((self.range.end() - base) >> shift).min(FANOUT as u64 - 1);
        (first..=last).find_map(|offset| {
            let child = node.slots[offset as usize].load(self.guard);
            self.wants(child).then(|| self.below(child, base + (offset << shift)))?
        })
    }

    fn wants(&self, word: Word) -> bool {
        self.mark.map_or(!word.is_empty(), |mark| word.has(mark))
    }
}
