//! Time to live: the stored form, the clock, and reclaiming expired keys.
//!
//! In a namespace with TTL, each value is followed by its expiry time: 8 bytes, little-endian,
//! in milliseconds since the Unix epoch. The version of this form is in the column family's name.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rocksdb::compaction_filter::{CompactionFilter, Decision};
use rocksdb::compaction_filter_factory::{CompactionFilterContext, CompactionFilterFactory};

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::Millis;

/// The expiry time of a key that has none.
pub(crate) const NEVER: Millis = u64::MAX;

/// Tells the time in place of the system's clock.
pub(crate) type TimeSource = Arc<dyn Fn() -> SystemTime + Send + Sync>;

/// When a key written at `now` expires.
pub(crate) fn deadline(now: Millis, ttl: Option<Duration>) -> Millis {
    let millis = ttl.and_then(|ttl| u64::try_from(ttl.as_nanos().div_ceil(1_000_000)).ok());
    millis.map_or(NEVER, |millis| now.saturating_add(millis))
}

/// Splits a stored value into the user's bytes and the expiry time.
pub(crate) fn split(stored: &[u8]) -> Result<(&[u8], Millis)> {
    let (value, expiry) = stored.split_last_chunk().ok_or_else(|| {
        Error::new(ErrorKind::Corruption, "a value in a namespace with TTL has no expiry time")
    })?;
    Ok((value, u64::from_le_bytes(*expiry)))
}

pub(crate) fn to_system_time(expiry: Millis) -> Option<SystemTime> {
    (expiry != NEVER).then(|| UNIX_EPOCH.checked_add(Duration::from_millis(expiry)))?
}

/// Wall-clock time that never runs backwards, so that an expired key stays expired.
pub(crate) struct Clock {
    source: Option<TimeSource>,
    latest: AtomicU64,
    /// How many snapshots read at each time.
    held: Mutex<BTreeMap<Millis, usize>>,
}

/// Keeps compaction from reclaiming keys that were alive at `time`.
pub(crate) struct HeldTime {
    pub time: Millis,
    clock: Arc<Clock>,
}

impl Clock {
    pub fn new(source: Option<TimeSource>) -> Arc<Self> {
        Arc::new(Self { source, latest: AtomicU64::new(0), held: Mutex::default() })
    }

    pub fn now(&self) -> Millis {
        let time = self.source.as_ref().map_or_else(SystemTime::now, |source| source());
        let now = time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
        // Loading first keeps the cache line shared for all but one call a millisecond.
        let latest = self.latest.load(SeqCst);
        if now > latest { self.latest.fetch_max(now, SeqCst).max(now) } else { latest }
    }

    pub fn hold(self: &Arc<Self>) -> HeldTime {
        let mut held = self.held.lock();
        let time = self.now();
        *held.entry(time).or_default() += 1;
        HeldTime { time, clock: self.clone() }
    }

    /// No reader, present or future, can see a key that expired at or before this time.
    fn horizon(&self) -> Millis {
        let held = self.held.lock();
        held.keys().next().copied().unwrap_or_else(|| self.now())
    }
}

impl Drop for HeldTime {
    fn drop(&mut self) {
        let mut held = self.clock.held.lock();
        match held.get_mut(&self.time) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(held.remove(&self.time)),
        }
    }
}

/// Makes a filter for each compaction. RocksDB's filters ignore snapshots, so ours mind them.
pub(crate) struct Reclaimer(pub Arc<Clock>);

pub(crate) struct ExpiredBefore(Millis);

const FILTER_NAME: &CStr = c"tierkv.expiry";

impl CompactionFilterFactory for Reclaimer {
    type Filter = ExpiredBefore;

    fn create(&mut self, _: CompactionFilterContext) -> ExpiredBefore {
        ExpiredBefore(self.0.horizon())
    }

    fn name(&self) -> &CStr {
        FILTER_NAME
    }
}

impl CompactionFilter for ExpiredBefore {
    fn filter(&mut self, _level: u32, _key: &[u8], stored: &[u8]) -> Decision {
        match split(stored) {
            Ok((_, expiry)) if expiry <= self.0 => Decision::Remove,
            _ => Decision::Keep,
        }
    }

    fn name(&self) -> &CStr {
        FILTER_NAME
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lifetimes_round_up_and_saturate() {
        assert_eq!(deadline(10, Some(Duration::from_nanos(1))), 11);
        assert_eq!(deadline(10, Some(Duration::MAX)), NEVER);
        assert_eq!(deadline(10, None), NEVER);
    }

    #[test]
    fn the_clock_does_not_follow_the_system_backwards() {
        let seconds = Arc::new(AtomicU64::new(9));
        let source = seconds.clone();
        let clock = Clock::new(Some(Arc::new(move || {
            UNIX_EPOCH + Duration::from_secs(source.load(SeqCst))
        })));
        assert_eq!(clock.now(), 9000);
        seconds.store(5, SeqCst);
        assert_eq!(clock.now(), 9000);
    }
}
