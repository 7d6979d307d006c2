//! Bounds on what one call may carry.

use crate::base::error::{Error, Result};

/// The largest keys, values and batches that a database accepts.
///
/// Set them with [`Options::max_key_size`](crate::Options::max_key_size) and its neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in a key that is written: 64 KiB by default.
    pub key_size: u64,
    /// Bytes in a value: 32 MiB by default.
    pub value_size: u64,
    /// Bytes in a batch, or in the result of one `multi_get`: 64 MiB by default.
    pub batch_size: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { key_size: 64 << 10, value_size: 32 << 20, batch_size: 64 << 20 }
    }
}

impl Limits {
    /// Keeps every length, and every sum of them in one commit, well inside 32 bits.
    const CEILING: u64 = 1 << 30;

    pub(crate) fn validate(&self) -> Result<()> {
        let limits = [
            ("max_key_size", self.key_size),
            ("max_value_size", self.value_size),
            ("max_batch_size", self.batch_size),
        ];
        match limits.iter().find(|(_, limit)| !(1..=Self::CEILING).contains(limit)) {
            Some((name, limit)) => {
                Err(Error::invalid(format!("{name} is {limit}, but must be from 1 byte to 1 GiB")))
            }
            None => Ok(()),
        }
    }
}

pub(crate) fn check_size(what: &str, bytes: usize, limit: u64) -> Result<()> {
    if bytes as u64 > limit { Err(Error::too_large(what, bytes as u64, limit)) } else { Ok(()) }
}
