//! RocksDB's options: tierkv's tuning, then the user's option string.

use std::path::Path;
use std::sync::Arc;

use rocksdb::{BlockBasedOptions, WriteBufferManager};
use tierkv_fs::Fs;

use super::user_options::UserOptions;
use crate::base::error::{Error, Result};
use crate::options::Options;
use crate::options::tuning;
use crate::parts::catalog::{DEFAULT_NAME, FamilyName};
use crate::parts::clock::Clock;
use crate::parts::expiry::Reclaimer;
use crate::parts::files;
use crate::parts::memory::{self, Plan};
use crate::parts::samples::Sampler;
use crate::rocks::heat::HotKeys;
use crate::rocks::{self, BlockCache, NamedSize};

/// RocksDB only counts the memtables' memory. It would flush the oldest, however small, so upkeep
/// chooses instead.
const NO_LIMIT: usize = usize::MAX / 16;

pub(crate) struct Configuration {
    pub plan: Plan,
    /// How many tables may be open. There is no limit while they are few, since that is faster.
    pub open_tables: Option<u64>,
    pub blocks: Arc<BlockCache>,
    pub memtables: WriteBufferManager,
    pub clock: Arc<Clock>,
    pub hot_keys: Arc<HotKeys>,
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
            user_options,
            watch_history: options.watch_history,
        };
        configuration.database_options()?;
        Ok(configuration)
    }

    /// Fits the options to the tables in `dir`, before RocksDB opens them all.
    pub fn count_tables(&mut self, fs: &Fs, dir: &Path) {
        // A directory that cannot be read is reported by whatever attaches or checks it.
        let names = files::list(fs, dir).unwrap_or_default();
        let tables = names.iter().filter(|name| name.ends_with(".sst")).count() as u64;
        self.open_tables = Some(self.plan.open_tables()).filter(|&most| tables > most);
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

    /// For one of so many `namespaces`.
    pub fn family_options(&self, name: &FamilyName, namespaces: usize) -> Result<rocksdb::Options> {
        let mut options = self.tuned();
        if name.ttl {
            options.set_compaction_filter_factory(Reclaimer(self.clock.clone()));
        }
        if name.namespace != DEFAULT_NAME {
            // A memtable's filter is allocated whole, however little the namespace is used.
            options.set_memtable_prefix_bloom_ratio(0.0);
            options.set_arena_block_size(self.plan.small_arena_block() as usize);
        }
        if namespaces >= Plan::MANY_NAMESPACES {
            options.set_level_zero_file_num_compaction_trigger(8);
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

    /// Those of `sizes` that the user's options leave to the budget.
    pub fn not_set_by_user(&self, sizes: &[NamedSize]) -> Vec<NamedSize> {
        sizes.iter().copied().filter(|(name, _)| !self.is_set_by_user(name)).collect()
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
