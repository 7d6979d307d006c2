//! How a budget is divided. Pure arithmetic, in bytes.

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// The parts of a budget that follow from its size alone. Each is a ceiling, taken only as needed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub budget: u64,
    pub write_buffer: u64,
    /// The memtables of all namespaces together.
    pub memtables: u64,
    /// Indexes and filters.
    pub metadata: u64,
    pub ring: u64,
    pub watch_history: u64,
    /// The space that the tables have and could take. A small disk makes for small files.
    pub disk: u64,
    /// What the tables take now. Much data makes for large files.
    pub data: u64,
}

impl Plan {
    /// One being filled, one being flushed, and one to absorb a slow flush.
    pub const WRITE_BUFFERS: u64 = 3;

    /// What RocksDB takes for each, and no cache counts.
    pub const NAMESPACE_BYTES: u64 = 80 * KIB;
    pub const OPEN_TABLE_BYTES: u64 = 12 * KIB;

    /// From this many on, a flush makes tables so small that their number costs more than their size.
    pub const MANY_NAMESPACES: usize = 64;

    /// Tables grow with the data, so that there are about this many at most.
    const USUAL_TABLES: u64 = 8192;

    /// Below this, the program's code and threads would leave nothing to divide.
    pub const MIN_BUDGET: u64 = 32 * MIB;
    pub const MAX_BUDGET: u64 = 4 << 40;

    pub fn new(budget: u64) -> Self {
        let write_buffer = (budget / 12).clamp(MIB, (budget / 128).clamp(128 * MIB, GIB));
        Self {
            budget,
            write_buffer,
            memtables: write_buffer * Self::WRITE_BUFFERS,
            metadata: budget / 4,
            ring: (budget / 32).clamp(MIB, 64 * MIB) / MIB * MIB,
            watch_history: (budget / 64).clamp(256 * KIB, 64 * MIB),
            disk: u64::MAX,
            data: 0,
        }
    }

    /// Keeps logs, flushes and compactions so small that they fit in the disk's reserve.
    pub fn on_disk(self, disk: u64) -> Self {
        let write_buffer = self.write_buffer.min((disk / 128).max(128 * KIB));
        Self { write_buffer, memtables: write_buffer * Self::WRITE_BUFFERS, disk, ..self }
    }

    pub fn for_data(self, data: u64) -> Self {
        Self { data, ..self }
    }

    pub fn has_sizes_of(&self, other: &Self) -> bool {
        let sizes =
            |it: &Self| [it.write_buffer, it.logs(), it.table(), it.base_level(), it.compaction()];
        sizes(self) == sizes(other)
    }

    /// The free space that values may not take.
    pub fn disk_reserve(&self) -> u64 {
        (self.disk / 8).min(4 * self.memtables + self.base_level().max(256 * MIB) + self.table())
    }

    /// Many namespaces get more for their memtables, if the budget and the disk can spare it.
    pub fn memtables_of(&self, namespaces: usize) -> u64 {
        let spare = (self.budget / 8 * 5).saturating_sub(namespaces as u64 * Self::NAMESPACE_BYTES);
        let most = spare.min(self.budget / 16 * 5).min(self.disk / 32);
        match namespaces {
            ..Self::MANY_NAMESPACES => self.memtables,
            _ => most.max(self.memtables.min(spare.max(self.memtables / 4))),
        }
    }

    /// A namespace that is seldom written must not keep every log since its last flush.
    pub fn logs(&self) -> u64 {
        (4 * self.memtables).min((self.disk / 16).max(self.memtables))
    }

    /// The ring during a burst of writes. It holds a memtable that is being flushed, and the next.
    pub fn burst_ring(&self) -> u64 {
        (self.budget / 8).min(self.write_buffer * 2).min(GIB)
    }

    /// What transactions are checked against. One check may go through all of it.
    pub fn recent_writes(&self) -> u64 {
        (self.budget / 32).min(32 * MIB)
    }

    pub fn arena_block(&self) -> u64 {
        (self.write_buffer / 8).min(256 * KIB)
    }

    /// For every namespace but the default one. A thousand of these take an eighth of the share.
    pub fn small_arena_block(&self) -> u64 {
        (self.memtables / 8192).max(4 * KIB)
    }

    pub fn table(&self) -> u64 {
        let for_data = (self.data / Self::USUAL_TABLES).next_power_of_two().min(GIB);
        self.write_buffer.clamp(4 * MIB, 64 * MIB).max(for_data).min((self.disk / 128).max(MIB))
    }

    /// A table of keys stands for twenty times its size in values, or more.
    pub fn key_table(&self) -> u64 {
        (self.table() / 8).max(MIB)
    }

    /// The size of the first level below level 0.
    pub fn base_level(&self) -> u64 {
        (self.disk / 32)
            .clamp(4 * MIB, (256 * MIB).max(2 * self.write_buffer).max(4 * self.table()))
    }

    pub fn open_tables(&self) -> u64 {
        (self.budget / 8 / Self::OPEN_TABLE_BYTES).max(512)
    }

    /// Until a compaction ends, what is hot in it needs its room in the cache twice.
    pub fn compaction(&self) -> u64 {
        (self.budget / 2).max(64 * MIB).max(4 * self.table()).min((self.disk / 16).max(8 * MIB))
    }

    pub fn compaction_readahead(&self) -> u64 {
        (self.budget / 256).min(2 * MIB)
    }

    /// What code, stacks, I/O buffers and the allocator take when they cannot be measured.
    pub fn usual_overhead(&self) -> u64 {
        (12 * MIB).min(self.budget / 4) + (self.budget / 32).min(64 * MIB)
    }

    /// The least that the page cache is left with.
    pub fn page_floor(&self) -> u64 {
        (self.budget / 64).max(2 * MIB)
    }

    /// What the caches may share when all else takes `other`. The margin covers what can be
    /// allocated between two looks at the process.
    pub fn pool(&self, other: u64) -> u64 {
        (self.budget - self.budget / 25).saturating_sub(other).max(self.page_floor())
    }
}

/// What the record cache's share is decided from.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Demand {
    /// The fraction of recent reads that it could serve: point reads outside snapshots.
    pub point_reads: f64,
    pub table_bytes: u64,
    /// The part of that which a point read goes through on its way to a blob file.
    pub key_table_bytes: u64,
    /// What caching every record would take.
    pub record_bytes: u64,
    /// Old versions swell the tables until they are compacted. These are their recent extremes.
    pub least_table_bytes: u64,
    pub most_table_bytes: u64,
    /// What the record cache holds now.
    pub cached_bytes: u64,
}

/// The most of `pool` that the record cache should hold.
///
/// For point reads a record beats its pages: it is found faster and brings no neighbours along.
/// Scans and snapshots can use only pages. And where the tables fit in memory but the records do
/// not, because they are small or compress well, pages avoid the disk altogether. Tables of keys come
/// before most records: without them, each miss takes two reads.
pub(super) fn record_share(pool: u64, demand: Demand) -> u64 {
    const LEAST: f64 = 0.03;
    const MOST: f64 = 0.94;
    let share = (pool as f64 * (MOST * demand.point_reads).max(LEAST)) as u64;
    // Where all the records fit, hardly any read goes on to the keys.
    let keys = if demand.record_bytes > share { demand.key_table_bytes.min(pool / 2) } else { 0 };
    let share = share.min((pool as f64 * MOST) as u64 - keys);
    // A cache that nearly holds them all is not given up, or it would be emptied and filled in turn.
    let leeway = if demand.cached_bytes > share / 4 * 3 { share / 8 } else { 0 };
    let are_bulky = demand.record_bytes > demand.least_table_bytes / 4 * 5;
    if are_bulky && demand.record_bytes > share + leeway && demand.least_table_bytes <= pool {
        // Part of the tables is there twice during a compaction.
        let spare = pool.saturating_sub(demand.most_table_bytes / 4 * 5);
        return spare.max((pool as f64 * LEAST) as u64).min(share);
    }
    share
}

/// The most of `room` that decoded data blocks should hold.
///
/// A block saves the copy and the checksum of reading its pages, but holds the same bytes again.
/// So blocks get only what the tables do not need, and only if that is enough for most of them.
pub(super) fn block_share(room: u64, demand: Demand, has_some: bool) -> u64 {
    let spare = room.saturating_sub(demand.table_bytes);
    let enough = demand.table_bytes / 4 * if has_some { 2 } else { 3 };
    if spare > enough { spare } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn demand(table_bytes: u64, record_bytes: u64) -> Demand {
        let (least_table_bytes, most_table_bytes) = (table_bytes, table_bytes);
        let sizes = Demand { table_bytes, record_bytes, ..Demand::default() };
        Demand { point_reads: 1.0, least_table_bytes, most_table_bytes, ..sizes }
    }

    fn share(point_reads: f64, table_bytes: u64, record_bytes: u64) -> u64 {
        record_share(1000, Demand { point_reads, ..demand(table_bytes, record_bytes) })
    }

    #[test]
    fn the_share_follows_the_workload() {
        assert_eq!(share(1.0, 4000, 5000), 940);
        assert_eq!(share(0.5, 4000, 5000), 470);
        assert_eq!(share(0.0, 4000, 5000), 30);
    }

    #[test]
    fn tables_that_fit_keep_their_room_unless_the_records_fit_too() {
        assert_eq!(share(1.0, 600, 3000), 250);
        assert_eq!(share(1.0, 600, 750), 940);
    }

    #[test]
    fn overwrites_that_swell_the_tables_take_nothing_from_records() {
        assert_eq!(share(1.0, 900, 1100), 940);
        assert_eq!(record_share(1000, Demand { most_table_bytes: 900, ..demand(600, 900) }), 940);
    }

    #[test]
    fn a_cache_that_nearly_holds_every_record_is_kept() {
        let nearly = demand(600, 1000);
        assert_eq!(record_share(1000, nearly), 250);
        assert_eq!(record_share(1000, Demand { cached_bytes: 900, ..nearly }), 940);
    }

    #[test]
    fn blocks_get_only_a_large_surplus() {
        let blocks = |table_bytes, has_some| {
            block_share(1000, Demand { table_bytes, ..Demand::default() }, has_some)
        };
        assert_eq!([blocks(400, false), blocks(600, false), blocks(600, true)], [600, 0, 400]);
        assert_eq!(blocks(4000, true), 0);
    }

    #[test]
    fn a_flush_and_a_compaction_fit_in_the_reserve_of_any_disk_from_128_mib() {
        for (budget, disk) in
            (25..=42).flat_map(|it| (27..=50).map(move |disk| (1 << it, 1 << disk)))
        {
            let plan = Plan::new(budget).on_disk(disk);
            assert!(
                plan.memtables + plan.table() + plan.base_level() <= plan.disk_reserve(),
                "{plan:?}"
            );
        }
    }

    #[test]
    fn a_large_machine_gets_large_memtables_tables_and_levels() {
        let plan = Plan::new(256 * GIB).on_disk(30 << 40).for_data(10 << 40);
        assert_eq!([plan.memtables, plan.table(), plan.base_level()], [3 * GIB, GIB, 4 * GIB]);
        let plan = Plan::new(512 * MIB).on_disk(100 * GIB).for_data(6 * GIB);
        assert_eq!(
            [plan.memtables, plan.table(), plan.base_level()].map(|it| it / MIB),
            [127, 42, 256]
        );
    }

    #[test]
    fn tables_of_keys_come_before_records_that_do_not_all_fit() {
        let demand = Demand { key_table_bytes: 200, ..demand(4000, 4400) };
        assert_eq!(record_share(1000, demand), 740);
        assert_eq!(record_share(1000, Demand { key_table_bytes: 2000, ..demand }), 440);
        assert_eq!(record_share(1000, Demand { record_bytes: 900, ..demand }), 940);
    }

    #[test]
    fn many_namespaces_get_more_for_memtables_only_if_their_own_memory_leaves_room() {
        let share =
            |budget: u64, namespaces| Plan::new(budget * MIB).memtables_of(namespaces) / MIB;
        assert_eq!([share(256, 1), share(256, 1024), share(128, 1024)], [63, 80, 7]);
    }

    #[test]
    fn the_fixed_parts_leave_room_for_the_page_cache_at_every_size() {
        for budget in (25..=42).map(|bits| 1u64 << bits) {
            let plan = Plan::new(budget);
            let fixed = plan.memtables + plan.metadata + plan.ring + plan.watch_history;
            assert!(fixed + plan.usual_overhead() + plan.page_floor() < budget, "{plan:?}");
        }
    }
}
