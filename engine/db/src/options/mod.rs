//! How a database is opened.

mod configuration;
pub mod settings;
mod tier;
pub mod tuning;
pub(crate) mod user_options;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use tierkv_fs::{FsOptions, IoMode, Layout, Policy, TierOptions, WriteMode};

pub(crate) use self::configuration::Configuration;
use self::tier::TierSettings;
pub(crate) use self::user_options::HOST_ID;
use crate::base::error::{Error, Result};
use crate::base::limits::Limits;
use crate::base::placement::ValuePlacement;
use crate::parts::clock::TimeSource;
use crate::parts::memory::{self, Plan};

type FsAdjustment = Arc<dyn Fn(FsOptions) -> FsOptions + Send + Sync>;

/// Settings for [`Db::open`](crate::Db::open) and the [`offline`](crate::offline) operations.
///
/// ```
/// let mut options = tierkv::Options::new().memory(1 << 30).device("/mnt/ssd0/kv");
/// options.set("layout", "rotate")?;
/// # Ok::<(), tierkv::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) memory: Option<u64>,
    pub(crate) whole_process: bool,
    pub(crate) create_if_missing: bool,
    pub(crate) sync: bool,
    pub(crate) record_cache: bool,
    pub(crate) watch_history: Option<u64>,
    pub(crate) limits: Limits,
    pub(crate) rocksdb_options: String,
    pub(crate) values: Option<ValuePlacement>,
    pub(crate) salvage_logs: bool,
    pub(crate) ring_size: Option<u64>,
    pub(crate) devices: Vec<PathBuf>,
    pub(crate) tier: TierSettings,
    pub(crate) clock: Option<TimeSource>,
    pub(crate) is_replica: bool,
    fs: FsOptions,
    adjust_fs: Option<FsAdjustment>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            memory: None,
            whole_process: false,
            create_if_missing: true,
            sync: false,
            record_cache: true,
            watch_history: None,
            limits: Limits::default(),
            rocksdb_options: String::new(),
            values: None,
            salvage_logs: false,
            ring_size: None,
            devices: Vec::new(),
            tier: TierSettings::default(),
            clock: None,
            is_replica: false,
            fs: FsOptions::new(),
            adjust_fs: None,
        }
    }
}

/// Each sets the field that is named after the arrow.
macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty => $($field:ident).+,)+) => {$(
        $(#[$doc])*
        pub fn $name(mut self, value: $type) -> Self {
            self.$($field).+ = value.into();
            self
        }
    )+};
}

/// Each hands its value to the method of [`FsOptions`] that has the same name.
macro_rules! fs_setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)+) => {$(
        $(#[$doc])*
        pub fn $name(mut self, value: $type) -> Self {
            self.fs = self.fs.$name(value);
            self
        }
    )+};
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// The memory budget in bytes, at least 32 MiB, taken only as needed. It covers the caches,
        /// memtables, indexes, filters, log ring and allocator, but not the tier's mapping. By
        /// default it is 75% of the cgroup's limit, and at most half the RAM.
        memory: u64 => memory,
        /// Whether the budget also covers everything else in the process, so that the caches give
        /// way to it. Off by default, for programs that have much memory of their own.
        whole_process: bool => whole_process,
        /// Whether a missing database is created. On by default.
        create_if_missing: bool => create_if_missing,
        /// Whether every write is synced, whatever it asks for itself. Off by default.
        sync: bool => sync,
        /// Whether hot records are cached above RocksDB. On by default.
        record_cache: bool => record_cache,
        /// Bytes of recent changes that are kept for watchers, at least 4 KiB. By default 1/64 of
        /// the budget, from 256 KiB to 64 MiB.
        watch_history: u64 => watch_history,
        /// Sets [`Limits::key_size`].
        max_key_size: u64 => limits.key_size,
        /// Sets [`Limits::value_size`].
        max_value_size: u64 => limits.value_size,
        /// Sets [`Limits::batch_size`].
        max_batch_size: u64 => limits.batch_size,
        /// RocksDB's own option string, such as `compression=kZSTD;max_background_jobs=8`, applied
        /// over tierkv's tuning. Options that would break one of tierkv's promises are refused.
        rocksdb_options: &str => rocksdb_options,
        /// Where values go in the namespaces that have no choice of their own. By default it is
        /// [`Auto`](ValuePlacement::Auto), but a database from another RocksDB is left as it is.
        values: ValuePlacement => values,
        /// Opens a database whose log is damaged before its end, and loses every write from the
        /// damage on. Without this, opening is refused.
        salvage_logs: bool => salvage_logs,
        /// Bytes in the log ring, at most a quarter of the budget. By default 1/32 of it, from
        /// 1 MiB to 64 MiB, and up to 1/8 during a burst of writes.
        ring_size: u64 => ring_size,
        /// Adds a persistent-memory tier.
        tier: TierOptions => tier.given,
    }

    fs_setters! {
        /// How new tables are spread over the devices.
        layout: Layout,
        /// Bytes in a stripe of a new table: 512 KiB by default.
        stripe_size: u64,
        /// New tables avoid a device with less free space than this: 256 MiB by default.
        device_reserve: u64,
        /// The I/O back end.
        io: IoMode,
        /// The page cache's replacement policy.
        policy: Policy,
        /// When written pages go to the device.
        write_mode: WriteMode,
        /// Whether the hot pages are reloaded in the background after a restart. On by default.
        reload_hot_pages: bool,
        /// Opens a database whose log ring is missing or stale, and loses the writes that only the
        /// ring held. Without this, opening is refused.
        discard_undrained: bool,
    }

    /// Adds a directory on an SSD to spread tables over. Repeat it for each, in any order.
    pub fn device(mut self, path: impl Into<PathBuf>) -> Self {
        self.devices.push(path.into());
        self
    }

    /// Sets one of [`settings::all`] from text, as a flag or a file gives it.
    pub fn set(&mut self, name: &str, text: &str) -> Result<()> {
        *self = settings::apply(self.clone(), name, text)?;
        Ok(())
    }

    /// Has the last word on the file layer's options, such as the disk that it runs on.
    #[cfg(feature = "testing")]
    #[doc(hidden)]
    pub fn adjust_fs(
        mut self,
        adjust: impl Fn(FsOptions) -> FsOptions + Send + Sync + 'static,
    ) -> Self {
        self.adjust_fs = Some(Arc::new(adjust));
        self
    }

    /// Judges expiry by `now` instead of the system's clock.
    #[cfg(feature = "testing")]
    #[doc(hidden)]
    pub fn clock(
        mut self,
        now: impl Fn() -> std::time::SystemTime + Send + Sync + 'static,
    ) -> Self {
        self.clock = Some(Arc::new(now));
        self
    }

    pub(crate) fn plan(&self) -> Result<Plan> {
        let budget = self.memory.unwrap_or_else(memory::default_budget);
        memory::check_budget(budget)?;
        let plan = Plan::new(budget);
        let (ring, most) = (self.ring_size.unwrap_or(plan.ring), budget / 4);
        // The ring is mapped, and becomes resident as it is written.
        if ring > most {
            return Err(Error::invalid(format!(
                "ring_size must be at most a quarter of memory, {most} bytes, not {ring}"
            )));
        }
        Ok(Plan { ring, ..plan })
    }

    pub(crate) fn fs_options(&self, plan: &Plan) -> Result<FsOptions> {
        // Until the governor starts, the cache must leave room for recovery to fill the memtables.
        let cache_size =
            plan.pool(plan.memtables + plan.metadata + plan.usual_overhead()).min(memory::ram());
        self.fs_options_sized(cache_size, plan.ring)
    }

    pub(crate) fn fs_options_sized(&self, cache_size: u64, ring_size: u64) -> Result<FsOptions> {
        let mut fs = self.devices.iter().fold(self.fs.clone(), FsOptions::device);
        fs = fs.cache_size(cache_size).ring_size(ring_size).salvage_logs(self.salvage_logs);
        if let Some(tier) = self.tier.options()? {
            fs = fs.tier(tier);
        }
        Ok(self.adjust_fs.iter().fold(fs, |fs, adjust| adjust(fs)))
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("memory", &self.memory)
            .field("devices", &self.devices)
            .field("sync", &self.sync)
            .field("record_cache", &self.record_cache)
            .field("limits", &self.limits)
            .field("rocksdb_options", &self.rocksdb_options)
            .finish_non_exhaustive()
    }
}
