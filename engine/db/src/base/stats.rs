//! What a database holds and has done. Counts run from when it was opened.

use serde::Serialize;

use super::placement::ValuePlacement;

/// The counters and sizes of every layer, from [`Db::stats`](crate::Db::stats).
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The sequence number of the last write.
    pub sequence: u64,
    /// Why writes are refused, if they are. See [`Db::health`](crate::Db::health).
    pub error: Option<String>,
    /// Snapshots alive, those of scans included.
    pub snapshots: u64,
    /// Watchers alive.
    pub watchers: u64,
    /// Where the memory goes.
    pub memory: MemoryStats,
    /// The record cache.
    pub record_cache: RecordCacheStats,
    /// Flushes, compactions and the stalls that they cause.
    pub compaction: CompactionStats,
    /// What keeps logs, dead entries and disk use bounded, and what it has done.
    pub upkeep: UpkeepStats,
    /// Each namespace, in order of name.
    pub namespaces: Vec<NamespaceStats>,
    /// The file layer: page cache, tier, log ring and devices.
    pub fs: tierkv_fs::Stats,
}

/// Where the memory goes.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct MemoryStats {
    /// The budget.
    pub budget_bytes: u64,
    /// The resident memory of the whole process, apart from the tier's mapping.
    pub resident_bytes: u64,
    /// The page cache, with its descriptors.
    pub page_cache_bytes: u64,
    /// The record cache.
    pub record_cache_bytes: u64,
    /// The memtables of all namespaces.
    pub memtable_bytes: u64,
    /// Cached indexes and filters of tables.
    pub index_and_filter_bytes: u64,
    /// Decoded blocks of tables, kept only while there is memory to spare.
    pub block_cache_bytes: u64,
    /// Recent changes, kept for watchers.
    pub watch_history_bytes: u64,
    /// The keys of recent writes, which transactions are checked against.
    pub recent_writes_bytes: u64,
    /// Set aside by [`Db::reserve_memory`](crate::Db::reserve_memory) and for large writes.
    pub reserved_bytes: u64,
}

/// The record cache.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct RecordCacheStats {
    /// Whether reads use it: it is neither turned off nor bypassed.
    pub enabled: bool,
    /// Its present share of the budget.
    pub capacity_bytes: u64,
    /// What it holds, bookkeeping included.
    pub bytes: u64,
    /// Records that it holds, known absences included.
    pub records: u64,
    /// Lookups that it answered. Simultaneous hits on one shard may count as one.
    pub hits: u64,
    /// Lookups that went on to RocksDB.
    pub misses: u64,
    /// Records pushed out to make room.
    pub evictions: u64,
}

/// Flushes, compactions and the stalls that they cause.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CompactionStats {
    /// Whether any flush or compaction is running or due.
    pub busy: bool,
    /// Flushes running.
    pub running_flushes: u64,
    /// Compactions running.
    pub running_compactions: u64,
    /// An estimate of the bytes that compaction has yet to rewrite.
    pub pending_bytes: u64,
    /// Whether writes are slowed or stopped now, to let those catch up.
    pub stalled: bool,
    /// Times that they have been.
    pub stalls: u64,
    /// For how long in all.
    pub stalled_micros: u64,
}

/// What upkeep watches, and what it has done.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct UpkeepStats {
    /// Write-ahead logs in use.
    pub logs: u64,
    /// Tables that are open.
    pub open_tables: u64,
    /// Bytes in tables that have been found deleted, replaced or expired, before compression.
    pub dead_bytes: u64,
    /// Deleted and expired entries that scans have stepped over.
    pub skipped_entries: u64,
    /// Ranges that are known to hold only such entries, which scans jump over.
    pub empty_ranges: u64,
    /// Free space on the disks that hold the tables.
    pub free_bytes: u64,
    /// Values are refused rather than leave less free space than this, so that deleting works.
    pub reserve_bytes: u64,
    /// Each kind of work, whether or not any has been done.
    pub work: Vec<UpkeepWork>,
}

/// One kind of work that upkeep does.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct UpkeepWork {
    /// What it does, such as `flush`, `compact` or `drop_tables`.
    pub action: &'static str,
    /// Why, such as `log_count` or `dead_bytes`.
    pub reason: &'static str,
    /// How often it has been done.
    pub runs: u64,
    /// How many of those failed.
    pub failures: u64,
    /// How long they took in all.
    pub micros: u64,
}

/// One namespace.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct NamespaceStats {
    /// Its name.
    pub name: String,
    /// Whether its keys may be given a time to live.
    pub ttl: bool,
    /// A rough count of its keys. Overwritten ones count again until they are compacted.
    pub estimated_keys: u64,
    /// The size of its tables and blob files.
    pub table_bytes: u64,
    /// The part of that which is blob files.
    pub blob_bytes: u64,
    /// The part of those which compaction has found dead.
    pub dead_blob_bytes: u64,
    /// Where its values are to be stored.
    pub values: ValuePlacement,
    /// Whether new values of 512 bytes and up go to blob files now.
    pub separates_values: bool,
    /// The size of its memtables.
    pub memtable_bytes: u64,
}
