//! Decides the sizes of the caches from what has been observed. It touches nothing itself.
//!
//! The page cache returns whole pages to the kernel at once, so it absorbs every quick change.
//! Evicted records only leave holes in the heap until others move in, so the record cache follows
//! slow averages, and is cut at once only when the page cache has nothing left to give.

use super::Census;
use super::plan::{Demand, Plan, block_share, record_share};
use crate::base::stats::RecordCacheStats;

/// Each tick closes this fraction of the gap between a remembered figure and the present one.
const FADE: u64 = 256;

/// Below this fraction, enough reads go to the tables for their blocks to be worth keeping.
const FEW_POINT_READS: f64 = 0.75;

/// The page cache spends at most half of itself on the tier's descriptors. A byte of those caches
/// sixty, so they come before any record.
const PAGE_CACHE_BYTES_PER_TIER_PAGE: u64 = 2 * 64;

/// What the process holds now, in bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// Memtables, indexes, filters, the ring and the watch history.
    pub counted: u64,
    /// The part of that which writes take: memtables and the watch history.
    pub written: u64,
    /// Resident memory that neither those nor the caches explain.
    pub unexplained: u64,
    pub reserved: u64,
    pub records: u64,
    pub blocks: u64,
    pub bypassed: bool,
    pub tier_pages: u64,
    pub records_wanted: bool,
    pub over_budget: bool,
}

#[derive(Debug)]
pub(super) struct Sizes {
    pub records: u64,
    pub blocks: u64,
    pub pages: u64,
}

pub(super) struct Balance {
    last: Usage,
    /// Peaks fade slowly, so that the caches do not refill between two memtables.
    counted_peak: u64,
    reserved_peak: u64,
    other_peak: u64,
    unexplained_average: u64,
    /// The part of the unexplained memory that is not some reservation's.
    unannounced: u64,
    record_growth: u64,
    records_at_last_tick: u64,
    demand: Demand,
    /// Point reads and table reads at the last survey.
    reads: (u64, u64),
    keys: u64,
}

impl Default for Balance {
    fn default() -> Self {
        Self {
            last: Usage::default(),
            counted_peak: 0,
            reserved_peak: 0,
            other_peak: 0,
            unexplained_average: 0,
            unannounced: 0,
            record_growth: 0,
            records_at_last_tick: 0,
            demand: Demand { point_reads: 1.0, ..Demand::default() },
            reads: (0, 0),
            keys: 0,
        }
    }
}

impl Balance {
    pub fn divide(&mut self, plan: &Plan, usage: &Usage) -> Sizes {
        self.last = *usage;
        self.counted_peak = self.counted_peak.max(usage.counted);
        self.reserved_peak = self.reserved_peak.max(usage.reserved);
        self.other_peak = self.other_peak.max(usage.counted + usage.unexplained);

        // Reserved memory shows as unexplained once it is in use, so the rest is taken to be what
        // it was before, as far as the total allows.
        let at_least = usage.unexplained.saturating_sub(usage.reserved);
        self.unannounced = self.unannounced.clamp(at_least, usage.unexplained);
        let unreserved =
            (self.counted_peak + plan.usual_overhead()).max(usage.counted + self.unannounced);
        let pool = plan.pool((unreserved + self.reserved_peak).max(self.other_peak));
        // Records leave room for a memtable to fill even while nothing is written: pages use it
        // meanwhile, and can give it up without a trace.
        let usual = usage.counted - usage.written + plan.write_buffer * 5 / 4 + plan.watch_history;
        let steady = self.counted_peak.max(usual);
        let overhead = self.unexplained_average.max(plan.usual_overhead() + self.reserved_peak);
        let steady_pool = plan.pool(steady + overhead);
        let floor = plan.page_floor().max(usage.tier_pages * PAGE_CACHE_BYTES_PER_TIER_PAGE);
        let records = match usage.records_wanted {
            true => record_share(steady_pool, self.demand).min(pool.saturating_sub(floor)),
            false => 0,
        };
        // Pages have the use of whatever the others are not about to take.
        let left = pool - records.min(usage.records + 2 * self.record_growth + plan.budget / 256);
        let wants_blocks = !usage.records_wanted || self.demand.point_reads < FEW_POINT_READS;
        let blocks = match wants_blocks && !usage.bypassed {
            true => block_share(left.saturating_sub(floor), self.demand, usage.blocks > 0),
            false => 0,
        };
        Sizes { records, blocks, pages: left - blocks.min(usage.blocks + plan.budget / 16) }
    }

    /// Called once a tick.
    pub fn age(&mut self) {
        let toward = |figure: &mut u64, present: u64| *figure = faded(*figure, present);
        toward(&mut self.counted_peak, self.last.counted);
        toward(&mut self.reserved_peak, self.last.reserved);
        toward(&mut self.other_peak, self.last.counted + self.last.unexplained);
        toward(&mut self.unexplained_average, self.last.unexplained);
        let growth = self.last.records.saturating_sub(self.records_at_last_tick);
        self.record_growth = growth.max(self.record_growth / 2);
        self.records_at_last_tick = self.last.records;
    }

    /// Takes in the running totals of reads, and the size of the data.
    pub fn survey(&mut self, records: &RecordCacheStats, table_reads: u64, census: Census) {
        /// Fewer reads than this between surveys count for proportionally less.
        const SIGNIFICANT_READS: f64 = 1000.0;
        const WEIGHT: f64 = 0.125;

        let reads = (records.hits + records.misses, table_reads);
        let point = reads.0.saturating_sub(self.reads.0) as f64;
        let all = point + reads.1.saturating_sub(self.reads.1) as f64;
        self.reads = reads;
        if all > 0.0 {
            let weight = WEIGHT * (all / SIGNIFICANT_READS).min(1.0);
            self.demand.point_reads += weight * (point / all - self.demand.point_reads);
        }
        let (demand, tables) = (&mut self.demand, census.table_bytes);
        demand.table_bytes = tables;
        demand.key_table_bytes = census.key_table_bytes;
        demand.cached_bytes = records.bytes;
        demand.least_table_bytes = trough(demand.least_table_bytes, tables);
        demand.most_table_bytes = tables.max(faded(demand.most_table_bytes, tables));
        self.keys = trough(self.keys, census.keys);
        demand.record_bytes = self.keys.saturating_mul(records.bytes / records.records.max(1));
    }

    /// Whether the tables fit twice over, as pages and as records, beside all else.
    pub fn has_room_for_everything(&self, budget: u64) -> bool {
        let room = budget.saturating_sub(self.last.reserved);
        (1..room / 4).contains(&self.demand.table_bytes) && self.last.tier_pages == 0
    }

    /// How much reserved memory the last division left room for.
    pub fn reserved_cover(&self) -> u64 {
        self.reserved_peak
    }

    pub fn forget_peaks(&mut self) {
        *self = Self { demand: self.demand, reads: self.reads, keys: self.keys, ..Self::default() };
    }
}

fn faded(figure: u64, present: u64) -> u64 {
    (figure.saturating_mul(FADE - 1).saturating_add(present)) / FADE
}

/// The recent least of a figure that old versions swell. They do not double it, so more is growth.
fn trough(least: u64, present: u64) -> u64 {
    match least {
        0 => present,
        _ => faded(least, present).clamp(present / 2, present),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn settle(balance: &mut Balance, usage: &mut Usage, ticks: usize) -> Sizes {
        let plan = Plan::new(256 * MIB);
        for _ in 0..ticks {
            usage.records = balance.divide(&plan, usage).records;
            balance.age();
        }
        let sizes = balance.divide(&plan, usage);
        assert!(
            sizes.records + sizes.pages + usage.blocks + usage.counted + usage.unexplained
                <= plan.budget
        );
        sizes
    }

    fn steady() -> (Balance, Usage, Sizes) {
        let mut usage = Usage {
            counted: 40 * MIB,
            written: 35 * MIB,
            unexplained: 25 * MIB,
            records_wanted: true,
            ..Usage::default()
        };
        let mut balance = Balance::default();
        let sizes = settle(&mut balance, &mut usage, 2000);
        (balance, usage, sizes)
    }

    #[test]
    fn a_small_spike_is_taken_from_pages_alone_and_given_back() {
        let (mut balance, mut usage, before) = steady();
        usage.unexplained += 5 * MIB;
        let during = settle(&mut balance, &mut usage, 0);
        assert_eq!((during.records, during.pages), (before.records, before.pages - 5 * MIB));
        usage.unexplained -= 5 * MIB;
        assert!(settle(&mut balance, &mut usage, 2000).pages.abs_diff(before.pages) < MIB);
    }

    #[test]
    fn the_first_writes_take_nothing_from_records() {
        let mut usage = Usage { counted: 5 * MIB, records_wanted: true, ..Usage::default() };
        let mut balance = Balance::default();
        let before = settle(&mut balance, &mut usage, 2000);
        (usage.counted, usage.written) = (30 * MIB, 25 * MIB);
        assert_eq!(settle(&mut balance, &mut usage, 100).records, before.records);
    }

    #[test]
    fn a_large_reservation_is_taken_from_both_at_once() {
        let (mut balance, mut usage, before) = steady();
        usage.reserved = 100 * MIB;
        let during = settle(&mut balance, &mut usage, 0);
        assert!(during.records + during.pages < before.records + before.pages - 90 * MIB);
    }

    #[test]
    fn a_reservation_comes_on_top_of_unexplained_memory_and_counts_once() {
        let (mut balance, mut usage, _) = steady();
        usage.unexplained = 90 * MIB;
        let mut caches = |usage: &mut Usage| {
            let sizes = settle(&mut balance, usage, 100);
            sizes.records + sizes.pages
        };
        let before = caches(&mut usage);
        usage.reserved = 64 * MIB;
        let announced = caches(&mut usage);
        assert!(announced.abs_diff(before - 64 * MIB) < MIB);
        usage.unexplained += 64 * MIB;
        assert!(caches(&mut usage).abs_diff(announced) < MIB);
    }

    #[test]
    fn the_share_stays_put_while_compactions_come_and_go() {
        let (mut balance, mut usage, _) = steady();
        let mut shares = Vec::new();
        for survey in 0..600 {
            let swelling = 100 + survey % 30 * 2;
            let (table_bytes, keys) = (70 * MIB * swelling / 100, 10_000 * swelling);
            let records = RecordCacheStats { bytes: 250, records: 1, ..Default::default() };
            balance.survey(&records, 0, Census { table_bytes, key_table_bytes: 0, keys });
            shares.push(settle(&mut balance, &mut usage, 8).records);
        }
        let later = || shares[30..].iter();
        assert!(later().max().unwrap() - later().min().unwrap() < 5 * MIB, "{shares:?}");
    }

    #[test]
    fn scans_move_memory_to_pages() {
        let (mut balance, mut usage, before) = steady();
        for survey in 1..40 {
            balance.survey(&RecordCacheStats::default(), survey * 10_000, Census::default());
        }
        assert!(settle(&mut balance, &mut usage, 1).pages > 5 * before.pages);
    }
}
