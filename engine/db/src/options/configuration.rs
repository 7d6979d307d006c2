//! RocksDB's options: tierkv's tuning, then the user's option string.

use std::path::Path;
use std::sync::Arc;

use rocksdb::{BlockBasedOptions, WriteBufferManager};
use rustix::process::{Resource, getrlimit};
use tierkv_fs::Fs;

use super::user_options::UserOptions;
use crate::base::error::{Error, Result};
use crate::options::Options;
use crate::options::tuning;
use crate::parts::catalog::{DEFAULT_NAME, FamilyName};
use crate::parts::expiry::{Clock, Reclaimer};
use crate::parts::memory::Plan;
use crate::rocks::heat::HotKeys;
use crate::rocks::{self, BlockCache, NamedSize};

pub(crate) struct Configuration {
    pub budget: u64,
    pub blocks: Arc<BlockCache>,
    pub memtables: WriteBufferManager,
    pub clock: Arc<Clock>,
    pub hot_keys: Arc<HotKeys>,
    user_options: UserOptions,
    watch_history: Option<u64>,
    devices: usize,
}

impl Configuration {
    pub fn new(options: &Options, plan: &Plan) -> Result<Self> {
        options.limits.validate()?;
        if options.watch_history.is_some_and(|bytes| bytes < 4096) {
            return Err(Error::invalid("watch_history must be at least 4 KiB"));
        }
        let user_options = UserOptions::new(&options.rocksdb_options)?;
        let configuration = Self {
            budget: plan.budget,
            blocks: Arc::new(BlockCache::new(plan.metadata, plan.budget)),
            memtables: WriteBufferManager::new_write_buffer_manager(plan.memtables as usize, false),
            clock: Clock::new(options.clock.clone()),
            hot_keys: Arc::new(HotKeys::new(plan.budget)),
            user_options,
            watch_history: options.watch_history,
            devices: options.devices.len(),
        };
        configuration.database_options()?;
        Ok(configuration)
    }

    /// Takes in the devices that only the label of `dir` names.
    pub fn count_devices(&mut self, fs: &Fs, dir: &Path) {
        // A label that cannot be read is reported by whatever attaches or checks the directory.
        self.devices = self.devices.max(fs.device_count(dir).unwrap_or_default());
    }

    pub fn database_options(&self) -> Result<rocksdb::Options> {
        let mut options = self.tuned();
        options.set_write_buffer_manager(&self.memtables);
        options
            .set_max_open_files(max_open_files(getrlimit(Resource::Nofile).current, self.devices));
        // Only one thread writes at a time, and inserts are cheaper when RocksDB knows that.
        options.set_allow_concurrent_memtable_write(false);
        let mut options = self.user_options.apply(options)?;
        rocks::flush_one_at_a_time(&mut options);
        Ok(options)
    }

    pub fn family_options(&self, name: &FamilyName) -> Result<rocksdb::Options> {
        let mut options = self.tuned();
        if name.ttl {
            options.set_compaction_filter_factory(Reclaimer(self.clock.clone()));
        }
        if name.namespace != DEFAULT_NAME {
            // A memtable's filter is allocated whole, however little the namespace is used.
            options.set_memtable_prefix_bloom_ratio(0.0);
        }
        let mut options = self.user_options.apply(options)?;
        if !self.user_options.need_stock_memtable() {
            rocks::use_prefix_memtable(&mut options);
        }
        rocks::report_hot_blocks(&mut options, &self.hot_keys);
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
        self.watch_history.unwrap_or(Plan::new(self.budget).watch_history)
    }

    fn tuned(&self) -> rocksdb::Options {
        let (mut options, mut table) = (rocksdb::Options::default(), BlockBasedOptions::default());
        tuning::tune(&mut options, &mut table, self.budget);
        self.blocks.install(&mut options, &table);
        options
    }
}

/// Keeps every table open, which is fastest, unless descriptors could run out.
fn max_open_files(limit: Option<u64>, devices: usize) -> i32 {
    // A table holds a descriptor for its name, and one for each part.
    match limit.map(|limit| limit / 2 / (devices as u64 + 1)) {
        Some(tables @ ..8192) => tables.max(20) as i32,
        _ => -1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_take_at_most_half_of_the_descriptors() {
        assert_eq!([0, 1, 4].map(|devices| max_open_files(Some(1024), devices)), [512, 256, 102]);
        assert_eq!([max_open_files(Some(1 << 20), 4), max_open_files(None, 4)], [-1, -1]);
    }
}
