//! What the comparison found: every reading, and the ratios that follow from them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::disk::Bound;
use super::rows::Row;
use super::sides::{Product, Side};
use crate::bench::options::show_size;
use crate::bench::reading::{Figure, Reading};
use crate::bench::rounds::Spread;

pub(super) const FORMAT_VERSION: u32 = 2;

#[derive(Debug, Deserialize, Serialize)]
pub(super) struct Results {
    pub version: u32,
    pub machine: String,
    pub memory_bytes: u64,
    /// False if no cap could be set, and each side only kept to its own budget.
    pub capped: bool,
    pub rows: BTreeMap<Row, Found>,
}

/// The readings of one row.
#[derive(Debug, Default, Deserialize, Serialize)]
pub(super) struct Found {
    /// How many were loaded.
    pub records: u64,
    /// Each side's rounds. A round in which it was killed under the cap is `None`.
    pub sides: BTreeMap<Side, Vec<Option<Reading>>>,
    /// fio's rounds, if it ran. Its operations are blocks of 4 KiB.
    pub fio: Vec<Reading>,
}

/// One of tierkv's sides over a peer.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Lead {
    pub peer: Side,
    pub ratio: Spread,
    pub verdict: Verdict,
    pub p99: Spread,
    pub p999: Spread,
}

/// What the ratio of the rates shows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Verdict {
    Win,
    Loss,
    /// Its spread holds 1.
    Level,
    /// It has no spread to judge by.
    OneRound,
}

/// The disk's limit on a row, and the percentage of it that tierkv reached.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct DiskLimit {
    pub limit: Spread,
    pub unit: &'static str,
    pub percent: Spread,
}

impl Lead {
    /// `1.52× (1.48–1.60), win`.
    pub fn judged(&self) -> String {
        let verdict = match self.verdict {
            Verdict::Win => "win",
            Verdict::Loss => "loss",
            Verdict::Level => "level",
            Verdict::OneRound => return format!("{:.2}× in one round", self.ratio.median),
        };
        format!("{}, {verdict}", self.ratio.times())
    }
}

impl Found {
    /// The rounds of a side that ran and outlived them all.
    fn complete(&self, side: Side) -> Option<Vec<&Reading>> {
        let rounds = self.sides.get(&side).filter(|rounds| !rounds.is_empty())?;
        rounds.iter().map(Option::as_ref).collect()
    }

    pub fn spread(&self, side: Side, figure: impl Fn(&Reading) -> f64) -> Option<Spread> {
        Some(Spread::of(&self.complete(side)?, |reading| figure(reading)))
    }

    /// tierkv over the fastest side of `product`.
    pub fn over(&self, product: Product) -> Option<Lead> {
        self.lead(Side::Tierkv, |side| side.product() == product)
    }

    /// tierkv without its record cache over the fastest stock side without a row cache.
    pub fn without_record_cache(&self) -> Option<Lead> {
        self.lead(Side::NoRecordCache, Side::is_stock_without_row_cache)
    }

    pub fn fastest(&self, is_rival: impl Fn(Side) -> bool) -> Option<Side> {
        let rivals = self.sides.keys().copied().filter(|&side| is_rival(side));
        let rates =
            rivals.filter_map(|side| Some((side, self.spread(side, Reading::rate)?.median)));
        Some(rates.max_by(|a, b| a.1.total_cmp(&b.1))?.0)
    }

    fn lead(&self, ours: Side, is_rival: impl Fn(Side) -> bool) -> Option<Lead> {
        let peer = self.fastest(is_rival)?;
        let (ours, theirs) = (self.complete(ours)?, self.complete(peer)?);
        let over = |figure: Figure| Spread::ratio(&ours, &theirs, |one| figure(one));
        let ratio = over(Reading::rate);
        let verdict = match ours.len() {
            1 => Verdict::OneRound,
            _ if ratio.holds_one() => Verdict::Level,
            _ if ratio.median > 1.0 => Verdict::Win,
            _ => Verdict::Loss,
        };
        let (p99, p999) = (over(|one| one.tail.p99_us), over(|one| one.tail.p999_us));
        Some(Lead { peer, ratio, verdict, p99, p999 })
    }

    pub fn disk_limit(&self, row: Row) -> Option<DiskLimit> {
        let (shape, bound) = (row.shape(), Bound::of(row.shape())?);
        let rounds: Vec<_> = self.complete(Side::Tierkv)?.into_iter().zip(&self.fio).collect();
        (!rounds.is_empty()).then(|| DiskLimit {
            limit: Spread::of(&rounds, |(_, fio)| bound.limit(shape, fio)),
            unit: bound.unit(),
            percent: Spread::of(&rounds, |(ours, fio)| bound.share(shape, ours, fio)),
        })
    }
}

impl Results {
    pub fn conditions(&self) -> String {
        let bound = if self.capped { "under a cap" } else { "with no cap, but a budget" };
        format!("1 KB records unless stated, {bound} of {}", show_size(self.memory_bytes))
    }

    /// Every reading, and under `ratios` the summary.
    pub fn to_json(&self) -> Value {
        let ratios = self.rows.iter().map(|(&row, found)| {
            let ratios = json!({
                "stock": found.over(Product::Stock),
                "fjall": found.over(Product::Fjall),
                "lmdb": found.over(Product::Lmdb),
                "without_record_cache": found.without_record_cache(),
                "disk": found.disk_limit(row),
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
    use crate::latency::Tail;

    pub fn example() -> Results {
        let tail = Tail { p99_us: 1.0, p999_us: 2.0 };
        let round =
            |operations| Some(Reading { operations, seconds: 1.0, tail, ..Reading::default() });
        let sides = [
            (Side::Tierkv, vec![round(600), round(900), round(1200)]),
            (Side::NoRecordCache, vec![round(90); 3]),
            (Side::BlockCache, vec![round(100); 3]),
            (Side::RowCacheDirect, vec![round(300); 3]),
            (Side::Mmap, vec![round(5000), None, round(5000)]),
            (Side::FjallBlob, vec![round(750); 3]),
        ];
        Results {
            version: FORMAT_VERSION,
            machine: "<two> & more cores".into(),
            memory_bytes: 1 << 30,
            capped: true,
            rows: [(Row::DiskC, Found { sides: sides.into(), ..Found::default() })].into(),
        }
    }

    #[test]
    fn the_peer_is_the_fastest_stock_mode_that_was_never_killed() {
        let lead = example().rows[&Row::DiskC].over(Product::Stock).unwrap();
        assert_eq!(lead.peer, Side::RowCacheDirect);
        assert_eq!(lead.judged(), "3.00× (2.00–4.00), win");
    }

    #[test]
    fn a_ratio_whose_spread_holds_one_is_no_win() {
        let lead = example().rows[&Row::DiskC].over(Product::Fjall).unwrap();
        assert_eq!(lead.judged(), "1.20× (0.80–1.60), level");
    }

    #[test]
    fn one_round_is_no_win_either() {
        let mut found = example().rows.remove(&Row::DiskC).unwrap();
        found.sides.values_mut().for_each(|rounds| rounds.truncate(1));
        assert_eq!(found.over(Product::Fjall).unwrap().verdict, Verdict::OneRound);
    }

    #[test]
    fn without_its_record_cache_tierkv_meets_stock_without_its_row_cache() {
        let lead = example().rows[&Row::DiskC].without_record_cache().unwrap();
        assert_eq!((lead.peer, lead.ratio.median), (Side::BlockCache, 0.9));
        assert_eq!(lead.verdict, Verdict::Loss);
    }

    #[test]
    fn the_json_reads_back() {
        let json = example().to_json();
        assert_eq!(json["ratios"]["disk-c"]["stock"]["ratio"]["median"], 3.0);
        assert_eq!(serde_json::from_value::<Results>(json.clone()).unwrap().to_json(), json);
    }
}
