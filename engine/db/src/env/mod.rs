//! RocksDB's file system on the file layer. `shim/` only translates calls; the decisions are here.

mod bridge;
mod intent;
mod late_syncs;
mod ledger;
mod manifest_state;
mod names;
mod open_blobs;
mod open_file;
mod status;
mod storage;
mod uri;

use std::ops::Deref;
use std::sync::Arc;

use tierkv_fs::{Fs, FsOptions};

pub(crate) use self::intent::{Intent, Restriction};
pub(crate) use self::ledger::Ledger;
pub(crate) use self::names::{classify, file_number};
use self::storage::Storage;
use crate::base::error::{Error, ErrorKind, Result};

/// A [`rocksdb::Env`] whose files go through tierkv's page cache, volume and log ring, for programs
/// that use the `rocksdb` crate themselves.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path();
/// # let mut options = rocksdb::Options::default();
/// # options.create_if_missing(true);
/// let env = tierkv::Env::new(tierkv::fs::FsOptions::new().cache_size(1 << 30))?;
/// options.set_env(&env);
/// let db = rocksdb::DB::open(&options, path)?;
/// # db.put("key", "value")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// A database's directory is [attached](Fs::attach) from the moment RocksDB locks it until it
/// closes. The page cache holds the data blocks, so a large block cache only holds them twice.
/// `Options::load_latest` and `get_options_from_string` both lose the Env: set it again after them.
#[derive(Clone)]
pub struct Env {
    env: rocksdb::Env,
    fs: Fs,
    pub(crate) ledger: Arc<Ledger>,
}

impl Env {
    /// Starts a file layer. Its [`classify`](FsOptions::classify) is replaced by RocksDB's names.
    pub fn new(options: FsOptions) -> Result<Self> {
        let fs = start(options)?;
        let ledger = Arc::<Ledger>::default();
        let raw = bridge::ffi::new_env(Box::new(Storage::new(fs.clone(), ledger.clone())));
        // SAFETY: `new_env` returns a new `rocksdb_env_t`, which nothing else owns.
        Ok(Self { env: unsafe { rocksdb::Env::from_raw(raw.cast()) }, fs, ledger })
    }

    /// Makes `tierkv://` URIs known to RocksDB's object registry. C++ programs get this through
    /// the `tierkv-cxx` crate.
    #[doc(hidden)]
    pub fn register_uri_scheme() {
        bridge::ffi::register_uri_scheme();
    }

    /// The file layer, for its statistics and to resize its cache.
    pub fn fs(&self) -> &Fs {
        &self.fs
    }
}

impl Deref for Env {
    type Target = rocksdb::Env;

    fn deref(&self) -> &rocksdb::Env {
        &self.env
    }
}

impl std::fmt::Debug for Env {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Env").field(&self.fs).finish()
    }
}

fn start(options: FsOptions) -> Result<Fs> {
    check_linked_version()?;
    Ok(Fs::new(options.classify(classify))?)
}

/// Our C++ is compiled against the bundled headers, and another RocksDB lays out its classes
/// differently. So this comes before any other call into it.
pub(crate) fn check_linked_version() -> Result<()> {
    require_same_version(&bridge::ffi::linked_version(), &bridge::ffi::header_version())
}

fn require_same_version(linked: &str, needed: &str) -> Result<()> {
    if linked == needed {
        return Ok(());
    }
    let message = format!(
        "tierkv needs RocksDB {needed}, but {linked} is linked; build without ROCKSDB_LIB_DIR, or \
         point it at {needed}"
    );
    Err(Error::new(ErrorKind::Incompatible, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_rocksdb_is_refused_by_name() {
        check_linked_version().unwrap();
        let error = require_same_version("9.10.0", "11.8.1").unwrap_err().to_string();
        assert!(error.contains("9.10.0") && error.contains("11.8.1"), "{error}");
    }
}
