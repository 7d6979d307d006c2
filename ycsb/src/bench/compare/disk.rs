//! The limit that the disk sets on a row, as fio finds it.

use std::time::Duration;

use anyhow::Result;

use super::rows::{Setting, Shape};
use crate::bench::jobs::{BLOCK, FileSet, FioJob};
use crate::bench::options::Common;
use crate::bench::process::Job;
use crate::bench::reading::{Counter, Reading};
use crate::rig::Scratch;

/// A disk has no cache to warm, so its rate shows soon.
const LONGEST: Duration = Duration::from_secs(2);

/// What bounds a row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Bound {
    /// Sequential writes, if each record were written once and nothing else were.
    Writes,
    /// Random reads, with as many in flight as the row has.
    Reads,
    /// Syncs one after another, if each carried a record from every thread.
    Syncs,
}

impl Bound {
    pub fn of(shape: Shape) -> Option<Self> {
        match shape.setting {
            Setting::Load(_) | Setting::Steady => Some(Self::Writes),
            Setting::OnDisk => Some(Self::Reads),
            Setting::Synced => Some(Self::Syncs),
            Setting::InMemory | Setting::Uncapped | Setting::LoadInMemory => None,
        }
    }

    pub fn unit(self) -> &'static str {
        match self {
            Self::Writes => "MiB/s",
            Self::Reads => "k reads/s",
            Self::Syncs => "k syncs/s",
        }
    }

    /// What fio reached, in [`Bound::unit`].
    pub fn limit(self, shape: Shape, fio: &Reading) -> f64 {
        match self {
            Self::Writes => fio.mebibytes(),
            Self::Reads => fio.thousands(),
            Self::Syncs => fio.thousands() / blocks_in_a_sync(shape) as f64,
        }
    }

    /// The percentage of the limit that tierkv reached.
    pub fn share(self, shape: Shape, ours: &Reading, fio: &Reading) -> f64 {
        let reached = match self {
            Self::Writes => ours.rate() * shape.record.bytes() as f64 / f64::from(1 << 20),
            Self::Reads => ours.count(Counter::DeviceReads) / ours.seconds / 1e3,
            Self::Syncs => ours.thousands() / f64::from(shape.threads),
        };
        100.0 * reached / self.limit(shape, fio)
    }
}

fn blocks_in_a_sync(shape: Shape) -> u64 {
    (u64::from(shape.threads) * shape.record.bytes()).div_ceil(BLOCK)
}

/// fio, and a file for it on the disk that is measured.
pub(super) struct Fio {
    files: FileSet,
    duration: Duration,
    _scratch: Scratch,
}

impl Fio {
    pub fn new(common: &Common, memory: u64, seconds: Duration) -> Result<Self> {
        let scratch = common.scratch()?;
        let files = FileSet::new(scratch.path(), 1, 2 * memory);
        Job::Fio(FioJob::SequentialWrite { files: files.clone() }).run(None)?;
        Ok(Self { files, duration: seconds.min(LONGEST), _scratch: scratch })
    }

    pub fn measure(&self, bound: Bound, shape: Shape) -> Result<Reading> {
        let (files, duration) = (self.files.clone(), self.duration);
        let job = match bound {
            // Into a new file, as a database writes.
            Bound::Writes => {
                std::fs::remove_file(files.path(0))?;
                FioJob::SequentialWrite { files }
            }
            Bound::Reads => {
                let (threads, depth) = (shape.threads as usize, shape.batch as usize);
                FioJob::RandomRead { files, threads, depth, duration }
            }
            Bound::Syncs => {
                FioJob::SyncedWrite { files, blocks: blocks_in_a_sync(shape), duration }
            }
        };
        Job::Fio(job).measure(None)
    }
}

#[cfg(test)]
mod tests {
    use super::super::rows::Row;
    use super::*;

    fn share(row: Row, ours: &Reading, fio_blocks: u64) -> f64 {
        let fio = Reading { operations: fio_blocks, seconds: 1.0, ..Reading::default() };
        Bound::of(row.shape()).unwrap().share(row.shape(), ours, &fio).round()
    }

    #[test]
    fn a_share_counts_useful_bytes_device_reads_or_full_syncs() {
        let counters = [(Counter::DeviceReads, 6000)].into();
        let ours = Reading { operations: 32_000, seconds: 2.0, counters, ..Reading::default() };
        // 16,000 records of 16,407 bytes a second fill 64,090 blocks.
        assert_eq!(share(Row::Load16Kb, &ours, 128_180), 50.0);
        assert_eq!(share(Row::DiskC, &ours, 4000), 75.0);
        // 64 records take 19 blocks, so fio made 1,000 syncs where 250 would do.
        assert_eq!(share(Row::Sync64, &ours, 19_000), 25.0);
    }
}
