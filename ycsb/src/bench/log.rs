//! `log`: writes through the log ring beside stock RocksDB's log, at equal durability.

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

#[derive(Clone, Copy)]
enum Side {
    Tierkv,
    Defaults,
    Tuned,
    Recycled,
}

const SIDES: [(Side, &str); 4] = [
    (Side::Tierkv, "tierkv"),
    (Side::Defaults, "stock, defaults"),
    (Side::Tuned, "stock, tuned"),
    (Side::Recycled, "stock, tuned, logs recycled"),
];

/// Syncs gain only from a recycled log that was itself synced. Memtables this small make the
/// warm-up fill two such logs.
const RECYCLE_SOON: &str = "recycle_log_file_num=4;write_buffer_size=3000000";
const SYNCED_WARM_UP: u64 = 7000;

impl Log {
    pub fn run(&self) -> Result<()> {
        let records = self.data / Step::RECORD_BYTES;
        let load = Step::Load(format!("recordcount={records}"));
        self.compare("Unsynced load, one thread", &load, "recycle_log_file_num=4")?;
        let inserts = format!(
            "readproportion=0 syncwrites=true warmupcount={} operationcount=0 maxexecutiontime={}",
            SYNCED_WARM_UP.min(records / 16),
            self.seconds.as_secs_f64()
        );
        self.compare("Synced puts, one thread", &Step::Run('d', inserts), RECYCLE_SOON)
    }

    /// `recycling` is the option string of the side that recycles its logs.
    fn compare(&self, title: &str, step: &Step, recycling: &str) -> Result<()> {
        let results = alternate(title, self.common.rounds, &SIDES, |(side, _)| {
            let dir = self.common.scratch()?;
            let stock = |mode, direct| DatabaseJob::stock(dir.path(), self.memory, mode, direct);
            let job = match side {
                Side::Tierkv => DatabaseJob::tierkv(dir.path(), self.memory),
                Side::Defaults => stock(StockMode::Default, false),
                Side::Tuned => stock(StockMode::BlockCache, true)
                    .with("rocksdb.options", "recycle_log_file_num=0"),
                Side::Recycled => {
                    stock(StockMode::BlockCache, true).with("rocksdb.options", recycling)
                }
            };
            job.steps([step.clone()]).measure(None)
        })?;

        let mut table = Table::new(title, &["side", "k/s", "p99, µs", "tierkv's ratio to it"]);
        for ((side, name), rounds) in SIDES.iter().zip(&results) {
            let p99 = Spread::of(rounds, |reading| reading.tail.p99_us);
            let ratio = match side {
                Side::Tierkv => String::new(),
                _ => Spread::ratio(&results[0], rounds, Reading::rate).times(),
            };
            table.row(&[name, &Spread::of(rounds, Reading::thousands), &p99, &ratio]);
        }
        table.print()
    }
}
