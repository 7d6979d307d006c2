//! The figures of [`Stats`] as metrics.

use std::sync::atomic::AtomicU64;

use prometheus_client::{
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};

use crate::service::Stats;

const PAGE: u64 = tierkv::fs::PAGE_SIZE as u64;

pub fn register(registry: &mut Registry, stats: &Stats) {
    let mut out = Out(registry);
    server(&mut out, stats);
    memory(&mut out, &stats.db);
    tiers(&mut out, &stats.db);
    writing(&mut out, &stats.db);
    upkeep(&mut out, &stats.db.upkeep);
    places(&mut out, &stats.db);
    stats
        .cluster
        .iter()
        .for_each(|it| cluster(&mut Out(registry.sub_registry_with_prefix("cluster")), it));
}

fn cluster(out: &mut Out, node: &tierkv_cluster::Stats) {
    out.gauge("ready", "1 if this node can answer reads and writes", node.ready.into());
    out.gauge("leader", "1 if it leads", node.leader.into());
    out.gauge("voter", "1 if it counts towards the quorum", node.voter.into());
    out.gauge("term", "Raft's term", node.term);
    out.gauge("nodes", "Members of the cluster", node.nodes);
    out.gauge("nodes_up", "Members that answer this node", node.nodes_up);
    out.gauge("applied_index", "The last entry that it has applied", node.applied_index);
    out.gauge(
        "apply_lag_entries",
        "Entries that it has and has not applied",
        node.apply_lag_entries,
    );
    let lags = node.node_lag_entries.iter().map(|(node, &lag)| (node.to_string(), lag));
    out.gauges("node_lag_entries", "How far a node is behind the furthest", "node", lags);
    out.gauge("log_bytes", "The size of its log", node.log_bytes);
    out.gauge("shard_replicas", "Its replicas of shards", node.shard_replicas);
    out.gauge("shards_led", "Shards that it leads", node.shards_led);
    out.gauge("shard_log_bytes", "The size of their logs", node.shard_log_bytes);
    out.counter("splits", "Splits that it has led", node.splits);
    out.counter("moves", "Moves of replicas that it has led", node.moves);
    out.counter("elections", "New leaders that it has seen", node.elections);
    out.counter("log_syncs", "Syncs of its votes and log", node.log_syncs);
    out.0.register(
        "log_sync_seconds",
        "The time that they took",
        ConstCounter::new(node.log_sync_seconds),
    );
    out.counter("snapshots_sent", "Snapshots that it has sent", node.snapshots_sent);
    out.counter(
        "snapshots_installed",
        "Snapshots that have replaced its data",
        node.snapshots_installed,
    );
}

fn server(out: &mut Out, Stats { server, db, .. }: &Stats) {
    out.gauge("serving", "1 unless an I/O error has stuck", server.serving.into());
    out.gauge(
        "writes_refused",
        "1 after an I/O error or on a full disk",
        db.error.is_some().into(),
    );
    out.gauge("uptime_seconds", "Time since the server started", server.uptime_seconds);
    out.gauge("sequence", "Sequence number of the last write", db.sequence);
    let limits = [
        ("connections", server.connections),
        ("streams", server.streams),
        ("pipelines", server.pipelines),
        ("watchers", server.watchers),
        ("snapshots", server.snapshots),
        ("in_flight_bytes", server.in_flight_bytes),
    ];
    out.gauges(
        "resource_used",
        "Use of a bounded resource",
        "resource",
        limits.map(|(name, it)| (name, it.used)),
    );
    out.gauges(
        "resource_limit",
        "Its bound",
        "resource",
        limits.map(|(name, it)| (name, it.limit)),
    );
}

fn memory(out: &mut Out, db: &tierkv::Stats) {
    let memory = &db.memory;
    out.gauge("memory_budget_bytes", "The memory budget", memory.budget_bytes);
    out.gauge("memory_resident_bytes", "Resident memory, without the tier", memory.resident_bytes);
    let parts = [
        ("page_cache", memory.page_cache_bytes),
        ("record_cache", memory.record_cache_bytes),
        ("block_cache", memory.block_cache_bytes),
        ("memtables", memory.memtable_bytes),
        ("indexes_and_filters", memory.index_and_filter_bytes),
        ("watch_history", memory.watch_history_bytes),
        ("recent_writes", memory.recent_writes_bytes),
        ("reserved", memory.reserved_bytes),
    ];
    out.gauges("memory_part_bytes", "Memory by its use", "part", parts);
}

fn tiers(out: &mut Out, db: &tierkv::Stats) {
    let (records, dram, pmem) = (&db.record_cache, &db.fs.cache, db.fs.tier.as_ref());
    let each = |records, dram, pmem: Option<u64>| {
        [("records", records), ("dram", dram)].into_iter().chain(pmem.map(|it| ("pmem", it)))
    };
    let hits = each(records.hits, dram.hits, pmem.map(|it| it.hits));
    out.counters("cache_hits", "Reads that a tier served", "tier", hits);
    let misses =
        each(records.misses, dram.misses + pmem.map_or(0, |it| it.hits), pmem.map(|_| dram.misses));
    out.counters("cache_misses", "Reads that went on to the next tier", "tier", misses);
    let evictions = each(records.evictions, dram.evictions, pmem.map(|it| it.evictions));
    out.counters("cache_evictions", "Records or pages pushed out", "tier", evictions);
    let used = each(records.bytes, dram.used_pages * PAGE, pmem.map(|it| it.used_pages * PAGE));
    out.gauges("cache_used_bytes", "What a tier holds", "tier", used);
    let pmem_capacity = pmem.map(|it| it.capacity_pages * PAGE);
    let capacity = each(records.capacity_bytes, dram.capacity_pages * PAGE, pmem_capacity);
    out.gauges("cache_capacity_bytes", "What a tier may hold", "tier", capacity);
    out.gauge("cache_bypassed", "1 while the caches are bypassed", dram.bypassed.into());
    if let Some(pmem) = pmem {
        out.counter("pmem_promotions", "Pages moved up to DRAM", pmem.promotions);
        out.counter(
            "pmem_demotions",
            "Pages that left DRAM and stayed in the tier",
            pmem.demotions,
        );
        out.counter("pmem_bounces", "Promotions of pages demoted lately", pmem.bounces);
        out.counter("pmem_damaged_pages", "Pages that failed their checksum", pmem.damaged_pages);
        out.gauge("pmem_flex_zone_bytes", "Size of the flex zone", pmem.flex_zone_pages * PAGE);
    }
}

fn writing(out: &mut Out, db: &tierkv::Stats) {
    let (cache, ring, compaction) = (&db.fs.cache, &db.fs.ring, &db.compaction);
    out.gauge(
        "dirty_bytes",
        "Cached bytes that are newer than the device's",
        cache.dirty_pages * PAGE,
    );
    let flushed =
        [("writers", cache.flushed_by_writers), ("background", cache.flushed_in_background)];
    out.counters("flushed_pages", "Pages written back", "by", flushed);
    out.gauge("ring_used_bytes", "Log bytes not yet drained", ring.used_bytes);
    out.gauge("ring_capacity_bytes", "Size of the log ring", ring.capacity_bytes);
    out.counter("ring_appended_bytes", "Log bytes written", ring.appended_bytes);
    out.counter("ring_syncs", "Syncs of the log ring", ring.syncs);
    out.gauge(
        "compaction_pending_bytes",
        "What compaction has yet to rewrite",
        compaction.pending_bytes,
    );
    out.gauge("compactions_running", "Compactions running", compaction.running_compactions);
    out.gauge("write_stalled", "1 while writes wait for compaction", compaction.stalled.into());
    let stalls = [
        ("compaction", compaction.stalls),
        ("dirty_pages", cache.writer_stalls),
        ("ring", ring.stalls),
    ];
    out.counters("write_stalls", "Times that writes had to wait", "cause", stalls);
    let stalled = ConstCounter::new(compaction.stalled_micros as f64 / 1e6);
    out.0.register("write_stall_seconds", "Time that writes waited for compaction", stalled);
    out.gauges("io_backend", "1 for the I/O back end in force", "backend", [(db.fs.io.backend, 1)]);
    out.gauge("open_descriptors", "Descriptors that files hold", db.fs.io.open_descriptors);
    out.gauge("descriptor_limit", "How many they may hold", db.fs.io.descriptor_limit);
    out.gauge("io_direct", "1 if every cached file has O_DIRECT", db.fs.io.direct.into());
}

fn upkeep(out: &mut Out, upkeep: &tierkv::stats::UpkeepStats) {
    out.gauge("logs", "Write-ahead logs in use", upkeep.logs);
    out.gauge("open_tables", "Tables that are open", upkeep.open_tables);
    out.gauge(
        "dead_bytes",
        "Bytes in tables found deleted, replaced or expired",
        upkeep.dead_bytes,
    );
    out.counter("skipped_entries", "Dead entries that scans stepped over", upkeep.skipped_entries);
    out.gauge("empty_ranges", "Ranges of dead entries that scans jump over", upkeep.empty_ranges);
    out.gauge("disk_free_bytes", "Free space on the disks of the tables", upkeep.free_bytes);
    out.gauge("disk_reserve_bytes", "Free space that values may not take", upkeep.reserve_bytes);
    type Work<T> = Family<[(&'static str, &'static str); 2], Counter<T, AtomicU64>>;
    let (runs, failures, seconds) = <(Work<u64>, Work<u64>, Work<f64>)>::default();
    for work in &upkeep.work {
        let labels = [("action", work.action), ("reason", work.reason)];
        runs.get_or_create(&labels).inc_by(work.runs);
        failures.get_or_create(&labels).inc_by(work.failures);
        seconds.get_or_create(&labels).inc_by(work.micros as f64 / 1e6);
    }
    out.0.register("upkeep_runs", "What upkeep did, and why", runs);
    out.0.register("upkeep_failures", "How much of that failed", failures);
    out.0.register("upkeep_seconds", "How long it took", seconds);
}

fn places(out: &mut Out, db: &tierkv::Stats) {
    let devices = |figure: fn(&tierkv::fs::DeviceStats) -> u64| {
        db.fs.devices.iter().map(move |device| (device.path.to_string_lossy(), figure(device)))
    };
    out.counters("device_read_bytes", "Bytes read", "device", devices(|it| it.read_bytes));
    out.counters("device_written_bytes", "Bytes written", "device", devices(|it| it.written_bytes));
    out.counters("device_reads", "Read requests", "device", devices(|it| it.reads));
    out.counters("device_writes", "Write requests", "device", devices(|it| it.writes));
    out.gauges("device_free_bytes", "Free space", "device", devices(|it| it.free_bytes));
    let keys = db.namespaces.iter().map(|it| (&it.name, it.estimated_keys));
    out.gauges("namespace_keys", "A rough count of keys", "namespace", keys);
    let sizes = db.namespaces.iter().map(|it| (&it.name, it.table_bytes));
    out.gauges("namespace_table_bytes", "Size of tables and blob files", "namespace", sizes);
    let blobs = db.namespaces.iter().map(|it| (&it.name, it.blob_bytes));
    out.gauges("namespace_blob_bytes", "Size of blob files", "namespace", blobs);
    let dead = db.namespaces.iter().map(|it| (&it.name, it.dead_blob_bytes));
    out.gauges("namespace_dead_blob_bytes", "Known garbage in blob files", "namespace", dead);
}

/// Registers figures that have been read already.
struct Out<'a>(&'a mut Registry);

type Label = [(&'static str, String); 1];

impl Out<'_> {
    fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstGauge::new(value as f64));
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    fn gauges(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        values: impl IntoIterator<Item = (impl AsRef<str>, u64)>,
    ) {
        let family = Family::<Label, Gauge<f64, AtomicU64>>::default();
        for (text, value) in values {
            family.get_or_create(&[(label, text.as_ref().into())]).set(value as f64);
        }
        self.0.register(name, help, family);
    }

    fn counters(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        values: impl IntoIterator<Item = (impl AsRef<str>, u64)>,
    ) {
        let family = Family::<Label, Counter>::default();
        for (text, value) in values {
            family.get_or_create(&[(label, text.as_ref().into())]).inc_by(value);
        }
        self.0.register(name, help, family);
    }
}
