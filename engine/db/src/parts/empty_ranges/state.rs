//! One namespace's empty ranges and recent puts, within the memory that all namespaces share.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use smallvec::SmallVec;

use super::stretch::{Key, Stretch, View, ends_after, key_after};

/// Ranges are not kept, nor puts remembered, with keys longer than this.
pub(super) const LONGEST_KEY: usize = 1 << 10;
const MOST_RECENT_PUTS: usize = 256;
/// What each namespace keeps when the memory that they share is used up.
const FEWEST_RECENT_PUTS: usize = 4;
/// Neighbours are joined only beyond this many. The newest stay apart, since a reader with a
/// slightly older snapshot cannot use them, and must not lose the rest for that.
const MOST_NEIGHBOURS: usize = 3;
/// What a range or a put takes beside its keys.
const ITEM_BYTES: usize = 160;

/// The memory that the ranges of all namespaces share. Its figures order nothing.
#[derive(Default)]
pub(crate) struct Allowance {
    most_bytes: AtomicUsize,
    bytes: AtomicUsize,
}

impl Allowance {
    pub fn set_budget(&self, budget: u64) {
        self.most_bytes.store((budget / 128).min(64 << 20) as usize, Relaxed);
    }

    pub(super) fn is_used_up(&self) -> bool {
        self.bytes.load(Relaxed) > self.most_bytes.load(Relaxed)
    }
}

pub(super) struct State {
    /// By start. None overlaps another.
    pub ranges: BTreeMap<Key, Range>,
    /// Each put after this sequence number is in `recent`, with the last number of its commit.
    pub recent_after: Option<u64>,
    pub recent: VecDeque<(u64, Key)>,
    pub unused_puts: u32,
    bytes: usize,
    pub allowance: Arc<Allowance>,
}

#[derive(Clone)]
pub(super) struct Range {
    end: Option<Key>,
    since: View,
    /// Whether a put made its start, and its end. What lies between two puts is not kept, or a run
    /// of puts would leave a range between each two, and a scan would need an iterator for each.
    cut: (bool, bool),
}

impl Range {
    fn holds_for(&self, view: View) -> bool {
        self.since.sequence <= view.sequence && self.since.time <= view.time
    }
}

impl State {
    pub fn new(allowance: Arc<Allowance>) -> Self {
        let (ranges, recent) = Default::default();
        Self { ranges, recent_after: None, recent, unused_puts: 0, bytes: 0, allowance }
    }

    pub fn skip_ahead(&self, rest: &mut Stretch, view: View) -> Option<Stretch> {
        let from = self.at_or_before(&rest.start).map_or(Unbounded, |(start, _)| Included(start));
        for (start, range) in self.ranges.range::<Key, _>((from, Unbounded)) {
            if !ends_after(&rest.end, start) {
                break;
            } else if !range.holds_for(view) || !ends_after(&range.end, &rest.start) {
                continue;
            } else if *start > rest.start {
                return Some(Stretch::new(&rest.start, Some(start)));
            }
            match &range.end {
                Some(end) => rest.start.clone_from(end),
                None => rest.end = Some(Key::new()),
            }
        }
        None
    }

    pub fn skip_back(&self, rest: &mut Stretch, view: View) -> Option<Stretch> {
        let until = rest.end.clone().map_or(Unbounded, Excluded);
        for (start, range) in self.ranges.range((Unbounded, until)).rev() {
            if !ends_after(&range.end, &rest.start) {
                break;
            } else if !range.holds_for(view) {
                continue;
            } else if let Some(end) = range.end.as_ref().filter(|end| ends_after(&rest.end, end)) {
                return Some(Stretch::new(end, rest.end.as_deref()));
            }
            rest.end = Some(start.clone());
        }
        None
    }

    fn at_or_before(&self, key: &[u8]) -> Option<(&Key, &Range)> {
        self.ranges.range::<[u8], _>((Unbounded, Included(key))).next_back()
    }

    pub fn cut_out(&mut self, key: &[u8]) {
        let holder = self.at_or_before(key).filter(|(_, range)| ends_after(&range.end, key));
        let Some(start) = holder.map(|(start, _)| start.clone()) else { return };
        let Some(Range { end, since, cut }) = self.remove(&start) else { return };
        if key.len() >= LONGEST_KEY {
            return;
        }
        if !cut.0 {
            self.insert(start, Range { end: Some(key.into()), since, cut: (false, true) });
        }
        if !cut.1 {
            self.insert(key_after(key), Range { end, since, cut: (true, false) });
        }
    }

    pub fn remember(&mut self, key: &[u8], last: u64) {
        // Earlier puts of this commit may have come before anybody wanted them.
        self.recent_after.get_or_insert(last);
        if key.len() > LONGEST_KEY {
            self.recent_after = Some(last);
            return;
        }
        let most = if self.allowance.is_used_up() { FEWEST_RECENT_PUTS } else { MOST_RECENT_PUTS };
        // One charge for both, so that the shared figure is not touched once the list is full.
        let freed = self.forget_puts(most - 1);
        self.recent.push_back((last, Key::from_slice(key)));
        self.charge(key.len() + ITEM_BYTES / 2, freed);
    }

    /// Keeps the last `kept`, and says how many bytes the others took.
    pub fn forget_puts(&mut self, kept: usize) -> usize {
        let mut freed = 0;
        for (sequence, key) in self.recent.drain(..self.recent.len().saturating_sub(kept)) {
            self.recent_after = self.recent_after.max(Some(sequence));
            freed += key.len() + ITEM_BYTES / 2;
        }
        freed
    }

    /// Adds the parts of `found` that no range covers.
    pub fn fill(&mut self, found: &Stretch, since: View) {
        let (mut rest, all) = (found.clone(), View { sequence: u64::MAX, time: u64::MAX });
        let mut parts = SmallVec::<[Stretch; 2]>::new();
        while let Some(part) = self.skip_ahead(&mut rest, all) {
            rest.start = part.end.clone().unwrap_or_default();
            parts.push(part);
        }
        for Stretch { start, end } in parts.into_iter().chain([rest]) {
            self.insert(start, Range { end, since, cut: (false, false) });
        }
        let recent = std::mem::take(&mut self.recent);
        let later = recent.iter().rev().take_while(|(sequence, _)| *sequence > since.sequence);
        later.for_each(|(_, key)| self.cut_out(key));
        self.recent = recent;
        self.join_neighbours(&found.start);
    }

    /// Joins the oldest of the ranges that touch each other around `key`.
    fn join_neighbours(&mut self, key: &[u8]) {
        let Some((mut first, _)) = self.at_or_before(key) else { return };
        for (start, range) in self.ranges.range::<Key, _>(..first).rev() {
            if range.end.as_ref() != Some(first) {
                break;
            }
            first = start;
        }
        let mut chain = SmallVec::<[(Key, View); 6]>::new();
        let mut next = self.ranges.get_key_value(first);
        while let Some((start, range)) = next {
            chain.push((start.clone(), range.since));
            next = range.end.as_ref().and_then(|end| self.ranges.get_key_value(end));
        }
        while chain.len() > MOST_NEIGHBOURS {
            let joint = |at: usize| {
                let (left, right) = (chain[at].1, chain[at + 1].1);
                View {
                    sequence: left.sequence.max(right.sequence),
                    time: left.time.max(right.time),
                }
            };
            let Some((since, at)) = (0..chain.len() - 1).map(|at| (joint(at), at)).min() else {
                break;
            };
            let (second, _) = chain.remove(at + 1);
            chain[at].1 = since;
            if let Some((left, right)) = self.remove(&chain[at].0).zip(self.remove(&second)) {
                let cut = (left.cut.0, right.cut.1);
                self.insert(chain[at].0.clone(), Range { end: right.end, since, cut });
            }
        }
    }

    fn insert(&mut self, start: Key, range: Range) {
        if ends_after(&range.end, &start) {
            self.charge(size_of_range(&start, &range), 0);
            self.ranges.insert(start, range);
        }
    }

    fn remove(&mut self, start: &Key) -> Option<Range> {
        let range = self.ranges.remove(start)?;
        self.charge(0, size_of_range(start, &range));
        Some(range)
    }

    pub fn take_ranges(&mut self) {
        let ranges = std::mem::take(&mut self.ranges);
        self.charge(0, ranges.iter().map(|(start, range)| size_of_range(start, range)).sum());
    }

    pub fn clear(&mut self) {
        (self.ranges, self.recent) = Default::default();
        (self.recent_after, self.unused_puts) = (None, 0);
        self.charge(0, self.bytes);
    }

    pub fn charge(&mut self, taken: usize, freed: usize) {
        if taken != freed {
            self.bytes = self.bytes + taken - freed;
            self.allowance.bytes.fetch_add(taken.wrapping_sub(freed), Relaxed);
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.clear();
    }
}

fn size_of_range(start: &Key, range: &Range) -> usize {
    ITEM_BYTES + start.len() + range.end.as_ref().map_or(0, |end| end.len())
}
