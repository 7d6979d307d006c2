//! Pacing growth where fresh memory is slow to come by.
//!
//! A virtual machine that hands its free pages back to the host can take 30 ms to fault in one huge
//! page. A flush that waits for that stalls every writer, for pages that nobody may ever read. So
//! after slow growth, written pages recycle frames for a while. Reads always grow the cache.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Zeroing a huge page takes a tenth of this.
const SLOW: Duration = Duration::from_millis(2);
/// Writers spend one part in this many of their time on slow growth.
const PATIENCE: u32 = 30;

#[derive(Default)]
pub(super) struct Pace(Mutex<Option<Instant>>);

impl Pace {
    pub fn note(&self, took: Duration) {
        if took > SLOW {
            *self.0.lock() = Some(Instant::now() + took.min(100 * SLOW) * PATIENCE);
        }
    }

    pub fn is_paused(&self) -> bool {
        self.0.lock().is_some_and(|until| Instant::now() < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_slow_growth_pauses() {
        let pace = Pace::default();
        pace.note(SLOW);
        assert!(!pace.is_paused());
        pace.note(Duration::MAX);
        assert!(pace.is_paused());
    }
}
