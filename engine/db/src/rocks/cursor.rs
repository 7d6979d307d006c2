//! Iterators. The parent module has the safety argument.

use smallvec::SmallVec;

use super::ffi::{self, checked};
use super::read_options::ReadOptions;
use super::{Column, Snapshot, blob};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits::check_size;

/// Which values a cursor reads.
#[derive(Clone, Copy)]
pub(crate) enum Values {
    /// They all read as empty.
    None,
    All,
    /// It fails on one in a blob file that is known to be larger, without reading it.
    UpTo(u64),
}

/// Walks a range in one direction. It borrows the bounds and the snapshot, as RocksDB does.
pub(crate) struct Cursor<'a> {
    raw: *mut ffi::rocksdb_iterator_t,
    column: &'a Column,
    snapshot: Option<&'a Snapshot>,
    start: &'a [u8],
    reverse: bool,
    values: Values,
    started: bool,
    ended: bool,
    has_read_blob: bool,
    /// This thread's count of skipped deletions. The pointer keeps the cursor on its thread.
    skipped: *const u64,
    _options: ReadOptions,
}

impl Column {
    /// A step that would pass more than `most_skipped` dead entries fails with `WouldBlock`.
    pub fn cursor<'a>(
        &'a self,
        start: &'a [u8],
        end: Option<&'a [u8]>,
        snapshot: Option<&'a Snapshot>,
        reverse: bool,
        values: Values,
        most_skipped: Option<u64>,
    ) -> Cursor<'a> {
        let options = ReadOptions::for_range((start, end), snapshot, reverse, most_skipped);
        // SAFETY: the cursor owns the options and borrows everything that they point to.
        let raw = unsafe {
            ffi::rocksdb_readoptions_set_allow_unprepared_value(options.raw, 1);
            ffi::rocksdb_create_iterator_cf(self.rocks.raw, options.raw, self.raw)
        };
        let (started, ended) = (false, false);
        Cursor {
            raw,
            column: self,
            snapshot,
            start,
            reverse,
            values,
            started,
            ended,
            has_read_blob: false,
            // SAFETY: it only takes an address.
            skipped: unsafe { ffi::tierkv_skipped_deletions() },
            _options: options,
        }
    }
}

impl Cursor<'_> {
    /// Like [`advance`](Self::advance), and adds the deleted keys that it passes to `skipped`.
    pub fn advance_counting(&mut self, skipped: &mut u64) -> Result<Option<(&[u8], &[u8])>> {
        let counter = self.skipped;
        // SAFETY: the counter lives as long as this thread, which alone changes it.
        let count = || unsafe { counter.read() };
        let before = count();
        let outcome = self.advance();
        *skipped += count().wrapping_sub(before);
        outcome
    }

    /// Whether a value has come from a blob file since this was last asked.
    pub fn take_blob_mark(&mut self) -> bool {
        std::mem::take(&mut self.has_read_blob)
    }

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
                return self.end().map(|()| None);
            }
            let key = ffi::rocksdb_iter_key_slice(self.raw);
            let key = ffi::bytes(key.data, key.size);
            if matches!(self.values, Values::None) {
                return Ok(Some((key, &[])));
            }
            let mut value = ffi::rocksdb_iter_value_slice(self.raw);
            if value.size == 0 {
                self.read_blob(key.into())?;
                value = ffi::rocksdb_iter_value_slice(self.raw);
            }
            Ok(Some((key, ffi::bytes(value.data, value.size))))
        }
    }

    /// A value in a blob file reads as empty until it is asked for.
    fn read_blob(&mut self, key: SmallVec<[u8; 64]>) -> Result<()> {
        let limit = if let Values::UpTo(limit) = self.values { limit } else { u64::MAX };
        // SAFETY: the iterator is valid.
        let prepare = || unsafe { ffi::tierkv_prepare_value(self.raw) };
        let (is_read, size) = blob::within_limit(&key, limit, prepare);
        if is_read {
            self.has_read_blob = true;
            return Ok(());
        }
        check_size("value", size as usize, limit).inspect_err(|_| self.ended = true)?;
        let error =
            self.end().err().unwrap_or_else(|| Error::new(ErrorKind::Io, "a blob is unreadable"));
        Err(self.column.name_blob_file(error, &key, self.snapshot))
    }

    fn end(&mut self) -> Result<()> {
        self.ended = true;
        // SAFETY: see the parent module.
        checked(|error| unsafe { ffi::rocksdb_iter_get_error(self.raw, error) })
    }
}

impl Drop for Cursor<'_> {
    fn drop(&mut self) {
        // SAFETY: this is the only owner, and the options are dropped after it.
        unsafe { ffi::rocksdb_iter_destroy(self.raw) }
    }
}
