//! The server's bounds, whose defaults follow the memory budget.

use std::time::Duration;

/// Beside a value of an eighth of the budget, a request has room for its key and namespace.
const REQUEST_SLACK: u64 = 128 << 10;

/// The bounds as configured. What is unset follows the memory budget.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LimitSettings {
    pub connections: Option<usize>,
    pub streams: Option<usize>,
    pub pipelines: Option<usize>,
    pub watchers: Option<usize>,
    pub snapshots: Option<usize>,
    pub snapshot_lease: Option<Duration>,
    pub in_flight: Option<u64>,
    /// The process's limit, of which connections get half by default and the database the rest.
    pub open_files: Option<u64>,
}

/// The bounds in force.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub connections: usize,
    /// Calls in progress, of any kind, over all connections.
    pub streams: usize,
    pub pipelines: usize,
    pub watchers: usize,
    pub snapshots: usize,
    pub snapshot_lease: Duration,
    /// What a client may send on a stream before the server has admitted it.
    pub stream_window: u32,
}

impl LimitSettings {
    pub fn in_flight(&self, memory: u64) -> u64 {
        self.in_flight.unwrap_or(memory / 4)
    }

    pub fn resolve(&self, memory: u64) -> Limits {
        let one_per = |bytes: u64, most: u64| (memory / bytes).clamp(16, most) as usize;
        let stream_window = (self.in_flight(memory) / 4096).clamp(64 << 10, 1 << 20);
        let streams = self.streams.unwrap_or(one_per(64 << 10, 65_536));
        let spare_files = self.open_files.map_or(usize::MAX, |limit| (limit / 2) as usize);
        Limits {
            connections: self.connections.unwrap_or(one_per(256 << 10, 16_384).min(spare_files)),
            streams,
            // Each may have a window full of requests waiting.
            pipelines: self.pipelines.unwrap_or(one_per(2 << 20, 512)),
            watchers: self.watchers.unwrap_or(streams.div_ceil(2)),
            snapshots: self.snapshots.unwrap_or(1024),
            snapshot_lease: self.snapshot_lease.unwrap_or(Duration::from_secs(3600)),
            stream_window: stream_window as u32,
        }
    }
}

/// The size of the largest message, and what a refusal gives as its cause.
#[derive(Clone, Copy, Debug, Default)]
pub struct SizeLimit {
    pub bytes: usize,
    pub cause: &'static str,
}

impl SizeLimit {
    /// A write is in memory up to four times at once: as the request, as RocksDB's batch, in the
    /// memtable, and for watchers. Together those may take half of the budget.
    pub fn request(memory: u64, sizes: &tierkv::Limits) -> Self {
        let configured = Self { bytes: sizes.batch_size as usize, cause: "max_batch_size" };
        configured.at_most(memory / 8 + REQUEST_SLACK, "an eighth of the server's memory")
    }

    /// A member of a cluster has it in its log too, and on the way to each follower.
    pub fn replicated(self, memory: u64) -> Self {
        self.at_most(memory / 32 + REQUEST_SLACK, "a thirty-second of the node's memory")
    }

    /// Whatever was stored can be read back, however small the budget has become since.
    pub fn value_reply(sizes: &tierkv::Limits) -> Self {
        Self { bytes: sizes.batch_size.max(sizes.value_size) as usize, cause: "max_batch_size" }
    }

    /// The values are in memory twice at once, which may likewise take half of the budget.
    pub fn multi_get_reply(memory: u64, sizes: &tierkv::Limits) -> Self {
        Self::value_reply(sizes).at_most(memory / 4, "a quarter of the server's memory")
    }

    fn at_most(self, bytes: u64, cause: &'static str) -> Self {
        if bytes < self.bytes as u64 { Self { bytes: bytes as usize, cause } } else { self }
    }
}
