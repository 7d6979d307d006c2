//! Latencies in nanoseconds, kept in HDR histograms.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Steps finer than this are below what reading the clock can tell.
const RESOLUTION_NS: u64 = 16;

#[derive(Clone, Debug)]
pub(crate) struct Latencies {
    histogram: Histogram<u64>,
    total_ns: u128,
}

impl Default for Latencies {
    /// Starts small and grows with the largest latency, since it counts towards a memory cap.
    fn default() -> Self {
        let mut histogram = Histogram::new_with_bounds(RESOLUTION_NS, 2 * RESOLUTION_NS, 3)
            .expect("these bounds are valid");
        histogram.auto(true);
        Self { histogram, total_ns: 0 }
    }
}

impl Latencies {
    pub fn record(&mut self, nanoseconds: u64) {
        self.histogram.record(nanoseconds).expect("the histogram resizes itself");
        self.total_ns += u128::from(nanoseconds);
    }

    pub fn add(&mut self, other: &Self) {
        self.histogram.add(&other.histogram).expect("the histogram resizes itself");
        self.total_ns += other.total_ns;
    }

    pub fn count(&self) -> u64 {
        self.histogram.len()
    }

    /// Not a number if nothing was recorded.
    pub fn mean_us(&self) -> f64 {
        self.total_ns as f64 / self.count() as f64 / 1e3
    }

    /// 0 gives the least latency and 100 the greatest.
    pub fn percentile_us(&self, percentile: f64) -> f64 {
        if self.count() == 0 {
            return 0.0;
        }
        self.histogram.value_at_percentile(percentile) as f64 / 1e3
    }

    /// As YCSB keeps them.
    pub fn in_microseconds(&self) -> Histogram<u64> {
        let mut micros = Histogram::new(3).expect("three digits are valid");
        for step in self.histogram.iter_recorded() {
            let recorded = micros.record_n(step.value_iterated_to() / 1000, step.count_at_value());
            recorded.expect("the histogram resizes itself");
        }
        micros
    }

    pub fn tail(&self) -> Tail {
        Tail { p99_us: self.percentile_us(99.0), p999_us: self.percentile_us(99.9) }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Tail {
    pub p99_us: f64,
    pub p999_us: f64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_histograms_keep_three_digits_from_microseconds_to_hours() {
        let (mut fast, mut slow) = (Latencies::default(), Latencies::default());
        (1..=999).for_each(|micros| fast.record(micros * 1000));
        slow.record(7_200_000_000_000);
        fast.add(&slow);
        assert_eq!(fast.count(), 1000);
        assert_eq!(fast.mean_us(), 7_200_499.5);
        for (percentile, expected) in [(50.0, 500.0), (99.0, 990.0), (100.0, 7.2e9)] {
            assert!((fast.percentile_us(percentile) / expected - 1.0).abs() < 0.002);
        }
    }
}
