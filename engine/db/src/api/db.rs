//! The database handle.

use std::fmt;
use std::ops::{ControlFlow, Deref};
use std::path::Path;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::api::batch::Batch;
use crate::api::namespace::{Namespace, NamespaceOptions};
use crate::api::reader::Reader;
use crate::api::snapshot::Snapshot;
use crate::base::error::Result;
use crate::base::limits::Limits;
use crate::base::mutation::Mutation;
use crate::base::range::KeyRange;
use crate::base::stats::Stats;
use crate::engine::backup::{self, Progress};
use crate::engine::open;
use crate::options::Options;
use crate::parts::catalog::{DEFAULT_NAME, Family, FamilyName};
use crate::parts::memory::MemoryReservation;

/// An open database. It dereferences to its default [`Namespace`], for `get`, `put` and `scan`.
///
/// Clones share the database. It closes when the last clone, namespace, snapshot and scan are gone.
#[derive(Clone)]
pub struct Db(Namespace);

impl Db {
    /// Opens the database in `dir`, creating it unless the options say otherwise.
    ///
    /// A directory written by stock RocksDB opens in place. One that needs a comparator or merge
    /// operator that tierkv lacks is refused before anything is written.
    pub fn open(dir: impl AsRef<Path>, options: Options) -> Result<Self> {
        let engine = Arc::new(open::open(dir.as_ref(), &options)?);
        let family = engine.catalog.read().by_name(DEFAULT_NAME)?.clone();
        Ok(Self(Namespace(Reader::new(engine, family))))
    }

    /// Applies `batch` atomically, and returns its sequence number.
    pub fn write(&self, batch: &Batch) -> Result<u64> {
        self.with_mutation(batch, |mutation| self.engine.write(mutation))
    }

    /// Applies `batch` if that needs no waiting, for callers on an async runtime.
    ///
    /// Fails with [`WouldBlock`](crate::ErrorKind::WouldBlock), having written nothing, if the batch
    /// is synced, has conditions or is over 64 KiB, if writes are stalled, or if another writer is
    /// slow. The write that fills a memtable or the log ring still waits for a log file.
    pub fn try_write(&self, batch: &Batch) -> Result<u64> {
        self.with_mutation(batch, |mutation| self.engine.try_write(mutation))
    }

    /// Makes every write acknowledged so far survive a power loss.
    pub fn sync(&self) -> Result<()> {
        self.engine.rocks.sync_log()
    }

    /// The sequence number of the last write.
    pub fn sequence(&self) -> u64 {
        self.engine.visibility.sequence()
    }

    /// Fixes a view of every namespace as it is now.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self)
    }

    /// Finds a namespace. The empty name and `default` both mean the default one.
    pub fn namespace(&self, name: &str) -> Result<Namespace> {
        Ok(self.handle(self.engine.catalog.read().by_name(name)?.clone()))
    }

    /// Every namespace, the default one included, in order of name.
    pub fn namespaces(&self) -> Vec<Namespace> {
        self.engine.families().into_iter().map(|family| self.handle(family)).collect()
    }

    /// Creates a namespace, durably. A name takes at most 255 bytes, and a database 1,024 names.
    pub fn create_namespace(&self, name: &str, options: NamespaceOptions) -> Result<Namespace> {
        let name = FamilyName::new(name, options.ttl)?;
        Ok(self.handle(self.engine.create_family(name, options.values)?))
    }

    /// Removes a namespace and all its keys, durably. Its space is freed once its handles are gone.
    pub fn drop_namespace(&self, name: &str) -> Result<()> {
        self.engine.drop_family(name)
    }

    /// Writes every memtable to a table, and returns when that is durable.
    pub fn flush(&self) -> Result<()> {
        self.engine.flush()
    }

    /// Compacts every namespace fully. See [`Namespace::compact_range`].
    pub fn compact(&self) -> Result<()> {
        // Together, which is much faster than each on its own.
        self.engine.upkeep.with_reserve(|| self.engine.flush())?;
        let mut alive = self.namespaces().into_iter();
        alive.try_for_each(|namespace| match namespace.compact_range(KeyRange::all()) {
            Err(_) if namespace.family.check_alive().is_err() => Ok(()),
            outcome => outcome,
        })
    }

    /// Copies a consistent state to `destination` while reads and writes go on.
    ///
    /// The copy is a plain RocksDB directory that shares no file with the database, and holds every
    /// write acknowledged before the call. `destination` must be empty or not exist. Backups
    /// run one at a time.
    pub fn backup(&self, destination: impl AsRef<Path>) -> Result<Progress> {
        self.backup_with(destination, |_| ControlFlow::Continue(()))
    }

    /// Like [`backup`](Self::backup), calling `progress` after each megabyte. If that breaks, or the
    /// backup fails, what was copied is removed, and a `destination` that did not exist appears
    /// only once the copy is whole. One that a crash cut short can simply be repeated.
    pub fn backup_with(
        &self,
        destination: impl AsRef<Path>,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Progress> {
        backup::back_up(&self.engine, destination.as_ref(), &mut progress)
    }

    /// Counters and sizes of every layer.
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// Fails with the cause while writes are refused: after a failed write or sync, which lasts
    /// until the database is reopened, or on a full disk, which lasts until there is room.
    pub fn health(&self) -> Result<()> {
        self.engine.health()
    }

    /// The limits in force.
    pub fn limits(&self) -> Limits {
        self.engine.limits
    }

    /// The memory budget in force, in bytes.
    pub fn memory(&self) -> u64 {
        self.engine.memory.budget()
    }

    /// Changes the memory budget. The caches have shrunk to fit when this returns.
    pub fn set_memory(&self, bytes: u64) -> Result<()> {
        self.engine.set_memory(bytes)
    }

    /// Sets `bytes` of the budget aside for the caller's own buffers, until the result is dropped.
    ///
    /// The caches shrink first if they must, so this can wait for the disk. It never fails: once
    /// they are at their smallest, keeping within the budget is up to the caller.
    pub fn reserve_memory(&self, bytes: u64) -> MemoryReservation {
        self.engine.memory.reserve(bytes)
    }

    /// Empties the page cache and the record cache and reads past them, or uses them again.
    pub fn set_cache_bypass(&self, bypass: bool) -> Result<()> {
        self.engine.combiner.turn().check_open()?;
        self.engine.memory.set_bypass(bypass);
        Ok(())
    }

    /// Refuses further writes, ends watchers and manual compactions, and flushes the memtables, so
    /// that the next open has no log to replay. Dropping the last handle does the same, but can
    /// only log a failure.
    ///
    /// The directory is released now if this is the last handle, and otherwise when that goes.
    pub fn close(self) -> Result<()> {
        let Reader { engine, family, .. } = self.0.0;
        drop(family);
        let flushed = engine.shut_down();
        flushed.and(Arc::into_inner(engine).map_or(Ok(()), |engine| engine.release()))
    }

    fn handle(&self, family: Arc<Family>) -> Namespace {
        Namespace(Reader::new(self.engine.clone(), family))
    }

    fn with_mutation(&self, batch: &Batch, write: impl Fn(Mutation) -> Result<u64>) -> Result<u64> {
        batch.check_instance(self.engine.instance)?;
        let operations: SmallVec<[_; 4]> =
            batch.operations.iter().map(|operation| operation.map(|bytes| &bytes[..])).collect();
        let guards: Vec<_> =
            batch.guards.iter().map(|guard| guard.map(|bytes| &bytes[..])).collect();
        write(Mutation::new(&operations, &guards, batch.sync))
    }
}

impl Deref for Db {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.0
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db").field("dir", &self.engine.dir).finish_non_exhaustive()
    }
}
