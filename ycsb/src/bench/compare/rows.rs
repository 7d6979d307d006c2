//! The rows of the comparison, and the sides that run in each.

use std::path::Path;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::bench::jobs::DatabaseJob;
use crate::store::StockMode;

/// How much data there is for the memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Setting {
    /// A third of it.
    InMemory,
    /// Four times as much.
    OnDisk,
    /// None at first, and twice as much once it is loaded.
    Load,
}

impl Setting {
    pub fn data_bytes(self, memory: u64) -> u64 {
        match self {
            Self::InMemory => memory / 3,
            Self::OnDisk => 4 * memory,
            Self::Load => 2 * memory,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Row {
    MemoryA,
    MemoryB,
    MemoryC,
    MemoryD,
    MemoryE,
    MemoryF,
    DiskA,
    DiskB,
    DiskC,
    DiskD,
    DiskE,
    DiskF,
    DiskBatch,
    #[value(name = "load-1")]
    #[serde(rename = "load-1")]
    Load1,
    #[value(name = "load-16")]
    #[serde(rename = "load-16")]
    Load16,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub setting: Setting,
    pub workload: char,
    pub threads: u32,
    pub batch: u32,
}

impl Row {
    pub const DEFAULT: &[Self] = &[Self::MemoryA, Self::MemoryC, Self::DiskC, Self::DiskBatch];

    pub fn shape(self) -> Shape {
        let shape = |setting, workload, threads| Shape { setting, workload, threads, batch: 1 };
        match self {
            Self::MemoryA => shape(Setting::InMemory, 'a', 2),
            Self::MemoryB => shape(Setting::InMemory, 'b', 2),
            Self::MemoryC => shape(Setting::InMemory, 'c', 2),
            Self::MemoryD => shape(Setting::InMemory, 'd', 2),
            Self::MemoryE => shape(Setting::InMemory, 'e', 2),
            Self::MemoryF => shape(Setting::InMemory, 'f', 2),
            Self::DiskA => shape(Setting::OnDisk, 'a', 16),
            Self::DiskB => shape(Setting::OnDisk, 'b', 16),
            Self::DiskC => shape(Setting::OnDisk, 'c', 16),
            Self::DiskD => shape(Setting::OnDisk, 'd', 16),
            Self::DiskE => shape(Setting::OnDisk, 'e', 16),
            Self::DiskF => shape(Setting::OnDisk, 'f', 16),
            Self::DiskBatch => Shape { batch: 32, ..shape(Setting::OnDisk, 'c', 2) },
            Self::Load1 => shape(Setting::Load, 'a', 1),
            Self::Load16 => shape(Setting::Load, 'a', 16),
        }
    }

    /// Beyond memory the warm-up is long, and these want the same one and write too little to
    /// change the tables.
    pub fn shares_a_process(self) -> bool {
        matches!(self, Self::DiskB | Self::DiskC | Self::DiskBatch)
    }

    pub fn title(self) -> String {
        let Shape { setting, workload, threads, batch } = self.shape();
        let workload = workload.to_ascii_uppercase();
        let threads = if threads == 1 { "1 thread".into() } else { format!("{threads} threads") };
        let batches = if batch > 1 { format!(" in batches of {batch}") } else { String::new() };
        match setting {
            Setting::InMemory => format!("{workload}{batches}, data a third of memory, {threads}"),
            Setting::OnDisk => format!("{workload}{batches}, data 4× memory, {threads}"),
            Setting::Load => format!("Load, {threads}"),
        }
    }
}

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
}

impl Side {
    /// tierkv's two, stock's defaults, and the modes that are strongest in this setting.
    pub fn usual(setting: Setting) -> Vec<Self> {
        let strongest: &[Self] = match setting {
            Setting::InMemory => &[Self::BlockCacheDirect, Self::RowCacheDirect, Self::Mmap],
            Setting::OnDisk => &[Self::BlockCacheDirect, Self::RowCacheDirect],
            Setting::Load => &[Self::BlockCache, Self::BlockCacheDirect],
        };
        [&[Self::Tierkv, Self::NoRecordCache, Self::Default], strongest].concat()
    }

    /// Stock RocksDB's mode, and whether it uses direct I/O. `None` for tierkv.
    pub fn stock(self) -> Option<(StockMode, bool)> {
        match self {
            Self::Tierkv | Self::NoRecordCache => None,
            Self::Default => Some((StockMode::Default, false)),
            Self::DefaultDirect => Some((StockMode::Default, true)),
            Self::BlockCache => Some((StockMode::BlockCache, false)),
            Self::BlockCacheDirect => Some((StockMode::BlockCache, true)),
            Self::RowCache => Some((StockMode::RowCache, false)),
            Self::RowCacheDirect => Some((StockMode::RowCache, true)),
            Self::Mmap => Some((StockMode::Mmap, false)),
        }
    }

    pub fn runs_in(self, wanted: StockMode) -> bool {
        self.stock().is_some_and(|(mode, _)| mode == wanted)
    }

    /// The side that loads this side's data. All tuned sides start from the very same tables.
    pub fn loader(self) -> Self {
        if self.runs_in(StockMode::Default) { Self::Default } else { Self::BlockCacheDirect }
    }

    pub fn job(self, dir: &Path, memory: u64) -> DatabaseJob {
        match self.stock() {
            Some((mode, direct)) => DatabaseJob::stock(dir, memory, mode, direct),
            None if self == Self::Tierkv => DatabaseJob::tierkv(dir, memory),
            None => DatabaseJob::tierkv(dir, memory).without_record_cache(),
        }
    }

    pub fn title(self) -> String {
        match self.stock() {
            Some((mode, true)) => format!("stock {}, direct", mode.name()),
            Some((mode, false)) => format!("stock {}", mode.name()),
            None if self == Self::Tierkv => "tierkv".into(),
            None => "tierkv, no record cache".into(),
        }
    }
}
