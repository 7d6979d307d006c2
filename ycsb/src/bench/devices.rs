//! `balance`, `scaling` and `write-back`: the volume over several devices.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use tierkv_fs::Layout;

use super::jobs::{Access, CacheSettings, DatabaseJob, FileJob, FileSet, Pattern, Step};
use super::options::{self, Common, MIB, ParentCgroup, show_size};
use super::process::Job;
use super::reading::{Figure, Reading};
use super::rounds::{Spread, alternate, rounded};
use super::table::Table;
use crate::rig::{Scratch, SlowDisks, bytes_under};

const DEVICES: usize = 4;
const DATABASE_MEMORY: u64 = 256 * MIB;
const RIG: &str = "emulated SSDs of 50 MiB/s and 3,000 reads a second";

fn on_devices(job: DatabaseJob, devices: &[Scratch]) -> DatabaseJob {
    let paths: Vec<_> = devices.iter().map(|device| device.path().display().to_string()).collect();
    job.with("tierkv.devices", paths.join(","))
}

fn cache_over(devices: &[Scratch], bytes: u64) -> CacheSettings {
    let devices = devices.iter().map(|device| device.path().to_owned()).collect();
    CacheSettings { devices, ..CacheSettings::of(bytes) }
}

fn load(bytes: u64) -> Step {
    Step::Load(format!("recordcount={}", bytes / Step::RECORD_BYTES))
}

#[derive(Debug, Args)]
pub(super) struct Balance {
    /// A directory to work in. The data goes in a subdirectory, removed afterwards
    #[arg(long, value_name = "PATH", default_value = ".")]
    dir: std::path::PathBuf,
    /// How much to load
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = options::size)]
    data: u64,
}

impl Balance {
    pub fn run(&self) -> Result<()> {
        let title = format!("Space taken on four devices by a load of {}", show_size(self.data));
        let mut table = Table::new(&title, &["layout", "MiB on each", "most over least"]);
        let results = alternate(&title, 1, Layout::ALL, |layout| {
            let dir = Scratch::under(&self.dir)?;
            let devices = (0..DEVICES).map(|_| Scratch::under(&self.dir));
            let devices = devices.collect::<Result<Vec<_>>>()?;
            let job =
                DatabaseJob::tierkv(dir.path(), DATABASE_MEMORY).with("tierkv.layout", layout);
            on_devices(job, &devices).steps([load(self.data), Step::Settle]).run(None)?;
            devices.iter().map(|device| bytes_under(device.path())).collect::<Result<Vec<_>>>()
        })?;
        for (layout, bytes) in Layout::ALL.iter().zip(results.concat()) {
            let each: Vec<_> =
                bytes.iter().map(|&bytes| rounded(bytes as f64 / MIB as f64)).collect();
            let Spread { min, max, .. } = Spread::of(&bytes, |&bytes| bytes as f64);
            table.row(&[layout, &each.join(", "), &format!("+{:.1}%", 100.0 * (max / min - 1.0))]);
        }
        table.print()
    }
}

#[derive(Debug, Args)]
pub(super) struct Scaling {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    parent: ParentCgroup,
    /// About how long each measurement of files takes, up to 20
    #[arg(long, default_value = "3", value_parser = options::seconds)]
    seconds: Duration,
    /// How much YCSB loads, up to 512MiB
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = options::size)]
    data: u64,
}

impl Scaling {
    pub fn run(&self) -> Result<()> {
        anyhow::ensure!(
            self.seconds.as_secs_f64() <= 20.0 && self.data <= 512 * MIB,
            "the emulated SSDs are too small for more than --seconds 20 or --data 512MiB"
        );
        let disks = SlowDisks::new(DEVICES, self.parent.cgroup.as_deref())?;
        let title = format!("One and four {RIG}");
        let results = alternate(&title, self.common.rounds, &[1, DEVICES], |&count| {
            let [write, read] = self.measure_files(&disks, count)?;
            Ok([write.mebibytes(), read.thousands(), self.measure_load(&disks, count)?])
        })?;
        let mut table = Table::new(title, &["work", "one device", "four devices", "ratio"]);
        let names = ["sequential write, MiB/s", "random read, k/s", "YCSB load, k/s"];
        for (index, name) in names.iter().enumerate() {
            let [one, four] = [0, 1].map(|side| Spread::of(&results[side], |rates| rates[index]));
            let ratio = Spread::ratio(&results[1], &results[0], |rates| rates[index]);
            table.row(&[name, &one, &four, &ratio.times()]);
        }
        table.print()
    }

    /// One thread writes one file, then 32 threads read it at random through a small cache.
    fn measure_files(&self, disks: &SlowDisks, count: usize) -> Result<[Reading; 2]> {
        let (dir, devices) = (self.common.scratch()?, disks.directories(count)?);
        let bytes =
            self.seconds.as_secs_f64() * (count as u64 * SlowDisks::BYTES_PER_SECOND) as f64;
        let files = FileSet::new(dir.path(), 1, bytes as u64);
        let access = Access::Cache(cache_over(&devices, 64 * MIB));
        let write = FileJob::create(access, &files, 1).measure(Some(disks.group()))?;
        let read = Job::File(FileJob {
            // The same tiny share of the file on both sides, so that hits favour neither.
            access: Access::Cache(cache_over(&devices, count as u64 * MIB)),
            files,
            pattern: Pattern::RandomRead,
            threads: 32,
            warm_up: self.seconds / 10,
            warm_up_bytes: 0,
            duration: self.seconds,
        });
        Ok([write, read.measure(Some(disks.group()))?])
    }

    /// Thousands of records a second, counted until the last flush and compaction have ended.
    fn measure_load(&self, disks: &SlowDisks, count: usize) -> Result<f64> {
        let (dir, devices) = (self.common.scratch()?, disks.directories(count)?);
        let job = on_devices(DatabaseJob::tierkv(dir.path(), DATABASE_MEMORY), &devices);
        let steps = job.steps([load(self.data), Step::Settle]).run(Some(disks.group()))?;
        Ok(steps[0].operations as f64 / (steps[0].seconds + steps[1].seconds) / 1e3)
    }
}

#[derive(Debug, Args)]
pub(super) struct WriteBack {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    parent: ParentCgroup,
    /// The size of the cache, up to 256MiB. The files are sixteen times as large
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = options::size)]
    cache: u64,
    /// The length of each measurement
    #[arg(long, default_value = "3", value_parser = options::seconds)]
    seconds: Duration,
}

impl WriteBack {
    const WRITERS: usize = 16;

    pub fn run(&self) -> Result<()> {
        anyhow::ensure!(
            self.cache <= 256 * MIB,
            "the emulated SSDs are too small for that --cache"
        );
        let disks = SlowDisks::new(DEVICES, self.parent.cgroup.as_deref())?;
        let (dir, devices) = (self.common.scratch()?, disks.directories(DEVICES)?);
        let files = FileSet::new(dir.path(), Self::WRITERS, 16 * self.cache);
        let cache = cache_over(&devices, self.cache);
        FileJob::create(Access::Cache(cache.clone()), &files, 2).run(None)?;

        let title = format!("16 writers of random 4 KiB blocks at the dirty limit, on four {RIG}");
        let results = alternate(&title, self.common.rounds, &[true, false], |&writers_flush| {
            let job = FileJob {
                access: Access::Cache(CacheSettings { writers_flush, ..cache.clone() }),
                files: files.clone(),
                pattern: Pattern::SteadyRandomWrite,
                threads: Self::WRITERS,
                warm_up: self.seconds / 3,
                warm_up_bytes: 0,
                duration: self.seconds,
            };
            Job::File(job).measure(Some(disks.group()))
        })?;

        let figures: [(&str, Figure); 4] = [
            ("writes, MiB/s", Reading::mebibytes),
            ("devices, % of their limit", percent_of_limit),
            ("p99, µs", |reading| reading.tail.p99_us),
            ("p99.9, µs", |reading| reading.tail.p999_us),
        ];
        let mut table = Table::new(title, &["figure", "writers flush", "writers sleep", "ratio"]);
        for (name, figure) in figures {
            let [flush, sleep] = [0, 1].map(|side| Spread::of(&results[side], figure));
            let ratio = Spread::ratio(&results[0], &results[1], figure);
            table.row(&[&name, &flush, &sleep, &ratio.times()]);
        }
        table.print()
    }
}

fn percent_of_limit(reading: &Reading) -> f64 {
    let limit = DEVICES as u64 * SlowDisks::BYTES_PER_SECOND;
    100.0 * reading.device_written_bytes as f64 / reading.seconds / limit as f64
}
