//! Keeps a burst of writes out of the log files, so that its values reach the disk only once.
//!
//! The ring is made larger and holds its records. Every memtable is flushed before it is half full,
//! which removes the logs with nothing drained. When the writes slow down, it all goes back.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tierkv_fs::PAGE_SIZE;

use super::chores::Chore;
use super::{Subject, Upkeep};
use crate::base::error::{Error, Result};
use crate::env;

/// A burst begins when this much is logged within a period, or as much as a smaller ring holds.
/// It ends with a period that has half as much.
const BURST_BYTES: u64 = 8 << 20;
const PERIOD: Duration = Duration::from_secs(4);
/// Smaller writes cost less to drain than their earlier flush would.
const LEAST_WRITE_BYTES: u64 = 256;
/// Where the cache misses this many bytes for each that is logged, it has a better use for the memory.
const MOST_MISSED_PER_LOGGED: u64 = 8;
/// Each flush makes a table for every namespace that has been written.
const MOST_NAMESPACES: usize = 8;
/// After a burst that has not worked, the next may begin this much later.
const PAUSE: Duration = Duration::from_secs(20);
/// RocksDB removes the logs soon after a flush, unless a backup keeps them.
const REMOVAL_TIME: Duration = Duration::from_secs(1);
/// Smaller writes meet a full ring so seldom that one long wait costs less than many short ones.
const LEAST_PACED_BYTES: usize = 8 << 10;
const PACE_NANOS_PER_BYTE: u64 = 2;
const LONGEST_PACE: Duration = Duration::from_millis(1);
const NOT_HOLDING: u64 = u64::MAX;

pub(super) struct Bursts {
    usual_capacity: u64,
    /// The position in the ring at which the next flush is due. It orders nothing.
    flush_at: AtomicU64,
    period: Mutex<Period>,
}

/// When it began, and where the ring, the sequence numbers and the cache's misses were then.
struct Period {
    began: Instant,
    position: u64,
    sequence: u64,
    misses: u64,
    paused_until: Option<Instant>,
}

impl Bursts {
    pub fn new(db: &Subject) -> Self {
        let (position, sequence) = (db.ring.position(), db.rocks.sequence());
        let (began, misses) = (Instant::now(), db.fs.stats().cache.misses);
        let period = Period { began, position, sequence, misses, paused_until: None };
        Self {
            usual_capacity: db.ring.capacity(),
            flush_at: NOT_HOLDING.into(),
            period: period.into(),
        }
    }
}

impl Upkeep {
    pub(super) fn is_in_burst(&self) -> bool {
        self.bursts.flush_at.load(Relaxed) != NOT_HOLDING
    }

    #[inline]
    pub(super) fn ring_needs_flush(&self) -> bool {
        self.db.ring.position() >= self.bursts.flush_at.load(Relaxed)
    }

    /// Whether writers would soon make it drain.
    #[inline]
    pub(super) fn ring_is_full(&self) -> bool {
        self.is_in_burst() && self.db.ring.used() > self.db.ring.capacity() / 16 * 15
    }

    /// Slows large writes while a flush lags, so that none of them has to wait for all of it.
    #[inline]
    pub fn pace_burst(&self, bytes: usize) {
        let ring = &self.db.ring;
        if bytes >= LEAST_PACED_BYTES
            && self.is_in_burst()
            && ring.used() > ring.capacity() / 16 * 11
        {
            let pause = Duration::from_nanos(bytes as u64 * PACE_NANOS_PER_BYTE);
            std::thread::sleep(pause.min(LONGEST_PACE));
        }
    }

    /// Begins or ends a burst if that is due, and says when to look again.
    pub fn tend_ring(&self) -> Option<Instant> {
        let (ring, usual) = (&self.db.ring, self.bursts.usual_capacity);
        let (mut period, now) = (self.bursts.period.lock(), Instant::now());
        let (position, sequence) = (ring.position(), self.db.rocks.sequence());
        let (bytes, writes) = (position - period.position, sequence - period.sequence);
        // The first write after opening skips more numbers than any writes could take.
        let is_over = now >= period.began + PERIOD || writes > bytes && !self.is_in_burst();
        let leeway = if self.is_in_burst() { 2 } else { 1 };
        let misses = || self.db.fs.stats().cache.misses;
        let is_heavy = || {
            bytes >= BURST_BYTES.min(usual) / leeway
                && bytes / writes.max(1) >= LEAST_WRITE_BYTES
                && (misses() - period.misses) * (PAGE_SIZE as u64)
                    <= bytes * MOST_MISSED_PER_LOGGED * leeway
        };
        let capacity = ring.capacity();
        if self.is_in_burst() {
            let still_fits = self.burst_capacity().is_some_and(|it| it >= capacity);
            if !still_fits || (is_over && !is_heavy()) {
                // What the ring holds is better flushed than drained.
                let _flushing = self.flushing.lock();
                let _ = self.chores.run(Chore::FlushForRing, || self.flush_all());
                let _ = self.end_burst();
            }
        } else if capacity != usual {
            period.paused_until = Some(now + PAUSE);
            let _ = self.end_burst();
        } else if !is_over
            && is_heavy()
            && period.paused_until.is_none_or(|until| until <= now)
            && let Some(capacity) = self.burst_capacity()
            && self.begin_burst(capacity).is_err()
        {
            period.paused_until = Some(now + PAUSE);
        }
        if is_over || ring.capacity() != capacity {
            (period.began, period.position, period.sequence) = (now, ring.position(), sequence);
            period.misses = misses();
        }
        (ring.capacity() != usual).then(|| period.began + PERIOD)
    }

    /// `None` if there can be no burst now.
    fn burst_capacity(&self) -> Option<u64> {
        let configuration = self.db.configuration.lock();
        let (capacity, is_allowed) = (configuration.plan.burst_ring(), configuration.allows_bursts);
        drop(configuration);
        let may =
            is_allowed && capacity > self.bursts.usual_capacity && self.db.ring.is_resizable();
        (may && !self.is_short_of_space()).then_some(capacity)
    }

    fn begin_burst(&self, capacity: u64) -> Result<()> {
        let (ring, (free, reserve)) = (&self.db.ring, self.free_and_reserve());
        if free < reserve + 8 * capacity || self.written_namespaces() > MOST_NAMESPACES {
            return Err(Error::would_block());
        }
        let _room = self.db.memory.reserve(capacity - ring.capacity());
        let _flushing = self.flushing.lock();
        self.chores.run(Chore::ResizeRing, || Ok(ring.resize(capacity)?))?;
        ring.set_holding(true);
        // The memtable has what was drained, too.
        self.bursts.flush_at.store(ring.position() + capacity / 4, Relaxed);
        Ok(())
    }

    /// Gives the ring its usual size and habits back.
    pub fn end_burst(&self) -> Result<()> {
        self.stop_holding();
        let (ring, usual) = (&self.db.ring, self.bursts.usual_capacity);
        if ring.capacity() == usual {
            return Ok(());
        }
        self.chores.run(Chore::ResizeRing, || Ok(ring.resize(usual)?))
    }

    fn stop_holding(&self) {
        self.bursts.flush_at.store(NOT_HOLDING, Relaxed);
        self.db.ring.set_holding(false);
    }

    /// Runs a flush of every namespace. A burst goes on only if that empties the ring.
    pub(super) fn flush_burst(&self, flush: impl FnOnce() -> Result<()>) -> Result<()> {
        let (ring, flush_at) = (&self.db.ring, &self.bursts.flush_at);
        let (position, written) = (ring.position(), self.written_namespaces());
        let next = position + ring.capacity() / 32 * 15;
        let _ = flush_at.fetch_update(Relaxed, Relaxed, |it| (it != NOT_HOLDING).then_some(next));
        let last_log = self.db.ledger.newest_log().and_then(|log| env::file_number(&log));
        let outcome = self.db.events.full_flush.during((ring, last_log.unwrap_or(0)), flush);
        let is_emptied = || written == 0 || ring.tail() >= position;
        let started = Instant::now();
        while outcome.is_ok() && !is_emptied() && started.elapsed() < REMOVAL_TIME {
            std::thread::sleep(Duration::from_micros(200));
        }
        if written > MOST_NAMESPACES || !is_emptied() {
            self.stop_holding();
            self.wake_keeper();
        }
        outcome
    }

    fn written_namespaces(&self) -> usize {
        self.families().iter().filter(|family| family.column.has_unflushed_writes()).count()
    }
}
