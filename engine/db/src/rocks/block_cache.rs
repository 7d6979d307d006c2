//! The block cache of `block_cache.cc`: always for indexes and filters, and sometimes for data.

use std::ffi::c_void;

use rocksdb::{AsRawPtr, BlockBasedOptions, Options};

use super::ffi;

/// It is live until it is dropped, which is the argument for every call here.
pub(crate) struct BlockCache(*mut c_void);

// SAFETY: RocksDB's caches are made to be shared between threads.
unsafe impl Send for BlockCache {}
// SAFETY: as above.
unsafe impl Sync for BlockCache {}

impl BlockCache {
    /// It keeps no data blocks until it is resized, and can grow to suit `most_budget`.
    pub fn new(budget: u64, most_budget: u64) -> Self {
        // SAFETY: this only allocates.
        Self(unsafe { ffi::tierkv_block_cache_create(budget as _, most_budget as _) })
    }

    /// Sets `table`, with this as its block cache.
    pub fn install(&self, options: &mut Options, table: &BlockBasedOptions) {
        options.set_block_based_table_factory(table);
        // SAFETY: the options are live, and their table factory is a block-based one that nothing
        // shares yet. It takes a reference of its own.
        unsafe { ffi::tierkv_block_cache_install(self.0, options.as_raw_ptr()) }
    }

    pub fn resize(&self, metadata_bytes: u64, data_bytes: u64) {
        // SAFETY: see the type.
        unsafe { ffi::tierkv_block_cache_resize(self.0, metadata_bytes as _, data_bytes as _) }
    }

    pub fn metadata_bytes(&self) -> u64 {
        // SAFETY: see the type.
        unsafe { ffi::tierkv_block_cache_metadata_bytes(self.0) as u64 }
    }

    pub fn data_bytes(&self) -> u64 {
        // SAFETY: see the type.
        unsafe { ffi::tierkv_block_cache_data_bytes(self.0) as u64 }
    }
}

impl Drop for BlockCache {
    fn drop(&mut self) {
        // SAFETY: this is the only owner of this reference.
        unsafe { ffi::tierkv_block_cache_destroy(self.0) }
    }
}
