//! What the file layer has done and holds. Counts run from [`Fs::new`](crate::Fs::new).

use std::path::PathBuf;

use serde::Serialize;

/// A snapshot of every counter.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The I/O back end.
    pub io: IoStats,
    /// The DRAM cache.
    pub cache: CacheStats,
    /// The persistent-memory tier, if there is one.
    pub tier: Option<TierStats>,
    /// The log rings of the attached directories, summed.
    pub ring: RingStats,
    /// Each device, and each directory that holds cached files of its own.
    pub devices: Vec<DeviceStats>,
    /// The first I/O error that stuck to a file or ring of an attached directory. A full disk does
    /// not count.
    pub stuck_error: Option<String>,
}

/// The I/O back end.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct IoStats {
    /// The back end in force: `uring`, `sync` or `simulated`.
    pub backend: &'static str,
    /// Whether every cached file has been opened with `O_DIRECT`.
    pub direct: bool,
    /// What was refused, and why, if anything fell back.
    pub fallbacks: Vec<String>,
    /// Batches submitted.
    pub batches: u64,
    /// Requests in those batches.
    pub requests: u64,
    /// File descriptors that all the file layers of this process hold together.
    pub open_descriptors: u64,
    /// The most that they may hold: just under half of `RLIMIT_NOFILE`, and 65,536 at most.
    pub descriptor_limit: u64,
}

/// The DRAM cache. Hits, misses and the other counts are of pages.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CacheStats {
    /// Pages that the cache may hold.
    pub capacity_pages: u64,
    /// Pages that it holds.
    pub used_pages: u64,
    /// Bytes of DRAM that it has taken, descriptors, index and closed files included.
    pub memory_bytes: u64,
    /// Reads served from DRAM.
    pub hits: u64,
    /// Reads served by neither tier.
    pub misses: u64,
    /// Pages read by compaction and other single passes, which are neither hits nor misses.
    pub streamed: u64,
    /// Pages loaded before anybody asked for them.
    pub read_ahead: u64,
    /// Pages pushed out to make room.
    pub evictions: u64,
    /// Pages, in either tier, that are newer than the device's copy.
    pub dirty_pages: u64,
    /// Pages written back by the threads that write or sync.
    pub flushed_by_writers: u64,
    /// Pages written back by the devices' threads.
    pub flushed_in_background: u64,
    /// Times that a writer over the dirty limit waited for somebody else's write-back.
    pub writer_stalls: u64,
    /// Whether the cache is bypassed.
    pub bypassed: bool,
    /// Whether saved hot pages are still being reloaded.
    pub reloading: bool,
    /// Hot pages loaded in the background, after a restart or a compaction.
    pub reloaded_pages: u64,
}

/// The persistent-memory tier.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct TierStats {
    /// How stores become durable: `clwb`, `clflushopt`, `clflush` or `msync`.
    pub persistence: &'static str,
    /// Whether that rests on the user's word rather than on `MAP_SYNC`.
    pub assumed_persistent: bool,
    /// Pages that the tier may hold.
    pub capacity_pages: u64,
    /// Pages that it holds.
    pub used_pages: u64,
    /// Reads served in place.
    pub hits: u64,
    /// Pages pushed out to make room.
    pub evictions: u64,
    /// Pages moved up to DRAM.
    pub promotions: u64,
    /// Pages that left DRAM and stayed in the tier.
    pub demotions: u64,
    /// Promotions of pages that had been demoted lately.
    pub bounces: u64,
    /// Pages that the flex zone may hold at present.
    pub flex_zone_pages: u64,
    /// Pages found usable after a restart.
    pub restored_pages: u64,
    /// Pages dropped because they failed their checksum, or because their memory failed.
    pub damaged_pages: u64,
}

/// The log ring.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct RingStats {
    /// Bytes that it can hold.
    pub capacity_bytes: u64,
    /// Bytes that have not been drained.
    pub used_bytes: u64,
    /// Whether it lives in the persistent-memory tier.
    pub in_tier: bool,
    /// Log bytes appended.
    pub appended_bytes: u64,
    /// Log bytes copied to their files.
    pub drained_bytes: u64,
    /// Syncs asked for.
    pub sync_calls: u64,
    /// Syncs made; concurrent callers share one.
    pub syncs: u64,
    /// Times that an append found the ring full.
    pub stalls: u64,
}

/// One device.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct DeviceStats {
    /// Its directory.
    #[serde(serialize_with = "lossy")]
    pub path: PathBuf,
    /// Bytes read through the cache.
    pub read_bytes: u64,
    /// Bytes written back from the cache.
    pub written_bytes: u64,
    /// Read requests.
    pub reads: u64,
    /// Write requests.
    pub writes: u64,
    /// Free bytes on its file system.
    pub free_bytes: u64,
}

fn lossy<S: serde::Serializer>(path: &std::path::Path, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&path.to_string_lossy())
}
