//! Counts what a namespace does with values that could be separate.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::base::placement::LEAST_SEPARATE_BYTES;
use crate::rocks::compressed_percent;

/// One value in so many bytes is compressed on trial.
const TRIAL_BYTES: u64 = 256 << 10;
/// A read of this much is efficient wherever it falls.
const LEAST_WELL_READ_BYTES: usize = 64 << 10;

/// Its atomics are independent figures, and order nothing. Only the holder of the turn to write
/// changes those of puts.
#[derive(Default)]
pub(crate) struct Traffic {
    puts: AtomicU64,
    put_bytes: AtomicU64,
    /// A running average of what compression saves, in hundredths of a percent.
    saving: AtomicU32,
    scanned: AtomicU64,
}

impl Traffic {
    /// Upkeep hears of scans each time that they have read this many more values.
    pub const SCANNED_STEP: u64 = 4096;

    #[inline]
    pub fn note_put(&self, value: &[u8]) {
        let before = self.put_bytes();
        let after = before + value.len() as u64;
        self.puts.store(self.puts() + 1, Relaxed);
        self.put_bytes.store(after, Relaxed);
        if before / TRIAL_BYTES != after / TRIAL_BYTES {
            let saved = 100 * (100 - compressed_percent(value));
            self.saving.store((7 * self.saving.load(Relaxed) + saved) / 8, Relaxed);
        }
    }

    /// Whether a scan would read `value` faster from beside its key.
    #[inline]
    pub fn slows_scans(value: &[u8]) -> bool {
        (LEAST_SEPARATE_BYTES..LEAST_WELL_READ_BYTES).contains(&value.len())
    }

    /// Says whether upkeep should hear of it.
    pub fn note_scanned(&self, values: u64) -> bool {
        let before = self.scanned.fetch_add(values, Relaxed);
        before / Self::SCANNED_STEP != (before + values) / Self::SCANNED_STEP
    }

    pub fn puts(&self) -> u64 {
        self.puts.load(Relaxed)
    }

    pub fn put_bytes(&self) -> u64 {
        self.put_bytes.load(Relaxed)
    }

    pub fn scanned(&self) -> u64 {
        self.scanned.load(Relaxed)
    }

    /// Whether blobs are worth compressing, given whether they are now. `None` until it can tell.
    pub fn compresses(&self, compresses_now: bool) -> Option<bool> {
        let least_saving = if compresses_now { 800 } else { 1500 };
        (self.put_bytes() >= 16 * TRIAL_BYTES).then(|| self.saving.load(Relaxed) >= least_saving)
    }
}
