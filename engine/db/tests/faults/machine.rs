//! A simulated machine, and records whose values can be checked from their keys.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tierkv::fs::TierOptions;
use tierkv::{Db, ErrorKind, KeyRange, Options};
use tierkv_fs::io::sim::{Crash, Medium, SimDisk};

pub const DIR: &str = "/data/db";
pub const TIER: &str = "/pmem/tier";
pub const ROOMY: u64 = 1 << 40;
const TINY_TABLES: &str = "write_buffer_size=65536;arena_block_size=4096;\
    target_file_size_base=65536;max_bytes_for_level_base=262144;min_blob_size=8192;\
    level0_file_num_compaction_trigger=2;max_file_opening_threads=1;max_manifest_file_size=8192;\
    max_background_jobs=8";

#[derive(Clone)]
pub struct Machine {
    pub disk: SimDisk,
    pub devices: Vec<String>,
    pub tier: Option<TierOptions>,
    pub cache_pages: u64,
    /// Whether values go apart and the ring holds bursts, as they do with no settings.
    pub separates: bool,
}

impl Machine {
    pub fn new(seed: u64, devices: usize) -> Self {
        // All the tests share these threads, and each sleeps for a second after an error.
        let mut env = rocksdb::Env::new().unwrap();
        env.set_high_priority_background_threads(8);
        env.set_low_priority_background_threads(8);
        let disk = SimDisk::new(seed);
        let devices = Vec::from_iter((0..devices).map(|number| format!("/ssd{number}")));
        disk.mount("/data", Medium::Ssd, ROOMY);
        devices.iter().for_each(|device| disk.mount(device, Medium::Ssd, ROOMY));
        Self { disk, devices, tier: None, cache_pages: 64, separates: false }
    }

    /// Its disks are so small that the database makes its memtables and its bursts tiny.
    pub fn separating(self) -> Self {
        let each = (24 << 20) / self.devices.len().max(1) as u64;
        let disks = if self.devices.is_empty() { &["/data".to_owned()] } else { &self.devices[..] };
        disks.iter().for_each(|path| self.disk.set_capacity(path, each));
        Self { separates: true, ..self }
    }

    /// DRAM gets no share of new pages, so that reads really come from the tier.
    pub fn with_tier(self, medium: Medium) -> Self {
        self.disk.mount("/pmem", medium, ROOMY);
        Self { tier: Some(tier_of(4 << 20)), ..self }
    }

    /// Small enough that a little data flushes, compacts, evicts and wraps the ring.
    pub fn options(&self) -> Options {
        let (disk, pages) = (self.disk.clone(), self.cache_pages);
        let options = Options::new()
            .memory(64 << 20)
            .record_cache(false)
            .stripe_size(8 << 10)
            .device_reserve(1 << 20)
            .adjust_fs(move |fs| {
                let fs = fs.disk(Arc::new(disk.clone())).ring_size(64 << 10);
                fs.cache_pages(pages).max_cache_size(64 << 20)
            });
        let options = match self.separates {
            true => options.rocksdb_options("max_file_opening_threads=1;max_background_jobs=8"),
            false => options.ring_size(64 << 10).rocksdb_options(TINY_TABLES),
        };
        let options = self.tier.iter().cloned().fold(options, Options::tier);
        self.devices.iter().fold(options, Options::device)
    }

    #[track_caller]
    pub fn open(&self) -> Db {
        Db::open(DIR, self.options()).unwrap()
    }

    /// The machine as the next process finds it.
    pub fn after(&self, crash: Crash) -> Self {
        let disk = self.disk.crash(crash);
        // So that the old process can end without delay.
        self.disk.heal();
        Self { disk, ..self.clone() }
    }

    /// Creates a cleanly closed database that has these records in tables.
    pub fn store(&self, keys: Range<u64>, version: u64) {
        let db = self.open();
        fill(&db, keys, version);
        db.compact().and_then(|()| db.close()).unwrap();
    }

    pub fn files_ending(&self, suffix: &str) -> Vec<PathBuf> {
        let mut files = self.disk.files("/");
        files.retain(|path| path.to_string_lossy().ends_with(suffix));
        files
    }

    /// Opening fails with a message that has all of `words`, and no byte on any disk changes.
    #[track_caller]
    pub fn assert_refused(&self, kind: ErrorKind, words: &[&str]) {
        let before = self.disk.snapshot("/");
        let error = Db::open(DIR, self.options()).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(words.iter().all(|word| error.to_string().contains(word)), "{error}");
        assert!(self.disk.snapshot("/") == before, "the refusal changed something");
    }
}

pub fn tier_of(size: u64) -> TierOptions {
    TierOptions::new(TIER, size).dram_percent(0, 0).period(Duration::from_millis(10))
}

pub fn key(number: u64) -> String {
    format!("key{number:08}")
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Every version has the same length, so that two versions' tables differ only in their bytes.
pub fn value(number: u64, version: u64) -> Vec<u8> {
    noise(version << 32 | number, 500)
}

pub fn fill(db: &Db, keys: Range<u64>, version: u64) {
    keys.for_each(|number| _ = db.put(key(number), value(number, version)).unwrap());
}

/// How many records there are. They must be the first ones, with no gap, and of this version.
#[track_caller]
pub fn prefix_held(db: &Db, version: u64) -> u64 {
    let mut count = 0;
    for entry in db.scan(KeyRange::all()) {
        let entry = entry.unwrap();
        assert_eq!(entry.key, key(count));
        assert!(entry.value == value(count, version), "record {count} has a wrong value");
        count += 1;
    }
    count
}

/// Waits for what a background thread is bound to bring about.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
