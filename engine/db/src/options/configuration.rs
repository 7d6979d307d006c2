//! RocksDB's options: tierkv's tuning, then the user's option string.

use std::path::Path;
use std::sync::Arc;

use rocksdb::{BlockBasedOptions, WriteBufferManager};
use tierkv_fs::Fs;

use super::user_options::{TABLE, UserOptions};
use crate::base::error::{Error, Result};
use crate::base::placement::ValuePlacement;
use crate::options::Options;
use crate::options::tuning;
use crate::parts::catalog::{DEFAULT_NAME, FamilyName};
use crate::parts::clock::Clock;
use crate::parts::files;
use crate::parts::memory::{self, Plan};
use crate::parts::samples::Sampler;
use crate::parts::values::{FamilySieves, Layout, Passes, Placed, Placements};
use crate::rocks::heat::HotKeys;
use crate::rocks::{self, BlockCache, Setting};

/// RocksDB only counts the memtables' memory. It would flush the oldest, however small, so upkeep
/// chooses instead.
const NO_LIMIT: usize = usize::MAX / 16;

/// With one of these, the user decides which values go to blob files.
const PLACE_VALUES: [&str; 4] =
    ["enable_blob_files", "min_blob_size", "blob_file_starting_level", "blob_compression_type"];
/// These were set for values in tables, and would not reach those in blob files.
const EXPECT_VALUES_IN_TABLES: [&str; 4] =
    ["compression", "compression_per_level", "bottommost_compression", "compaction_style"];
/// With one of these, logs are to be kept as the user says.
const GOVERN_LOGS: [&str; 6] = [
    "write_buffer_size",
    "track_and_verify_wals",
    "track_and_verify_wals_in_manifest",
    "WAL_ttl_seconds",
    "WAL_size_limit_MB",
    "recycle_log_file_num",
];

pub(crate) struct Configuration {
    pub plan: Plan,
    /// How many tables may be open. There is no limit while they are few, since that is faster.
    pub open_tables: Option<u64>,
    pub blocks: Arc<BlockCache>,
    pub memtables: WriteBufferManager,
    pub clock: Arc<Clock>,
    pub hot_keys: Arc<HotKeys>,
    pub passes: Arc<Passes>,
    pub placements: Placements,
    /// Whether another RocksDB made the database.
    pub is_adopted: bool,
    /// Whether the ring may grow during a burst of writes, and hold them until they are flushed.
    pub allows_bursts: bool,
    /// Whether nearly all of the data was in blob files at opening.
    had_key_tables: bool,
    values: Option<ValuePlacement>,
    user_options: UserOptions,
    watch_history: Option<u64>,
}

impl Configuration {
    pub fn new(options: &Options, plan: &Plan) -> Result<Self> {
        options.limits.validate()?;
        if options.watch_history.is_some_and(|bytes| bytes < 4096) {
            return Err(Error::invalid("watch_history must be at least 4 KiB"));
        }
        let user_options = UserOptions::new(&options.rocksdb_options)?;
        let configuration = Self {
            plan: *plan,
            open_tables: None,
            blocks: Arc::new(BlockCache::new(plan.budget, memory::largest_budget(plan.budget))),
            memtables: WriteBufferManager::new_write_buffer_manager(NO_LIMIT, false),
            clock: Clock::new(options.clock.clone()),
            hot_keys: Arc::new(HotKeys::new(plan.budget)),
            passes: Arc::default(),
            placements: Placements::default(),
            is_adopted: false,
            allows_bursts: options.ring_size.is_none()
                && !GOVERN_LOGS.iter().any(|option| user_options.sets(option)),
            had_key_tables: false,
            values: options.values,
            user_options,
            watch_history: options.watch_history,
        };
        configuration.database_options()?;
        options.values.map(|_| configuration.check_may_place()).transpose()?;
        Ok(configuration)
    }

    /// Fits the options to the tables in `dir`, before RocksDB opens them all.
    pub fn count_tables(&mut self, fs: &Fs, dir: &Path) {
        // A directory that cannot be read is reported by whatever attaches or checks it.
        let names = files::list(fs, dir).unwrap_or_default();
        let is_table = |name: &&String| name.ends_with(".sst") || name.ends_with(".blob");
        let tables = names.iter().filter(is_table).count() as u64;
        self.open_tables = Some(self.plan.open_tables()).filter(|&most| tables > most);
        let bytes = |ending| -> u64 {
            let names = names.iter().filter(|name| name.ends_with(ending));
            names.filter_map(|name| fs.metadata(dir.join(name)).ok()).map(|it| it.len).sum()
        };
        let blobs = bytes(".blob");
        self.had_key_tables = blobs > 0 && blobs > 3 * bytes(".sst");
    }

    pub fn database_options(&self) -> Result<rocksdb::Options> {
        let mut options = self.tuned();
        options.set_write_buffer_manager(&self.memtables);
        options.set_max_open_files(self.open_tables.map_or(-1, |most| most as i32));
        // Only one thread writes at a time, and inserts are cheaper when RocksDB knows that.
        options.set_allow_concurrent_memtable_write(false);
        let mut options = self.user_options.apply(options)?;
        rocks::flush_one_at_a_time(&mut options);
        rocks::flatten_on_replay(&mut options);
        Ok(options)
    }

    /// Fails if the user's RocksDB options say where values go.
    pub fn check_may_place(&self) -> Result<()> {
        PLACE_VALUES.iter().find(|option| self.is_set_by_user(option)).map_or(Ok(()), |option| {
            Err(Error::invalid(format!(
                "values cannot be placed while rocksdb_options sets {option}"
            )))
        })
    }

    /// What is in force for a namespace. `None` leaves its values wherever RocksDB's options put them.
    pub fn placement(&self, placed: Placed) -> Option<ValuePlacement> {
        let is_free =
            !self.is_adopted && !EXPECT_VALUES_IN_TABLES.iter().any(|it| self.is_set_by_user(it));
        let placement = placed.choice.or(self.values).or(is_free.then_some(ValuePlacement::Auto));
        placement.filter(|_| self.check_may_place().is_ok())
    }

    /// RocksDB starts compacting at once, and would pull a tree of keys into the shape for values
    /// before upkeep has had a look.
    pub fn layout_at_opening(&self, placed: Placed, namespaces: usize) -> Layout {
        let layout = self.first_layout(placed, namespaces);
        Layout { holds_keys: layout.separates && self.had_key_tables, ..layout }
    }

    /// How one of so many `namespaces` begins.
    pub fn first_layout(&self, placed: Placed, namespaces: usize) -> Layout {
        let (placement, is_one_of_many) =
            (self.placement(placed), namespaces >= Plan::MANY_NAMESPACES);
        let separates = match placement {
            Some(ValuePlacement::Separate) => true,
            Some(ValuePlacement::Auto) => !placed.is_scanned && !is_one_of_many,
            _ => false,
        };
        let (is_managed, compresses) = (placement.is_some(), separates && placed.compresses);
        Layout { is_managed, separates, compresses, holds_keys: false, is_one_of_many }
    }

    /// Those that follow the plan and the layout, unless the user has set them.
    pub fn family_settings(&self, namespace: &str, layout: Layout) -> Vec<Setting> {
        let mut settings = tuning::family_settings(&self.plan, namespace == DEFAULT_NAME, layout);
        // An adopted database keeps its formats, and aligned blocks cannot be compressed.
        if self.is_adopted || self.is_set_by_user(&format!("{TABLE}block_align")) {
            settings.retain(|(name, _)| *name != "bottommost_compression");
        }
        self.not_set_by_user(settings)
    }

    pub fn database_settings(&self) -> Vec<Setting> {
        self.not_set_by_user(tuning::database_settings(&self.plan))
    }

    /// The last step in making a column family's options.
    pub fn lay_out(
        &self,
        namespace: &str,
        layout: Layout,
        mut options: rocksdb::Options,
    ) -> Result<rocksdb::Options> {
        let settings = self.family_settings(namespace, layout);
        let text: String = settings.iter().map(|(name, it)| format!("{name}={it};")).collect();
        options.get_options_from_string(text).map_err(|it| Error::from_status(it.into_string()))
    }

    pub fn family_options(&self, name: &FamilyName) -> Result<rocksdb::Options> {
        let mut options = self.tuned();
        let clock = name.ttl.then(|| self.clock.clone());
        let (passes, hot_keys) = (self.passes.clone(), self.hot_keys.clone());
        rocks::set_sieves(&mut options, FamilySieves { passes, hot_keys, clock });
        // Upkeep collects blob files. RocksDB would take the oldest, however full of life.
        options.set_enable_blob_gc(false);
        if !name.ttl {
            // Having a filter would make RocksDB rewrite every table once a month.
            options.set_periodic_compaction_seconds(0);
        }
        if name.namespace != DEFAULT_NAME {
            // A memtable's filter is allocated whole, however little the namespace is used.
            options.set_memtable_prefix_bloom_ratio(0.0);
        }
        rocks::limit_range_deletions(&mut options);
        let mut options = self.user_options.apply(options)?;
        if !self.user_options.need_stock_memtable() {
            rocks::use_prefix_memtable(&mut options);
        }
        rocks::report_hot_blocks(&mut options, &self.hot_keys);
        rocks::collect_property::<Sampler>(&mut options, name.ttl);
        Ok(options)
    }

    fn not_set_by_user(&self, mut settings: Vec<Setting>) -> Vec<Setting> {
        settings.retain(|(name, _)| !self.is_set_by_user(name));
        settings
    }

    pub fn is_set_by_user(&self, option: &str) -> bool {
        self.user_options.sets(option)
    }

    pub fn watch_history(&self) -> u64 {
        self.watch_history.unwrap_or(self.plan.watch_history)
    }

    fn tuned(&self) -> rocksdb::Options {
        let (mut options, mut table) = (rocksdb::Options::default(), BlockBasedOptions::default());
        tuning::tune_for(&mut options, &mut table, &self.plan);
        self.blocks.install(&mut options, &table);
        options
    }
}
