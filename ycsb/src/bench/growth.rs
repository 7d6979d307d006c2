//! `growth`: what ten times the data costs within the same budget.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::jobs::{DatabaseJob, Step};
use super::options::{self, Common, show_size};
use super::reading::Reading;
use super::rounds::{Spread, alternate, rounded};
use super::table::Table;

#[derive(Debug, Args)]
pub(super) struct Growth {
    #[command(flatten)]
    common: Common,
    /// tierkv's memory. The data is 4 and 40 times as large
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = options::size)]
    memory: u64,
    /// The length of each measurement
    #[arg(long, default_value = "3", value_parser = options::seconds)]
    seconds: Duration,
}

impl Growth {
    pub fn run(&self) -> Result<()> {
        let mut databases = Vec::new();
        for times in [4, 40] {
            let (dir, records) = (self.common.scratch()?, times * self.memory / Step::RECORD_BYTES);
            let job = DatabaseJob::tierkv(dir.path(), self.memory);
            let steps = [Step::Load(format!("recordcount={records}")), Step::Settle];
            let load = job.clone().steps(steps).run(None)?;
            databases.push((dir, job, records, load));
        }
        let results =
            alternate("growth", self.common.rounds, &databases, |(_, job, records, _)| {
                let run = |workload, limit| {
                    Step::Run(workload, format!("recordcount={records} threadcount=16 {limit}"))
                };
                let warm_up =
                    run('c', format!("operationcount={}", self.memory / Step::RECORD_BYTES));
                let timed =
                    format!("operationcount=0 maxexecutiontime={}", self.seconds.as_secs_f64());
                let steps =
                    [Step::Open, warm_up, run('c', timed.clone()), run('a', timed), Step::Settle];
                job.clone().steps(steps).run(None)
            })?;

        let headings = [
            "data",
            "peak RSS, % of budget",
            "open, ms",
            "load, k/s",
            "written, B/insert",
            "C, k/s",
            "read, B/read",
            "A, k/s",
        ];
        let mut table = Table::new(format!("In {}, uncapped", show_size(self.memory)), &headings);
        for ((_, _, records, load), rounds) in databases.iter().zip(&results) {
            let peak = rounds.iter().flatten().chain(load).map(|it| it.peak_rss_bytes).max();
            let written: u64 = load.iter().map(|it| it.device_written_bytes).sum();
            let read = |it: &Reading| it.per_operation(it.device_read_bytes as f64).round();
            table.row(&[
                &show_size(records * Step::RECORD_BYTES),
                &rounded(100.0 * peak.unwrap_or(0) as f64 / self.memory as f64),
                &Spread::of(rounds, |steps| steps[0].seconds * 1e3),
                &rounded(load[0].thousands()),
                &(written / records),
                &Spread::of(rounds, |steps| steps[2].thousands()),
                &Spread::of(rounds, |steps| read(&steps[2])),
                &Spread::of(rounds, |steps| steps[3].thousands()),
            ]);
        }
        table.print()
    }
}
