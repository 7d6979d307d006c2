//! `files`: the file layer beside the kernel's page cache, direct I/O and fio, under one cap.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use super::jobs::{Access, CacheSettings, FileJob, FileSet, FioJob, Pattern};
use super::options::{self, Common, MIB, ParentCgroup, show_size};
use super::process::{Job, Killed};
use super::reading::Reading;
use super::rounds::{Spread, alternate};
use super::table::Table;
use crate::rig::{MemoryCap, Scratch, evict_from_kernel};

const MAX_THREADS: u16 = 64;
const BATCH: usize = 32;
/// Room for every thread's batch, and too little for hits to matter.
const BATCH_CACHE: u64 = 16 * MIB;

/// The kernel lets a cgroup's whole cap be dirty, and the more is, the more neighbours merge.
const MOSTLY_DIRTY: (u8, u8) = (80, 88);

#[derive(Debug, Args)]
pub(super) struct Files {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    parent: ParentCgroup,
    /// The memory cap of every side. The files are four times as large
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = options::size)]
    memory: u64,
    /// Numbers of threads, with commas between
    #[arg(long, value_name = "N", default_value = "1,4,16,64", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_THREADS)))]
    threads: Vec<u16>,
    /// The kinds of work, with commas between [default: all]
    #[arg(long, value_name = "ROW", value_delimiter = ',')]
    rows: Vec<Work>,
    /// The length of each measurement of random I/O
    #[arg(long, default_value = "2", value_parser = options::seconds)]
    seconds: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Work {
    RandomWrite,
    SequentialWrite,
    RandomRead,
    BatchedRead,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Tierkv,
    Buffered,
    Direct,
    Fio,
}

impl Work {
    fn title(self) -> &'static str {
        match self {
            Self::RandomWrite => "Random 4 KiB writes and a final sync",
            Self::SequentialWrite => "Sequential 1 MiB writes of new files and a final sync",
            Self::RandomRead => "Random 4 KiB reads, one at a time",
            Self::BatchedRead => "Uncached random 4 KiB reads, 32 at a time",
        }
    }

    fn sides(self) -> &'static [Side] {
        match self {
            Self::RandomWrite | Self::RandomRead => &[Side::Tierkv, Side::Buffered, Side::Direct],
            Self::SequentialWrite => &[Side::Tierkv, Side::Buffered, Side::Direct, Side::Fio],
            Self::BatchedRead => &[Side::Tierkv, Side::Fio],
        }
    }
}

impl Side {
    fn name(self) -> &'static str {
        match self {
            Self::Tierkv => "tierkv",
            Self::Buffered => "buffered",
            Self::Direct => "direct",
            Self::Fio => "fio",
        }
    }
}

impl Files {
    pub fn run(&self) -> Result<()> {
        let most_threads = self.threads.iter().copied().max().unwrap_or(1);
        let least = reserve(most_threads.into()) + BATCH_CACHE;
        ensure!(
            self.memory >= least,
            "{most_threads} threads need --memory {}MiB",
            least.div_ceil(MIB)
        );
        if let Err(reason) = self.cap() {
            super::skip("every row, because no memory cap can be set", &reason);
            return Ok(());
        }
        let has_fio = FioJob::is_installed();
        if !has_fio {
            eprintln!("fio is not installed, so its side is left out");
        }
        let scratch = self.common.scratch()?;
        let files = FileSet::new(scratch.path(), MAX_THREADS.into(), 4 * self.memory);
        FileJob::create(Access::Direct, &files, 4).run(None)?;

        let rows = if self.rows.is_empty() { Work::value_variants() } else { &self.rows };
        for &work in rows {
            let mut sides = work.sides().to_vec();
            sides.retain(|&side| side != Side::Fio || has_fio);
            self.compare(work, &sides, &files)?.print()?;
        }
        Ok(())
    }

    fn cap(&self) -> Result<MemoryCap> {
        MemoryCap::new(self.memory, self.parent.cgroup.as_deref())
    }

    fn compare(&self, work: Work, sides: &[Side], files: &FileSet) -> Result<Table> {
        let (cap, data) = (show_size(self.memory), show_size(4 * self.memory));
        let title = format!("{}: {data} under a cap of {cap}", work.title());
        let mut table = Table::new(&title, &["threads", "side", "MiB/s", "tierkv's ratio to it"]);
        for &threads in &self.threads {
            let results = alternate(&title, self.common.rounds, sides, |&side| {
                match self.measure(work, side, threads.into(), files) {
                    // Under cgroup v1, buffered writers can fill the cap with dirty pages.
                    Err(error) if side == Side::Buffered && error.is::<Killed>() => Ok(None),
                    reading => reading.map(Some),
                }
            })?;
            let results: Vec<Option<Vec<_>>> = results.into_iter().map(Option::from_iter).collect();
            for (side, readings) in sides.iter().zip(&results) {
                let Some((ours, readings)) = results[0].as_ref().zip(readings.as_ref()) else {
                    table.row(&[&threads, &side.name(), &"killed"]);
                    continue;
                };
                let ratio = match side {
                    Side::Tierkv => String::new(),
                    _ => Spread::ratio(ours, readings, Reading::rate).times(),
                };
                table.row(&[
                    &threads,
                    &side.name(),
                    &Spread::of(readings, Reading::mebibytes),
                    &ratio,
                ]);
            }
        }
        Ok(table)
    }

    fn measure(&self, work: Work, side: Side, threads: usize, files: &FileSet) -> Result<Reading> {
        let fresh = Scratch::under(&files.dir)?;
        let files = match work {
            Work::SequentialWrite => FileSet::new(fresh.path(), threads, 4 * self.memory),
            _ => files.clone(),
        };
        evict_from_kernel(&files.dir)?;
        let (pattern, warm_up) = match work {
            Work::RandomWrite => (Pattern::RandomWrite, self.seconds / 2),
            Work::SequentialWrite => (Pattern::SequentialWrite, Duration::ZERO),
            Work::RandomRead => (Pattern::RandomRead, self.seconds / 2),
            Work::BatchedRead => (Pattern::BatchedRead(BATCH), self.seconds / 10),
        };
        let duration = self.seconds;
        let warm_up_bytes = match side {
            Side::Tierkv | Side::Buffered if work != Work::BatchedRead => self.memory * 3 / 2,
            _ => 0,
        };
        let ours = |access| {
            let files = files.clone();
            Job::File(FileJob { access, files, pattern, threads, warm_up, warm_up_bytes, duration })
        };
        let cache = CacheSettings::of(self.memory - reserve(threads));
        let job = match (side, work) {
            (Side::Tierkv, Work::BatchedRead) => {
                ours(Access::Cache(CacheSettings::of(BATCH_CACHE)))
            }
            (Side::Tierkv, Work::SequentialWrite) => ours(Access::Cache(cache)),
            (Side::Tierkv, _) => {
                ours(Access::Cache(CacheSettings { dirty_percent: Some(MOSTLY_DIRTY), ..cache }))
            }
            (Side::Buffered, _) => ours(Access::Buffered),
            (Side::Direct, _) => ours(Access::Direct),
            (Side::Fio, Work::SequentialWrite) => Job::Fio(FioJob::SequentialWrite { files }),
            (Side::Fio, _) => {
                Job::Fio(FioJob::RandomRead { files, threads, depth: BATCH, duration })
            }
        };
        job.measure(Some(self.cap()?.group()))
    }
}

/// The part of the cap that our cache leaves for the program, and each thread's buffer and ring.
/// The warm-up has 16 threads.
fn reserve(threads: usize) -> u64 {
    24 * MIB + threads.max(16) as u64 * 3 * MIB / 2
}
