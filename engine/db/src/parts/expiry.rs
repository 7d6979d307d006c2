//! Time to live: the stored form.
//!
//! In a namespace with TTL, each value is followed by its expiry time: 8 bytes, little-endian,
//! in milliseconds since the Unix epoch. The version of this form is in the column family's name.

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Lifetime, Millis, NEVER};

/// When a key written at `now` expires. The database's clock is `offset` ahead of the system's.
pub(crate) fn deadline(now: Millis, offset: u64, lifetime: Option<Lifetime>) -> Millis {
    match lifetime {
        None => NEVER,
        Some(Lifetime::For(ttl)) => u64::try_from(ttl.as_nanos().div_ceil(1_000_000))
            .map_or(NEVER, |it| now.saturating_add(it)),
        Some(Lifetime::Until(time)) => time.saturating_add(offset),
    }
}

/// Splits a stored value into the user's bytes and the expiry time.
pub(crate) fn split(stored: &[u8]) -> Result<(&[u8], Millis)> {
    let (value, expiry) = stored.split_last_chunk().ok_or_else(|| {
        Error::new(ErrorKind::Corruption, "a value in a namespace with TTL has no expiry time")
    })?;
    Ok((value, u64::from_le_bytes(*expiry)))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn lifetimes_round_up_and_saturate() {
        assert_eq!(deadline(10, 3, Some(Lifetime::For(Duration::from_nanos(1)))), 11);
        assert_eq!(deadline(10, 3, Some(Lifetime::For(Duration::MAX))), NEVER);
        assert_eq!(deadline(10, 3, Some(Lifetime::Until(20))), 23);
        assert_eq!(deadline(10, 3, None), NEVER);
    }
}
