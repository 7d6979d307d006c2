//! Atomic batches and their conditions.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::api::namespace::Namespace;
use crate::api::snapshot::Snapshot;
use crate::base::error::{Error, Result};
use crate::base::mutation::{Action, DEFAULT_FAMILY, Expect, FamilyId, Guard, Lifetime, Operation};
use crate::base::range::KeyRange;
use crate::base::read_set::Span;

/// What a key must hold for a [`Batch`] to be written. An expired key is absent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// The key has exactly this value.
    Equals(Bytes),
    /// The key has any value.
    Exists,
    /// The key has no value.
    Absent,
}

impl Condition {
    /// The key has exactly `value`.
    pub fn equals(value: impl Into<Bytes>) -> Self {
        Self::Equals(value.into())
    }
}

/// Writes that [`Db::write`](crate::Db::write) applies in order, all together or not at all.
///
/// Conditions are judged against the data as it is just before the batch, and no other write
/// comes between them and it. A batch takes over its keys and values without copying them.
///
/// ```
/// use tierkv::{Batch, Condition, Db, ErrorKind, NamespaceOptions, Options};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Db::open(dir.path(), Options::new())?;
/// let emails = db.create_namespace("emails", NamespaceOptions::new())?;
///
/// let mut sign_up = Batch::new();
/// sign_up.require("ann", Condition::Absent).put("ann", "Ann");
/// sign_up.namespace(&emails).put("ann@example.com", "ann");
///
/// db.write(&sign_up)?;
/// assert_eq!(db.write(&sign_up).unwrap_err().kind(), ErrorKind::ConditionFailed);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Batch {
    pub(crate) operations: Vec<Operation<Bytes>>,
    pub(crate) guards: Vec<Guard<Bytes>>,
    pub(crate) snapshot: Option<Box<Snapshot>>,
    pub(crate) unchanged: Vec<Span>,
    pub(crate) sync: bool,
    family: FamilyId,
    /// The open databases whose namespaces were named. Family numbers mean nothing in any other.
    instances: Vec<u64>,
}

impl Default for Batch {
    fn default() -> Self {
        Self::new()
    }
}

impl Batch {
    /// An empty batch that addresses the default namespace.
    pub fn new() -> Self {
        Self {
            operations: Vec::new(),
            guards: Vec::new(),
            snapshot: None,
            unchanged: Vec::new(),
            sync: false,
            family: DEFAULT_FAMILY,
            instances: Vec::new(),
        }
    }

    /// Addresses the writes and conditions that follow to `namespace`.
    pub fn namespace(&mut self, namespace: &Namespace) -> &mut Self {
        self.family = namespace.family.id;
        if !self.instances.contains(&namespace.engine.instance) {
            self.instances.push(namespace.engine.instance);
        }
        self
    }

    /// Stores `value` under `key`.
    pub fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> &mut Self {
        self.push(key.into(), Action::Put { value: value.into(), ttl: None })
    }

    /// Stores `value` under `key` until `ttl` has passed. The namespace must have TTL.
    pub fn put_with_ttl(
        &mut self,
        key: impl Into<Bytes>,
        value: impl Into<Bytes>,
        ttl: Duration,
    ) -> &mut Self {
        self.push(key.into(), Action::Put { value: value.into(), ttl: Some(Lifetime::For(ttl)) })
    }

    /// Stores `value` under `key` until `time`, to the millisecond. The namespace must have TTL.
    /// A time that is past leaves the key with no value.
    pub fn put_until(
        &mut self,
        key: impl Into<Bytes>,
        value: impl Into<Bytes>,
        time: SystemTime,
    ) -> &mut Self {
        let millis = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
        let lifetime = Lifetime::Until(millis.try_into().unwrap_or(u64::MAX));
        self.push(key.into(), Action::Put { value: value.into(), ttl: Some(lifetime) })
    }

    /// Removes `key`, if it exists.
    pub fn delete(&mut self, key: impl Into<Bytes>) -> &mut Self {
        self.push(key.into(), Action::Delete)
    }

    /// Removes every key in `range`.
    pub fn delete_range(&mut self, range: KeyRange) -> &mut Self {
        self.push(range.start, Action::DeleteUpTo { end: range.end })
    }

    /// Writes the batch only if `key` meets `condition`.
    pub fn require(&mut self, key: impl Into<Bytes>, condition: Condition) -> &mut Self {
        let expect = match condition {
            Condition::Equals(value) => Expect::Equals(value),
            Condition::Exists => Expect::Exists,
            Condition::Absent => Expect::Absent,
        };
        self.guards.push(Guard { family: self.family, key: key.into(), expect });
        self
    }

    /// Names the snapshot that [`require_unchanged`](Self::require_unchanged) refers to.
    pub fn since(&mut self, snapshot: &Snapshot) -> &mut Self {
        self.snapshot = Some(Box::new(snapshot.clone()));
        self
    }

    /// Writes the batch only if no key in `range` has been written or has expired
    /// [since](Self::since) the snapshot. Otherwise the write fails with
    /// [`Conflict`](crate::ErrorKind::Conflict). A [`Transaction`](crate::Transaction) does this
    /// for all that it reads.
    ///
    /// ```
    /// use tierkv::{Batch, ErrorKind, KeyRange};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let mut batch = Batch::new();
    /// batch.since(&db.snapshot()).require_unchanged(KeyRange::prefix("order/")).put("total", "0");
    /// db.put("order/1", "5")?;
    /// assert_eq!(db.write(&batch).unwrap_err().kind(), ErrorKind::Conflict);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn require_unchanged(&mut self, range: KeyRange) -> &mut Self {
        self.unchanged.push(Span::of_range(self.family, &range));
        self
    }

    /// Whether the write returns only once it would survive a power loss. Off by default.
    pub fn sync(&mut self, sync: bool) -> &mut Self {
        self.sync = sync;
        self
    }

    /// How many writes it holds, conditions apart.
    pub fn len(&self) -> usize {
        self.operations.len()
    }

    /// Whether it holds no write.
    pub fn is_empty(&self) -> bool {
        self.operations.is_empty()
    }

    pub(crate) fn check_instance(&self, instance: u64) -> Result<()> {
        if self.instances.iter().all(|&named| named == instance) {
            Ok(())
        } else {
            Err(Error::invalid("the batch names a namespace of another open database"))
        }
    }

    fn push(&mut self, key: Bytes, action: Action<Bytes>) -> &mut Self {
        self.operations.push(Operation { family: self.family, key, action });
        self
    }
}
