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

mod backup;
mod batch;
mod catalog;
mod db;
mod engine;
mod env;
mod error;
mod expiry;
mod files;
mod heat;
mod limits;
mod memory;
mod mutation;
mod namespace;
pub mod offline;
mod open;
mod options;
#[doc(hidden)]
pub mod program;
mod range;
mod read;
mod records;
mod rocks;
pub mod settings;
mod snapshot;
pub mod stats;
#[doc(hidden)]
pub mod tuning;
mod watch;
mod write;

pub use backup::Progress;
pub use batch::{Batch, Condition};
pub use bytes::Bytes;
pub use db::Db;
pub use env::Env;
pub use error::{Error, ErrorKind, Result};
pub use limits::Limits;
pub use memory::MemoryReservation;
pub use namespace::{Namespace, NamespaceOptions, Swap, WriteOptions};
pub use options::Options;
pub use range::KeyRange;
pub use read::{Entry, Reader, Scan};
/// The version of the `rocksdb` crate that [`Env`] works with. It changes when RocksDB is upgraded.
pub use rocksdb;
pub use snapshot::Snapshot;
pub use stats::Stats;
pub use tierkv_fs as fs;
pub use watch::{Change, Commit, Watcher};
