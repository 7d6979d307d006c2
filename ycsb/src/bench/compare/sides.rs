//! The sides of the comparison: each store, in each of its modes.

use std::path::Path;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::rows::Setting;
use crate::bench::jobs::DatabaseJob;
use crate::store::{Backend, StockMode};

/// A load makes no garbage and reads nothing, so a blob mode is strongest without the work for either.
const BLOBS_FOR_A_LOAD: &str =
    "enable_blob_garbage_collection=false;prepopulate_blob_cache=kDisable";

/// Writers that never pause make compactions rare, so each must collect more to bound the space.
const BLOBS_FOR_OVERWRITES: &str =
    "blob_garbage_collection_age_cutoff=0.25;prepopulate_blob_cache=kDisable";

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Side {
    Tierkv,
    NoRecordCache,
    Default,
    DefaultDirect,
    BlockCache,
    BlockCacheDirect,
    RowCache,
    RowCacheDirect,
    Mmap,
    Blob,
    BlobDirect,
    BlobRowCache,
    BlobRowCacheDirect,
    Fjall,
    FjallBlob,
    Lmdb,
}

/// The store behind a side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Product {
    Tierkv,
    Stock,
    Fjall,
    Lmdb,
}

impl Side {
    pub fn product(self) -> Product {
        match self {
            Self::Tierkv | Self::NoRecordCache => Product::Tierkv,
            Self::Fjall | Self::FjallBlob => Product::Fjall,
            Self::Lmdb => Product::Lmdb,
            _ => Product::Stock,
        }
    }

    pub fn is_built(self) -> bool {
        cfg!(feature = "peers") || matches!(self.product(), Product::Tierkv | Product::Stock)
    }

    /// Stock RocksDB's mode, and whether it uses direct I/O.
    fn stock(self) -> Option<(StockMode, bool)> {
        match self {
            Self::Tierkv | Self::NoRecordCache | Self::Fjall | Self::FjallBlob | Self::Lmdb => None,
            Self::Default => Some((StockMode::Default, false)),
            Self::DefaultDirect => Some((StockMode::Default, true)),
            Self::BlockCache => Some((StockMode::BlockCache, false)),
            Self::BlockCacheDirect => Some((StockMode::BlockCache, true)),
            Self::RowCache => Some((StockMode::RowCache, false)),
            Self::RowCacheDirect => Some((StockMode::RowCache, true)),
            Self::Mmap => Some((StockMode::Mmap, false)),
            Self::Blob => Some((StockMode::Blob, false)),
            Self::BlobDirect => Some((StockMode::Blob, true)),
            Self::BlobRowCache => Some((StockMode::BlobRowCache, false)),
            Self::BlobRowCacheDirect => Some((StockMode::BlobRowCache, true)),
        }
    }

    pub fn is_stock_without_row_cache(self) -> bool {
        self.stock().is_some_and(|(mode, _)| !mode.has_row_cache())
    }

    /// The property that shrinks its caches, if they are large enough for that to help.
    pub fn headroom_property(self) -> Option<&'static str> {
        match self.stock() {
            Some((StockMode::Default | StockMode::Mmap, _)) => None,
            Some(_) => Some("rocksdb.headroom"),
            None => (self.product() == Product::Fjall).then_some("fjall.headroom"),
        }
    }

    /// The side that loads this side's data. Sides that would write the same files share them.
    pub fn loader(self) -> Self {
        match self.stock() {
            Some((StockMode::Default, _)) => Self::Default,
            Some((mode, _)) if mode.has_blobs() => Self::BlobDirect,
            Some(_) => Self::BlockCacheDirect,
            None if self == Self::NoRecordCache => Self::Tierkv,
            None => self,
        }
    }

    pub fn job(self, dir: &Path, memory: u64, setting: Setting) -> DatabaseJob {
        if let Some((mode, direct)) = self.stock() {
            let job = DatabaseJob::stock(dir, memory, mode, direct);
            return match setting {
                _ if !mode.has_blobs() => job,
                Setting::Steady => job.with("rocksdb.options", BLOBS_FOR_OVERWRITES),
                _ if setting.is_load() => job.with("rocksdb.options", BLOBS_FOR_A_LOAD),
                _ => job,
            };
        }
        match self {
            Self::NoRecordCache => DatabaseJob::tierkv(dir, memory).without_record_cache(),
            Self::Fjall | Self::FjallBlob => DatabaseJob::on(Backend::Fjall)
                .with("fjall.dir", dir.display())
                .with("fjall.memory", memory)
                .with("fjall.blobs", self == Self::FjallBlob),
            // A writable map saves system calls, but each sync makes its pages fault again.
            Self::Lmdb => DatabaseJob::on(Backend::Lmdb)
                .with("lmdb.dir", dir.display())
                .with("lmdb.write_map", setting != Setting::Synced),
            _ => DatabaseJob::tierkv(dir, memory),
        }
    }

    /// As it is typed.
    pub fn name(self) -> String {
        self.to_possible_value().map_or_else(String::new, |value| value.get_name().to_owned())
    }

    pub fn title(self) -> String {
        match (self.stock(), self) {
            (Some((mode, true)), _) => format!("stock {}, direct", mode.name()),
            (Some((mode, false)), _) => format!("stock {}", mode.name()),
            (None, Self::NoRecordCache) => "tierkv, no record cache".into(),
            (None, Self::FjallBlob) => "fjall, values apart".into(),
            (None, Self::Lmdb) => "LMDB".into(),
            (None, _) => self.name(),
        }
    }
}
