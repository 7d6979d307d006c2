//! `restart` and `compaction`: whether the hot set outlives the two things that usually cool it.

use anyhow::Result;
use clap::Args;

use super::dataset::Dataset;
use super::jobs::{DatabaseJob, Step};
use super::options::{self, Common, MIB, show_size};
use super::reading::{Counter, Reading};
use super::rounds::{Spread, alternate};
use super::table::Table;
use crate::rig::Scratch;

#[derive(Debug, Args)]
pub(super) struct Warmth {
    #[command(flatten)]
    common: Common,
    /// tierkv's memory. The data is four times as large
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = options::size)]
    memory: u64,
    /// How many reads make one measurement
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(100..=1 << 40))]
    reads: u64,
    /// Leave the record cache on. It hides the hottest reads from the page cache's hit ratio
    #[arg(long)]
    record_cache: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stop {
    Clean,
    Kill,
}

impl Warmth {
    pub fn run_restart(&self) -> Result<()> {
        let data = self.load()?;
        let results =
            alternate("restarts", self.common.rounds, &[Stop::Clean, Stop::Kill], |&stop| {
                let (dir, tier) = (data.copy()?, Scratch::in_memory()?);
                let job = data.with_tier(self.job(&dir), &tier)?;
                let first_reads = self.zipfian(&data, self.reads);
                let steps = [first_reads.clone(), Step::read_all(data.records)];
                let steps = steps.into_iter().chain((stop == Stop::Kill).then_some(Step::Kill));
                let cold = job.clone().steps(steps).run(None)?.swap_remove(0);
                Ok([cold, job.steps([first_reads]).measure(None)?])
            })?;
        let title = format!(
            "SSD bytes of the first {} reads, {}, emulated tier",
            self.reads,
            self.setting()
        );
        let mut table =
            Table::new(title, &["stop", "cold start, MiB", "restart, MiB", "% of cold"]);
        for (stop, rounds) in ["clean", "killed"].iter().zip(&results) {
            let bytes = |reading: &Reading| reading.device_read_bytes as f64;
            let [cold, warm] =
                [0, 1].map(|run| Spread::of(rounds, |runs| bytes(&runs[run]) / MIB as f64));
            let percent = Spread::of(rounds, |[cold, warm]| 100.0 * bytes(warm) / bytes(cold));
            table.row(&[stop, &cold, &warm, &percent]);
        }
        table.print()?;

        let results = alternate("reloads", self.common.rounds, &[()], |()| {
            let dir = data.copy()?;
            let sample = self.zipfian(&data, self.reads / 10);
            let steps = [sample.clone(), self.zipfian(&data, 3 * self.reads), sample.clone()];
            let mut readings = self.job(&dir).steps(steps).run(None)?;
            readings.extend(self.job(&dir).steps([Step::AwaitReload, sample]).run(None)?);
            Ok(readings)
        })?;
        let moments = [("cold start", 0), ("before the stop", 2), ("after the reload", 4)];
        let title = format!("A clean restart without a tier, {}", self.setting());
        hit_ratios(title, &results[0], &moments).print()
    }

    pub fn run_compaction(&self) -> Result<()> {
        let data = self.load()?;
        let records = data.records;
        let hotspot = "requestdistribution=hotspot hotspotdatafraction=0.02 hotspotopnfraction=0.9";
        let skews = [("YCSB's zipfian", ""), ("90% of reads on 2% of records", hotspot)];
        let results = alternate("compactions", self.common.rounds, &skews, |(_, skew)| {
            let dir = data.copy()?;
            let reads = |count| {
                Step::Run(
                    'c',
                    format!("recordcount={records} operationcount={count} threadcount=16 {skew}"),
                )
            };
            // Short, or the cache would warm up again within the sample itself.
            let sample = reads(self.reads / 10);
            // Shorter still, since the last of these runs on past the compaction's end.
            let during = Step::CompactDuring(Box::new(reads(self.reads.div_ceil(200))));
            self.job(&dir).steps([reads(3 * self.reads), sample.clone(), during, sample]).run(None)
        })?;
        for ((skew, _), rounds) in skews.iter().zip(&results) {
            let rewritten =
                Spread::of(rounds, |steps| steps[2].device_written_bytes as f64 / MIB as f64);
            let title = format!(
                "A full compaction that writes {rewritten} MiB, {}: {skew}",
                self.setting()
            );
            hit_ratios(title, rounds, &[("before", 1), ("during", 2), ("just after", 3)])
                .print()?;
        }
        Ok(())
    }

    fn load(&self) -> Result<Dataset> {
        Dataset::load(&self.common, 4 * self.memory, |dir| DatabaseJob::tierkv(dir, self.memory))
    }

    fn job(&self, dir: &Scratch) -> DatabaseJob {
        let job = DatabaseJob::tierkv(dir.path(), self.memory);
        if self.record_cache { job } else { job.without_record_cache() }
    }

    fn zipfian(&self, data: &Dataset, reads: u64) -> Step {
        Step::Run(
            'c',
            format!("recordcount={} operationcount={reads} threadcount=16", data.records),
        )
    }

    fn setting(&self) -> String {
        let record_cache = if self.record_cache { "on" } else { "off" };
        let (data, memory) = (show_size(4 * self.memory), show_size(self.memory));
        format!("{data} of data in {memory}, record cache {record_cache}")
    }
}

/// A row for each of the named steps.
fn hit_ratios(title: String, rounds: &[Vec<Reading>], moments: &[(&str, usize)]) -> Table {
    let mut table = Table::new(title, &["when", "page hits, %", "pages missed per 100 reads"]);
    for &(when, step) in moments {
        let hits = Spread::of(rounds, |steps| steps[step].hit_percent());
        let missed = Spread::of(rounds, |steps| steps[step].percent_of_operations(Counter::Misses));
        table.row(&[&when, &hits, &missed]);
    }
    table
}
