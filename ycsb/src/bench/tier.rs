//! `tier` and `promotion`: what a persistent-memory tier adds, emulated by a file on tmpfs.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::dataset::Dataset;
use super::jobs::{Access, DatabaseJob, FileJob, FileSet, PromotionJob, Step};
use super::options::{self, Common, show_size};
use super::process::Job;
use super::reading::{Counter, Reading};
use super::rounds::{Spread, alternate};
use super::table::Table;
use crate::rig::Scratch;

#[derive(Debug, Args)]
pub(super) struct Tier {
    #[command(flatten)]
    common: Common,
    /// tierkv's memory. The data and the tier are eight times as large
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = options::size)]
    memory: u64,
    /// Numbers of client threads, with commas between
    #[arg(long, value_name = "N", default_value = "2,16", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Vec<u16>,
    /// Nanoseconds added to each access of the tier, to model slower memory
    #[arg(long, value_name = "NS", default_value_t = 0)]
    added_latency: u32,
    /// The length of each measurement
    #[arg(long, default_value = "2", value_parser = options::seconds)]
    seconds: Duration,
}

impl Tier {
    pub fn run(&self) -> Result<()> {
        let data = Dataset::load(&self.common, 8 * self.memory, |dir| {
            DatabaseJob::tierkv(dir, self.memory)
        })?;
        let (records, seconds) = (data.records, self.seconds.as_secs_f64());
        let fitting = self.memory / Step::RECORD_BYTES;
        let warm_up =
            format!("recordcount={records} operationcount={} threadcount=16", 2 * fitting);
        let measured = self.threads.iter().map(|threads| {
            let limits = format!("operationcount=0 maxexecutiontime={seconds}");
            Step::Run('c', format!("recordcount={records} threadcount={threads} {limits}"))
        });
        let title = format!(
            "YCSB C on {} with {} of memory; the tier is emulated, with {} ns added",
            show_size(8 * self.memory),
            show_size(self.memory),
            self.added_latency
        );
        let results = alternate(&title, self.common.rounds, &[true, false], |&has_tier| {
            let (dir, tier) = (data.copy()?, Scratch::in_memory()?);
            let mut job = DatabaseJob::tierkv(dir.path(), self.memory);
            if has_tier {
                job = data.with_tier(job, &tier)?;
                job = job.with("tierkv.pmem_added_latency", format!("{}ns", self.added_latency));
            }
            // Without a tier, that pass would leave nothing behind but its last few pages.
            let fill = has_tier.then(|| Step::read_all(records));
            let steps = fill.into_iter().chain([Step::Run('c', warm_up.clone())]);
            let mut readings = job.steps(steps.chain(measured.clone())).run(None)?;
            Ok(readings.split_off(readings.len() - self.threads.len()))
        })?;

        let headings = ["threads", "side", "k/s", "SSD reads per 100 reads", "ratio"];
        let mut table = Table::new(title, &headings);
        for (step, threads) in self.threads.iter().enumerate() {
            let rate = |steps: &Vec<Reading>| steps[step].thousands();
            let ratio = Spread::ratio(&results[0], &results[1], rate).times();
            for (name, rounds, ratio) in
                [("tier", &results[0], &*ratio), ("no tier", &results[1], "")]
            {
                let ssd = Spread::of(rounds, |steps| {
                    steps[step].percent_of_operations(Counter::DeviceReads)
                });
                table.row(&[threads, &name, &Spread::of(rounds, rate), &ssd, &ratio]);
            }
        }
        table.print()
    }
}

#[derive(Debug, Args)]
pub(super) struct Promotion {
    #[command(flatten)]
    common: Common,
    /// The size of the DRAM cache. The file and the tier are eight times as large
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = options::size)]
    cache: u64,
    /// How long each pattern of reads lasts
    #[arg(long, default_value = "4", value_parser = options::seconds)]
    seconds: Duration,
}

impl Promotion {
    pub fn run(&self) -> Result<()> {
        let scratch = self.common.scratch()?;
        let files = FileSet::new(scratch.path(), 1, 8 * self.cache);
        FileJob::create(Access::Direct, &files, 1).run(None)?;
        let sides = [(false, false), (true, false), (true, true)];
        let results =
            alternate("promotion", self.common.rounds, &sides, |&(warm_set, every_access)| {
                let (dir, tier) = (Scratch::under(scratch.path())?, Scratch::in_memory()?);
                let own = FileSet { dir: dir.path().to_owned(), ..files.clone() };
                std::fs::hard_link(files.path(0), own.path(0))?;
                let job = PromotionJob {
                    files: own,
                    dram_bytes: self.cache,
                    tier_path: tier.join("tier"),
                    promote_on_every_access: every_access,
                    warm_set,
                    duration: self.seconds,
                };
                Job::Promotion(job).measure(None)
            })?;

        let dram = show_size(self.cache);
        let title = format!("A hot set half the size of {dram} of DRAM, over an emulated tier");
        let mut table = Table::new(title, &["when", "% of its reads from DRAM"]);
        for (when, counter) in [
            ("at first", Counter::HotInDramAtFirst),
            ("after it moves", Counter::HotInDramAfterMoving),
            ("after a full scan", Counter::HotInDramAfterScan),
        ] {
            let percent = |reading: &Reading| {
                100.0 * reading.count(counter) / reading.count(Counter::HotPages)
            };
            table.row(&[&when, &Spread::of(&results[0], percent)]);
        }
        table.print()?;

        let title = "A warm set a tenth larger than DRAM";
        let mut table = Table::new(title, &["promotion", "migrations per 100 reads", "k reads/s"]);
        let migrations = |reading: &Reading| reading.percent_of_operations(Counter::Migrations);
        for (name, readings) in
            [("by the flex zone", &results[1]), ("on every access", &results[2])]
        {
            table.row(&[
                &name,
                &Spread::of(readings, migrations),
                &Spread::of(readings, Reading::thousands),
            ]);
        }
        table.row(&[
            &"every access over flex zone",
            &Spread::ratio(&results[2], &results[1], migrations).times(),
            &Spread::ratio(&results[2], &results[1], Reading::rate).times(),
        ]);
        table.print()
    }
}
