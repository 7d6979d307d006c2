//! A database that is loaded once and copied for each measurement, so that all start alike.

use std::fs;
use std::path::Path;

use anyhow::Result;
use indicatif::ProgressBar;

use super::jobs::{DatabaseJob, Step};
use super::options::{Common, MIB, show_size};
use crate::rig::{Scratch, bytes_under, evict_from_kernel};

pub(super) struct Dataset {
    scratch: Scratch,
    pub records: u64,
}

impl Dataset {
    /// About `bytes` of records, loaded and left to settle by the job that `on` gives for a directory.
    pub fn load(
        common: &Common,
        bytes: u64,
        on: impl FnOnce(&Path) -> DatabaseJob,
    ) -> Result<Self> {
        let spinner = ProgressBar::new_spinner();
        spinner.set_message(format!("loading {}", show_size(bytes)));
        let data = Self { scratch: common.scratch()?, records: bytes / Step::RECORD_BYTES };
        let load = Step::Load(format!("recordcount={} seed=1", data.records));
        on(&data.scratch.join("original")).steps([load, Step::Settle]).run(None)?;
        Ok(data)
    }

    /// RocksDB's own files in a new directory, with none of them in the kernel's cache. Tables
    /// never change, so they are linked.
    pub fn copy(&self) -> Result<Scratch> {
        let copy = Scratch::under(self.scratch.path())?;
        for entry in fs::read_dir(self.scratch.join("original"))? {
            let entry = entry?;
            let (name, target) = (entry.file_name(), copy.join(entry.file_name()));
            let name = name.to_string_lossy();
            if name.ends_with(".sst") || name.ends_with(".blob") {
                fs::hard_link(entry.path(), target)?;
            } else if name.ends_with(".log")
                || ["CURRENT", "IDENTITY", "MANIFEST-", "OPTIONS-"]
                    .iter()
                    .any(|own| name.starts_with(own))
            {
                fs::copy(entry.path(), target)?;
            }
        }
        evict_from_kernel(copy.path())?;
        Ok(copy)
    }

    /// Adds a tier in `place` that holds the whole database, with room for its own metadata.
    pub fn with_tier(&self, job: DatabaseJob, place: &Scratch) -> Result<DatabaseJob> {
        let bytes = bytes_under(&self.scratch.join("original"))?;
        Ok(job
            .with("tierkv.pmem", place.join("tier").display())
            .with("tierkv.pmem_size", bytes + bytes / 32 + MIB))
    }
}
