//! The functions of the C++ files here, and the C API's conventions for errors and strings.

use std::ffi::{CStr, CString, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{ptr, slice};

pub(super) use librocksdb_sys::*;

use crate::base::error::{Error, Result};

#[repr(C)]
pub(super) struct EventCallbacks {
    pub state: *const c_void,
    pub writes_stopped: unsafe extern "C" fn(*const c_void, *const c_char),
    pub compaction_starved: unsafe extern "C" fn(*const c_void, *const c_char),
    pub writes_resumed: unsafe extern "C" fn(*const c_void),
    pub stall_changed: unsafe extern "C" fn(*const c_void, *const c_char, bool),
    pub flush_begins: unsafe extern "C" fn(*const c_void, bool),
    pub release: unsafe extern "C" fn(*const c_void),
}

#[repr(C)]
pub(super) struct RecoveryCallbacks {
    pub state: *const c_void,
    pub may_resume: unsafe extern "C" fn(*const c_void) -> bool,
    pub release: unsafe extern "C" fn(*const c_void),
}

#[repr(C)]
pub(super) struct TableCallbacks {
    pub state: *const c_void,
    pub add_key: unsafe extern "C" fn(*const c_void, *const c_char, usize, u64, bool),
    pub end_block: extern "C" fn(u64),
    pub end_table: extern "C" fn(),
    pub release: unsafe extern "C" fn(*const c_void),
}

/// Bytes that one side lends the other for the length of a call.
#[repr(C)]
pub(super) struct Lent(*const c_char, usize);

impl Lent {
    pub fn new(bytes: &[u8]) -> Self {
        Self(bytes.as_ptr().cast(), bytes.len())
    }

    /// # Safety
    /// The call for which they were lent has not returned.
    pub unsafe fn get(&self) -> &[u8] {
        // SAFETY: the caller's promise.
        unsafe { bytes(self.0, self.1) }
    }
}

#[repr(C)]
pub(super) struct TableInfo {
    pub number: u64,
    pub bytes: u64,
    pub level: u32,
    pub has_blobs: bool,
    pub first: Lent,
    pub last: Lent,
    pub path: Lent,
}

#[repr(C)]
pub(super) struct TableFacts {
    pub entries: u64,
    pub deletions: u64,
    pub range_deletions: u64,
    pub property: Lent,
}

#[repr(C)]
pub(super) struct TableEntry {
    pub key: Lent,
    pub value: Lent,
    pub sequence: u64,
    pub kind: u32,
}

type Take<T> = unsafe extern "C" fn(*mut c_void, &T);
type WriteBytes = unsafe extern "C" fn(*mut c_void, *const c_char, usize);

#[repr(C)]
pub(super) struct CollectorCallbacks {
    pub property: *const c_char,
    pub ttl: bool,
    pub create: extern "C" fn(bool) -> *mut c_void,
    pub add: Take<TableEntry>,
    pub finish: unsafe extern "C" fn(*mut c_void, *mut c_void, WriteBytes),
    pub release: unsafe extern "C" fn(*mut c_void),
}

/// One blob file of a column family, as it was when they were listed.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct BlobFile {
    pub number: u64,
    pub bytes: u64,
    pub values: u64,
    /// What no table refers to any more.
    pub dead_bytes: u64,
}

#[repr(C)]
pub(super) struct Fetched {
    pub stored: Lent,
    pub compression: u8,
    pub moves: bool,
}

#[repr(C)]
pub(super) struct SieveCallbacks {
    pub state: *const c_void,
    pub begin: unsafe extern "C" fn(*const c_void, u32) -> *mut c_void,
    pub drops: unsafe extern "C" fn(*mut c_void, Lent) -> bool,
    pub fetch: unsafe extern "C" fn(*mut c_void, Lent, Lent, &mut Fetched) -> bool,
    pub end: unsafe extern "C" fn(*mut c_void),
    pub release: unsafe extern "C" fn(*const c_void),
}

unsafe extern "C" {
    pub(super) fn tierkv_set_sieve(options: *mut rocksdb_options_t, callbacks: SieveCallbacks);
    pub(super) fn tierkv_list_blob_files(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        state: *mut c_void,
        take: Take<BlobFile>,
    );
    pub(super) fn tierkv_collect_property(options: *mut rocksdb_options_t, of: CollectorCallbacks);
    pub(super) fn tierkv_list_tables(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        state: *mut c_void,
        take: Take<TableInfo>,
    );
    pub(super) fn tierkv_table_facts(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        table: &TableInfo,
        property: *const c_char,
        state: *mut c_void,
        take: Take<TableFacts>,
        error: *mut *mut c_char,
    );
    pub(super) fn tierkv_read_table(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        table: &TableInfo,
        state: *mut c_void,
        take: Take<TableEntry>,
        error: *mut *mut c_char,
    );
    pub(super) fn tierkv_drop_tables(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        tables: *const TableInfo,
        count: usize,
        error: *mut *mut c_char,
    );
    pub(super) fn tierkv_last_write(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        key: *const c_char,
        key_size: usize,
        error: *mut *mut c_char,
    ) -> u64;
    pub(super) fn tierkv_list_blobs(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        options: *mut rocksdb_readoptions_t,
        start: *const c_char,
        start_size: usize,
        reverse: bool,
        count: usize,
        state: *mut c_void,
        take: unsafe extern "C" fn(*mut c_void, usize, *const c_char, usize),
    );
    pub(super) fn tierkv_compacts_automatically(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
    ) -> bool;
    pub(super) fn tierkv_hold_compactions(db: *mut rocksdb_t, hold: bool);
    pub(super) fn tierkv_skip_to_sequence(db: *mut rocksdb_t, sequence: u64) -> bool;
    pub(super) fn tierkv_save_options(db: *mut rocksdb_t, error: *mut *mut c_char);
    pub(super) fn tierkv_gate_recovery(options: *mut rocksdb_options_t, by: RecoveryCallbacks);
    pub(super) fn tierkv_skipped_deletions() -> *const u64;
    pub(super) fn tierkv_start_text_log(options: *mut rocksdb_options_t, dir: *const c_char);
    pub(super) fn tierkv_flatten_ranges(batch: *mut rocksdb_writebatch_t, most_ranges: usize);
    pub(super) fn tierkv_flatten_on_replay(options: *mut rocksdb_options_t, most_ranges: usize);
    pub(super) fn tierkv_watch_tables(options: *mut rocksdb_options_t, callbacks: TableCallbacks);
    pub(super) fn tierkv_use_prefix_memtable(options: *mut rocksdb_options_t);
    pub(super) fn tierkv_skip_incompressible(options: *mut rocksdb_options_t);
    pub(super) fn tierkv_block_cache_create(budget: usize, most_budget: usize) -> *mut c_void;
    pub(super) fn tierkv_block_cache_destroy(cache: *mut c_void);
    pub(super) fn tierkv_block_cache_install(cache: *mut c_void, options: *mut rocksdb_options_t);
    pub(super) fn tierkv_block_cache_resize(cache: *mut c_void, metadata: usize, data: usize);
    pub(super) fn tierkv_block_cache_metadata_bytes(cache: *mut c_void) -> usize;
    pub(super) fn tierkv_block_cache_data_bytes(cache: *mut c_void) -> usize;
    pub(super) fn tierkv_add_listener(options: *mut rocksdb_options_t, callbacks: EventCallbacks);
    pub(super) fn tierkv_set_builtin_merge_operator(
        options: *mut rocksdb_options_t,
        description: *const c_char,
    ) -> bool;
    pub(super) fn tierkv_prepare_value(iterator: *mut rocksdb_iterator_t) -> bool;
    pub(super) fn tierkv_blob_reference(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        key: *const c_char,
        key_size: usize,
        sequence: u64,
        max_versions: usize,
        out: *mut c_char,
        capacity: usize,
    ) -> usize;
    pub(super) fn tierkv_compact(
        db: *mut rocksdb_t,
        column: *mut rocksdb_column_family_handle_t,
        start: *const c_char,
        start_size: usize,
        end: *const c_char,
        end_size: usize,
        threads: u32,
        error: *mut *mut c_char,
    );
}

/// What the Env answers when it has been told not to write the OPTIONS file just now.
pub(crate) const OPTIONS_PUT_OFF: &str = "the OPTIONS file is written later";

/// Runs a call that reports failure through its last argument.
pub(super) fn checked<T>(call: impl FnOnce(*mut *mut c_char) -> T) -> Result<T> {
    let mut error = ptr::null_mut();
    let value = call(&raw mut error);
    if error.is_null() {
        return Ok(value);
    }
    // SAFETY: the C API stores a string from `strdup` there, which is now ours.
    Err(Error::from_status(unsafe { take_string(error) }))
}

/// Runs a call that changes something and then rewrites the OPTIONS file. The change stands even if
/// that file cannot be written, so it has succeeded then too. The next open writes the file anew.
pub(super) fn reconfigure(call: impl FnOnce(*mut *mut c_char)) -> Result<()> {
    match checked(call) {
        Err(error) if error.to_string().contains(OPTIONS_PUT_OFF) => Ok(()),
        Err(error) if error.to_string().contains("Unable to persist options") => {
            tracing::warn!(%error, "the OPTIONS file is out of date");
            Ok(())
        }
        outcome => outcome,
    }
}

/// # Safety
/// `text` is a terminated string that RocksDB allocated, and is not used again.
pub(super) unsafe fn take_string(text: *mut c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe {
        let copy = CStr::from_ptr(text).to_string_lossy().into_owned();
        rocksdb_free(text.cast());
        copy
    }
}

/// # Safety
/// Unless `size` is zero, `data` points to `size` bytes that stay unchanged for `'a`.
pub(super) unsafe fn bytes<'a>(data: *const c_char, size: usize) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if size == 0 { &[] } else { unsafe { slice::from_raw_parts(data.cast(), size) } }
}

pub(super) fn c_string(text: impl Into<Vec<u8>>) -> Result<CString> {
    CString::new(text).map_err(|_| Error::invalid("a name or path holds a NUL byte"))
}

pub(super) fn c_path(path: &Path) -> Result<CString> {
    c_string(path.as_os_str().as_bytes())
}
