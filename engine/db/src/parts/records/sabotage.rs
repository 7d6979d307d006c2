//! Faults to plant in the cache, with which the history check proves that it can fail.

use std::thread;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sabotage {
    SkipUpdates,
    IgnoreRanges,
    TrustOldTickets,
}

impl Sabotage {
    /// A stale fill needs a write between a read and its fill, which a busy machine seldom allows.
    pub fn delay_fill(self) {
        if self == Self::TrustOldTickets {
            thread::sleep(std::time::Duration::from_micros(100));
        }
    }
}
