//! The public face: [`Fs`], and the state behind it.

mod attachment;
mod fetch_queue;
mod fetcher;
mod file;
mod maintenance;
mod namespace;
mod nodes;
mod offline;
mod opening;
mod relink;
mod reserve;
mod warmth;

use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

pub use attachment::Attachment;
pub use fetch_queue::FetchQueue;
pub use file::{File, ReadRequest};
pub use namespace::Metadata;
use parking_lot::Mutex;
pub use reserve::{HeldSpace, Place};

use crate::cache::{Cache, Fetched, Misses};
use crate::directory::Context;
use crate::error::{Context as _, Result, optional};
use crate::io::{Disk, FdPool, HostDisk, PooledDisk, Stat};
use crate::numa::Topology;
use crate::options::FsOptions;
use crate::stats::{RingStats, Stats};
use crate::volume::{RingPlace, Twins};
use crate::worker::Worker;

/// A file layer: one cache, and the files and directories that use it.
///
/// Clones share everything, and any method may be called from any thread. The background threads
/// stop when the last clone, [`File`] and [`Attachment`] are gone.
///
/// While a file is open, nothing else may change it. A file that is not open may be changed
/// freely, unless it is a log or a striped file of an attached directory.
#[derive(Clone)]
pub struct Fs(Arc<Owner>);

/// Threads hold `Shared` and never this, so that dropping it can join them.
struct Owner {
    workers: Mutex<Vec<Worker>>,
    fetcher: fetcher::Fetcher,
    shared: Arc<Shared>,
}

struct Shared {
    context: Context,
    nodes: nodes::Nodes,
    attached: attachment::Attached,
    /// Held to link, rename or remove, since whether parts may go depends on the other names.
    relinking: Mutex<Twins>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.workers.get_mut().clear();
        // Frames and files refer to each other.
        self.shared.retire_idle(|_| true);
    }
}

impl Shared {
    fn disk(&self) -> &dyn Disk {
        &*self.context.disk
    }

    #[inline]
    fn cache(&self) -> &Cache {
        &self.context.cache
    }

    fn stat(&self, path: &Path) -> Result<Stat> {
        self.disk().stat(path).context(path, "find")
    }

    fn stat_if_present(&self, path: &Path) -> Result<Option<Stat>> {
        optional(self.stat(path))
    }
}

impl Fs {
    /// Reserves the cache's address space. No file is touched, the tier's included, until a
    /// directory is attached or a file opened.
    pub fn new(options: FsOptions) -> Result<Self> {
        options.validate()?;
        let disk: Arc<dyn Disk> = match (options.disk.clone(), options.most_descriptors) {
            (Some(disk), None) => disk,
            (Some(disk), most) => {
                let pool = FdPool::new(most, disk.random());
                Arc::new(PooledDisk::new(disk, pool))
            }
            (None, _) => {
                let host = Arc::new(HostDisk::new(options.io)?);
                Arc::new(PooledDisk::new(host, FdPool::of_process().clone()))
            }
        };
        let cache = Cache::new(disk.clone(), Topology::of_this_machine(), &options)?;
        let context = Context {
            disk,
            options,
            cache,
            devices: Default::default(),
            ring_counters: Arc::default(),
        };
        let shared = Arc::new(Shared {
            context,
            nodes: Default::default(),
            attached: Default::default(),
            relinking: Mutex::default(),
        });
        let workers = Mutex::new(maintenance::start(&shared)?);
        Ok(Self(Arc::new(Owner { workers, fetcher: Default::default(), shared })))
    }

    #[inline]
    fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    /// Changes [`FsOptions::cache_size`], up to [`largest_cache_size`](Self::largest_cache_size).
    /// Shrinking writes back what it must, and returns when the memory has gone back to the kernel.
    /// Growing fails, and changes nothing, if strict overcommit or `ulimit -d` refuses the memory.
    pub fn set_cache_size(&self, bytes: u64) -> Result<()> {
        self.shared().cache().set_budget(bytes).map(|()| self.shared().retire_surplus())
    }

    /// The address space that the cache has: the machine's RAM, or under `ulimit -v` a quarter of
    /// that limit. Never less than the size that it started with.
    pub fn largest_cache_size(&self) -> u64 {
        self.shared().cache().largest_budget
    }

    /// Bytes of DRAM that the cache has taken. Cheaper than [`stats`](Self::stats).
    #[doc(hidden)]
    pub fn cache_memory(&self) -> u64 {
        self.shared().cache().memory_bytes()
    }

    /// Says that all the files fit in the cache with room to spare. A miss then loads its neighbours too.
    #[doc(hidden)]
    pub fn set_spacious(&self, is_spacious: bool) {
        self.shared().cache().is_spacious.store(is_spacious, Relaxed);
    }

    /// Drains both tiers and sends every read and write to the devices, or ends that.
    pub fn set_bypass(&self, bypass: bool) {
        self.shared().cache().set_bypass(bypass);
    }

    /// Runs `reads` such that, on this thread, a read of a cached file never waits for the disk:
    /// it fails with [`WouldBlock`](crate::ErrorKind::WouldBlock) and its range is noted.
    /// [`fetch`](Self::fetch) the ranges and try again. Under pressure a page may be gone by then,
    /// so bound the attempts and end with an ordinary read.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("table");
    /// # std::fs::write(&path, b"hello")?;
    /// let fs = tierkv_fs::Fs::new(Default::default())?;
    /// let (file, mut buffer) = (fs.open(&path)?, [0; 5]);
    /// let (first, misses) = fs.without_waiting(|| file.read_at(&mut buffer, 0));
    /// assert!(first.is_err());
    /// fs.fetch(misses)?;
    /// let (second, _) = fs.without_waiting(|| file.read_at(&mut buffer, 0));
    /// assert_eq!(second?, 5);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn without_waiting<T>(&self, reads: impl FnOnce() -> T) -> (T, Misses) {
        self.shared().cache().without_waiting(reads)
    }

    /// The same for reads that are repeated, which may take their bytes from `fetched`.
    #[doc(hidden)]
    pub fn without_waiting_given<T>(
        &self,
        fetched: &mut Fetched,
        reads: impl FnOnce() -> T,
    ) -> (T, Misses) {
        self.shared().cache().without_waiting_given(fetched, reads)
    }

    /// Loads the ranges, with all their requests in flight at once.
    pub fn fetch(&self, misses: Misses) -> Result<()> {
        self.shared().cache().fetch(misses)
    }

    /// The same without blocking, on any executor. It ends when its own reads do, whatever other
    /// callers are waiting for. It may fail with [`WouldBlock`](crate::ErrorKind::WouldBlock) once
    /// 16,384 callers are waiting.
    pub async fn fetch_async(&self, misses: Misses) -> Result<()> {
        self.start_fetch(misses, false).await.map(drop)
    }

    /// Like [`fetch_async`](Self::fetch_async), but it starts at once, and a record that passes
    /// the cache by is returned instead of being loaded.
    #[doc(hidden)]
    pub fn fetch_for_repeat(
        &self,
        misses: Misses,
    ) -> impl Future<Output = Result<Fetched>> + Unpin + use<'_> {
        self.start_fetch(misses, true)
    }

    fn start_fetch(
        &self,
        mut misses: Misses,
        takes_bytes: bool,
    ) -> impl Future<Output = Result<Fetched>> + Unpin + use<'_> {
        let shared = self.shared();
        shared.cache().prepare(&mut misses, takes_bytes);
        // The error is an outcome that is known already.
        let mut reply = match misses.is_empty() || !shared.context.options.background {
            true => Err(Some(shared.cache().fetch_or_pass(misses))),
            false => self.0.fetcher.submit(shared, misses).map_err(|error| Some(Err(error))),
        };
        std::future::poll_fn(move |context| match &mut reply {
            Ok(reply) => Pin::new(reply).poll(context),
            Err(outcome) => outcome.take().map_or(Poll::Pending, Poll::Ready),
        })
    }

    /// Every counter. This asks the kernel for each device's free space.
    pub fn stats(&self) -> Stats {
        let shared = self.shared();
        let (counters, directories) = (&shared.context.ring_counters, shared.attached.all());
        let rings = || directories.iter().map(|directory| &directory.ring);
        let mut cache = shared.cache().stats();
        cache.reloading = shared.attached.is_reloading();
        Stats {
            io: shared.disk().stats(),
            cache,
            tier: shared.cache().tier_stats(),
            ring: RingStats {
                capacity_bytes: rings().map(|ring| ring.capacity()).sum(),
                used_bytes: rings().map(|ring| ring.used()).sum(),
                in_tier: directories
                    .iter()
                    .any(|it| it.volume().label.ring == Some(RingPlace::Tier)),
                appended_bytes: counters.appended.get(),
                drained_bytes: counters.drained.get(),
                sync_calls: counters.sync_calls.get(),
                syncs: counters.syncs.get(),
                stalls: counters.stalls.get(),
            },
            devices: shared.context.devices.stats(shared.disk()),
            stuck_error: self.stuck_error(),
        }
    }

    /// [`Stats::stuck_error`] alone, which takes no system call.
    #[doc(hidden)]
    pub fn stuck_error(&self) -> Option<String> {
        let directories = self.shared().attached.all();
        let of_ring = directories.iter().find_map(|directory| directory.ring.failure());
        of_ring.or(self.shared().cache().stuck_error.get()).map(ToString::to_string)
    }
}

impl std::fmt::Debug for Fs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Fs")
            .field("options", &self.shared().context.options)
            .finish_non_exhaustive()
    }
}
