//! The files that make up one consistent state. The parent module has the safety argument.

use std::ffi::CStr;
use std::sync::Arc;

use super::Rocks;
use super::ffi::{self, checked};
use crate::base::error::Result;

/// A file of which the first `size` bytes belong to the state.
pub(crate) struct LiveFile {
    pub name: String,
    pub size: u64,
    /// Stands in for the file on disk, which may have moved on.
    pub contents: Option<Vec<u8>>,
}

/// No file is deleted while this lives.
pub(crate) struct FrozenFiles(Arc<Rocks>);

impl Rocks {
    pub fn freeze_files(self: &Arc<Self>) -> Result<FrozenFiles> {
        // SAFETY: see the parent module.
        checked(|error| unsafe { ffi::rocksdb_disable_file_deletions(self.raw, error) })?;
        Ok(FrozenFiles(self.clone()))
    }
}

impl FrozenFiles {
    /// Lists what a copy needs, the logs of what has not been flushed included.
    pub fn list(&self) -> Result<Vec<LiveFile>> {
        // SAFETY: see the parent module. Indexes are in range, and all that the list lends is
        // copied before it is destroyed.
        unsafe {
            let options = ffi::rocksdb_livefiles_storage_info_options_create();
            // Its own flush would take the column families one by one, and start a log for each.
            ffi::rocksdb_livefiles_storage_info_options_set_wal_size_for_flush(options, u64::MAX);
            let list = checked(|error| {
                ffi::rocksdb_get_livefiles_storage_info(self.0.raw, options, error)
            });
            ffi::rocksdb_livefiles_storage_info_options_destroy(options);
            let list = list?;
            let file = |index| {
                let name = ffi::rocksdb_livefiles_storage_info_relative_filename(list, index);
                let mut length = 0;
                let contents = ffi::rocksdb_livefiles_storage_info_replacement_contents(
                    list,
                    index,
                    &raw mut length,
                );
                LiveFile {
                    name: CStr::from_ptr(name).to_string_lossy().into_owned(),
                    size: ffi::rocksdb_livefiles_storage_info_size(list, index),
                    contents: (length > 0).then(|| ffi::bytes(contents, length).to_vec()),
                }
            };
            let files = (0..ffi::rocksdb_livefiles_storage_info_count(list)).map(file).collect();
            ffi::rocksdb_livefiles_storage_info_destroy(list);
            Ok(files)
        }
    }
}

impl Drop for FrozenFiles {
    fn drop(&mut self) {
        // SAFETY: see the parent module. RocksDB counts these calls, so backups may overlap.
        let outcome =
            checked(|error| unsafe { ffi::rocksdb_enable_file_deletions(self.0.raw, error) });
        if let Err(error) = outcome {
            tracing::warn!(%error, "obsolete files stay until the database is reopened");
        }
    }
}
