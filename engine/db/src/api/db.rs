//! The database handle.

use std::fmt;
use std::ops::{ControlFlow, Deref};
use std::path::Path;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::api::backups::Backups;
use crate::api::batch::Batch;
use crate::api::namespace::{Namespace, NamespaceOptions};
use crate::api::reader::Reader;
use crate::api::snapshot::Snapshot;
use crate::api::transaction::{self, Transaction};
use crate::base::error::{Error, Result};
use crate::base::limits::Limits;
use crate::base::mutation::Mutation;
use crate::base::range::KeyRange;
use crate::base::stats::Stats;
use crate::engine::backup::{self, Folder, Kind, Progress};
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
    ///
    /// ```
    /// use tierkv::{Db, ErrorKind, Options};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// let db = Db::open(&dir, Options::new().memory(256 << 20))?;
    /// assert_eq!(Db::open(&dir, Options::new()).unwrap_err().kind(), ErrorKind::Locked);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`InvalidArgument`](crate::ErrorKind::InvalidArgument) for a bad setting.
    /// [`Locked`](crate::ErrorKind::Locked) if it is open elsewhere.
    /// [`NotFound`](crate::ErrorKind::NotFound) if it does not exist and may not be created.
    /// [`Incompatible`](crate::ErrorKind::Incompatible), [`Mismatch`](crate::ErrorKind::Mismatch) or
    /// [`Corruption`](crate::ErrorKind::Corruption) names the file or device that keeps it from
    /// opening.
    pub fn open(dir: impl AsRef<Path>, options: Options) -> Result<Self> {
        let engine = Arc::new(open::open(dir.as_ref(), &options)?);
        let family = engine.catalog.read().by_name(DEFAULT_NAME)?.clone();
        Ok(Self(Namespace(Reader::new(engine, family))))
    }

    /// Applies `batch` atomically, and returns its sequence number.
    ///
    /// ```
    /// use tierkv::Batch;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.write(Batch::new().put("to", "10").delete("from").sync(true))?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`ConditionFailed`](crate::ErrorKind::ConditionFailed) if a condition does not hold.
    /// [`InvalidArgument`](crate::ErrorKind::InvalidArgument) if it names a namespace of another
    /// database. Otherwise as for [any write](Namespace#errors).
    pub fn write(&self, batch: &Batch) -> Result<u64> {
        self.with_mutation(batch, |mutation| self.engine.write(mutation))
    }

    /// Applies `batch` if that needs no waiting, for callers on an async runtime.
    ///
    /// Fails with [`WouldBlock`](crate::ErrorKind::WouldBlock), having written nothing, if the batch
    /// is synced, has conditions or is over 64 KiB, if writes are stalled, or if another writer is
    /// slow. The write that fills a memtable or the log ring still waits for a log file.
    ///
    /// ```
    /// use tierkv::{Batch, ErrorKind};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let mut batch = Batch::new();
    /// batch.put("key", "value");
    /// match db.try_write(&batch) {
    ///     // An async program would move this call to a thread that may block.
    ///     Err(error) if error.kind() == ErrorKind::WouldBlock => db.write(&batch)?,
    ///     outcome => outcome?,
    /// };
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`WouldBlock`](crate::ErrorKind::WouldBlock) as above, and otherwise as for
    /// [`write`](Self::write).
    pub fn try_write(&self, batch: &Batch) -> Result<u64> {
        if batch.snapshot.is_some() {
            return Err(Error::would_block());
        }
        self.with_mutation(batch, |mutation| self.engine.try_write(mutation))
    }

    /// Makes every write acknowledged so far survive a power loss.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.put("a", "1")?;
    /// db.put("b", "2")?;
    /// db.sync()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Io`](crate::ErrorKind::Io) if the disk fails. Writes are then refused until the database is
    /// reopened.
    pub fn sync(&self) -> Result<()> {
        self.engine.rocks.sync_log()
    }

    /// The sequence number of the last write.
    pub fn sequence(&self) -> u64 {
        self.engine.sequence()
    }

    /// Fixes a view of every namespace as it is now.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self, false)
    }

    /// Begins a transaction, in the default namespace. [`Transaction`] has an example.
    pub fn transaction(&self) -> Transaction {
        Transaction::new(Snapshot::new(self, true))
    }

    /// Runs `work` in a transaction and commits it. After a conflict it starts afresh, up to 32 times
    /// in all, with random pauses that grow to 50 ms. So `work` should have no other effects.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let visits = db.transact(|transaction| {
    ///     let visits = transaction.get("visits")?.map_or(0, |count| count[0]) + 1;
    ///     transaction.put("visits", [visits])?;
    ///     Ok::<_, tierkv::Error>(visits)
    /// })?;
    /// assert_eq!(visits, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// An error from `work`, which discards the transaction. Otherwise that of the last
    /// [`commit`](Transaction::commit).
    pub fn transact<T, E: From<Error>>(
        &self,
        work: impl FnMut(&Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        transaction::repeat(|| self.transaction(), work)
    }

    /// Makes transactions ignore what their scans have read, so that a test can see itself fail.
    #[cfg(feature = "testing")]
    #[doc(hidden)]
    pub fn ignore_read_ranges(&self) {
        self.engine.recent_writes.ignores_ranges.store(true, std::sync::atomic::Ordering::SeqCst);
    }

    /// Finds a namespace. The empty name and `default` both mean the default one.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// assert_eq!(db.namespace("")?.name(), "default");
    /// assert!(db.namespace("missing").is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is none of that name.
    pub fn namespace(&self, name: &str) -> Result<Namespace> {
        Ok(self.handle(self.engine.catalog.read().by_name(name)?.clone()))
    }

    /// Every namespace, the default one included, in order of name.
    pub fn namespaces(&self) -> Vec<Namespace> {
        self.engine.namespaces().into_iter().map(|family| self.handle(family)).collect()
    }

    /// Creates a namespace, durably. A name takes at most 255 bytes, and a database 1,024 names.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let orders = db.create_namespace("orders", tierkv::NamespaceOptions::new())?;
    /// orders.put("1001", "paid")?;
    /// assert_eq!(db.get("1001")?, None);
    /// db.drop_namespace("orders")?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`AlreadyExists`](crate::ErrorKind::AlreadyExists) if the name is taken.
    /// [`InvalidArgument`](crate::ErrorKind::InvalidArgument) if it is not allowed, or there are too
    /// many.
    pub fn create_namespace(&self, name: &str, options: NamespaceOptions) -> Result<Namespace> {
        let name = FamilyName { sharding: options.sharding, ..FamilyName::new(name, options.ttl)? };
        Ok(self.handle(self.engine.create_family(name, options.values)?))
    }

    /// Removes a namespace and all its keys, durably. Its space is freed once its handles are gone.
    ///
    /// # Errors
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is none of that name.
    /// [`InvalidArgument`](crate::ErrorKind::InvalidArgument) for the default one.
    pub fn drop_namespace(&self, name: &str) -> Result<()> {
        self.engine.drop_family(name)
    }

    /// Writes every memtable to a table, and returns when that is durable.
    ///
    /// # Errors
    /// [`NoSpace`](crate::ErrorKind::NoSpace) or [`Io`](crate::ErrorKind::Io) if a table cannot be
    /// written. The writes stay in the log.
    pub fn flush(&self) -> Result<()> {
        self.engine.flush()
    }

    /// Compacts every namespace fully. See [`Namespace::compact_range`].
    ///
    /// # Errors
    /// As for [`Namespace::compact_range`].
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
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// # let folder = tempfile::tempdir()?;
    /// # let destination = folder.path().join("monday");
    /// db.put("key", "value")?;
    /// let progress = db.backup(destination)?;
    /// assert_eq!(progress.copied_bytes, progress.total_bytes);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`AlreadyExists`](crate::ErrorKind::AlreadyExists) if `destination` is not empty.
    /// [`NoSpace`](crate::ErrorKind::NoSpace) or [`Io`](crate::ErrorKind::Io) if its disk fails,
    /// which does the database no harm.
    pub fn backup(&self, destination: impl AsRef<Path>) -> Result<Progress> {
        self.backup_with(destination, |_| ControlFlow::Continue(()))
    }

    /// Like [`backup`](Self::backup), calling `progress` after each megabyte. If that breaks, or the
    /// backup fails, what was copied is removed, and a `destination` that did not exist appears
    /// only once the copy is whole. One that a crash cut short can simply be repeated.
    ///
    /// # Errors
    /// [`Cancelled`](crate::ErrorKind::Cancelled) if `progress` breaks, and otherwise as for
    /// [`backup`](Self::backup).
    pub fn backup_with(
        &self,
        destination: impl AsRef<Path>,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Progress> {
        backup::back_up(&self.engine, destination.as_ref(), Kind::Full, None, &mut progress)
    }

    /// Like [`backup_with`](Self::backup_with), but copies only the files that the newest
    /// incremental backup in the same folder lacks. It shares the others, as hard links.
    /// [`Backups`] has an example.
    ///
    /// Each backup is still a whole RocksDB directory, and removing one harms no other.
    ///
    /// # Errors
    /// As for [`backup_with`](Self::backup_with).
    pub fn backup_incremental(
        &self,
        destination: impl AsRef<Path>,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Progress> {
        backup::back_up(&self.engine, destination.as_ref(), Kind::Incremental, None, &mut progress)
    }

    /// The backups in `folder`, to list, verify and remove.
    pub fn backups(&self, folder: impl AsRef<Path>) -> Backups {
        Backups(Folder { fs: self.engine.fs.clone(), path: folder.as_ref().to_owned() })
    }

    /// Counters and sizes of every layer.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let memory = db.stats().memory;
    /// println!("{} of {} bytes", memory.resident_bytes, memory.budget_bytes);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.set_memory(64 << 20)?;
    /// assert_eq!(db.memory(), 64 << 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`InvalidArgument`](crate::ErrorKind::InvalidArgument) unless it is from 32 MiB to 4 TiB.
    /// After an [`Io`](crate::ErrorKind::Io) error, [`memory`](Self::memory) says which budget is in
    /// force.
    pub fn set_memory(&self, bytes: u64) -> Result<()> {
        self.engine.set_memory(bytes)
    }

    /// Sets `bytes` of the budget aside for the caller's own buffers, until the result is dropped.
    ///
    /// The caches shrink first if they must, so this can wait for the disk. It never fails: once
    /// they are at their smallest, keeping within the budget is up to the caller.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let room = db.reserve_memory(8 << 20);
    /// let buffer = vec![0u8; 8 << 20];
    /// drop((buffer, room));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn reserve_memory(&self, bytes: u64) -> MemoryReservation {
        self.engine.memory.reserve(bytes)
    }

    /// Empties the page cache and the record cache and reads past them, or uses them again.
    ///
    /// # Errors
    /// [`Closed`](crate::ErrorKind::Closed) after [`close`](Self::close).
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
    ///
    /// # Errors
    /// [`NoSpace`](crate::ErrorKind::NoSpace) or [`Io`](crate::ErrorKind::Io) if the flush fails. The
    /// next open then replays the log.
    pub fn close(self) -> Result<()> {
        let Reader { engine, family, .. } = self.0.0;
        drop(family);
        let flushed = engine.shut_down();
        flushed.and(Arc::into_inner(engine).map_or(Ok(()), |engine| engine.release()))
    }

    fn handle(&self, family: Arc<Family>) -> Namespace {
        Namespace(Reader::new(self.engine.clone(), family))
    }

    pub(crate) fn with_mutation<T>(
        &self,
        batch: &Batch,
        write: impl FnOnce(Mutation) -> Result<T>,
    ) -> Result<T> {
        batch.check_instance(self.engine.instance)?;
        let operations: SmallVec<[_; 4]> =
            batch.operations.iter().map(|operation| operation.map(|bytes| &bytes[..])).collect();
        let guards: Vec<_> =
            batch.guards.iter().map(|guard| guard.map(|bytes| &bytes[..])).collect();
        let unchanged = match &batch.snapshot {
            Some(snapshot) => Some(snapshot.read_set(&self.engine, batch.unchanged.clone())?),
            None if batch.unchanged.is_empty() => None,
            None => {
                return Err(Error::invalid(
                    "the batch requires keys to be unchanged, but names no snapshot",
                ));
            }
        };
        write(Mutation {
            unchanged: unchanged.as_ref(),
            ..Mutation::new(&operations, &guards, batch.sync)
        })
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
