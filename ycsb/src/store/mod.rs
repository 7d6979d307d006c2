//! The databases that the driver can run against.

mod embedded;
mod grpc;
mod null;
mod stock;

use anyhow::{Result, bail};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

pub(crate) use self::stock::Mode as StockMode;
use crate::properties::Properties;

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

    /// Flushes the memtables and waits until no compaction is due.
    fn settle(&self) -> Result<()> {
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
    /// No database, to show the driver's own cost
    Null,
}

/// A back end's properties, checked before anything is opened.
pub(crate) enum StoreSettings {
    Embedded(Box<embedded::Settings>),
    Grpc(grpc::Settings),
    Stock(stock::Settings),
    Null,
}

impl StoreSettings {
    pub fn from_properties(backend: Backend, properties: &mut Properties) -> Result<Self> {
        let (settings, foreign): (_, &[&str]) = match backend {
            Backend::Embedded => {
                let settings = embedded::Settings::from_properties(properties)?;
                (Self::Embedded(Box::new(settings)), &["rocksdb.", "tierkv.endpoint"])
            }
            Backend::Grpc => {
                (Self::Grpc(grpc::Settings::from_properties(properties)?), &["rocksdb.", "tierkv."])
            }
            Backend::Rocksdb => {
                (Self::Stock(stock::Settings::from_properties(properties)?), &["tierkv."])
            }
            Backend::Null => (Self::Null, &["rocksdb.", "tierkv."]),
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
            Self::Null => Box::new(null::Null),
        })
    }
}

/// Takes the property that names a back end's directory.
fn directory(properties: &mut Properties, name: &str) -> Result<std::path::PathBuf> {
    match properties.take(name) {
        Some(dir) if !dir.value.is_empty() => Ok(dir.value.into()),
        _ => bail!("{name} is not set: name the database's directory with -p {name}=PATH"),
    }
}
