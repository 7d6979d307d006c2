//! Tables that are written outside the tree, and then added to it. The parent module has the safety
//! argument.

use std::path::{Path, PathBuf};

use rocksdb::{Options, SstFileWriter};

use super::ffi::{self, c_path, checked};
use super::{Column, Rocks, WriteBatch};
use crate::base::error::{Error, Result};

/// Takes a key and its stored value. Keys must rise.
pub(crate) type AddToTable<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<()>;

impl Rocks {
    /// Writes a table of the entries that `fill` adds, of which there must be one at least, and
    /// syncs it.
    pub fn write_table(
        &self,
        path: &Path,
        mut options: Options,
        fill: impl FnOnce(AddToTable) -> Result<()>,
    ) -> Result<()> {
        let failed = |error: rocksdb::Error| Error::from_status(error.into_string());
        options.set_env(&self.env);
        let mut table = SstFileWriter::create(&options);
        table.open(path).map_err(failed)?;
        fill(&mut |key, value| table.put(key, value).map_err(failed))?;
        table.finish().map_err(failed)
    }
}

impl Column {
    /// Moves `tables` into the tree, all or none. This takes sequence numbers, and the batch shows
    /// that no write is under way.
    pub fn ingest(&self, tables: &[PathBuf], _: &mut WriteBatch) -> Result<()> {
        let paths = tables.iter().map(|path| c_path(path)).collect::<Result<Vec<_>>>()?;
        let paths: Vec<_> = paths.iter().map(|path| path.as_ptr()).collect();
        // SAFETY: see the parent module. The array has the length that is claimed, and the options
        // live from their creation to their destruction.
        checked(|error| unsafe {
            let options = ffi::rocksdb_ingestexternalfileoptions_create();
            ffi::rocksdb_ingestexternalfileoptions_set_move_files(options, 1);
            let (db, list, count) = (self.rocks.raw, paths.as_ptr(), paths.len());
            ffi::rocksdb_ingest_external_file_cf(db, self.raw, list, count, options, error);
            ffi::rocksdb_ingestexternalfileoptions_destroy(options);
        })
    }
}
