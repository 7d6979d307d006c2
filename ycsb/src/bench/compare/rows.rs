//! The rows of the comparison.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::bench::record::Record;

/// What is done, and with how much data for the memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Setting {
    /// A workload on data a third of it.
    InMemory,
    /// The same data with no cap, and with its files in the kernel's cache.
    Uncapped,
    /// A workload on four times as much.
    OnDisk,
    /// Overwrites of four times as much, which has been overwritten twice before.
    Steady,
    /// A load of a third of it.
    LoadInMemory,
    /// A load of so many times as much.
    Load(u64),
    /// Synced puts into a new database.
    Synced,
}

impl Setting {
    pub fn data_bytes(self, memory: u64) -> u64 {
        match self {
            Self::InMemory | Self::Uncapped | Self::LoadInMemory => memory / 3,
            Self::OnDisk | Self::Steady => 4 * memory,
            Self::Load(times) => times * memory,
            Self::Synced => 0,
        }
    }

    pub fn exceeds_memory(self) -> bool {
        matches!(self, Self::OnDisk | Self::Steady | Self::Load(_))
    }

    pub fn is_load(self) -> bool {
        matches!(self, Self::LoadInMemory | Self::Load(_))
    }

    pub fn only_writes(self) -> bool {
        self.is_load() || matches!(self, Self::Steady | Self::Synced)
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
    #[value(name = "load-1kb")]
    #[serde(rename = "load-1kb")]
    Load1Kb,
    #[value(name = "load-16kb")]
    #[serde(rename = "load-16kb")]
    Load16Kb,
    Overwrite,
    SmallLoad,
    SmallA,
    SmallE,
    #[value(name = "sync-1")]
    #[serde(rename = "sync-1")]
    Sync1,
    #[value(name = "sync-16")]
    #[serde(rename = "sync-16")]
    Sync16,
    #[value(name = "sync-64")]
    #[serde(rename = "sync-64")]
    Sync64,
    UncappedOpened,
    UncappedWarm,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub setting: Setting,
    pub record: Record,
    pub workload: char,
    pub threads: u32,
    pub batch: u32,
}

impl Shape {
    pub fn records(self, memory: u64) -> u64 {
        self.setting.data_bytes(memory) / self.record.stored_bytes()
    }
}

impl Row {
    pub fn shape(self) -> Shape {
        let (record, batch) = (Record::Usual, 1);
        let shape =
            |setting, workload, threads| Shape { setting, record, workload, threads, batch };
        let small = |shape| Shape { record: Record::Small, ..shape };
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
            Self::Load1 => shape(Setting::Load(2), 'a', 1),
            Self::Load16 => shape(Setting::Load(2), 'a', 16),
            Self::Load1Kb => shape(Setting::Load(12), 'a', 1),
            Self::Load16Kb => Shape { record: Record::Large, ..shape(Setting::Load(12), 'a', 1) },
            Self::Overwrite => shape(Setting::Steady, 'a', 2),
            Self::SmallLoad => small(shape(Setting::LoadInMemory, 'a', 1)),
            Self::SmallA => small(shape(Setting::InMemory, 'a', 2)),
            Self::SmallE => small(shape(Setting::InMemory, 'e', 2)),
            Self::Sync1 => shape(Setting::Synced, 'd', 1),
            Self::Sync16 => shape(Setting::Synced, 'd', 16),
            Self::Sync64 => shape(Setting::Synced, 'd', 64),
            Self::UncappedOpened | Self::UncappedWarm => shape(Setting::Uncapped, 'a', 2),
        }
    }

    pub fn title(self) -> String {
        let Shape { setting, record, workload, threads, batch } = self.shape();
        let workload = workload.to_ascii_uppercase();
        let threads = if threads == 1 { "1 thread".into() } else { format!("{threads} threads") };
        let batches = if batch > 1 { format!(" in batches of {batch}") } else { String::new() };
        let of = match record {
            Record::Usual => String::new(),
            other => format!(" of {} records", other.name()),
        };
        let work = match setting {
            Setting::InMemory => format!("{workload}{of}, data a third of memory"),
            Setting::Uncapped if self == Self::UncappedWarm => format!("{workload}, no cap, warm"),
            Setting::Uncapped => format!("{workload}, no cap, straight after opening"),
            Setting::OnDisk => format!("{workload}{batches}, data 4× memory"),
            Setting::Steady => "Steady overwrites, data 4× memory".into(),
            Setting::LoadInMemory => format!("Load{of}, a third of memory"),
            Setting::Load(times) => format!("Load{of}, {times}× memory"),
            Setting::Synced => "Synced puts".into(),
        };
        format!("{work}, {threads}")
    }
}
