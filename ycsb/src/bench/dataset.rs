//! A database that is loaded once and copied for each measurement, so that all start alike.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::ProgressBar;

use super::jobs::{DatabaseJob, Step};
use super::options::{Common, MIB, show_size};
use crate::rig::{Scratch, bytes_under, evict_from_kernel};

pub(super) struct Dataset {
    /// Holds the copies, on the file system of the original.
    scratch: Scratch,
    original: PathBuf,
    pub records: u64,
}

impl Dataset {
    /// About `bytes` of records, loaded and left to settle by the job that `on` gives for a
    /// directory. They are removed on drop.
    pub fn load(
        common: &Common,
        bytes: u64,
        on: impl FnOnce(&Path) -> DatabaseJob,
    ) -> Result<Self> {
        let scratch = common.scratch()?;
        Self::find_or_load(scratch.join("original"), scratch, bytes, on)
    }

    /// Like [`Dataset::load`], but kept as `name` in `parent`, and loaded only if it is not there.
    pub fn kept(
        parent: &Path,
        name: &str,
        bytes: u64,
        on: impl FnOnce(&Path) -> DatabaseJob,
    ) -> Result<Self> {
        Self::find_or_load(
            parent.join(format!("{name}-{bytes}")),
            Scratch::under(parent)?,
            bytes,
            on,
        )
    }

    fn find_or_load(
        original: PathBuf,
        scratch: Scratch,
        bytes: u64,
        on: impl FnOnce(&Path) -> DatabaseJob,
    ) -> Result<Self> {
        let records = bytes / Step::RECORD_BYTES;
        if !original.exists() {
            let spinner = ProgressBar::new_spinner();
            spinner.set_message(format!("loading {}", show_size(bytes)));
            // Under another name until it is whole, so that an interrupted load is never reused.
            let loading = scratch.join("loading");
            let load = Step::Load(format!("recordcount={records} seed=1"));
            on(&loading).steps([load, Step::Settle]).run(None)?;
            fs::rename(loading, &original)?;
        }
        Ok(Self { scratch, original, records })
    }

    /// RocksDB's own files in a new directory, with none of them in the kernel's cache. Tables
    /// never change, so they are linked.
    pub fn copy(&self) -> Result<Scratch> {
        let copy = Scratch::under(self.scratch.path())?;
        for entry in fs::read_dir(&self.original)? {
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
        let bytes = bytes_under(&self.original)?;
        Ok(job
            .with("tierkv.pmem", place.join("tier").display())
            .with("tierkv.pmem_size", bytes + bytes / 32 + MIB))
    }
}
