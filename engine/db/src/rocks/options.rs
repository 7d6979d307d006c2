//! Options that the C API cannot express.

use rocksdb::{AsRawPtr, BlockBasedOptions, Cache, Options};

use super::ffi;

/// Installs `table`, with a block cache that keeps indexes and filters in `cache` and no data.
pub(crate) fn cache_only_metadata(
    options: &mut Options,
    mut table: BlockBasedOptions,
    cache: &Cache,
) {
    table.set_block_cache(cache);
    options.set_block_based_table_factory(&table);
    // SAFETY: the options are live, and their table factory is a block-based one, with a cache,
    // that nothing shares yet.
    unsafe { ffi::tierkv_cache_only_metadata(options.as_raw_ptr()) }
}

/// Allows one flush at a time, and leaves compactions the share of the jobs that they had.
///
/// When a flush of two memtables fails after a later flush has finished, RocksDB deletes the later
/// table but still installs it. A full disk would then stop writes for good.
pub(crate) fn flush_one_at_a_time(options: &mut Options) {
    // SAFETY: the options are live, and borrowed mutably.
    unsafe {
        let options = options.as_raw_ptr();
        if ffi::rocksdb_options_get_max_background_compactions(options) < 0 {
            let jobs = ffi::rocksdb_options_get_max_background_jobs(options);
            ffi::rocksdb_options_set_max_background_compactions(options, jobs - (jobs / 4).max(1));
        }
        ffi::rocksdb_options_set_max_background_flushes(options, 1);
    }
}

/// Sets the merge operator that an OPTIONS file describes, if it is one of RocksDB's own.
pub(crate) fn set_builtin_merge_operator(options: &mut Options, description: &str) -> bool {
    ffi::c_string(description).is_ok_and(|description| {
        // SAFETY: both pointers are live for the call.
        unsafe {
            ffi::tierkv_set_builtin_merge_operator(options.as_raw_ptr(), description.as_ptr())
        }
    })
}
