//! When memtables are flushed, beyond RocksDB's own limit on the size of each.
//!
//! Three things are bounded over all namespaces together: the memtables' memory, the number of logs,
//! and the range deletions in memtables. The keeper flushes well before a bound is reached. If it
//! falls behind, writers wait.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::Upkeep;
use super::chores::Chore;
use crate::base::error::{ErrorKind, Result};
use crate::parts::catalog::Family;

/// One write that is never flushed keeps every log since. Removing them makes a table for each
/// namespace, so every two namespaces allow one more. Writers wait at twice these numbers.
const USUAL_LOGS: usize = 24;
const USUAL_RANGE_DELETIONS: u64 = 4096;

/// A writer that lacks memory waits for this many flushes at most. Scans can pin memtables.
const MOST_ROUNDS: usize = 12;

impl Upkeep {
    /// Flushes every memtable, which leaves one log.
    pub fn flush_all(&self) -> Result<()> {
        let (log, ranges) = (self.db.ledger.newest_log(), self.range_deletions.swap(0, Relaxed));
        let one_flush = self.one_flush.lock();
        let flush = || self.flush_now(&self.families());
        let flushed = if self.is_in_burst() { self.flush_burst(flush) } else { flush() };
        drop(one_flush);
        match (&flushed, log) {
            (Ok(()), Some(log)) => self.db.ledger.forget_logs_before(&log),
            (Ok(()), None) => {}
            (Err(_), _) => _ = self.range_deletions.fetch_add(ranges, Relaxed),
        }
        flushed
    }

    /// The holder of the turn calls this after each commit.
    #[inline]
    pub fn note_commit(&self, range_deletions: u64) {
        if range_deletions > 0 {
            self.range_deletions.fetch_add(range_deletions, Relaxed);
        }
        if self.excess(1).is_some() {
            self.wake_keeper();
        }
    }

    /// Whether a write of `bytes` has to call [`make_room`](Self::make_room) first.
    #[inline]
    pub fn lacks_room(&self, bytes: u64) -> bool {
        self.db.memory.memtables_exceed_share(bytes) || self.excess(2).is_some()
    }

    /// Waits for the keeper's flush, and flushes more if that was not enough.
    pub fn make_room(&self, bytes: u64) -> Result<()> {
        if !self.lacks_room(bytes) {
            return Ok(());
        }
        let _flushing = self.flushing.lock();
        if let Some(chore) = self.excess(2) {
            self.chores.run(chore, || self.flush_all())?;
        }
        for _ in 0..MOST_ROUNDS {
            let (before, share) = self.db.memory.memtables();
            if !self.db.memory.memtables_exceed_share(bytes) {
                break;
            }
            let sizes = self.sizes(c"rocksdb.cur-size-all-mem-tables");
            self.flush_largest(sizes, (before + bytes).saturating_sub(share).max(share / 8))?;
            if self.db.memory.memtables().0 >= before {
                break;
            }
        }
        Ok(())
    }

    /// Says whether it has flushed anything, after which more may be due.
    pub(super) fn flush_if_due(&self) -> bool {
        let flushing = self.flushing.lock();
        let (used, share) = self.db.memory.memtables();
        let has_flushed = if let Some(chore) = self.excess(1) {
            self.chores.run(chore, || self.flush_all()).is_ok()
        } else if used > share / 8 * 7 {
            // Those that are being flushed already do not count.
            let sizes = self.sizes(c"rocksdb.cur-size-active-mem-table");
            sizes.iter().map(|(bytes, _)| bytes).sum::<u64>() > share / 8 * 7
                && self.flush_largest(sizes, share / 8).is_ok()
                && self.db.memory.memtables().0 != used
        } else {
            false
        };
        MutexGuard::unlock_fair(flushing);
        has_flushed
    }

    /// Which count is over `times` what it usually is.
    #[inline]
    fn excess(&self, times: usize) -> Option<Chore> {
        if self.db.ledger.log_count() > times * (USUAL_LOGS + self.family_count.load(Relaxed) / 2) {
            Some(Chore::FlushForLogCount)
        } else if self.range_deletions.load(Relaxed) > times as u64 * USUAL_RANGE_DELETIONS {
            Some(Chore::FlushForRangeDeletions)
        } else if self.ring_is_full() || (times == 1 && self.ring_needs_flush()) {
            Some(Chore::FlushForRing)
        } else {
            None
        }
    }

    fn sizes(&self, property: &std::ffi::CStr) -> Vec<(u64, Arc<Family>)> {
        self.families().into_iter().map(|it| (it.column.number(property), it)).collect()
    }

    /// The largest make the fewest tables for the memory that they free.
    fn flush_largest(&self, mut sizes: Vec<(u64, Arc<Family>)>, wanted: u64) -> Result<()> {
        sizes.sort_by_key(|&(bytes, _)| Reverse(bytes));
        let (mut freed, mut chosen) = (0, Vec::new());
        for (bytes, family) in sizes {
            if freed >= wanted {
                break;
            }
            freed += bytes;
            chosen.push(family);
        }
        self.chores.run(Chore::FlushForMemory, || self.flush(&chosen))
    }

    pub fn flush(&self, families: &[Arc<Family>]) -> Result<()> {
        let _one_flush = self.one_flush.lock();
        self.flush_now(families)
    }

    fn flush_now(&self, families: &[Arc<Family>]) -> Result<()> {
        let columns = || families.iter().map(|family| &family.column);
        let flush = || self.db.events.check_running().and_then(|()| self.db.rocks.flush(columns()));
        let tables = || columns().filter(|column| column.has_unflushed_writes()).count();
        let _room = self.reserve_for_each(families.len());
        let late_syncs = &self.db.ledger.late_syncs;
        let outcome = if families.len() > 1 { late_syncs.during(tables, flush) } else { flush() };
        match outcome {
            // They have been dropped meanwhile.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(_) if families.iter().all(|family| family.check_alive().is_err()) => Ok(()),
            outcome => outcome,
        }
    }
}
