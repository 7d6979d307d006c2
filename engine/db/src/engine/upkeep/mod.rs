//! Keeps logs, memtables, dead entries, disk use and open tables bounded, with no call from anybody.
//!
//! Two threads do it, and both sleep until a write, a scan or an expiry gives them a reason. The
//! keeper does what writers would soon wait for: see `flushing`, `bursts` and `space`. The cleaner
//! finds and removes dead data and moves values, which can take long: see `cleaner`.

mod bursts;
mod case;
mod chores;
mod cleaner;
mod collecting;
mod flushing;
mod placing;
mod reclaim;
mod sizes;
mod space;
mod survey;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tierkv_fs::{Fs, LogRing};

use self::bursts::Bursts;
use self::chores::Chores;
use self::cleaner::Cleaner;
use self::sizes::{CachedCensus, Unsaved};
use self::space::Space;
use crate::base::bell::Bell;
use crate::base::error::{Error, Result};
use crate::base::range::KeyRange;
use crate::base::stats::UpkeepStats;
use crate::env::Ledger;
use crate::options::Configuration;
use crate::parts::catalog::{Catalog, Family};
use crate::parts::clock::Clock;
use crate::parts::memory::Memory;
use crate::parts::values::Pacer;
use crate::rocks::{Events, FrozenFiles, Rocks};

/// How often the keeper tries to resume writes that a full disk has stopped.
const RESUME_PERIOD: Duration = Duration::from_millis(500);

/// The parts of a database that upkeep works on. The catalog is dropped before RocksDB.
pub(crate) struct Subject {
    pub catalog: Arc<RwLock<Catalog>>,
    pub configuration: Mutex<Configuration>,
    pub rocks: Arc<Rocks>,
    pub events: Arc<Events>,
    pub ledger: Arc<Ledger>,
    pub memory: Arc<Memory>,
    pub clock: Arc<Clock>,
    pub fs: Fs,
    pub ring: LogRing,
    pub dir: PathBuf,
}

/// Its atomics are independent figures, and order nothing.
pub(crate) struct Upkeep {
    db: Subject,
    /// Held to create or drop a namespace, or to change options.
    pub administration: Mutex<()>,
    /// Held through a flush that keeps a bound, so that writers can wait for it.
    flushing: Mutex<()>,
    /// Users' compactions share it. Dropping tables would make them fail, and takes it alone.
    compacting: RwLock<()>,
    /// Held to ask RocksDB for a flush.
    one_flush: Mutex<()>,
    bursts: Bursts,
    pub pacer: Arc<Pacer>,
    is_moving_values: AtomicBool,
    space: Space,
    chores: Chores,
    census: Mutex<CachedCensus>,
    unsaved_options: Mutex<Option<Unsaved>>,
    /// Kept after a change of options, until the MANIFEST is sound again.
    frozen: Mutex<Option<FrozenFiles>>,
    cleaner_bell: Bell,
    /// Since every memtable was last flushed.
    range_deletions: AtomicU64,
    family_count: AtomicUsize,
    has_dropped_family: AtomicBool,
    dead_bytes: AtomicU64,
    skipped_entries: AtomicU64,
}

impl Upkeep {
    pub fn new(db: Subject) -> Arc<Self> {
        let upkeep = Arc::new(Self {
            bursts: Bursts::new(&db),
            db,
            administration: Mutex::default(),
            flushing: Mutex::default(),
            compacting: RwLock::default(),
            one_flush: Mutex::default(),
            pacer: Arc::default(),
            is_moving_values: false.into(),
            space: Space::default(),
            chores: Chores::default(),
            census: Mutex::default(),
            unsaved_options: Mutex::default(),
            frozen: Mutex::default(),
            cleaner_bell: Bell::default(),
            range_deletions: 0.into(),
            family_count: 0.into(),
            has_dropped_family: false.into(),
            dead_bytes: 0.into(),
            skipped_entries: 0.into(),
        });
        upkeep.share_out_memory();
        upkeep.tend_space();
        upkeep
    }

    pub fn configuration(&self) -> &Mutex<Configuration> {
        &self.db.configuration
    }

    /// A namespace has news in its [`Wear`](crate::parts::wear::Wear).
    pub fn wake_cleaner(&self) {
        self.cleaner_bell.ring();
    }

    /// A scan has stepped over `count` dead entries from `first` to `last`.
    pub fn note_skipped(&self, family: &Family, count: u64, first: &[u8], last: &[u8]) {
        self.skipped_entries.fetch_add(count, Relaxed);
        if family.wear.note_skipped(count, first, last) {
            self.wake_cleaner();
        }
    }

    pub fn note_family_dropped(&self) {
        self.has_dropped_family.store(true, Relaxed);
        self.wake_cleaner();
    }

    /// A compaction that a user has asked for.
    pub fn compact(&self, family: &Family, range: &KeyRange) -> Result<()> {
        let _shared = self.compacting.read();
        self.compact_with_values(family, range)?;
        self.wake_keeper();
        self.wake_cleaner();
        Ok(())
    }

    pub fn stats(&self) -> UpkeepStats {
        let (free_bytes, reserve_bytes) = self.free_and_reserve();
        UpkeepStats {
            logs: self.db.ledger.log_count() as u64,
            open_tables: self.db.ledger.open_tables(),
            dead_bytes: self.dead_bytes.load(Relaxed),
            skipped_entries: self.skipped_entries.load(Relaxed),
            empty_ranges: self.families().iter().map(|it| it.empty_ranges.count() as u64).sum(),
            free_bytes,
            reserve_bytes,
            work: self.chores.stats(),
        }
    }

    fn families(&self) -> Vec<Arc<Family>> {
        self.db.catalog.read().all()
    }

    fn wake_keeper(&self) {
        self.db.events.alarm.ring();
    }

    fn keep(&self) {
        let mut next_look = None;
        while self.db.events.alarm.wait(next_look) {
            let is_frozen = self.thaw();
            self.tend_space();
            self.tend_open_tables();
            let ring_is_due = self.tend_ring();
            if self.db.events.is_out_of_space() {
                self.try_to_resume();
            } else if self.flush_if_due() {
                self.wake_keeper();
            }
            let is_stopped = self.db.events.is_out_of_space();
            next_look = is_stopped.then(|| Instant::now() + RESUME_PERIOD);
            // A failed attempt rings the bell too.
            next_look.map(|time| self.db.events.alarm.rest_until(time));
            next_look =
                next_look.or(is_frozen.then(|| Instant::now() + RESUME_PERIOD)).or(ring_is_due);
        }
    }
}

/// The two threads, which run until they are stopped or this is dropped.
pub(crate) struct UpkeepThreads {
    upkeep: Arc<Upkeep>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl UpkeepThreads {
    pub fn start(upkeep: &Arc<Upkeep>) -> Result<Self> {
        let this = Self { upkeep: upkeep.clone(), threads: Mutex::default() };
        this.spawn("tierkv-keep", Upkeep::keep)?;
        this.spawn("tierkv-clean", |upkeep| Cleaner::new(upkeep).run())?;
        Ok(this)
    }

    /// Ends manual compactions too, and refuses new ones.
    pub fn stop(&self) {
        self.upkeep.db.events.alarm.close();
        self.upkeep.cleaner_bell.close();
        self.upkeep.db.rocks.stop_manual_compactions();
        for thread in self.threads.lock().drain(..) {
            let _ = thread.join();
        }
    }

    fn spawn(&self, name: &str, work: fn(&Upkeep)) -> Result<()> {
        let upkeep = self.upkeep.clone();
        let spawned = thread::Builder::new().name(name.into()).spawn(move || work(&upkeep));
        self.threads.lock().push(spawned.map_err(Error::no_thread)?);
        Ok(())
    }
}

impl Drop for UpkeepThreads {
    fn drop(&mut self) {
        self.stop();
    }
}
