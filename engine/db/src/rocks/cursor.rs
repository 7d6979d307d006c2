//! Iterators. The parent module has the safety argument.

use std::marker::PhantomData;

use super::ffi::{self, checked};
use super::{Column, Snapshot};
use crate::error::Result;

pub(super) struct ReadOptions {
    pub raw: *mut ffi::rocksdb_readoptions_t,
}

impl ReadOptions {
    /// Only stores `snapshot`; whoever reads with these options keeps it alive.
    pub fn new(snapshot: Option<*const ffi::rocksdb_snapshot_t>) -> Self {
        // SAFETY: the options were just created, and the snapshot is live in both callers.
        unsafe {
            let raw = ffi::rocksdb_readoptions_create();
            if let Some(snapshot) = snapshot {
                ffi::rocksdb_readoptions_set_snapshot(raw, snapshot);
            }
            Self { raw }
        }
    }
}

impl Drop for ReadOptions {
    fn drop(&mut self) {
        // SAFETY: this is the only owner.
        unsafe { ffi::rocksdb_readoptions_destroy(self.raw) }
    }
}

/// Walks a range in one direction. It borrows the bounds and the snapshot, as RocksDB does.
pub(crate) struct Cursor<'a> {
    raw: *mut ffi::rocksdb_iterator_t,
    start: &'a [u8],
    reverse: bool,
    with_values: bool,
    started: bool,
    ended: bool,
    _options: ReadOptions,
    _borrows: PhantomData<(&'a Column, &'a Snapshot)>,
}

impl Column {
    /// Without `with_values`, values read as empty and large ones are not fetched.
    pub fn cursor<'a>(
        &'a self,
        start: &'a [u8],
        end: Option<&'a [u8]>,
        snapshot: Option<&'a Snapshot>,
        reverse: bool,
        with_values: bool,
    ) -> Cursor<'a> {
        let options = ReadOptions::new(snapshot.map(|snapshot| snapshot.raw));
        // SAFETY: the cursor owns the options and borrows everything that they point to.
        let raw = unsafe {
            if reverse {
                let data = start.as_ptr().cast();
                ffi::rocksdb_readoptions_set_iterate_lower_bound(options.raw, data, start.len());
            }
            if let Some(end) = end {
                let data = end.as_ptr().cast();
                ffi::rocksdb_readoptions_set_iterate_upper_bound(options.raw, data, end.len());
            }
            // The user's option string may have set a prefix extractor.
            ffi::rocksdb_readoptions_set_total_order_seek(options.raw, 1);
            ffi::rocksdb_readoptions_set_allow_unprepared_value(options.raw, (!with_values).into());
            ffi::rocksdb_create_iterator_cf(self.rocks.raw, options.raw, self.raw)
        };
        Cursor {
            raw,
            start,
            reverse,
            with_values,
            started: false,
            ended: false,
            _options: options,
            _borrows: PhantomData,
        }
    }
}

impl Cursor<'_> {
    /// Moves to the next entry and returns its key and value.
    pub fn advance(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        if self.ended {
            return Ok(None);
        }
        // SAFETY: the iterator is stepped and read only while it is valid, and the bytes that it
        // lends stay until the next step, which needs `&mut self`.
        unsafe {
            match (std::mem::replace(&mut self.started, true), self.reverse) {
                (false, false) => {
                    ffi::rocksdb_iter_seek(self.raw, self.start.as_ptr().cast(), self.start.len());
                }
                (false, true) => ffi::rocksdb_iter_seek_to_last(self.raw),
                (true, false) => ffi::rocksdb_iter_next(self.raw),
                (true, true) => ffi::rocksdb_iter_prev(self.raw),
            }
            if ffi::rocksdb_iter_valid(self.raw) == 0 {
                self.ended = true;
                return checked(|error| ffi::rocksdb_iter_get_error(self.raw, error))
                    .map(|()| None);
            }
            let key = ffi::rocksdb_iter_key_slice(self.raw);
            let value = self.with_values.then(|| ffi::rocksdb_iter_value_slice(self.raw));
            let value = value.map_or(&[][..], |value| ffi::bytes(value.data, value.size));
            Ok(Some((ffi::bytes(key.data, key.size), value)))
        }
    }
}

impl Drop for Cursor<'_> {
    fn drop(&mut self) {
        // SAFETY: this is the only owner, and the options are dropped after it.
        unsafe { ffi::rocksdb_iter_destroy(self.raw) }
    }
}
