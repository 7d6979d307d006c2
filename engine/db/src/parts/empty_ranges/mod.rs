//! Ranges that are known to hold only dead entries, so that scans can jump over them.
//!
//! Between two compactions the head of a queue lies behind every job that was taken. The first scan
//! that steps over those leaves a note here, and the next ones start where it ended.
//!
//! A range holds for readers at its sequence number and time, or later. Writers cut a key out of it
//! before they commit a put of that key, and a reader takes its snapshot before it looks here. So
//! whatever the reader can see has been cut out. A new range is first cut by the puts that came
//! after the snapshot in which it was found, the last few of which are kept for that.

mod state;
mod stretch;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

pub(crate) use self::state::Allowance;
use self::state::{LONGEST_KEY, State};
pub(crate) use self::stretch::{Key, Stretch, View, key_after};

/// What each namespace keeps when the memory that they share is used up.
const FEWEST_RANGES: usize = 8;
/// Writers stop keeping a namespace's ranges once they have made this many puts and no scan has come.
const MOST_UNUSED_PUTS: u32 = 1 << 18;

/// The empty ranges of one namespace.
pub(crate) struct EmptyRanges {
    /// Changes only under `state`. While it is off there is nothing in that.
    is_wanted: AtomicBool,
    state: Mutex<State>,
}

impl EmptyRanges {
    pub fn new(allowance: Arc<Allowance>) -> Self {
        Self { is_wanted: false.into(), state: State::new(allowance).into() }
    }

    pub fn count(&self) -> usize {
        self.state.lock().ranges.len()
    }

    /// A writer calls this before it commits a put, in a commit whose last number is `last`.
    #[inline]
    pub fn note_put(&self, key: &[u8], last: u64) {
        if !self.is_wanted.load(SeqCst) {
            return;
        }
        let mut state = self.state.lock();
        state.unused_puts += 1;
        if state.unused_puts > MOST_UNUSED_PUTS {
            self.is_wanted.store(false, SeqCst);
            return state.clear();
        }
        state.cut_out(key);
        state.remember(key, last);
    }

    /// Now and then, so that a namespace that has gone quiet holds no memory for them.
    pub fn forget_recent_puts(&self) {
        let mut state = self.state.lock();
        let freed = state.forget_puts(0);
        state.recent.shrink_to_fit();
        state.charge(0, freed);
    }

    /// A range deletion that was added ahead of its commit has failed.
    pub fn forget(&self) {
        self.state.lock().take_ranges();
    }

    /// Records that `found` was empty in `view`. `settled` gives the last sequence number if no
    /// write is under way, and keeps it so while its result lives.
    pub fn add<T>(&self, found: Stretch, view: View, settled: impl FnOnce() -> Option<(u64, T)>) {
        let longest = found.start.len().max(found.end.as_ref().map_or(0, |end| end.len()));
        if found.is_empty() || longest > LONGEST_KEY {
            return;
        }
        let is_tracking = self.state.lock().recent_after.is_some();
        let settled = (!is_tracking).then(settled).flatten();
        let mut state = self.state.lock();
        if state.allowance.is_used_up() && state.ranges.len() > FEWEST_RANGES {
            // Scans find again what they need.
            state.take_ranges();
        }
        self.is_wanted.store(true, SeqCst);
        state.recent_after = state.recent_after.or(settled.as_ref().map(|(sequence, _)| *sequence));
        if state.recent_after.is_some_and(|after| after <= view.sequence) {
            state.fill(&found, view);
        }
    }

    /// Moves the near end of `rest` past the ranges that lie there. Returns the part of what
    /// remains that comes before the next range, if there is one.
    pub fn skip(&self, rest: &mut Stretch, reverse: bool, view: View) -> Option<Stretch> {
        if !self.is_wanted.load(SeqCst) {
            return None;
        }
        let mut state = self.state.lock();
        state.unused_puts = 0;
        if reverse { state.skip_back(rest, view) } else { state.skip_ahead(rest, view) }
    }
}
