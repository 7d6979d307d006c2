//! Keeps a sequence number that was handed out from ever meaning another write.
//!
//! A power loss, a salvaged log or a restored copy takes a database back to an earlier number, and
//! nothing in it says how far it had come. So the first write after each reopening skips to a number
//! that is taken from the time, which no earlier life of the database can have reached.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::base::error::{Error, ErrorKind, Result};

/// The start of 2026. Numbers stay exact as JSON's, below 2^53, for 35 years from then.
const EPOCH: Duration = Duration::from_secs(1_767_225_600);
/// More than one writer can use.
const NUMBERS_PER_MICROSECOND: u64 = 8;
/// RocksDB's numbers have 56 bits, and a wrong clock must not use them up.
const MOST_FROM_CLOCK: u64 = 1 << 55;

/// How this life of the database follows on from the last.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    Created,
    AfterCleanClose,
    AfterCrashOrRestore,
}

pub(crate) struct Numbering {
    start: Start,
    opened_at: u64,
    /// Equal to `opened_at` until the skip is made.
    skipped_to: AtomicU64,
}

impl Numbering {
    pub fn new(start: Start, opened_at: u64) -> Self {
        Self { start, opened_at, skipped_to: opened_at.into() }
    }

    /// Before the first write, has `skip` move on to a new number.
    pub fn skip_once(&self, skip: impl FnOnce(u64) -> bool) -> Result<()> {
        if self.start == Start::Created || self.skipped_to.load(SeqCst) != self.opened_at {
            return Ok(());
        }
        let target = target(self.opened_at, SystemTime::now());
        // First, so that no watch starts from a skipped number in between.
        self.skipped_to.store(target, SeqCst);
        if skip(target) {
            return Ok(());
        }
        self.skipped_to.store(self.opened_at, SeqCst);
        let message = "the RocksDB that is linked was not built as its headers say";
        Err(Error::new(ErrorKind::Incompatible, message))
    }

    /// Whether a watch may start after `after`, as far as the numbers go.
    pub fn check_known(&self, after: u64, latest: u64) -> Result<()> {
        let skipped_to = self.skipped_to.load(SeqCst);
        let has_not_written = self.start == Start::AfterCrashOrRestore && latest == self.opened_at;
        if after > self.opened_at && (after < skipped_to || has_not_written) {
            return Err(Error::changed_history(after, self.opened_at));
        }
        check_reached(after, latest)
    }
}

pub(crate) fn check_reached(after: u64, latest: u64) -> Result<()> {
    if after > latest {
        let message = format!("cannot watch after sequence number {after}: the last is {latest}");
        return Err(Error::invalid(message));
    }
    Ok(())
}

/// A number that no earlier life, whose last known number is `last`, can have reached.
pub(crate) fn target(last: u64, now: SystemTime) -> u64 {
    let micros = now.duration_since(UNIX_EPOCH + EPOCH).map_or(0, |since| since.as_micros());
    match u64::try_from(micros).map(|it| it.saturating_mul(NUMBERS_PER_MICROSECOND)) {
        Ok(from_clock) if (last + 1..MOST_FROM_CLOCK).contains(&from_clock) => from_clock,
        // The clock is wrong, or has been. Two lives from one copy are still unlikely to meet.
        _ => last + (1 << 32) + RandomState::new().hash_one(last) % (1 << 38),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_skip_follows_the_clock_and_goes_forward_whatever_that_says() {
        let at = |seconds| UNIX_EPOCH + EPOCH + Duration::from_secs(seconds);
        assert_eq!(target(5, at(2)), 16_000_000);
        for wrong in [UNIX_EPOCH, at(1), at(1 << 40)] {
            let skipped = target(9_000_000, wrong) - 9_000_000;
            assert!((1 << 32..1 << 39).contains(&skipped));
        }
    }
}
