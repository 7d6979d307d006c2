//! Options that follow the budget, the disk and the number of tables, and the file that records them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Upkeep;
use super::chores::Chore;
use crate::base::error::Result;
use crate::base::mutation::DEFAULT_FAMILY;
use crate::env::Restriction;
use crate::options::tuning;
use crate::parts::memory::{Census, MemoryReservation, Plan};

/// With more namespaces than this, the OPTIONS file is written once for many changes.
const FEW_NAMESPACES: usize = 16;
/// It is written when there has been no change for this long, or the first has waited that long.
const SAVE_AFTER_QUIET: Duration = Duration::from_secs(3);
const SAVE_AT_LATEST: Duration = Duration::from_secs(60);

const OLDEST_CENSUS: Duration = Duration::from_secs(1);

/// What an empty memtable counts as, at most.
const EMPTY_MEMTABLE_BYTES: u64 = 3 << 10;

/// What RocksDB takes for each namespace while it flushes them together or saves their options.
const PASSING_BYTES: u64 = 32 << 10;

/// Changes that the OPTIONS file lacks.
#[derive(Clone, Copy)]
pub(super) struct Unsaved {
    first: Instant,
    last: Instant,
}

/// Counting takes RocksDB's mutex three times for each namespace.
#[derive(Default)]
pub(super) struct CachedCensus {
    census: Census,
    /// The sequence number and the count of changes to files, when it was taken.
    state: Option<(u64, u64)>,
    fresh_until: Option<Instant>,
}

impl Upkeep {
    pub fn census(&self) -> Census {
        let mut cached = self.census.lock();
        let state = Some((self.db.rocks.sequence(), self.db.ledger.data_changes()));
        let started = Instant::now();
        if cached.state != state && cached.fresh_until.is_none_or(|until| until <= started) {
            let mut census = Census::default();
            for one in self.families().iter().map(|family| family.census()) {
                census.table_bytes += one.table_bytes;
                census.keys += one.keys;
            }
            let fresh_until = Some(Instant::now() + (200 * started.elapsed()).min(OLDEST_CENSUS));
            *cached = CachedCensus { census, state, fresh_until };
        }
        cached.census
    }

    /// Runs a change of options or namespaces. The caller holds `administration`.
    pub fn reconfigure<T>(&self, change: impl FnOnce() -> T) -> T {
        if self.db.catalog.read().count() <= FEW_NAMESPACES {
            return change();
        }
        let (outcome, now) = (Restriction::NoOptionsFile.during(change), Instant::now());
        self.unsaved_options.lock().get_or_insert(Unsaved { first: now, last: now }).last = now;
        self.wake_cleaner();
        outcome
    }

    /// Brings the OPTIONS file up to date. Only stock RocksDB's tools need that.
    pub fn save_options(&self) -> Result<()> {
        let _administration = self.administration.lock();
        if self.unsaved_options.lock().take().is_none() {
            return Ok(());
        }
        let _room = self.reserve_for_each(self.family_count.load(Relaxed));
        self.db.rocks.save_options().inspect_err(|_| {
            let later = Instant::now() + SAVE_AT_LATEST;
            *self.unsaved_options.lock() = Some(Unsaved { first: later, last: later });
        })
    }

    pub(super) fn options_are_due(&self) -> Option<Instant> {
        let unsaved = (*self.unsaved_options.lock())?;
        Some((unsaved.last + SAVE_AFTER_QUIET).min(unsaved.first + SAVE_AT_LATEST))
    }

    /// Puts a changed plan into force. The caller holds `administration`.
    pub fn change_plan(&self, change: impl FnOnce(&Plan) -> Plan) -> Result<()> {
        let mut configuration = self.db.configuration.lock();
        let (old, new) = (configuration.plan, change(&configuration.plan));
        configuration.plan = new;
        let family_sizes = [false, true].map(|is_default| {
            let [old, new] = [old, new].map(|plan| tuning::family_sizes(&plan, is_default));
            configuration.not_set_by_user(if old == new { &[] } else { &new })
        });
        let [old, new] = [old, new].map(|plan| tuning::database_sizes(&plan));
        let database_sizes = configuration.not_set_by_user(if old == new { &[] } else { &new });
        drop(configuration);
        self.share_out_memory();
        self.reconfigure(|| {
            for family in self.families() {
                family.column.set_sizes(&family_sizes[usize::from(family.id == DEFAULT_FAMILY)])?;
            }
            self.db.rocks.set_sizes(&database_sizes)
        })
    }

    /// After a change of the plan, or of the number of namespaces.
    pub fn share_out_memory(&self) {
        let plan = self.db.configuration.lock().plan;
        let catalog = self.db.catalog.read();
        let empty = catalog.count() as u64 * EMPTY_MEMTABLE_BYTES;
        self.db.memory.set_memtable_share(plan.memtables_of(catalog.count()).max(2 * empty));
        catalog.empty_ranges.set_budget(plan.budget);
        self.family_count.store(catalog.count(), Relaxed);
        self.count_overhead();
    }

    pub(super) fn reserve_for_each(&self, families: usize) -> Option<MemoryReservation> {
        (families > FEW_NAMESPACES).then(|| self.db.memory.reserve(families as u64 * PASSING_BYTES))
    }

    fn count_overhead(&self) {
        let (families, tables) =
            (self.family_count.load(Relaxed) as u64, self.db.ledger.open_tables());
        self.db
            .memory
            .set_overhead(families * Plan::NAMESPACE_BYTES + tables * Plan::OPEN_TABLE_BYTES);
    }

    /// Once too many tables are open, has RocksDB close those that have not been read lately.
    pub fn tend_open_tables(&self) {
        self.count_overhead();
        let mut configuration = self.db.configuration.lock();
        let most = configuration.plan.open_tables();
        let is_due = match configuration.open_tables {
            Some(limit) => limit != most,
            None => self.db.ledger.open_tables() > most,
        };
        if !is_due || configuration.is_set_by_user("max_open_files") {
            return;
        }
        let Some(_administration) = self.administration.try_lock() else { return };
        configuration.open_tables = Some(most);
        drop(configuration);
        let limit = || self.reconfigure(|| self.db.rocks.set_sizes(&[("max_open_files", most)]));
        let _ = self.chores.run(Chore::CloseTables, limit);
    }
}
