//! What the comparison found: every reading, and the tables and JSON made from them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::rows::{Row, Side};
use crate::bench::options::{MIB, show_size};
use crate::bench::reading::{Figure, Reading};
use crate::bench::rounds::{Spread, rounded};
use crate::bench::table::Table;
use crate::store::StockMode;

pub(super) const FORMAT_VERSION: u32 = 1;

#[derive(Debug, Deserialize, Serialize)]
pub(super) struct Results {
    pub version: u32,
    pub machine: String,
    pub memory_bytes: u64,
    /// False if no cap could be set, and each side only kept to its own budget.
    pub capped: bool,
    pub rows: BTreeMap<Row, Sides>,
}

/// Each side's rounds. A round in which it was killed under the cap is `None`.
#[derive(Debug, Default, Deserialize, Serialize)]
pub(super) struct Sides(pub BTreeMap<Side, Vec<Option<Reading>>>);

impl Sides {
    /// The rounds of a side that ran and outlived them all.
    fn complete(&self, side: Side) -> Option<Vec<&Reading>> {
        let rounds = self.0.get(&side).filter(|rounds| !rounds.is_empty())?;
        rounds.iter().map(Option::as_ref).collect()
    }

    pub fn spread(&self, side: Side, figure: impl Fn(&Reading) -> f64) -> Option<Spread> {
        Some(Spread::of(&self.complete(side)?, |reading| figure(reading)))
    }

    /// The fastest stock side, and `ours` over it in `figure`. With its record cache off, tierkv
    /// is held against stock without its row cache.
    pub fn against_peer(&self, ours: Side, figure: Figure) -> Option<(Side, Spread)> {
        let is_rival = |side: &Side| {
            side.stock().is_some() && (ours == Side::Tierkv || !side.runs_in(StockMode::RowCache))
        };
        let rivals = self.0.keys().copied().filter(is_rival);
        let rates =
            rivals.filter_map(|side| Some((side, self.spread(side, Reading::rate)?.median)));
        let (peer, _) = rates.max_by(|a, b| a.1.total_cmp(&b.1))?;
        Some((peer, Spread::ratio(&self.complete(ours)?, &self.complete(peer)?, |one| figure(one))))
    }

    pub fn table(&self, title: String) -> Table {
        let headings = [
            "side",
            "k/s",
            "p99, µs",
            "p99.9, µs",
            "peak RSS, MiB",
            "peak cgroup, MiB",
            "read, B/op",
            "written, B/op",
        ];
        let mut table = Table::new(title, &headings);
        for (&side, rounds) in &self.0 {
            let Some(readings) = self.complete(side) else {
                let killed = rounds.iter().filter(|round| round.is_none()).count();
                table.row(&[&side.title(), &format!("killed in {killed} of {}", rounds.len())]);
                continue;
            };
            let spread = |figure: Figure| Spread::of(&readings, |one| figure(one));
            let cgroup = spread(|one| one.peak_cgroup_bytes.unwrap_or(0) as f64 / MIB as f64).max;
            table.row(&[
                &side.title(),
                &spread(Reading::thousands),
                &spread(|one| one.tail.p99_us),
                &spread(|one| one.tail.p999_us),
                &rounded(spread(|one| one.peak_rss_bytes as f64 / MIB as f64).max),
                &if cgroup > 0.0 { rounded(cgroup) } else { String::new() },
                &spread(|one| one.per_operation(one.device_read_bytes as f64).round()),
                &spread(|one| one.per_operation(one.device_written_bytes as f64).round()),
            ]);
        }
        table
    }
}

impl Results {
    pub fn conditions(&self) -> String {
        let bound = if self.capped { "under a cap" } else { "with no cap, but a budget" };
        format!("1 KB records, {bound} of {}", show_size(self.memory_bytes))
    }

    pub fn summary(&self) -> Table {
        let title = format!("tierkv over the fastest stock mode: {}", self.conditions());
        let headings = ["row", "peer", "throughput", "p99", "throughput, neither caching records"];
        let mut table = Table::new(title, &headings);
        for (row, sides) in &self.rows {
            let ratio = |ours, figure| {
                sides.against_peer(ours, figure).map_or(String::new(), |(_, ratio)| ratio.times())
            };
            let peer = sides.against_peer(Side::Tierkv, Reading::rate);
            table.row(&[
                &row.title(),
                &peer.map_or(String::new(), |(peer, _)| peer.title()),
                &ratio(Side::Tierkv, Reading::rate),
                &ratio(Side::Tierkv, |reading| reading.tail.p99_us),
                &ratio(Side::NoRecordCache, Reading::rate),
            ]);
        }
        table
    }

    /// Every reading, and under `ratios` the summary.
    pub fn to_json(&self) -> Value {
        let ratios = self.rows.iter().map(|(row, sides)| {
            let ratio = |ours, figure| {
                let found = sides.against_peer(ours, figure);
                found.map(|(peer, ratio)| json!({ "peer": peer, "ratio": ratio }))
            };
            let ratios = json!({
                "throughput": ratio(Side::Tierkv, Reading::rate),
                "p99": ratio(Side::Tierkv, |reading| reading.tail.p99_us),
                "throughput_without_record_cache": ratio(Side::NoRecordCache, Reading::rate),
            });
            (row, ratios)
        });
        let mut all = json!(self);
        all["ratios"] = json!(ratios.collect::<BTreeMap<_, _>>());
        all
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn example() -> Results {
        let round = |operations| Some(Reading { operations, seconds: 1.0, ..Reading::default() });
        let sides = [
            (Side::Tierkv, vec![round(600), round(900), round(1200)]),
            (Side::NoRecordCache, vec![round(90); 3]),
            (Side::BlockCache, vec![round(100); 3]),
            (Side::RowCacheDirect, vec![round(300); 3]),
            (Side::Mmap, vec![round(5000), None, round(5000)]),
        ];
        Results {
            version: FORMAT_VERSION,
            machine: "<two> & more cores".into(),
            memory_bytes: 1 << 30,
            capped: true,
            rows: [(Row::DiskC, Sides(sides.into()))].into(),
        }
    }

    #[test]
    fn the_peer_is_the_fastest_mode_that_was_never_killed() {
        let sides = &example().rows[&Row::DiskC];
        let (peer, ratio) = sides.against_peer(Side::Tierkv, Reading::rate).unwrap();
        assert_eq!((peer, ratio.times().as_str()), (Side::RowCacheDirect, "3.00× (2.00–4.00)"));
        assert!(sides.table(String::new()).to_string().contains("killed in 1 of 3"));
    }

    #[test]
    fn without_its_record_cache_tierkv_meets_stock_without_its_row_cache() {
        let sides = &example().rows[&Row::DiskC];
        let (peer, ratio) = sides.against_peer(Side::NoRecordCache, Reading::rate).unwrap();
        assert_eq!((peer, ratio.median), (Side::BlockCache, 0.9));
    }

    #[test]
    fn the_json_reads_back() {
        let json = example().to_json();
        assert_eq!(json["ratios"]["disk-c"]["throughput"]["ratio"]["median"], 3.0);
        assert_eq!(serde_json::from_value::<Results>(json.clone()).unwrap().to_json(), json);
    }
}
