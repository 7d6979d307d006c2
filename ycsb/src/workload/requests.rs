//! YCSB's request distributions: which stored record an operation touches.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::key;
use super::zipfian::Zipfian;
use crate::properties::Properties;

/// YCSB draws ranks from this many whatever the number of records, which gives its long tail.
const SCRAMBLED_RANKS: u64 = 10_000_000_001;
/// A huge `operationcount` under a time limit reserves so many future records that drawing until
/// a stored one comes up would never end.
const MAX_DRAWS: u32 = 1000;

/// Each thread draws from its own clone.
#[derive(Clone, Debug)]
pub(crate) enum Requests {
    Uniform { records: Range<u64> },
    Zipfian { ranks: Zipfian, first: u64, loaded: u64, span: u64 },
    Latest { ages: Zipfian },
    Sequential { records: Range<u64>, drawn: Arc<AtomicU64> },
    Hotspot { hot: Range<u64>, cold: Range<u64>, hot_share: f64 },
    Exponential { mean_age: f64 },
}

#[derive(Clone, Copy)]
enum Kind {
    Uniform,
    Zipfian,
    Latest,
    Sequential,
    Hotspot,
    Exponential,
}

impl Requests {
    /// `records` are this client's share of the `record_count` that are stored.
    pub fn from_properties(
        properties: &mut Properties,
        records: Range<u64>,
        record_count: u64,
        expected_inserts: f64,
    ) -> Result<Self> {
        let kinds = [
            ("uniform", Kind::Uniform),
            ("zipfian", Kind::Zipfian),
            ("latest", Kind::Latest),
            ("sequential", Kind::Sequential),
            ("hotspot", Kind::Hotspot),
            ("exponential", Kind::Exponential),
        ];
        let kind = properties.choice("requestdistribution", &kinds)?.unwrap_or(Kind::Uniform);
        let hot_fraction = properties.number("hotspotdatafraction", 0.0..=1.0)?.unwrap_or(0.2);
        let hot_share = properties.number("hotspotopnfraction", 0.0..=1.0)?.unwrap_or(0.8);
        let percentile = properties.number("exponential.percentile", 0.0..=100.0)?.unwrap_or(95.0);
        let fraction = properties.number("exponential.frac", 0.0..=1e6)?.unwrap_or(0.857_142_857_1);
        let count = records.end - records.start;
        if matches!(kind, Kind::Zipfian) && expected_inserts > 50.0 * count as f64 {
            properties.note(
                "operationcount allows so many inserts that most draws of a record must be repeated, \
                 which slows the driver; under a time limit, set operationcount=0",
            );
        }

        Ok(match kind {
            Kind::Uniform => Self::Uniform { records },
            Kind::Zipfian => Self::Zipfian {
                ranks: Zipfian::new(SCRAMBLED_RANKS),
                first: records.start,
                loaded: count,
                // Room for the inserts, so that the popular records stay the same as they come.
                span: (count + 1).saturating_add((2.0 * expected_inserts) as u64),
            },
            Kind::Latest => Self::Latest { ages: Zipfian::new(1) },
            Kind::Sequential => Self::Sequential { records, drawn: Arc::default() },
            Kind::Hotspot => {
                let edge = records.start + ((count as f64 * hot_fraction) as u64).min(count);
                Self::Hotspot { hot: records.start..edge, cold: edge..records.end, hot_share }
            }
            Kind::Exponential => {
                ensure!(
                    percentile > 0.0 && percentile < 100.0,
                    "exponential.percentile={percentile}: it must lie strictly between 0 and 100"
                );
                let range = record_count as f64 * fraction;
                Self::Exponential { mean_age: range / -(-percentile / 100.0).ln_1p() }
            }
        })
    }

    /// A record up to `newest`, the last acknowledged insert.
    pub fn draw(&mut self, rng: &mut Rng, newest: u64) -> u64 {
        match self {
            Self::Uniform { records } => rng.u64(records.clone()),
            Self::Zipfian { ranks, first, loaded, span } => {
                let mut draw = |span: u64| *first + key::hash(ranks.draw(rng)) % span;
                let stored = (0..MAX_DRAWS).map(|_| draw(*span)).find(|&record| record <= newest);
                stored.unwrap_or_else(|| draw(*loaded))
            }
            Self::Latest { ages } => {
                if ages.items() != newest.max(1) {
                    *ages = Zipfian::new(newest.max(1));
                }
                newest - ages.draw(rng)
            }
            Self::Sequential { records, drawn } => {
                // Relaxed: a counter that publishes nothing else.
                records.start
                    + drawn.fetch_add(1, Ordering::Relaxed) % (records.end - records.start)
            }
            Self::Hotspot { hot, cold, hot_share } => {
                let is_hot = cold.is_empty() || (!hot.is_empty() && rng.f64() < *hot_share);
                rng.u64(if is_hot { hot.clone() } else { cold.clone() })
            }
            Self::Exponential { mean_age } => {
                // The distribution cut off at the oldest record: what drawing again would give.
                let within = -(-((newest + 1) as f64) / *mean_age).exp_m1();
                let age = -(-rng.f64() * within).ln_1p() * *mean_age;
                newest.saturating_sub(age as u64)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often each record up to `newest` is drawn.
    fn counts(properties: &str, records: Range<u64>, newest: u64, draws: u32) -> Vec<u32> {
        let (mut properties, end) = (Properties::of(properties), records.end);
        let mut requests = Requests::from_properties(&mut properties, records, end, 0.0).unwrap();
        let mut rng = Rng::with_seed(7);
        let mut counts = vec![0; newest as usize + 1];
        (0..draws).for_each(|_| counts[requests.draw(&mut rng, newest) as usize] += 1);
        counts
    }

    #[track_caller]
    fn assert_percent(part: &[u32], whole: u32, expected: f64, tolerance: f64) {
        let percent = 100.0 * f64::from(part.iter().sum::<u32>()) / f64::from(whole);
        assert!((percent - expected).abs() <= tolerance, "{percent} is not {expected}");
    }

    #[test]
    fn zipfian_is_as_skewed_as_ycsb() {
        let mut counts = counts("requestdistribution=zipfian", 0..100_000, 100_000, 5_000_000);
        assert_eq!((0..counts.len()).max_by_key(|&record| counts[record]), Some(42439));
        counts.sort_unstable_by(|a, b| b.cmp(a));
        for (top, percent) in [(1, 3.8), (10, 11.8), (100, 20.8), (1000, 30.4), (10_000, 45.1)] {
            assert_percent(&counts[..top], 5_000_000, percent, 0.1);
        }
    }

    #[test]
    fn zipfian_reaches_inserted_records_and_none_beyond() {
        let mut properties = Properties::of("requestdistribution=zipfian");
        let mut requests = Requests::from_properties(&mut properties, 0..100, 100, 50.0).unwrap();
        let mut rng = Rng::with_seed(7);
        for newest in [99, 150, 200, 500] {
            let highest = (0..20_000).map(|_| requests.draw(&mut rng, newest)).max();
            assert_eq!(highest, Some(newest.min(200)));
        }
    }

    #[test]
    fn zipfian_ends_however_many_inserts_are_expected() {
        let mut properties = Properties::of("requestdistribution=zipfian");
        let mut requests = Requests::from_properties(&mut properties, 5..10, 10, 1e15).unwrap();
        assert!((5..10).contains(&requests.draw(&mut Rng::with_seed(7), 9)));
    }

    #[test]
    fn latest_favours_the_newest_insert() {
        let counts = counts("requestdistribution=latest", 0..500, 1000, 200_000);
        // 1 / zeta(1000), and half of that to the power of 0.99.
        assert_percent(&counts[1000..], 200_000, 12.94, 0.3);
        assert_percent(&counts[999..1000], 200_000, 6.51, 0.3);
    }

    #[test]
    fn uniform_and_sequential_keep_to_their_share_of_the_records() {
        assert_eq!(counts("requestdistribution=sequential", 2..5, 5, 7), [0, 0, 3, 2, 2, 0]);
        let counts = counts("", 2..6, 7, 100_000);
        (2..6).for_each(|record| assert_percent(&counts[record..=record], 100_000, 25.0, 0.5));
        assert_percent(&counts[2..6], 100_000, 100.0, 0.0);
    }

    #[test]
    fn hotspot_gives_the_hot_set_its_share() {
        let hotspot = "requestdistribution=hotspot hotspotdatafraction=0.1 hotspotopnfraction=0.7";
        assert_percent(&counts(hotspot, 0..1000, 999, 100_000)[..100], 100_000, 70.0, 0.5);
    }

    #[test]
    fn exponential_puts_its_percentile_in_the_newest_fraction() {
        let exponential =
            "requestdistribution=exponential exponential.percentile=90 exponential.frac=0.1";
        assert_percent(&counts(exponential, 0..1000, 999, 100_000)[900..], 100_000, 90.0, 0.5);
    }

    #[test]
    fn every_distribution_copes_with_one_record_and_with_empty_sets() {
        for kind in ["uniform", "zipfian", "latest", "sequential", "hotspot", "exponential"] {
            for edge in ["hotspotdatafraction=0", "hotspotdatafraction=1", "exponential.frac=0"] {
                let properties = format!("requestdistribution={kind} {edge}");
                assert_eq!(counts(&properties, 0..1, 0, 100), [100], "{properties}");
            }
        }
    }
}
