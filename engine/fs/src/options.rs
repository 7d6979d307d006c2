//! The settings of a file layer.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::choices::{IoMode, Layout, Policy, WriteMode};
use crate::error::{Error, Result};
use crate::io::Disk;
use crate::page::{BOOKKEEPING_BYTES, PAGE_BYTES};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// The most devices that one volume can have.
pub(crate) const MAX_DEVICES: usize = 32;

/// How a file is stored. Its name decides; see [`FsOptions::classify`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    /// Read and written through the page cache, and striped if its directory has devices.
    /// Writes count from [`File::sync`](crate::File::sync).
    Data,
    /// Appended to through the log ring of an attached directory. An append survives the death of
    /// the process, and any crash leaves a prefix of what was appended to all the logs.
    Log,
    /// A log that other programs may read after a crash: a sync also completes the file itself.
    Manifest,
    /// Left to the kernel.
    Ordinary,
}

impl FileKind {
    pub(crate) fn is_log(self) -> bool {
        matches!(self, Self::Log | Self::Manifest)
    }
}

/// Settings for [`Fs::new`](crate::Fs::new).
///
/// ```
/// use tierkv_fs::{FsOptions, Policy};
/// let options = FsOptions::new().cache_size(64 << 20).policy(Policy::Gclock);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct FsOptions {
    pub(crate) cache_size: u64,
    pub(crate) max_cache_size: Option<u64>,
    pub(crate) policy: Policy,
    pub(crate) write_mode: WriteMode,
    pub(crate) dirty_percent: (u8, u8),
    pub(crate) writers_flush: bool,
    pub(crate) io: IoMode,
    pub(crate) devices: Vec<PathBuf>,
    pub(crate) layout: Layout,
    pub(crate) stripe_size: u64,
    pub(crate) device_reserve: u64,
    pub(crate) ring_size: u64,
    pub(crate) discard_undrained: bool,
    pub(crate) salvage_logs: bool,
    pub(crate) tier: Option<TierOptions>,
    pub(crate) reload_hot_pages: bool,
    pub(crate) classify: fn(&OsStr) -> FileKind,
    pub(crate) background: bool,
    pub(crate) disk: Option<Arc<dyn Disk>>,
    pub(crate) most_descriptors: Option<usize>,
    pub(crate) logs_in_header: usize,
}

impl Default for FsOptions {
    fn default() -> Self {
        Self {
            cache_size: 256 * MIB,
            max_cache_size: None,
            policy: Policy::default(),
            write_mode: WriteMode::default(),
            dirty_percent: (10, 40),
            writers_flush: true,
            io: IoMode::default(),
            devices: Vec::new(),
            layout: Layout::default(),
            stripe_size: 512 * KIB,
            device_reserve: 256 * MIB,
            ring_size: 16 * MIB,
            discard_undrained: false,
            salvage_logs: false,
            tier: None,
            reload_hot_pages: true,
            classify: by_extension,
            background: true,
            disk: None,
            most_descriptors: None,
            logs_in_header: 256,
        }
    }
}

fn by_extension(name: &OsStr) -> FileKind {
    if name.as_encoded_bytes().ends_with(b".log") { FileKind::Log } else { FileKind::Data }
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)+) => {$(
        $(#[$doc])*
        pub fn $name(mut self, value: $type) -> Self {
            self.$name = value.into();
            self
        }
    )+};
}

impl FsOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// Bytes of DRAM for the cache, taken only as needed: its frames, the descriptors and index
        /// of both tiers, and the files that it keeps pages of while they are closed.
        /// At least one page; 256 MiB by default.
        cache_size: u64,
        /// Address space to reserve, which bounds [`Fs::set_cache_size`](crate::Fs::set_cache_size).
        /// The machine's RAM by default.
        #[doc(hidden)]
        max_cache_size: u64,
        /// The replacement policy of the DRAM cache.
        policy: Policy,
        /// When written pages go to the device.
        write_mode: WriteMode,
        /// Whether a writer over the high dirty limit writes pages back itself (the default), or
        /// sleeps while the background threads do, as under Linux.
        #[doc(hidden)]
        writers_flush: bool,
        /// The I/O back end.
        io: IoMode,
        /// How new files are spread over the devices.
        layout: Layout,
        /// Bytes in a stripe of a new file: a multiple of 4 KiB up to 64 MiB; 512 KiB by default.
        stripe_size: u64,
        /// New files avoid a device with less free space than this; 256 MiB by default.
        device_reserve: u64,
        /// Bytes of log records that the ring holds: 16 KiB to 1 GiB; 16 MiB by default.
        /// The ring is mapped, so it counts towards the process's resident memory.
        ring_size: u64,
        /// Attach a directory even if its ring is missing or stale, and lose the writes in it.
        discard_undrained: bool,
        /// Attach a directory even if a log is damaged before a synced point, and keep the prefix.
        salvage_logs: bool,
        /// Adds a persistent-memory tier, which serves the first directory to be attached.
        tier: TierOptions,
        /// Whether an attached directory with no tier saves its list of hot pages and reloads them
        /// in the background after a restart. On by default.
        reload_hot_pages: bool,
        /// Tells a file's kind from its name. By default `*.log` is a log and the rest is data.
        classify: fn(&OsStr) -> FileKind,
    }

    /// Sizes the cache to hold exactly this many pages, when there is no tier.
    #[doc(hidden)]
    pub fn cache_pages(self, pages: u64) -> Self {
        self.cache_size(pages.saturating_mul(PAGE_BYTES + BOOKKEEPING_BYTES))
    }

    /// Shares of the cache that may be dirty before the background threads write back (`low`), and
    /// before writers do (`high`). 10 and 40 by default.
    pub fn dirty_percent(mut self, low: u8, high: u8) -> Self {
        self.dirty_percent = (low, high);
        self
    }

    /// Adds a directory on an SSD to the volume; repeat it for each, in any order.
    /// With none given, a directory that has devices looks for them where they last were.
    pub fn device(mut self, path: impl Into<PathBuf>) -> Self {
        self.devices.push(path.into());
        self
    }

    /// With `false`, no thread is started and `Fs::tick` does their work, so that runs repeat.
    #[cfg(feature = "testing")]
    #[doc(hidden)]
    pub fn background(mut self, value: bool) -> Self {
        self.background = value;
        self
    }

    /// Runs on `disk` instead of the host's.
    #[cfg(feature = "testing")]
    #[doc(hidden)]
    pub fn disk(mut self, disk: Arc<dyn Disk>) -> Self {
        self.disk = Some(disk);
        self
    }

    /// Gives the files of [`disk`](Self::disk) a pool of so many descriptors.
    #[cfg(feature = "testing")]
    #[doc(hidden)]
    pub fn most_descriptors(mut self, value: usize) -> Self {
        self.most_descriptors = Some(value);
        self
    }

    /// How many logs a ring's header lists before it names a roster instead.
    #[cfg(feature = "testing")]
    #[doc(hidden)]
    pub fn logs_in_header(mut self, value: usize) -> Self {
        self.logs_in_header = value;
        self
    }

    pub(crate) fn is_log(&self, name: &OsStr) -> bool {
        (self.classify)(name).is_log()
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let (low, high) = self.dirty_percent;
        within("cache_size", self.cache_size, PAGE_BYTES, 4 << 40)?;
        within("max_cache_size", self.max_cache_size.unwrap_or(MIB), PAGE_BYTES, 4 << 40)?;
        within("stripe_size", self.stripe_size, PAGE_BYTES, 64 * MIB)?;
        within("ring_size", self.ring_size, 16 * KIB, 1024 * MIB)?;
        within("the number of devices", self.devices.len() as u64, 0, MAX_DEVICES as u64)?;
        within("the high dirty percentage", high.into(), 1, 90)?;
        within("the low dirty percentage", low.into(), 0, high.into())?;
        if !self.stripe_size.is_multiple_of(PAGE_BYTES) {
            return Err(Error::invalid("stripe_size must be a multiple of 4 KiB"));
        }
        self.tier.as_ref().map_or(Ok(()), TierOptions::validate)
    }
}

fn within(name: &str, value: u64, least: u64, most: u64) -> Result<()> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(format!("{name} must be from {least} to {most}, not {value}")))
}

/// Settings of the persistent-memory tier.
#[derive(Clone, Debug)]
#[must_use]
pub struct TierOptions {
    pub(crate) path: PathBuf,
    pub(crate) size: u64,
    pub(crate) assume_persistent: bool,
    pub(crate) added_latency: Duration,
    pub(crate) period: Duration,
    pub(crate) hot_accesses: u8,
    pub(crate) flex_zone_percent: u8,
    pub(crate) dram_percent: (u8, u8),
    pub(crate) promote_on_every_access: bool,
}

impl TierOptions {
    /// A tier in the file at `path`, which is created or resized to `size` bytes, metadata
    /// included: from 1 MiB to 8 TiB.
    pub fn new(path: impl Into<PathBuf>, size: u64) -> Self {
        Self {
            path: path.into(),
            size,
            assume_persistent: false,
            added_latency: Duration::ZERO,
            period: Duration::from_secs(1),
            hot_accesses: 3,
            flex_zone_percent: 50,
            dram_percent: (80, 97),
            promote_on_every_access: false,
        }
    }

    setters! {
        /// Trusts cache-line write-back for durability although the file refuses `MAP_SYNC`, so
        /// the log ring moves into it. On volatile memory, a power loss then loses synced writes.
        assume_persistent: bool,
        /// Time added to each access, up to 1 ms, so that benchmarks can model slower memory.
        added_latency: Duration,
        /// The length of each of the four periods of a page's history: 10 ms to an hour; one
        /// second by default.
        period: Duration,
        /// Accesses within the four periods that make a page hot: 1 to 28; 3 by default.
        hot_accesses: u8,
        /// The flex zone's largest size, as a share of the DRAM cache; 50 by default.
        flex_zone_percent: u8,
        /// Promotes every page that is accessed, as a yardstick for the flex zone.
        #[doc(hidden)]
        promote_on_every_access: bool,
    }

    /// While DRAM's use is under `low` new pages go there, over `high` they go to the tier, and
    /// between the two DRAM's share falls. 80 and 97 by default.
    pub fn dram_percent(mut self, low: u8, high: u8) -> Self {
        self.dram_percent = (low, high);
        self
    }

    fn validate(&self) -> Result<()> {
        let (low, high) = self.dram_percent;
        let clamp = |value: u128| u64::try_from(value).unwrap_or(u64::MAX);
        within("the tier's size", self.size, MIB, 8 << 40)?;
        within(
            "the tier's added latency in ns",
            clamp(self.added_latency.as_nanos()),
            0,
            1_000_000,
        )?;
        within("the tier's period in ms", clamp(self.period.as_millis()), 10, 3_600_000)?;
        within("hot_accesses", self.hot_accesses.into(), 1, 28)?;
        within("flex_zone_percent", self.flex_zone_percent.into(), 0, 100)?;
        within("the high DRAM percentage", high.into(), 0, 100)?;
        within("the low DRAM percentage", low.into(), 0, high.into())
    }
}
