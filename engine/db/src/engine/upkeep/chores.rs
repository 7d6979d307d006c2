//! The kinds of work that upkeep does, and how much it has done of each.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crate::base::error::Result;
use crate::base::stats::UpkeepWork;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Chore {
    FlushForMemory,
    FlushForLogCount,
    FlushForRangeDeletions,
    FlushForDeadLogs,
    Survey,
    CompactSkipped,
    CompactDead,
    CompactBlobs,
    DropTables,
    ReleaseReserve,
    Resume,
    FitToDisk,
    CloseTables,
    FlushForRing,
    ResizeRing,
    CompactForScans,
    CompactSmallBlobs,
    ChangeLayout,
    DelayWrite,
}

/// The action and the reason of each, in the order above. Users' dashboards rely on these.
const NAMES: [(&str, &str); Chore::DelayWrite as usize + 1] = [
    ("flush", "memory"),
    ("flush", "log_count"),
    ("flush", "range_deletions"),
    ("flush", "dead_bytes"),
    ("survey", "dead_bytes"),
    ("compact", "skipped_entries"),
    ("compact", "dead_bytes"),
    ("compact", "dead_blobs"),
    ("drop_tables", "dead_bytes"),
    ("release_reserve", "full_disk"),
    ("resume", "full_disk"),
    ("resize_files", "disk_size"),
    ("close_tables", "memory"),
    ("flush", "log_ring"),
    ("resize_ring", "write_rate"),
    ("compact", "locality"),
    ("compact", "small_blob_files"),
    ("retune", "values"),
    ("delay_write", "dead_blobs"),
];

/// Independent counts, which order nothing.
#[derive(Default)]
struct Counts {
    runs: AtomicU64,
    failures: AtomicU64,
    micros: AtomicU64,
}

#[derive(Default)]
pub(super) struct Chores([Counts; NAMES.len()]);

impl Chores {
    pub fn run<T>(&self, chore: Chore, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (counts, (action, reason)) = (&self.0[chore as usize], NAMES[chore as usize]);
        let started = Instant::now();
        let outcome = work();
        let micros = started.elapsed().as_micros() as u64;
        counts.runs.fetch_add(1, Relaxed);
        counts.failures.fetch_add(outcome.is_err().into(), Relaxed);
        counts.micros.fetch_add(micros, Relaxed);
        let error = outcome.as_ref().err().map(tracing::field::display);
        tracing::debug!(action, reason, micros, error, "upkeep");
        outcome
    }

    /// For work that takes no time to speak of, and cannot fail.
    pub fn count(&self, chore: Chore) {
        let _ = self.run(chore, || Ok(()));
    }

    pub fn stats(&self) -> Vec<UpkeepWork> {
        let describe = |(counts, (action, reason)): (&Counts, _)| UpkeepWork {
            action,
            reason,
            runs: counts.runs.load(Relaxed),
            failures: counts.failures.load(Relaxed),
            micros: counts.micros.load(Relaxed),
        };
        self.0.iter().zip(NAMES).map(describe).collect()
    }
}
