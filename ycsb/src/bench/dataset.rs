//! A database that is loaded once and copied for each measurement, so that all start alike.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::ProgressBar;

use super::jobs::{DatabaseJob, Step};
use super::options::{Common, MIB, show_size};
use super::record::Record;
use crate::rig::{Scratch, bytes_under, copy_file, evict_from_kernel};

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
        Self::find_or_load(scratch.join("original"), scratch, Record::Usual, bytes, on)
    }

    /// Like [`Dataset::load`], but kept as `name` in `parent`, and loaded only if it is not there.
    pub fn kept(
        parent: &Path,
        name: &str,
        record: Record,
        bytes: u64,
        on: impl FnOnce(&Path) -> DatabaseJob,
    ) -> Result<Self> {
        Self::find_or_load(
            parent.join(format!("{name}-{}-{bytes}", record.bytes())),
            Scratch::under(parent)?,
            record,
            bytes,
            on,
        )
    }

    fn find_or_load(
        original: PathBuf,
        scratch: Scratch,
        record: Record,
        bytes: u64,
        on: impl FnOnce(&Path) -> DatabaseJob,
    ) -> Result<Self> {
        let records = bytes / record.stored_bytes();
        if !original.exists() {
            let spinner = ProgressBar::new_spinner();
            spinner.set_message(format!("loading {}", show_size(bytes)));
            // Under another name until it is whole, so that an interrupted load is never reused.
            let loading = scratch.join("loading");
            let load = Step::Load(format!("recordcount={records} seed=1 {}", record.properties()));
            on(&loading).steps([load, Step::Settle]).run(None)?;
            fs::rename(loading, &original)?;
        }
        Ok(Self { scratch, original, records })
    }

    /// The database in a new directory, with none of its files in the kernel's cache.
    pub fn copy(&self) -> Result<Scratch> {
        let copy = Scratch::under(self.scratch.path())?;
        copy_database(&self.original, copy.path())?;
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

/// Tables and blob files never change, so they are linked. fjall tells them by their folders.
fn copy_database(from: &Path, to: &Path) -> Result<()> {
    let holds_tables = from.ends_with("tables") || from.ends_with("blobs");
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        if source.is_dir() {
            fs::create_dir(&target)?;
            copy_database(&source, &target)?;
        } else if holds_tables || source.extension().is_some_and(|it| it == "sst" || it == "blob") {
            fs::hard_link(source, target)?;
        // tierkv's list of hot pages would give it alone a warm start.
        } else if !source.ends_with("TIERKV.hot") {
            copy_file(&source, &target)?;
        }
    }
    Ok(())
}
