//! fjall, with its values in its tables or apart from them.

use std::hint::black_box;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use fjall::config::{CompressionPolicy, HashRatioPolicy, PinningPolicy};
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions,
    OptimisticTxDatabase, OptimisticTxKeyspace, PersistMode,
};
use tierkv::settings::parse_size;

use super::quiet::await_quiet;
use super::{MIB, MIN_BLOB_BYTES, Session, Store};
use crate::properties::Properties;

/// How many full memtables fjall lets wait for their flush before it stops writers.
const WAITING_MEMTABLES: usize = 4;

pub(crate) struct Settings {
    dir: PathBuf,
    cache: u64,
    memtable: u64,
    separates: bool,
}

impl Settings {
    pub(super) fn from_properties(properties: &mut Properties) -> Result<Self> {
        let dir = super::directory(properties, "fjall.dir")?;
        let memory = super::memory(properties, "fjall.memory")?;
        let headroom = properties.parsed("fjall.headroom", parse_size)?.unwrap_or(0);
        // It has no direct I/O, so the kernel caches its files in whatever it leaves.
        let cache = (memory / 2).saturating_sub(headroom).max(MIB);
        // With those that wait, memtables then take at most a third of the memory.
        let memtable = (cache / 8).clamp(MIB, 128 * MIB);
        let separates = properties.flag("fjall.blobs")?.unwrap_or(false);
        Ok(Self { dir, cache, memtable, separates })
    }

    /// For the benchmark of transactions.
    pub(crate) fn open_optimistic(
        dir: PathBuf,
        memory: u64,
    ) -> Result<(OptimisticTxDatabase, OptimisticTxKeyspace)> {
        let settings = Self { dir, cache: memory / 2, memtable: memory / 16, separates: false };
        let builder = OptimisticTxDatabase::builder(&settings.dir).cache_size(settings.cache);
        let db = builder.journal_compression(CompressionType::None).open()?;
        let records = db.keyspace("default", || settings.keyspace_options())?;
        Ok((db, records))
    }

    pub(super) fn open(self) -> Result<Fjall> {
        tierkv::program::start_allocator();
        // A worker seals each full memtable, and writers do not wait for that. With all of them held
        // up by flushes, the memtable would grow without bound.
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        let workers = WAITING_MEMTABLES + cores.clamp(2, 16);
        let open = || {
            let builder =
                Database::builder(&self.dir).cache_size(self.cache).worker_threads(workers);
            let db = builder.journal_compression(CompressionType::None).open()?;
            let records = db.keyspace("default", || self.keyspace_options())?;
            fjall::Result::Ok(Fjall { records, db })
        };
        open().with_context(|| format!("cannot open {}", self.dir.display()))
    }

    /// Nothing is compressed: YCSB's values hardly shrink, and fjall would pay on every read.
    fn keyspace_options(&self) -> KeyspaceCreateOptions {
        let blobs = KvSeparationOptions::default()
            .separation_threshold(MIN_BLOB_BYTES)
            .compression(CompressionType::None);
        KeyspaceCreateOptions::default()
            .max_memtable_size(self.memtable)
            .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
            .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
            .index_block_pinning_policy(PinningPolicy::all(true))
            .filter_block_pinning_policy(PinningPolicy::all(true))
            // YCSB asks only for records that exist, so the last level needs no filters.
            .expect_point_read_hits(true)
            .with_kv_separation(self.separates.then_some(blobs))
    }
}

pub(super) struct Fjall {
    records: Keyspace,
    db: Database,
}

impl Store for Fjall {
    fn session(&self, sync: bool) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(FjallSession { store: self, sync }))
    }

    fn settle(&self) -> Result<Instant> {
        self.records.rotate_memtable()?;
        await_quiet(|| {
            // Fails once a worker has, which would otherwise leave its flush waiting for good.
            self.db.persist(PersistMode::Buffer)?;
            let running = self.records.sealed_memtable_count() + self.db.active_compactions();
            Ok((running == 0).then(|| self.db.compactions_completed() as u64))
        })
    }
}

struct FjallSession<'a> {
    store: &'a Fjall,
    sync: bool,
}

impl Session for FjallSession<'_> {
    fn get(&mut self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.store.records.get(key)? {
            found(&value);
        }
        Ok(())
    }

    fn get_many(&mut self, keys: &[Vec<u8>], found: &mut dyn FnMut(usize, &[u8])) -> Result<()> {
        let mut keys = keys.iter().enumerate();
        keys.try_for_each(|(index, key)| self.get(key, &mut |value| found(index, value)))
    }

    /// Each insert hands its journal entry to the kernel, and so survives a kill.
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.store.records.insert(key, value)?;
        if self.sync {
            self.store.db.persist(PersistMode::SyncData)?;
        }
        Ok(())
    }

    fn scan(&mut self, start: &[u8], limit: usize) -> Result<usize> {
        let mut count = 0;
        for entry in self.store.records.range(start..).take(limit) {
            black_box(entry.into_inner()?);
            count += 1;
        }
        Ok(count)
    }
}
