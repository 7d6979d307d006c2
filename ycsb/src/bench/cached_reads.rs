//! `cached-reads`: hits in our cache beside hits in the kernel's.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::jobs::{Access, CacheSettings, FileJob, FileSet, Pattern};
use super::options::{self, Common, MIB, show_size};
use super::process::Job;
use super::reading::Reading;
use super::rounds::{Spread, alternate};
use super::table::Table;

#[derive(Debug, Args)]
pub(super) struct CachedReads {
    #[command(flatten)]
    common: Common,
    /// The size of the file
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = options::size)]
    data: u64,
    /// Numbers of threads, with commas between
    #[arg(long, value_name = "N", default_value = "1,2", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Vec<u16>,
    /// The length of each measurement
    #[arg(long, default_value = "1", value_parser = options::seconds)]
    seconds: Duration,
}

impl CachedReads {
    pub fn run(&self) -> Result<()> {
        let scratch = self.common.scratch()?;
        let files = FileSet::new(scratch.path(), 1, self.data);
        FileJob::create(Access::Direct, &files, 1).run(None)?;
        // Sets fill unevenly, so holding every page takes some room to spare.
        let cache = CacheSettings::of(2 * self.data + 8 * MIB);
        let sides = [Access::Cache(cache), Access::Buffered];

        let title = format!("Random 4 KiB reads of {} of cached data", show_size(self.data));
        let mut table = Table::new(&title, &["threads", "tierkv, k/s", "pread, k/s", "ratio"]);
        for &threads in &self.threads {
            let results = alternate(&title, self.common.rounds, &sides, |access| {
                let job = FileJob {
                    access: access.clone(),
                    files: files.clone(),
                    pattern: Pattern::CachedRead,
                    threads: threads.into(),
                    warm_up: self.seconds / 4,
                    warm_up_bytes: 0,
                    duration: self.seconds,
                };
                Job::File(job).measure(None)
            })?;
            let [ours, kernel] = [0, 1].map(|side| Spread::of(&results[side], Reading::thousands));
            let ratio = Spread::ratio(&results[0], &results[1], Reading::rate);
            table.row(&[&threads, &ours, &kernel, &ratio.times()]);
        }
        table.print()
    }
}
