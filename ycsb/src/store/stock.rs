//! Stock RocksDB on its own Env: the peer, with all of tierkv's tuning unless its mode is `default`.

use std::hint::black_box;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rocksdb::{
    BlockBasedOptions, Cache, DB, DEFAULT_COLUMN_FAMILY_NAME, Options, ReadOptions,
    WaitForCompactOptions, WriteBufferManager, WriteOptions,
};
use tierkv::settings::parse_size;
use tierkv::tuning;

use super::{MIB, MIN_BLOB_BYTES, Session, Store};
use crate::properties::{Properties, Property};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// RocksDB's own defaults, whatever the memory.
    Default,
    /// All spare memory in a HyperClockCache.
    BlockCache,
    /// Most of it in a row cache, and the rest in a HyperClockCache.
    RowCache,
    /// Tables are mapped, and the kernel's cache has the memory.
    Mmap,
    /// Values in blob files, and all spare memory in one cache for blocks and blobs.
    Blob,
    /// The same, with a small row cache.
    BlobRowCache,
}

impl Mode {
    const ALL: [Self; 6] = [
        Self::Default,
        Self::BlockCache,
        Self::RowCache,
        Self::Mmap,
        Self::Blob,
        Self::BlobRowCache,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::BlockCache => "block-cache",
            Self::RowCache => "row-cache",
            Self::Mmap => "mmap",
            Self::Blob => "blob",
            Self::BlobRowCache => "blob-row-cache",
        }
    }

    pub fn has_blobs(self) -> bool {
        matches!(self, Self::Blob | Self::BlobRowCache)
    }

    pub fn has_row_cache(self) -> bool {
        matches!(self, Self::RowCache | Self::BlobRowCache)
    }

    /// The sizes of the block cache and the row cache. Memtables are charged to the block cache,
    /// so that it has their memory while nothing is written.
    fn cache_sizes(self, memory: u64, headroom: u64) -> (u64, u64) {
        // The rest is for code, threads, compaction's buffers, the allocator's slack and the logs'
        // dirty pages. With an eighth, the cap kills it as soon as it writes.
        let spare = (memory - memory / 6).saturating_sub(24 * MIB).max(memory / 2);
        let spare = spare.saturating_sub(headroom);
        let memtables = tuning::memtable_bytes(memory);
        match self {
            Self::RowCache => {
                let blocks = memtables + memory / 32;
                (blocks, spare.saturating_sub(blocks))
            }
            Self::Mmap => (memtables + memory / 8, 0),
            // A cached row holds only the place of its blob, so the blobs still need the most.
            Self::BlobRowCache => (spare - spare / 8, spare / 8),
            Self::Default | Self::BlockCache | Self::Blob => (spare, 0),
        }
    }
}

pub(crate) struct Settings {
    dir: PathBuf,
    options: Options,
}

impl Settings {
    pub(super) fn from_properties(properties: &mut Properties) -> Result<Self> {
        let dir = super::directory(properties, "rocksdb.dir")?;
        let mode = properties.choice("rocksdb.mode", &Mode::ALL.map(|mode| (mode.name(), mode)))?;
        let mode = mode.unwrap_or(Mode::Default);
        let direct = properties.flag("rocksdb.direct")?.unwrap_or(false);
        ensure!(
            !(direct && mode == Mode::Mmap),
            "rocksdb.direct=true cannot go with rocksdb.mode=mmap"
        );
        let memory = super::memory(properties, "rocksdb.memory")?;
        let headroom = properties.parsed("rocksdb.headroom", parse_size)?.unwrap_or(0);
        let (blocks, rows) = mode.cache_sizes(memory, headroom);
        let mut cache_size = |name| {
            properties.parsed(name, |text| {
                ensure!(mode != Mode::Default, "it needs a rocksdb.mode other than default");
                let bytes = parse_size(text)?;
                ensure!(bytes <= 1 << 42, "expected a size of at most 4TiB");
                Ok(bytes)
            })
        };
        let blocks = cache_size("rocksdb.block_cache")?.unwrap_or(blocks);
        let rows = cache_size("rocksdb.row_cache")?.unwrap_or(rows);

        let mut options = match mode {
            Mode::Default => Options::default(),
            _ => tuned(mode, memory, blocks.max(MIB), rows)?,
        };
        options.create_if_missing(true);
        options.set_allow_mmap_reads(mode == Mode::Mmap);
        options.set_use_direct_reads(direct);
        options.set_use_direct_io_for_flush_and_compaction(direct);
        if let Some(extra @ Property { value, .. }) = &properties.take("rocksdb.options") {
            options =
                options.get_options_from_string(value).map_err(|error| extra.refuse(error))?;
        }
        Ok(Self { dir, options })
    }

    /// For the benchmark of transactions.
    pub(crate) fn tuned_for(mode: Mode, memory: u64) -> Result<Options> {
        let (blocks, rows) = mode.cache_sizes(memory, 0);
        tuned(mode, memory, blocks, rows)
    }

    pub(super) fn open(self) -> Result<Stock> {
        tierkv::program::start_allocator();
        // Named, because the batched form of MultiGet wants the family's handle.
        let families = [(DEFAULT_COLUMN_FAMILY_NAME, self.options.clone())];
        let db = DB::open_cf_with_opts(&self.options, &self.dir, families);
        Ok(Stock(db.with_context(|| format!("cannot open {}", self.dir.display()))?))
    }
}

fn tuned(mode: Mode, memory: u64, block_cache: u64, row_cache: u64) -> Result<Options> {
    let (mut options, mut table) = (Options::default(), BlockBasedOptions::default());
    tuning::tune(&mut options, &mut table, memory);
    // Its counterpart of the log ring: appends to a log that has its blocks already.
    options.set_recycle_log_file_num(4);
    // An entry size of 0 lets the cache size its own table.
    let cache = Cache::new_hyper_clock_cache(block_cache as usize, 0);
    table.set_block_cache(&cache);
    options.set_block_based_table_factory(&table);
    if mode.has_blobs() {
        separate_values(&mut options, &cache, memory);
    }
    // A limit of 0 only charges the memtables, and forces no flush.
    let charged = WriteBufferManager::new_write_buffer_manager_with_cache(0, false, cache);
    options.set_write_buffer_manager(&charged);
    if row_cache > 0 {
        // HyperClockCache takes only keys of 16 bytes, so it cannot hold rows.
        options.set_row_cache(&Cache::new_lru_cache(row_cache as usize));
    }
    if mode.has_blobs() {
        // Or else direct I/O would fetch every value that was just written back from the disk.
        return Ok(options.get_options_from_string("prepopulate_blob_cache=kFlushOnly")?);
    }
    Ok(options)
}

fn separate_values(options: &mut Options, cache: &Cache, memory: u64) {
    options.set_enable_blob_files(true);
    options.set_min_blob_size(MIN_BLOB_BYTES.into());
    options.set_blob_cache(cache);
    options.set_enable_blob_gc(true);
    // The keys are so few that a compaction meets most of them, and so moves every live blob in the
    // oldest files. A tenth is faster than RocksDB's own quarter, and takes more space.
    options.set_blob_gc_age_cutoff(0.1);
    // By default, garbage that no compaction meets stays until its files are wholly dead.
    options.set_blob_gc_force_threshold(0.6);
    // A compaction has one such buffer for each blob file that it reads.
    options.set_blob_compaction_readahead_size((memory / 512).min(2 * MIB));
}

/// All threads share the one `DB`, which is `Sync`: only creating or dropping a family needs `&mut`.
pub(super) struct Stock(DB);

impl Store for Stock {
    fn session(&self, sync: bool) -> Result<Box<dyn Session + '_>> {
        let mut write = WriteOptions::default();
        write.set_sync(sync);
        Ok(Box::new(StockSession { db: &self.0, read: ReadOptions::default(), write }))
    }

    fn stats(&self) -> Result<serde_json::Value> {
        Ok(self.0.property_value(rocksdb::properties::STATS)?.into())
    }

    fn settle(&self) -> Result<Instant> {
        let mut options = WaitForCompactOptions::default();
        options.set_flush(true);
        self.0.wait_for_compact(&options)?;
        Ok(Instant::now())
    }
}

struct StockSession<'a> {
    db: &'a DB,
    read: ReadOptions,
    write: WriteOptions,
}

impl Session for StockSession<'_> {
    fn get(&mut self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.db.get_pinned_opt(key, &self.read)? {
            found(&value);
        }
        Ok(())
    }

    fn get_many(&mut self, keys: &[Vec<u8>], found: &mut dyn FnMut(usize, &[u8])) -> Result<()> {
        let family = self.db.cf_handle(DEFAULT_COLUMN_FAMILY_NAME).context("no default family")?;
        let values = self.db.batched_multi_get_cf_opt(family, keys, false, &self.read);
        for (index, value) in values.into_iter().enumerate() {
            value?.iter().for_each(|value| found(index, value));
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.db.put_opt(key, value, &self.write)?)
    }

    fn scan(&mut self, start: &[u8], limit: usize) -> Result<usize> {
        let mut cursor = self.db.raw_iterator();
        cursor.seek(start);
        let mut count = 0;
        while black_box(cursor.item()).is_some() {
            count += 1;
            if count == limit {
                break;
            }
            cursor.next();
        }
        cursor.status()?;
        Ok(count)
    }
}
