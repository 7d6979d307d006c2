//! Write batches. The parent module has the safety argument.

use super::ffi::{self, checked};
use super::options::MOST_RANGE_DELETIONS;
use super::{Column, Events, Rocks};
use crate::base::error::{ErrorKind, Result};

/// A buffer that grew past this is freed rather than kept for the next write.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    /// Survives the death of the process.
    Logged,
    /// The same, but fails with `WouldBlock` while writes are stalled.
    LoggedUnlessStalled,
}

/// A reusable batch, with the options to write it.
pub(crate) struct WriteBatch {
    raw: *mut ffi::rocksdb_writebatch_t,
    options: *mut ffi::rocksdb_writeoptions_t,
    oversized: bool,
}

// SAFETY: neither object is tied to a thread, and every use needs `&mut self`.
unsafe impl Send for WriteBatch {}

impl WriteBatch {
    pub fn new() -> Self {
        Self::with_capacity(0)
    }

    fn with_capacity(bytes: usize) -> Self {
        // SAFETY: these only allocate.
        unsafe {
            Self {
                raw: ffi::rocksdb_writebatch_create_with_params(bytes, 0, 0, 0),
                options: ffi::rocksdb_writeoptions_create(),
                oversized: bytes > KEPT_BYTES,
            }
        }
    }

    /// Prepares the empty batch for about `bytes`, since growing would hold two copies.
    pub fn reserve(&mut self, bytes: usize) {
        if bytes > KEPT_BYTES {
            *self = Self::with_capacity(bytes);
        }
    }

    /// Stores the concatenation of `value` and `suffix`.
    pub fn put(&mut self, column: &Column, key: &[u8], value: &[u8], suffix: &[u8]) {
        let (keys, key_sizes) = ([key.as_ptr().cast()], [key.len()]);
        let values = [value.as_ptr().cast(), suffix.as_ptr().cast()];
        let value_sizes = [value.len(), suffix.len()];
        // SAFETY: see the parent module. The arrays have the lengths that are claimed.
        unsafe {
            if suffix.is_empty() {
                let (batch, column) = (self.raw, column.raw);
                ffi::rocksdb_writebatch_put_cf(
                    batch,
                    column,
                    keys[0],
                    key.len(),
                    values[0],
                    value.len(),
                );
            } else {
                ffi::rocksdb_writebatch_putv_cf(
                    self.raw,
                    column.raw,
                    1,
                    keys.as_ptr(),
                    key_sizes.as_ptr(),
                    2,
                    values.as_ptr(),
                    value_sizes.as_ptr(),
                );
            }
        }
    }

    pub fn delete(&mut self, column: &Column, key: &[u8]) {
        // SAFETY: see the parent module.
        unsafe {
            ffi::rocksdb_writebatch_delete_cf(self.raw, column.raw, key.as_ptr().cast(), key.len())
        }
    }

    pub fn delete_range(&mut self, column: &Column, start: &[u8], end: &[u8]) {
        let (first, last) = (start.as_ptr().cast(), end.as_ptr().cast());
        // SAFETY: see the parent module.
        unsafe {
            let (batch, column) = (self.raw, column.raw);
            ffi::rocksdb_writebatch_delete_range_cf(
                batch,
                column,
                first,
                start.len(),
                last,
                end.len(),
            );
        }
    }

    /// If the batch has too many range deletions, makes them such that none overlaps another.
    pub fn flatten_ranges(&mut self) {
        // SAFETY: see the parent module.
        unsafe { ffi::tierkv_flatten_ranges(self.raw, MOST_RANGE_DELETIONS) }
    }

    /// Writes the batch, and empties it whatever the outcome.
    pub fn commit(&mut self, rocks: &Rocks, events: &Events, durability: Durability) -> Result<()> {
        let may_wait = durability == Durability::Logged;
        let outcome = loop {
            match self.try_commit(rocks) {
                Err(error) if may_wait && error.kind() == ErrorKind::WouldBlock => {
                    if let Err(error) = rocks.await_stall(events, self.size()) {
                        break Err(error);
                    }
                }
                outcome => break outcome,
            }
        };
        // SAFETY: see the parent module.
        unsafe { ffi::rocksdb_writebatch_clear(self.raw) };
        if self.oversized {
            *self = Self::new();
        }
        outcome
    }

    /// Fails with `WouldBlock`, having written nothing, while writes are stalled.
    fn try_commit(&mut self, rocks: &Rocks) -> Result<()> {
        // SAFETY: see the parent module.
        checked(|error| unsafe {
            ffi::rocksdb_writeoptions_set_no_slowdown(self.options, 1);
            ffi::rocksdb_write(rocks.raw, self.options, self.raw, error);
        })
    }

    fn size(&self) -> usize {
        let mut size = 0;
        // SAFETY: see the parent module.
        unsafe { ffi::rocksdb_writebatch_data(self.raw, &raw mut size) };
        size
    }
}

impl Drop for WriteBatch {
    fn drop(&mut self) {
        // SAFETY: this is the only owner of both.
        unsafe {
            ffi::rocksdb_writebatch_destroy(self.raw);
            ffi::rocksdb_writeoptions_destroy(self.options);
        }
    }
}
