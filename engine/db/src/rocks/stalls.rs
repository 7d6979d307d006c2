//! Waiting out write stalls and brief lacks of space.
//!
//! RocksDB is never left to stall a writer itself. It would keep it waiting for as long as a disk
//! is full, and that writer holds the turn, so every write would hang instead of failing.

use std::thread;
use std::time::{Duration, Instant};

use super::{Events, Rocks};
use crate::base::error::Result;

/// The step in which RocksDB refills its allowance for slowed writes.
const TICK: Duration = Duration::from_millis(1);
/// After a failed flush RocksDB pauses for a second, and then flushes every memtable.
const RECOVERY_TIME: Duration = Duration::from_secs(10);

impl Rocks {
    /// Events can arrive out of order, but asking RocksDB itself takes its mutex.
    pub fn is_stalled(&self, events: &Events) -> bool {
        let signs = [c"rocksdb.actual-delayed-write-rate", c"rocksdb.is-write-stopped"];
        events.has_heard_of_stall() && signs.iter().any(|sign| self.number(sign) != 0)
    }

    /// Returns when a refused write of `bytes` is worth repeating. Fails if it is waiting for a
    /// compaction that has no room.
    #[cold]
    pub(super) fn await_stall(&self, events: &Events, bytes: usize) -> Result<()> {
        let began = Instant::now();
        loop {
            thread::sleep(TICK);
            if self.number(c"rocksdb.is-write-stopped") != 0 {
                return events.starved_compaction().map_or(Ok(()), Err);
            }
            // The refused attempt has used up its share of the rate as well.
            let rate = self.number(c"rocksdb.actual-delayed-write-rate");
            if rate == 0 || began.elapsed().as_secs_f64() * rate as f64 >= 2.0 * bytes as f64 {
                return Ok(());
            }
        }
    }
}

impl Events {
    /// Gives RocksDB's first attempt to recover the time that it needs, and says whether writes
    /// have resumed.
    #[cold]
    pub fn await_recovery(&self) -> bool {
        while let Some(since) = self.troubled_since() {
            if since.elapsed() > RECOVERY_TIME {
                return false;
            }
            thread::sleep(10 * TICK);
        }
        true
    }
}
