//! `compare`: YCSB on tierkv beside other embedded stores, with the same memory, records and warm-up.

mod chart;
mod disk;
mod lineup;
mod output;
mod results;
mod rows;
mod runner;
mod script;
mod sides;
mod tables;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::Args;

use self::disk::{Bound, Fio};
use self::lineup::{Group, Lineup};
use self::runner::Runner;
use super::jobs::FioJob;
use super::options::{self, Common, ParentCgroup};
use super::table::Table;
use crate::rig::MemoryCap;
use crate::store::NO_PEERS;

#[derive(Debug, Args)]
pub(super) struct Compare {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    parent: ParentCgroup,
    /// The memory cap of every side
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = options::size)]
    memory: u64,
    #[command(flatten)]
    lineup: Lineup,
    /// The least length of each measurement
    #[arg(long, default_value = "10", value_parser = options::seconds)]
    seconds: Duration,
    /// The directory for compare.json, compare.md and compare.svg
    #[arg(long, value_name = "PATH", default_value = ".")]
    out: PathBuf,
    /// Keep the other rows of the compare.json that is there
    #[arg(long)]
    append: bool,
    /// Keep the loaded databases in this directory, and use those that are there already
    #[arg(long, value_name = "PATH")]
    keep_data: Option<PathBuf>,
}

impl Compare {
    pub fn run(&self) -> Result<()> {
        if !tierkv::program::stock_has_io_uring() {
            eprintln!(
                "warning: stock RocksDB lacks io_uring here; build with `make` for a fair peer"
            );
        }
        let (common, memory, seconds) = (&self.common, self.memory, self.seconds);
        let cgroup = self.parent.cgroup.as_deref();
        let no_cap = MemoryCap::new(memory, cgroup).err();
        let capped = no_cap.is_none();
        let mut results = output::no_results(memory, capped);
        if self.append {
            results = output::earlier_results(&self.out, results)?;
        }
        fs::create_dir_all(&self.out)
            .with_context(|| format!("cannot make {}", self.out.display()))?;

        let groups = self.groups_that_can_run(no_cap);
        let scratch = common.scratch()?;
        let data = self.keep_data.as_deref().unwrap_or(scratch.path());
        let fio = self.fio_for(&groups)?;
        let runner = Runner { common, memory, seconds, capped, cgroup, data, fio };
        for group in &groups {
            for (&row, found) in group.rows.iter().zip(runner.run(group)?) {
                tables::of_row(&results, row, &found).print()?;
                results.rows.insert(row, found);
            }
            output::save(&self.out, &results)?;
        }
        tables::summary(&results).iter().try_for_each(Table::print)
    }

    fn groups_that_can_run(&self, no_cap: Option<anyhow::Error>) -> Vec<Group> {
        let mut groups = self.lineup.groups();
        if let Some(reason) = no_cap {
            super::skip("the rows with more data than memory, because no cap can be set", &reason);
            groups.retain(|group| !group.rows[0].shape().setting.exceeds_memory());
        }
        if groups.iter().flat_map(|group| &group.sides).any(|side| !side.is_built()) {
            super::skip("the sides of fjall and LMDB", &anyhow!(NO_PEERS));
            groups.iter_mut().for_each(|group| group.sides.retain(|side| side.is_built()));
            groups.retain(|group| !group.sides.is_empty());
        }
        groups
    }

    fn fio_for(&self, groups: &[Group]) -> Result<Option<Fio>> {
        if groups.iter().all(|group| Bound::of(group.rows[0].shape()).is_none()) {
            return Ok(None);
        }
        if !FioJob::is_installed() {
            super::skip("the disk's limits", &anyhow!("fio is not installed"));
            return Ok(None);
        }
        Fio::new(&self.common, self.memory, self.seconds).map(Some)
    }
}
