//! Everything that one `load` or `run` is to do.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::hdr_files;
use super::report::ReportStyle;
use crate::properties::Properties;
use crate::workload::{MAX_COUNT, Workload};

const MAX_SECONDS: f64 = 1e9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Phase {
    /// Insert the workload's records
    Load,
    /// Make the workload's operations on records loaded before
    Run,
}

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub phase: Phase,
    pub workload: Workload,
    pub threads: usize,
    /// `None` goes on until the time limit or an interrupt.
    pub operations: Option<u64>,
    /// Made first, at full speed, and not measured.
    pub warm_up_operations: u64,
    /// Operations a second over all threads.
    pub target: Option<f64>,
    pub time_limit: Option<Duration>,
    /// Whether each write must survive a power loss before it is acknowledged.
    pub sync_writes: bool,
    pub insert_retries: u64,
    pub insert_retry_interval: Duration,
    /// Whether a load goes on past a record that could not be stored.
    pub keeps_loading: bool,
    /// What comes before the name of each HDR file, if there are to be any.
    pub hdr_prefix: Option<String>,
    pub seed: u64,
    pub status_interval: Duration,
    pub style: ReportStyle,
}

impl Plan {
    pub fn from_properties(phase: Phase, properties: &mut Properties) -> Result<Self> {
        let mut seconds = |name, least| {
            let seconds = properties.number(name, least..=MAX_SECONDS)?;
            anyhow::Ok(seconds.map(Duration::from_secs_f64))
        };
        let time_limit = seconds("maxexecutiontime", 0.0)?.filter(|limit| !limit.is_zero());
        let status_interval = seconds("status.interval", 0.1)?;
        let insert_retry_interval = seconds("core_workload_insertion_retry_interval", 0.0)?;

        let count = properties.integer("operationcount", 0..=MAX_COUNT)?;
        let warm_up = properties.integer("warmupcount", 0..=MAX_COUNT)?.unwrap_or(0);
        let workload = Workload::from_properties(properties, count.unwrap_or(0) + warm_up)?;
        let (operations, warm_up_operations) = match phase {
            Phase::Load => (Some(workload.records.end - workload.records.start), 0),
            Phase::Run => {
                ensure!(
                    count.is_some() || time_limit.is_some(),
                    "neither operationcount nor maxexecutiontime is set"
                );
                (count.filter(|&count| count > 0), warm_up)
            }
        };
        let retries = properties.integer("core_workload_insertion_retry_limit", 0..=MAX_COUNT)?;
        Ok(Self {
            phase,
            workload,
            threads: properties.integer("threadcount", 1..=4096)?.unwrap_or(1) as usize,
            operations,
            warm_up_operations,
            target: properties.number("target", 0.0..=1e12)?.filter(|&target| target > 0.0),
            time_limit,
            sync_writes: properties.flag("syncwrites")?.unwrap_or(false),
            insert_retries: retries.unwrap_or(0),
            insert_retry_interval: insert_retry_interval.unwrap_or(Duration::from_secs(3)),
            keeps_loading: properties
                .flag("core_workload_insertion_keep_going_on_error")?
                .unwrap_or(false),
            hdr_prefix: hdr_files::prefix(properties)?,
            seed: properties.integer("seed", 0..=u64::MAX)?.unwrap_or_else(|| fastrand::u64(..)),
            status_interval: status_interval.unwrap_or(Duration::from_secs(10)),
            style: ReportStyle::from_properties(properties)?,
        })
    }

    /// The part of `total` that falls to `thread`.
    pub fn share(&self, total: u64, thread: usize) -> u64 {
        let threads = self.threads as u64;
        total / threads + u64::from((thread as u64) < total % threads)
    }
}
