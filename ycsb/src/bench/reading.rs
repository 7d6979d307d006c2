//! What one measured stretch of work cost.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::latency::Tail;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Reading {
    pub operations: u64,
    pub seconds: f64,
    #[serde(flatten)]
    pub tail: Tail,
    /// By the kernel's count for the whole process. Buffered writes count when they are made,
    /// unless their file is deleted before they reach the disk.
    pub device_read_bytes: u64,
    pub device_written_bytes: u64,
    /// Since the process began.
    pub peak_rss_bytes: u64,
    /// The peak of its memory cgroup, which includes the kernel's cache of its files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peak_cgroup_bytes: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub space: Option<Space>,
    /// This stretch together with its warm-up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub whole_run: Option<Box<Reading>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub counters: BTreeMap<Counter, u64>,
}

/// What the database's directory took on the disk, over samples through the stretch.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub(super) struct Space {
    pub mean_bytes: u64,
    pub peak_bytes: u64,
}

/// One of the things that a reading tells.
pub(super) type Figure = fn(&Reading) -> f64;

/// Counts that only some jobs make.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Counter {
    DramHits,
    TierHits,
    Misses,
    DeviceReads,
    Migrations,
    HotPages,
    HotInDramAtFirst,
    HotInDramAfterMoving,
    HotInDramAfterScan,
}

impl Reading {
    /// Several stretches as one. Their percentiles cannot be merged, so it has the worst of each.
    pub fn total(parts: &[Self]) -> Self {
        parts.iter().fold(Self::default(), |sum, part| Self {
            operations: sum.operations + part.operations,
            seconds: sum.seconds + part.seconds,
            tail: Tail {
                p99_us: sum.tail.p99_us.max(part.tail.p99_us),
                p999_us: sum.tail.p999_us.max(part.tail.p999_us),
            },
            device_read_bytes: sum.device_read_bytes + part.device_read_bytes,
            device_written_bytes: sum.device_written_bytes + part.device_written_bytes,
            peak_rss_bytes: sum.peak_rss_bytes.max(part.peak_rss_bytes),
            peak_cgroup_bytes: sum.peak_cgroup_bytes.max(part.peak_cgroup_bytes),
            ..sum
        })
    }

    pub fn rate(&self) -> f64 {
        self.operations as f64 / self.seconds
    }

    /// Thousands of operations a second.
    pub fn thousands(&self) -> f64 {
        self.rate() / 1e3
    }

    /// MiB a second, for a job whose operations are 4 KiB blocks.
    pub fn mebibytes(&self) -> f64 {
        self.rate() / 256.0
    }

    pub fn count(&self, counter: Counter) -> f64 {
        self.counters.get(&counter).map_or(0.0, |&count| count as f64)
    }

    pub fn per_operation(&self, total: f64) -> f64 {
        total / self.operations as f64
    }

    pub fn percent_of_operations(&self, counter: Counter) -> f64 {
        100.0 * self.per_operation(self.count(counter))
    }

    /// The percentage of the file layer's page reads that either tier served.
    pub fn hit_percent(&self) -> f64 {
        let hits = self.count(Counter::DramHits) + self.count(Counter::TierHits);
        100.0 * hits / (hits + self.count(Counter::Misses))
    }

    /// Adds what the file layer did between two of its snapshots.
    pub fn with_file_stats(mut self, before: &tierkv_fs::Stats, after: &tierkv_fs::Stats) -> Self {
        let counts = |stats: &tierkv_fs::Stats| {
            let tier = stats.tier.clone().unwrap_or_default();
            [
                (Counter::DramHits, stats.cache.hits),
                (Counter::TierHits, tier.hits),
                (Counter::Misses, stats.cache.misses),
                (Counter::DeviceReads, stats.devices.iter().map(|device| device.reads).sum()),
                (Counter::Migrations, tier.promotions + tier.demotions),
            ]
        };
        let pairs = counts(after).into_iter().zip(counts(before));
        self.counters
            .extend(pairs.map(|((counter, after), (_, before))| (counter, after - before)));
        self
    }
}

/// This process's I/O so far, to be subtracted later.
pub(super) struct Meter {
    read_bytes: u64,
    written_bytes: u64,
    cancelled_bytes: u64,
}

impl Meter {
    pub fn start() -> Result<Self> {
        Ok(Self {
            read_bytes: process_figure("io", "read_bytes:")?,
            written_bytes: process_figure("io", "write_bytes:")?,
            cancelled_bytes: process_figure("io", "cancelled_write_bytes:")?,
        })
    }

    pub fn read(&self, operations: u64, elapsed: Duration, tail: Tail) -> Result<Reading> {
        let now = Self::start()?;
        Ok(Reading {
            operations,
            seconds: elapsed.as_secs_f64(),
            tail,
            device_read_bytes: now.read_bytes - self.read_bytes,
            device_written_bytes: (now.written_bytes - self.written_bytes)
                .saturating_sub(now.cancelled_bytes - self.cancelled_bytes),
            peak_rss_bytes: process_figure("status", "VmHWM:")? << 10,
            ..Reading::default()
        })
    }
}

fn process_figure(file: &str, label: &str) -> Result<u64> {
    let path = format!("/proc/self/{file}");
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let rest = text.lines().find_map(|line| line.strip_prefix(label));
    let figure = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    figure.with_context(|| format!("{path} has no {label}"))
}
