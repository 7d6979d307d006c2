//! Space that is set aside ahead of a growing part, so that the file system finds its blocks in a
//! few large steps and not at every write. The part's length does not change.

use std::ops::Range;

use parking_lot::Mutex;

/// A file that is synced more often than this would only give the space back again.
const SMALLEST_STEP: u64 = 2 << 20;
const LARGEST_STEP: u64 = 16 << 20;

#[derive(Default)]
struct State {
    /// Since the last sync.
    written: u64,
    /// Where the space that was asked for ends, or 0 if there is none.
    end: u64,
}

#[derive(Default)]
pub(super) struct Preallocation(Mutex<State>);

impl Preallocation {
    /// What to set aside before these bytes are appended. It is never further ahead than the part
    /// has grown since its last sync.
    pub fn before_writing(&self, bytes: Range<u64>) -> Option<Range<u64>> {
        let mut state = self.0.lock();
        let step = state.written.min(LARGEST_STEP);
        state.written += bytes.end - bytes.start;
        if step < SMALLEST_STEP || bytes.end <= state.end {
            return None;
        }
        state.end = bytes.end + step;
        Some(bytes.start..state.end)
    }

    /// Starts afresh, and says whether there may be space to give back.
    pub fn end(&self) -> bool {
        std::mem::take(&mut *self.0.lock()).end > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_grow_with_the_file_and_start_again_after_a_sync() {
        let space = Preallocation::default();
        let append = |mib: u64| space.before_writing(mib << 20..(mib + 1) << 20);
        let ends: Vec<_> = (0..50).filter_map(append).map(|range| range.end >> 20).collect();
        assert_eq!(ends, [5, 11, 23, 40, 57]);
        assert!(space.end());
        assert_eq!((append(50), append(51), space.end()), (None, None, false));
    }
}
