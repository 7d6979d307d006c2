//! The databases that the driver can run against.

mod embedded;
#[cfg(feature = "peers")]
pub(crate) mod fjall;
mod grpc;
#[cfg(feature = "peers")]
mod lmdb;
mod null;
mod quiet;
pub(crate) mod stock;

use std::time::Instant;

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

pub(crate) use self::stock::Mode as StockMode;
use crate::properties::Properties;

const MIB: u64 = 1 << 20;

/// The size from which the peers that can do so keep a value apart from its key.
const MIN_BLOB_BYTES: u32 = 512;

/// Why fjall and LMDB cannot run in a build without their feature.
pub(crate) const NO_PEERS: &str =
    "this build has neither fjall nor LMDB; use `make bench`, or build with `--features peers`";

/// An open database. Only sessions are needed for a run; the rest serves the benchmarks.
pub(crate) trait Store: Sync {
    /// A handle for one thread. With `sync`, its writes survive a power loss.
    fn session(&self, sync: bool) -> Result<Box<dyn Session + '_>>;

    /// The database's own counters.
    fn stats(&self) -> Result<serde_json::Value> {
        Ok(serde_json::Value::Null)
    }

    /// The file layer's counters, if it runs in this process.
    fn file_stats(&self) -> Option<tierkv_fs::Stats> {
        None
    }

    /// Flushes the memtables and waits until no compaction is due. Returns when the work ended,
    /// which may be a moment before that was certain.
    fn settle(&self) -> Result<Instant> {
        bail!("this back end cannot wait for compaction")
    }

    /// Rewrites every table.
    fn compact(&self) -> Result<()> {
        bail!("this back end cannot be told to compact")
    }

    fn close(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

/// Values are lent to `found`, so that no back end pays for a copy that it would not make itself.
pub(crate) trait Session: Send {
    /// Calls `found` if the key has a value.
    fn get(&mut self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()>;

    /// Calls `found` with the index and value of each key that has one.
    fn get_many(&mut self, keys: &[Vec<u8>], found: &mut dyn FnMut(usize, &[u8])) -> Result<()>;

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()>;

    /// Reads up to `limit` records from `start` on, and returns how many there were.
    fn scan(&mut self, start: &[u8], limit: usize) -> Result<usize>;
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize, ValueEnum)]
pub(crate) enum Backend {
    /// tierkv in this process
    Embedded,
    /// A tierkv server
    Grpc,
    /// Stock RocksDB in this process
    Rocksdb,
    /// fjall in this process; needs the cargo feature `peers`
    Fjall,
    /// LMDB in this process; needs the cargo feature `peers`
    Lmdb,
    /// No database, to show the driver's own cost
    Null,
}

/// A back end's properties, checked before anything is opened.
pub(crate) enum StoreSettings {
    Embedded(Box<embedded::Settings>),
    Grpc(grpc::Settings),
    Stock(stock::Settings),
    #[cfg(feature = "peers")]
    Fjall(fjall::Settings),
    #[cfg(feature = "peers")]
    Lmdb(lmdb::Settings),
    Null,
}

impl StoreSettings {
    pub fn from_properties(backend: Backend, properties: &mut Properties) -> Result<Self> {
        let settings = match backend {
            Backend::Embedded => {
                Self::Embedded(Box::new(embedded::Settings::from_properties(properties)?))
            }
            Backend::Grpc => Self::Grpc(grpc::Settings::from_properties(properties)?),
            Backend::Rocksdb => Self::Stock(stock::Settings::from_properties(properties)?),
            #[cfg(feature = "peers")]
            Backend::Fjall => Self::Fjall(fjall::Settings::from_properties(properties)?),
            #[cfg(feature = "peers")]
            Backend::Lmdb => Self::Lmdb(lmdb::Settings::from_properties(properties)?),
            #[cfg(not(feature = "peers"))]
            Backend::Fjall | Backend::Lmdb => bail!(NO_PEERS),
            Backend::Null => Self::Null,
        };
        let foreign: &[&str] = match backend {
            Backend::Embedded => {
                &["rocksdb.", "fjall.", "lmdb.", "tierkv.endpoint", "tierkv.namespace"]
            }
            Backend::Rocksdb => &["tierkv.", "fjall.", "lmdb."],
            Backend::Fjall => &["tierkv.", "rocksdb.", "lmdb."],
            Backend::Lmdb => &["tierkv.", "rocksdb.", "fjall."],
            Backend::Grpc | Backend::Null => &["tierkv.", "rocksdb.", "fjall.", "lmdb."],
        };
        for prefix in foreign {
            for property in properties.take_prefixed(prefix) {
                properties.warn(&property, "this back end does not use it");
            }
        }
        Ok(settings)
    }

    pub fn open(self) -> Result<Box<dyn Store>> {
        Ok(match self {
            Self::Embedded(settings) => Box::new(settings.open()?),
            Self::Grpc(settings) => Box::new(settings),
            Self::Stock(settings) => Box::new(settings.open()?),
            #[cfg(feature = "peers")]
            Self::Fjall(settings) => Box::new(settings.open()?),
            #[cfg(feature = "peers")]
            Self::Lmdb(settings) => Box::new(settings.open()?),
            Self::Null => Box::new(null::Null),
        })
    }
}

/// Takes the property that says how much memory a peer sizes itself for.
fn memory(properties: &mut Properties, name: &str) -> Result<u64> {
    let memory = properties.parsed(name, |text| {
        let bytes = tierkv::settings::parse_size(text)?;
        ensure!((32 * MIB..=1 << 42).contains(&bytes), "expected a size from 32MiB to 4TiB");
        Ok(bytes)
    })?;
    Ok(memory.unwrap_or(1024 * MIB))
}

/// Takes the property that names a back end's directory.
fn directory(properties: &mut Properties, name: &str) -> Result<std::path::PathBuf> {
    match properties.take(name) {
        Some(dir) if !dir.value.is_empty() => Ok(dir.value.into()),
        _ => bail!("{name} is not set: name the database's directory with -p {name}=PATH"),
    }
}
