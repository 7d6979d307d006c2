//! The state that only the holder of the turn to write may touch.

use crate::base::error::{Error, Result};
use crate::rocks::WriteBatch;

/// What the holder of the turn works with.
pub(crate) struct Writer {
    pub batch: WriteBatch,
    pub closed: bool,
    /// How many more bytes may be written before upkeep has a look.
    pub unchecked_bytes: u64,
}

impl Writer {
    pub fn new() -> Self {
        Self { batch: WriteBatch::new(), closed: false, unchecked_bytes: 0 }
    }

    pub fn check_open(&self) -> Result<()> {
        if self.closed { Err(Error::closed()) } else { Ok(()) }
    }
}
