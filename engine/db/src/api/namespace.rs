//! Namespaces and their single-key writes.

use std::fmt;
use std::ops::Deref;
use std::time::Duration;

use bytes::Bytes;

use crate::api::reader::Reader;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Action, Expect, Guard, Lifetime, Mutation, Operation};
use crate::base::placement::ValuePlacement;
use crate::base::range::KeyRange;
use crate::base::sharding::Sharding;
use crate::parts::watch::Watcher;

/// How a namespace is created.
#[derive(Clone, Copy, Debug, Default)]
pub struct NamespaceOptions {
    pub(crate) ttl: bool,
    pub(crate) values: Option<ValuePlacement>,
    pub(crate) sharding: Option<Sharding>,
}

impl NamespaceOptions {
    /// A namespace of plain values.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether keys may be given a time to live. This cannot be changed later.
    #[must_use]
    pub fn ttl(mut self, ttl: bool) -> Self {
        self.ttl = ttl;
        self
    }

    /// Where its values are stored. By default, as [`Options::values`](crate::Options::values) says.
    #[must_use]
    pub fn values(mut self, values: ValuePlacement) -> Self {
        self.values = Some(values);
        self
    }

    /// For the server, and no stable interface.
    #[doc(hidden)]
    #[must_use]
    pub fn sharding(mut self, sharding: Option<Sharding>) -> Self {
        self.sharding = sharding;
        self
    }
}

/// How one write is made.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteOptions {
    sync: bool,
    ttl: Option<Lifetime>,
}

impl WriteOptions {
    /// A write that survives the death of the process, and never expires.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the write returns only once it would also survive a power loss.
    #[must_use]
    pub fn sync(mut self, sync: bool) -> Self {
        self.sync = sync;
        self
    }

    /// Makes the stored value expire after `ttl`. The namespace must have TTL.
    ///
    /// A write that stores no value ignores it: a delete, a range delete, or a swap to `None`.
    #[must_use]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(Lifetime::For(ttl));
        self
    }
}

/// The outcome of [`Namespace::compare_and_swap`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Swap {
    /// The key held the expected value and was written, with this sequence number.
    Done(u64),
    /// The key held this instead, and nothing was written.
    Mismatch(Option<Bytes>),
}

/// An ordered set of keys of its own: a RocksDB column family. Its reads are those of [`Reader`].
///
/// Each write returns its sequence number, which rises with the order of commits across all
/// namespaces, and skips far ahead after each reopening.
///
/// # Errors
/// Any write can fail in these ways. Only after the last may it have been applied.
///
/// | kind | cause |
/// |---|---|
/// | [`TooLarge`](ErrorKind::TooLarge) | The key, value or batch is over its [limit](crate::Limits) |
/// | [`InvalidArgument`](ErrorKind::InvalidArgument) | A time to live is zero, or the namespace has no TTL; a range ends before it starts |
/// | [`NotFound`](ErrorKind::NotFound) | The namespace has been dropped |
/// | [`NoSpace`](ErrorKind::NoSpace) | The disk is full. Deletes still work |
/// | [`Closed`](ErrorKind::Closed) | The database has been closed |
/// | [`Io`](ErrorKind::Io) | The disk failed. Writes are refused until the database is reopened |
#[derive(Clone)]
pub struct Namespace(pub(crate) Reader);

impl Namespace {
    /// Its name. The default namespace is called `default`.
    pub fn name(&self) -> &str {
        &self.family.name
    }

    /// Whether its keys may be given a time to live.
    pub fn has_ttl(&self) -> bool {
        self.family.ttl
    }

    /// For the server, and no stable interface.
    #[doc(hidden)]
    pub fn sharding(&self) -> Option<Sharding> {
        self.family.sharding
    }

    /// Where its values are to be stored.
    pub fn values(&self) -> ValuePlacement {
        self.engine.upkeep.placement(&self.family).unwrap_or(ValuePlacement::Inline)
    }

    /// Changes where its values are stored, durably. Those that it has move in the background: to
    /// their keys at once, and to blob files as compaction meets them.
    ///
    /// ```
    /// use tierkv::{Db, Options, ValuePlacement};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = Db::open(dir.path(), Options::new())?;
    /// assert_eq!(db.values(), ValuePlacement::Auto);
    /// db.set_values(ValuePlacement::Inline)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`InvalidArgument`](ErrorKind::InvalidArgument) if `rocksdb_options` says which values go to blob
    /// files.
    pub fn set_values(&self, values: ValuePlacement) -> Result<()> {
        self.engine.combiner.turn().check_open()?;
        self.engine.upkeep.choose_placement(&self.family, values)
    }

    /// Stores `value` under `key`.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let first = db.put("colour", "red")?;
    /// assert!(db.put("colour", "blue")? > first);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [any write](Namespace#errors).
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<u64> {
        self.put_with(key, value, WriteOptions::new())
    }

    /// Stores `value` under `key`, synced or with a time to live.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tierkv::{Db, NamespaceOptions, Options, WriteOptions};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = Db::open(dir.path(), Options::new())?;
    /// let sessions = db.create_namespace("sessions", NamespaceOptions::new().ttl(true))?;
    /// sessions.put_with("ann", "token", WriteOptions::new().ttl(Duration::from_secs(3600)))?;
    /// assert!(sessions.get_entry("ann")?.unwrap().expires_at.is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [any write](Namespace#errors).
    pub fn put_with(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        options: WriteOptions,
    ) -> Result<u64> {
        let action = Action::Put { value: value.as_ref(), ttl: options.ttl };
        self.apply(key.as_ref(), action, &[], options)
    }

    /// Removes `key`, if it exists.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.put("key", "value")?;
    /// db.delete("key")?;
    /// assert_eq!(db.get("key")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [any write](Namespace#errors).
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        self.delete_with(key, WriteOptions::new())
    }

    /// Removes `key`, if it exists, optionally synced.
    ///
    /// # Errors
    /// As for [any write](Namespace#errors).
    pub fn delete_with(&self, key: impl AsRef<[u8]>, options: WriteOptions) -> Result<u64> {
        self.apply(key.as_ref(), Action::Delete, &[], options)
    }

    /// Removes every key in `range` at once, at the cost of one write.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.put("log/1", "started")?;
    /// db.delete_range(tierkv::KeyRange::prefix("log/"))?;
    /// assert_eq!(db.get("log/1")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [any write](Namespace#errors).
    pub fn delete_range(&self, range: KeyRange) -> Result<u64> {
        self.delete_range_with(range, WriteOptions::new())
    }

    /// Removes every key in `range` at once, optionally synced.
    ///
    /// # Errors
    /// As for [any write](Namespace#errors).
    pub fn delete_range_with(&self, range: KeyRange, options: WriteOptions) -> Result<u64> {
        self.apply(range.start(), Action::DeleteUpTo { end: range.end() }, &[], options)
    }

    /// Replaces the value of `key` with `new` if it is `expected`. `None` stands for no value.
    ///
    /// ```
    /// use tierkv::{Db, Options, Swap, WriteOptions};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = Db::open(dir.path(), Options::new())?;
    /// let claim = |name: &[u8]| db.compare_and_swap("leader", None, Some(name), WriteOptions::new());
    /// assert!(matches!(claim(b"ann")?, Swap::Done(_)));
    /// assert_eq!(claim(b"bob")?, Swap::Mismatch(Some("ann".into())));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [any write](Namespace#errors). A mismatch is an outcome, and no error.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
        options: WriteOptions,
    ) -> Result<Swap> {
        let key = key.as_ref();
        let expect = expected.map_or(Expect::Absent, Expect::Equals);
        let action = new.map_or(Action::Delete, |value| Action::Put { value, ttl: options.ttl });
        match self.apply(key, action, &[Guard { family: self.family.id, key, expect }], options) {
            Ok(sequence) => Ok(Swap::Done(sequence)),
            Err(error) if error.kind() == ErrorKind::ConditionFailed => {
                Ok(Swap::Mismatch(error.into_current_value()))
            }
            Err(error) => Err(error),
        }
    }

    /// Follows the changes to `range` that come after sequence number `after`, or from now on.
    ///
    /// ```
    /// use tierkv::{Change, KeyRange};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let mut watcher = db.watch(KeyRange::prefix("config/"), None)?;
    /// db.put("config/colour", "red")?;
    /// for change in watcher.recv()?.changes {
    ///     assert!(matches!(change, Change::Put { value, .. } if value == "red"));
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`FellBehind`](ErrorKind::FellBehind) if those changes are no longer kept, or if a restore or
    /// a crash has taken `after` out of the history. [`InvalidArgument`](ErrorKind::InvalidArgument)
    /// if `after` has not been reached.
    pub fn watch(&self, range: KeyRange, after: Option<u64>) -> Result<Watcher> {
        after.map(|after| self.engine.check_known(after)).transpose()?;
        if after.is_some_and(|after| after < self.family.watchable_after) {
            return Err(Error::fell_behind(self.family.watchable_after));
        }
        let (watcher, start) = Watcher::new(&self.engine.feed, self.family.id, range, after)?;
        // It starts after a hidden write if the history has no room for that.
        self.engine.reveal(start)?;
        // Checked second, since a drop ends only the watchers that it finds registered.
        self.family.check_alive()?;
        Ok(watcher)
    }

    /// Rewrites the tables that hold `range`, which reclaims the space of deleted and expired keys
    /// and spreads the rest over the present devices. Returns when it is done.
    ///
    /// The database reclaims such space by itself, so this is seldom needed.
    ///
    /// # Errors
    /// [`NoSpace`](ErrorKind::NoSpace) or [`Io`](ErrorKind::Io) if a table cannot be written,
    /// [`Corruption`](ErrorKind::Corruption) if one cannot be read, and [`Closed`](ErrorKind::Closed)
    /// if the database closes meanwhile.
    pub fn compact_range(&self, range: KeyRange) -> Result<()> {
        self.family.check_alive()?;
        if range.is_empty() {
            return Ok(());
        }
        self.engine.upkeep.compact(&self.family, &range)
    }

    fn apply(
        &self,
        key: &[u8],
        action: Action<&[u8]>,
        guards: &[Guard<&[u8]>],
        options: WriteOptions,
    ) -> Result<u64> {
        let operations = [Operation { family: self.family.id, key, action }];
        self.engine.write(Mutation::new(&operations, guards, options.sync))
    }
}

impl Deref for Namespace {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.0
    }
}

impl fmt::Debug for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Namespace").field("name", &self.name()).finish_non_exhaustive()
    }
}
