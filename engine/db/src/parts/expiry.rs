//! Time to live: the stored form, and reclaiming expired keys.
//!
//! In a namespace with TTL, each value is followed by its expiry time: 8 bytes, little-endian,
//! in milliseconds since the Unix epoch. The version of this form is in the column family's name.

use std::ffi::CStr;
use std::sync::Arc;
use std::time::Duration;

use rocksdb::compaction_filter::{CompactionFilter, Decision};
use rocksdb::compaction_filter_factory::{CompactionFilterContext, CompactionFilterFactory};

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Millis, NEVER};
use crate::parts::clock::Clock;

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
}
