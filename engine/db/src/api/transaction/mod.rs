//! Optimistic, strictly serializable transactions.

mod footprint;
mod scan;

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;

use self::footprint::{SharedFootprint, Written};
pub use self::scan::TransactionScan;
use crate::api::namespace::Namespace;
use crate::api::reader::Reader;
use crate::api::snapshot::Snapshot;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits::check_size;
use crate::base::mutation::{Action, Lifetime, Mutation, Operation};
use crate::base::range::KeyRange;

const MOST_ATTEMPTS: u32 = 32;
const FIRST_PAUSE: Duration = Duration::from_micros(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Reads and writes that take effect together, as if nothing else happened meanwhile.
///
/// It reads one snapshot, and sees its own writes. Those stay in memory until
/// [`commit`](Self::commit), which fails if anything that it read has changed since. It takes no
/// locks, and dropping it discards it. [`Db::transact`](crate::Db::transact) repeats one that
/// conflicts.
///
/// ```
/// use tierkv::{ErrorKind, KeyRange};
///
/// # let dir = tempfile::tempdir()?;
/// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
/// let booking = db.transaction();
/// if booking.scan(KeyRange::prefix("room/7/")).next().is_none() {
///     booking.put("room/7/morning", "guest 1")?;
/// }
/// db.put("room/7/all day", "guest 2")?;
/// assert_eq!(booking.commit().unwrap_err().kind(), ErrorKind::Conflict);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Beside those of [any read](Reader#errors), each call can fail with
/// [`TooLarge`](ErrorKind::TooLarge). A transaction may read 32,768 keys and ranges, and write
/// 32,768 keys, in [`Limits::batch_size`](crate::Limits::batch_size) bytes together. Once it has
/// ended, calls on its other handles fail with [`Closed`](ErrorKind::Closed).
#[must_use = "a transaction writes nothing until it is committed"]
pub struct Transaction {
    reader: Reader,
    snapshot: Snapshot,
    footprint: SharedFootprint,
}

impl Transaction {
    pub(crate) fn new(snapshot: Snapshot) -> Self {
        let footprint = SharedFootprint::new(snapshot.engine.limits.batch_size);
        Self { reader: Reader::clone(&snapshot), snapshot, footprint }
    }

    /// Another handle on the same transaction, whose calls go to `namespace`.
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound) if the namespace is newer than the transaction.
    pub fn namespace(&self, namespace: &Namespace) -> Result<Self> {
        let reader = self.snapshot.namespace(namespace)?;
        Ok(Self { reader, snapshot: self.snapshot.clone(), footprint: self.footprint.clone() })
    }

    /// The sequence number of the last write of others that it sees.
    pub fn sequence(&self) -> u64 {
        self.snapshot.sequence()
    }

    /// The value of `key`, if it has one.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let own = self.footprint.with(|it| it.read(self.reader.family.id, key.as_ref()))?;
        own.map_or_else(|| self.reader.get(key), Ok)
    }

    /// The values of `keys`, in their order.
    pub fn multi_get<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        let family = self.reader.family.id;
        let own: Vec<_> = self
            .footprint
            .with(|it| keys.iter().map(|key| it.read(family, key.as_ref())).collect())?;
        let others: Vec<_> =
            keys.iter().zip(&own).filter(|(_, own)| own.is_none()).map(|it| it.0).collect();
        let mut stored = self.reader.multi_get(&others)?.into_iter();
        Ok(own.into_iter().map(|own| own.or_else(|| stored.next()).flatten()).collect())
    }

    /// The entries in `range`. Only the part of the range that is gone through counts as read.
    pub fn scan(&self, range: KeyRange) -> TransactionScan {
        TransactionScan::new(self.reader.clone(), self.footprint.clone(), range)
    }

    /// Stores `value` under `key`.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Some(value.as_ref()), None)
    }

    /// Stores `value` under `key`, until `ttl` after the commit. The namespace must have TTL.
    pub fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.write(key.as_ref(), Some(value.as_ref()), Some(Lifetime::For(ttl)))
    }

    /// Removes `key`, if it exists.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None, None)
    }

    /// Whether the commit returns only once it would survive a power loss. Off by default.
    pub fn set_sync(&self, sync: bool) {
        self.footprint.set_sync(sync);
    }

    /// Applies the writes of all its handles atomically, and returns their sequence number.
    /// A transaction that wrote nothing always succeeds, and returns [`sequence`](Self::sequence).
    ///
    /// # Errors
    /// [`Conflict`](ErrorKind::Conflict) if a key or range that it read has been written, or has
    /// expired or been dropped. [`TooOld`](ErrorKind::TooOld) if it began over five minutes ago, or
    /// more has been written since than the memory budget can track. Nothing was written then.
    /// Otherwise as for [any write](Namespace#errors).
    pub fn commit(self) -> Result<u64> {
        let mut footprint = self.footprint.end()?;
        if footprint.writes.is_empty() {
            return Ok(self.sequence());
        }
        let engine = &self.reader.engine;
        let read = self.snapshot.read_set(engine, footprint.take_spans())?;
        let operations = footprint.writes.iter().map(|((family, key), Written { value, ttl })| {
            let action =
                value.as_deref().map_or(Action::Delete, |value| Action::Put { value, ttl: *ttl });
            Operation { family: *family, key: &key[..], action }
        });
        let operations: SmallVec<[_; 4]> = operations.collect();
        engine.write(Mutation {
            unchanged: Some(&read),
            ..Mutation::new(&operations, &[], footprint.sync)
        })
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>, ttl: Option<Lifetime>) -> Result<()> {
        let limits = &self.reader.engine.limits;
        check_size("key", key.len(), limits.key_size)?;
        check_size("value", value.map_or(0, <[u8]>::len), limits.value_size)?;
        let written = Written { value: value.map(Bytes::copy_from_slice), ttl };
        self.footprint.with(|it| it.write(self.reader.family.id, key, written))
    }
}

pub(crate) fn repeat<T, E: From<Error>>(
    begin: impl Fn() -> Transaction,
    mut work: impl FnMut(&Transaction) -> Result<T, E>,
) -> Result<T, E> {
    let (mut attempts, mut pause) = (0, FIRST_PAUSE);
    loop {
        let transaction = begin();
        let outcome = work(&transaction)?;
        attempts += 1;
        match transaction.commit() {
            Err(error)
                if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::TooOld)
                    && attempts < MOST_ATTEMPTS => {}
            committed => return committed.map(|_| outcome).map_err(E::from),
        }
        // Most conflicts are with a transaction that has just finished.
        if attempts > 1 {
            let chance = RandomState::new().hash_one(attempts) as f64 / u64::MAX as f64;
            std::thread::sleep(pause.mul_f64(chance));
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("sequence", &self.sequence()).finish_non_exhaustive()
    }
}
