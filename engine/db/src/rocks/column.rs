//! Column families: point reads and upkeep. The parent module has the safety argument.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::ffi::{self, checked, reconfigure};
use super::options::{Setting, change_options};
use super::{Rocks, Snapshot};
use crate::base::error::Result;

/// A handle on a column family. It stays usable for reads after the family is dropped.
pub(crate) struct Column {
    pub(super) raw: *mut ffi::rocksdb_column_family_handle_t,
    pub(super) rocks: Arc<Rocks>,
}

// SAFETY: handles are made to be shared between threads.
unsafe impl Send for Column {}
// SAFETY: as above.
unsafe impl Sync for Column {}

impl Column {
    /// # Safety
    /// `raw` is a handle of `rocks` that nothing else will destroy.
    pub(super) unsafe fn new(
        rocks: &Arc<Rocks>,
        raw: *mut ffi::rocksdb_column_family_handle_t,
    ) -> Self {
        Self { raw, rocks: rocks.clone() }
    }

    pub fn id(&self) -> u32 {
        // SAFETY: see the parent module.
        unsafe { ffi::rocksdb_column_family_handle_get_id(self.raw) }
    }

    pub fn get(&self, key: &[u8], snapshot: Option<&Snapshot>) -> Result<Option<Pinned<'_>>> {
        let reads = snapshot.map_or(&self.rocks.latest, |snapshot| &snapshot.reads);
        // SAFETY: see the parent module.
        let raw = checked(|error| unsafe {
            let (data, size) = (key.as_ptr().cast(), key.len());
            ffi::rocksdb_get_pinned_cf_v2(self.rocks.raw, reads.raw, self.raw, data, size, error)
        })
        .map_err(|error| self.name_blob_file(error, key, snapshot))?;
        Ok(NonNull::new(raw).map(|raw| Pinned { raw, column: PhantomData }))
    }

    /// Both ends are included. With 0 `threads`, the database's options say how many.
    pub fn compact(&self, start: &[u8], end: Option<&[u8]>, threads: u32) -> Result<()> {
        let (end, end_size) = end.map_or((ptr::null(), 0), |end| (end.as_ptr().cast(), end.len()));
        // SAFETY: see the parent module.
        checked(|error| unsafe {
            let (db, first) = (self.rocks.raw, start.as_ptr().cast());
            ffi::tierkv_compact(db, self.raw, first, start.len(), end, end_size, threads, error);
        })
    }

    pub fn compacts_automatically(&self) -> bool {
        // SAFETY: see the parent module.
        unsafe { ffi::tierkv_compacts_automatically(self.rocks.raw, self.raw) }
    }

    pub fn set_options(&self, settings: &[Setting]) -> Result<()> {
        // SAFETY: see the parent module, and `change_options` for the arrays.
        change_options(settings, |count, names, values, error| unsafe {
            ffi::rocksdb_set_options_cf(self.rocks.raw, self.raw, count, names, values, error);
        })
    }

    pub fn drop_family(&self) -> Result<()> {
        // SAFETY: see the parent module.
        reconfigure(|error| unsafe {
            ffi::rocksdb_drop_column_family(self.rocks.raw, self.raw, error)
        })
    }

    /// A numeric property, or 0 if RocksDB does not know it.
    pub fn number(&self, property: &CStr) -> u64 {
        let mut value = 0;
        // SAFETY: see the parent module.
        unsafe {
            ffi::rocksdb_property_int_cf(
                self.rocks.raw,
                self.raw,
                property.as_ptr(),
                &raw mut value,
            )
        };
        value
    }

    /// The size of its tables and blob files.
    pub fn table_bytes(&self) -> u64 {
        self.number(c"rocksdb.live-sst-files-size") + self.blob_bytes()
    }

    pub fn blob_bytes(&self) -> u64 {
        self.number(c"rocksdb.live-blob-file-size")
    }

    /// In the memtable that is being filled.
    pub fn has_unflushed_writes(&self) -> bool {
        self.number(c"rocksdb.num-entries-active-mem-table") > 0
    }

    pub fn has_blob_files(&self) -> bool {
        self.number(c"rocksdb.num-blob-files") > 0
    }

    pub fn text(&self, property: &CStr) -> Option<String> {
        // SAFETY: see the parent module. The result is null or a string that we must free.
        unsafe {
            let text = ffi::rocksdb_property_value_cf(self.rocks.raw, self.raw, property.as_ptr());
            (!text.is_null()).then(|| ffi::take_string(text))
        }
    }
}

impl Drop for Column {
    fn drop(&mut self) {
        // SAFETY: this is the only owner, and the database is still open.
        unsafe { ffi::rocksdb_column_family_handle_destroy(self.raw) }
    }
}

/// A value that is still in RocksDB's buffers.
pub(crate) struct Pinned<'a> {
    raw: NonNull<ffi::rocksdb_pinnable_handle_t>,
    column: PhantomData<&'a Column>,
}

impl Deref for Pinned<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let mut size = 0;
        // SAFETY: the bytes stay as they are until the handle is destroyed.
        unsafe {
            let data = ffi::rocksdb_pinnable_handle_get_value(self.raw.as_ptr(), &raw mut size);
            ffi::bytes(data, size)
        }
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        // SAFETY: this is the only owner, and it borrows the column.
        unsafe { ffi::rocksdb_pinnable_handle_destroy(self.raw.as_ptr()) }
    }
}
