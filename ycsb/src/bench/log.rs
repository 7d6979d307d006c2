//! `log`: writes through the log ring beside stock RocksDB's log, at equal durability.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::jobs::{DatabaseJob, Step};
use super::options::{self, Common};
use super::reading::Reading;
use super::rounds::{Spread, alternate};
use super::table::Table;
use crate::store::StockMode;

#[derive(Debug, Args)]
pub(super) struct Log {
    #[command(flatten)]
    common: Common,
    /// The memory that each side is told to use
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = options::size)]
    memory: u64,
    /// How much is loaded unsynced. It must fill several logs for recycling to show
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = options::size)]
    data: u64,
    /// How long the synced puts go on
    #[arg(long, default_value = "2", value_parser = options::seconds)]
    seconds: Duration,
}

type Side = (&'static str, fn(&Path, u64) -> DatabaseJob);

const SIDES: [Side; 4] = [
    ("tierkv", DatabaseJob::tierkv),
    ("stock, defaults", |dir, memory| DatabaseJob::stock(dir, memory, StockMode::Default, false)),
    ("stock, tuned", tuned),
    ("stock, tuned, logs recycled", |dir, memory| {
        tuned(dir, memory).with("rocksdb.options", "recycle_log_file_num=4")
    }),
];

fn tuned(dir: &Path, memory: u64) -> DatabaseJob {
    DatabaseJob::stock(dir, memory, StockMode::BlockCache, true)
}

impl Log {
    pub fn run(&self) -> Result<()> {
        let records = self.data / Step::RECORD_BYTES;
        let synced = format!(
            "insertstart={records} recordcount={} syncwrites=true maxexecutiontime={}",
            records + u64::from(u32::MAX),
            self.seconds.as_secs_f64()
        );
        let steps =
            [Step::Load(format!("recordcount={records}")), Step::Settle, Step::Load(synced)];
        let results = alternate("writes", self.common.rounds, &SIDES, |(_, job)| {
            let dir = self.common.scratch()?;
            job(dir.path(), self.memory).steps(steps.clone()).run(None)
        })?;

        for (step, title) in [(0, "Unsynced load, one thread"), (2, "Synced puts, one thread")] {
            let mut table = Table::new(title, &["side", "k/s", "p99, µs", "tierkv's ratio to it"]);
            for (index, ((name, _), rounds)) in SIDES.iter().zip(&results).enumerate() {
                let rate = |steps: &Vec<Reading>| steps[step].thousands();
                let p99 = Spread::of(rounds, |steps| steps[step].tail.p99_us);
                let ratio = (index > 0).then(|| Spread::ratio(&results[0], rounds, rate).times());
                table.row(&[name, &Spread::of(rounds, rate), &p99, &ratio.unwrap_or_default()]);
            }
            table.print()?;
        }
        Ok(())
    }
}
