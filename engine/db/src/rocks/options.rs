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

/// Sets the merge operator that an OPTIONS file describes, if it is one of RocksDB's own.
pub(crate) fn set_builtin_merge_operator(options: &mut Options, description: &str) -> bool {
    ffi::c_string(description).is_ok_and(|description| {
        // SAFETY: both pointers are live for the call.
        unsafe {
            ffi::tierkv_set_builtin_merge_operator(options.as_raw_ptr(), description.as_ptr())
        }
    })
}
