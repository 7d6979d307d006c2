//! A safe face over RocksDB's C API.
//!
//! The `rocksdb` crate ties snapshots and column families to a borrow of the database and creates
//! directories behind the Env's back. Here each handle keeps the database alive through an `Arc`.
//! That is the argument behind every call in this module: the pointers are live for as long as
//! their owners, RocksDB's objects are thread-safe, and it copies any bytes that it keeps.

mod batch;
mod blob;
mod block_cache;
mod column;
mod cursor;
mod events;
mod ffi;
pub(crate) mod full_flush;
pub(crate) mod heat;
mod ingest;
mod live_files;
mod options;
mod read_options;
mod sieve;
mod stalls;
mod table_watch;
mod tables;

use std::ffi::{CStr, CString, c_int};
use std::path::Path;
use std::ptr;
use std::sync::Arc;

use rocksdb::{AsRawPtr, Options};

pub(crate) use self::batch::{Durability, WriteBatch};
pub(crate) use self::blob::{BLOB_HEADER_BYTES, Blob, compressed_percent, may_read_blob};
pub(crate) use self::block_cache::BlockCache;
pub(crate) use self::column::{Column, Pinned};
pub(crate) use self::cursor::Values;
pub(crate) use self::events::Events;
pub(crate) use self::ffi::{BlobFile, OPTIONS_PUT_OFF};
use self::ffi::{c_path, c_string, checked, reconfigure};
pub(crate) use self::live_files::{FrozenFiles, LiveFile};
pub(crate) use self::options::{
    MOST_RANGE_DELETIONS, Setting, flatten_on_replay, flush_one_at_a_time, limit_range_deletions,
    set_builtin_merge_operator, skip_incompressible, use_prefix_memtable,
};
use self::read_options::ReadOptions;
pub(crate) use self::sieve::{Sieve, Sieves, set_sieves};
pub(crate) use self::table_watch::report_hot_blocks;
pub(crate) use self::tables::{Collector, Stored, Table, collect_property};
use crate::base::error::{Error, ErrorKind, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    ReadWrite,
    /// Writes nothing at all, not even the lock or the text log.
    ReadOnly,
}

/// An open RocksDB.
pub(crate) struct Rocks {
    raw: *mut ffi::rocksdb_t,
    latest: ReadOptions,
    /// RocksDB holds a bare pointer to its Env.
    env: rocksdb::Env,
}

// SAFETY: a `DB` may be used from any thread, and `latest` is never changed.
unsafe impl Send for Rocks {}
// SAFETY: as above.
unsafe impl Sync for Rocks {}

impl Rocks {
    /// Opens `dir` on `env`, and returns a column for each of `families`, in their order.
    pub fn open(
        dir: &Path,
        env: &rocksdb::Env,
        mut options: Options,
        families: &[(String, Options)],
        mode: Mode,
    ) -> Result<(Arc<Self>, Vec<Column>)> {
        options.set_env(env);
        let path = c_path(dir)?;
        let names: Vec<CString> =
            families.iter().map(|(name, _)| c_string(name.as_str())).collect::<Result<_>>()?;
        let names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
        let mut handles = vec![ptr::null_mut(); families.len()];
        // SAFETY: the three arrays have the length given, and all they point to outlives the call.
        let raw = checked(|error| unsafe {
            let each: Vec<_> =
                families.iter().map(|(_, of)| of.as_raw_ptr().cast_const()).collect();
            let (options, path, count) = (options.as_raw_ptr(), path.as_ptr(), each.len() as c_int);
            let (names, each, handles) = (names.as_ptr(), each.as_ptr(), handles.as_mut_ptr());
            match mode {
                Mode::ReadWrite => {
                    ffi::tierkv_start_text_log(options, path);
                    ffi::rocksdb_open_column_families(
                        options, path, count, names, each, handles, error,
                    )
                }
                Mode::ReadOnly => ffi::rocksdb_open_for_read_only_column_families(
                    options, path, count, names, each, handles, 0, error,
                ),
            }
        })?;
        let rocks = Arc::new(Self { raw, latest: ReadOptions::new(None), env: env.clone() });
        // SAFETY: each handle belongs to this database, and is wrapped once.
        let columns = handles.into_iter().map(|raw| unsafe { Column::new(&rocks, raw) }).collect();
        Ok((rocks, columns))
    }

    /// The names of the column families in `dir`, from its MANIFEST. Writes nothing.
    pub fn list_columns(dir: &Path, env: &rocksdb::Env) -> Result<Vec<String>> {
        let mut options = Options::default();
        options.set_env(env);
        rocksdb::DB::list_cf(&options, dir).map_err(|error| Error::from_status(error.into_string()))
    }

    pub fn create_column(self: &Arc<Self>, name: &str, options: &Options) -> Result<Column> {
        let name = c_string(name)?;
        let mut column = None;
        // SAFETY: see the module. The list has `count` handles, which belong to this database.
        // The call for a single family would lose the handle if the OPTIONS file fails.
        reconfigure(|error| unsafe {
            let (options, names, mut count) = (options.as_raw_ptr(), [name.as_ptr()], 0);
            let list = ffi::rocksdb_create_column_families(
                self.raw,
                options,
                1,
                names.as_ptr(),
                &raw mut count,
                error,
            );
            column = (count == 1).then(|| Column::new(self, *list));
            ffi::rocksdb_create_column_families_destroy(list);
        })?;
        column.ok_or_else(|| Error::new(ErrorKind::Io, "RocksDB created no column family"))
    }

    pub fn sequence(&self) -> u64 {
        // SAFETY: see the module.
        unsafe { ffi::rocksdb_get_latest_sequence_number(self.raw) }
    }

    /// Makes the next write take the number after `sequence`, and says whether that worked. The
    /// batch shows that no write is under way.
    pub fn skip_to(&self, sequence: u64, _: &mut WriteBatch) -> bool {
        // SAFETY: see the module.
        unsafe { ffi::tierkv_skip_to_sequence(self.raw, sequence) }
    }

    /// The sequence number of the oldest snapshot.
    pub fn oldest_snapshot(&self) -> Option<u64> {
        // The property is 0 also if there is none, and one may be released between the two calls.
        let oldest = self.number(c"rocksdb.oldest-snapshot-sequence");
        (oldest > 0 || self.number(c"rocksdb.num-snapshots") > 0).then_some(oldest)
    }

    /// Turns the memtables of `columns` into tables and waits for that. They share one new log and
    /// one commit to the MANIFEST.
    pub fn flush<'a>(&self, columns: impl IntoIterator<Item = &'a Column>) -> Result<()> {
        let mut handles: Vec<_> = columns.into_iter().map(|column| column.raw).collect();
        if handles.is_empty() {
            return Ok(());
        }
        // SAFETY: see the module. The options live from their creation to their destruction.
        checked(|error| unsafe {
            let (options, count) = (ffi::rocksdb_flushoptions_create(), handles.len() as c_int);
            // Otherwise it would first wait for compaction to catch up.
            ffi::rocksdb_flushoptions_set_allow_write_stall(options, 1);
            ffi::rocksdb_flushoptions_set_force_atomic_flush(options, (count > 1).into());
            ffi::rocksdb_flush_cfs(self.raw, options, handles.as_mut_ptr(), count, error);
            ffi::rocksdb_flushoptions_destroy(options);
        })
    }

    pub fn save_options(&self) -> Result<()> {
        // SAFETY: see the module.
        checked(|error| unsafe { ffi::tierkv_save_options(self.raw, error) })
    }

    pub fn snapshot(self: &Arc<Self>) -> Snapshot {
        // SAFETY: see the module.
        let raw = unsafe { ffi::rocksdb_create_snapshot(self.raw) };
        Snapshot { reads: ReadOptions::new(Some(raw)), raw, rocks: self.clone() }
    }

    pub fn sync_log(&self) -> Result<()> {
        // SAFETY: see the module.
        checked(|error| unsafe { ffi::rocksdb_flush_wal(self.raw, 1, error) })
    }

    /// Changes options of the whole database.
    pub fn set_options(&self, settings: &[Setting]) -> Result<()> {
        // SAFETY: see the module, and `change_options` for the arrays.
        options::change_options(settings, |count, names, values, error| unsafe {
            ffi::rocksdb_set_db_options(self.raw, count, names, values, error);
        })
    }

    /// Reads every table and checks its blocks.
    pub fn verify_checksums(&self) -> Result<()> {
        // SAFETY: see the module.
        checked(|error| unsafe { ffi::rocksdb_verify_checksum(self.raw, error) })
    }

    /// Ends manual compactions, and refuses new ones.
    pub fn stop_manual_compactions(&self) {
        // SAFETY: see the module.
        unsafe { ffi::rocksdb_disable_manual_compaction(self.raw) }
    }

    /// A number that describes the whole database, or 0 if RocksDB does not know it.
    pub fn number(&self, property: &CStr) -> u64 {
        let mut value = 0;
        // SAFETY: see the module.
        unsafe { ffi::rocksdb_property_int(self.raw, property.as_ptr(), &raw mut value) };
        value
    }
}

impl Drop for Rocks {
    fn drop(&mut self) {
        // SAFETY: every column and snapshot held an `Arc` of this, so none is left.
        unsafe { ffi::rocksdb_close(self.raw) }
    }
}

pub(crate) struct Snapshot {
    raw: *const ffi::rocksdb_snapshot_t,
    reads: ReadOptions,
    rocks: Arc<Rocks>,
}

// SAFETY: a snapshot is immutable, and may be released from any thread.
unsafe impl Send for Snapshot {}
// SAFETY: as above.
unsafe impl Sync for Snapshot {}

impl Snapshot {
    pub fn sequence(&self) -> u64 {
        // SAFETY: see the module.
        unsafe { ffi::rocksdb_snapshot_get_sequence_number(self.raw) }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        // SAFETY: it came from this database, and cursors that use it borrow it.
        unsafe { ffi::rocksdb_release_snapshot(self.rocks.raw, self.raw) }
    }
}
