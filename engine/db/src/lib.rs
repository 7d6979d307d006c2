//! An embedded key-value database: RocksDB on a user-space page cache.
//!
//! ```
//! use tierkv::{Batch, Db, KeyRange, Options};
//!
//! # let dir = tempfile::tempdir()?;
//! let db = Db::open(dir.path(), Options::new().memory(256 << 20))?;
//! db.put("fruit/apple", "green")?;
//! assert_eq!(db.get("fruit/apple")?.unwrap(), "green");
//!
//! db.write(Batch::new().put("fruit/plum", "blue").delete("fruit/apple").sync(true))?;
//! for entry in db.scan(KeyRange::prefix("fruit/")) {
//!     assert_eq!(entry?.key, "fruit/plum");
//! }
//! db.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A [`Db`] dereferences to its default [`Namespace`], which has the writes. A namespace and a
//! [`Snapshot`] each dereference to a [`Reader`], which has the reads. Every handle is cheap to
//! clone, owns what it needs and can be sent to another thread.

// From the top: each of these imports only those after it, which `make lint` checks.
mod api;

mod engine;

mod env;

mod options;

mod parts;

mod rocks;

mod base;

pub use api::backups::Backups;
pub use api::batch::{Batch, Condition};
pub use api::db::Db;
pub use api::namespace::{Namespace, NamespaceOptions, Swap, WriteOptions};
pub use api::offline;
#[doc(hidden)]
pub use api::program;
pub use api::reader::{Entry, Reader, Scan};
#[doc(hidden)]
pub use api::replica;
pub use api::snapshot::Snapshot;
pub use api::transaction::{Transaction, TransactionScan};
pub use base::error::{Error, ErrorKind, Result};
pub use base::limits::Limits;
pub use base::placement::ValuePlacement;
pub use base::range::KeyRange;
pub use base::stats::{self, Stats};
pub use bytes::Bytes;
pub use engine::backup::{BackupInfo, Progress};
pub use env::Env;
#[doc(hidden)]
pub use options::tuning;
pub use options::{Options, settings};
pub use parts::memory::MemoryReservation;
pub use parts::watch::{Change, Commit, Watcher};
/// The version of the `rocksdb` crate that [`Env`] works with. It changes when RocksDB is upgraded.
pub use rocksdb;
pub use tierkv_fs as fs;
