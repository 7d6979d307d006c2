//! Options that follow the budget, the disk and the number of tables, and the file that records them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Upkeep;
use super::chores::Chore;
use crate::base::error::Result;
use crate::env::Restriction;
use crate::options::Configuration;
use crate::parts::catalog::Family;
use crate::parts::memory::{Census, MemoryReservation, Plan};
use crate::parts::values::Layout;
use crate::rocks::Setting;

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
                census.key_table_bytes += one.key_table_bytes;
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

    /// Runs a change of a namespace's options, after which RocksDB may delete tables that a failed
    /// write of the MANIFEST names. So nothing is deleted until that is known not to matter.
    fn keeping_files(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        let frozen = self.db.rocks.freeze_files()?;
        let outcome = change();
        if !self.db.ledger.manifest.is_sound() {
            *self.frozen.lock() = Some(frozen);
            self.wake_keeper();
        }
        outcome
    }

    /// Lets files be deleted again if that is safe, and says whether they are still kept.
    pub(super) fn thaw(&self) -> bool {
        let mut frozen = self.frozen.lock();
        frozen.take_if(|_| self.db.ledger.manifest.is_sound());
        frozen.is_some()
    }

    /// Brings the OPTIONS file up to date. Only stock RocksDB's tools need that.
    pub fn save_options(&self) -> Result<()> {
        let _administration = self.administration.lock();
        if self.unsaved_options.lock().take().is_none() {
            return Ok(());
        }
        let _room = self.reserve_for_each(self.family_count.load(Relaxed));
        self.keeping_files(|| self.db.rocks.save_options()).inspect_err(|_| {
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
        let families = self.families();
        let settings = |configuration: &Configuration| {
            let of_family = |it: &Arc<Family>| configuration.family_settings(&it.name, it.layout());
            (Vec::from_iter(families.iter().map(of_family)), configuration.database_settings())
        };
        let old = settings(&configuration);
        configuration.plan = change(&configuration.plan);
        let new = settings(&configuration);
        drop(configuration);
        self.share_out_memory();
        self.keeping_files(|| {
            self.reconfigure(|| {
                for ((family, old), new) in families.iter().zip(old.0).zip(new.0) {
                    family.column.set_options(&changes(&old, new))?;
                }
                self.db.rocks.set_options(&changes(&old.1, new.1))
            })
        })
    }

    /// Puts a changed layout into force. The caller holds `administration`.
    pub(super) fn change_layout(&self, family: &Family, layout: Layout) -> Result<()> {
        let configuration = self.db.configuration.lock();
        let [old, new] =
            [family.layout(), layout].map(|it| configuration.family_settings(&family.name, it));
        drop(configuration);
        if old != new {
            let change = || self.reconfigure(|| family.column.set_options(&changes(&old, new)));
            self.chores.run(Chore::ChangeLayout, || self.keeping_files(change))?;
        }
        family.set_layout(layout);
        Ok(())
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
        let limit = || {
            self.reconfigure(|| self.db.rocks.set_options(&[("max_open_files", most.to_string())]))
        };
        let _ = self.chores.run(Chore::CloseTables, limit);
    }
}

fn changes(old: &[Setting], mut new: Vec<Setting>) -> Vec<Setting> {
    new.retain(|setting| !old.contains(setting));
    new
}
