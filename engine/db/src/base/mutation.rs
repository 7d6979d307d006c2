//! Writes as plain values. Applying the same mutations in the same order gives the same data.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use crate::base::error::{Error, Result};
use crate::base::limits::{Limits, check_size};
pub(crate) use crate::base::numbers::{FamilyId, Millis};
use crate::base::read_set::ReadSet;

pub(crate) const DEFAULT_FAMILY: FamilyId = 0;

/// Holds a cluster member's logs and state. It is no namespace, and users never see it.
pub(crate) const CLUSTER_FAMILY: &str = "tierkv.cluster.v1";

/// The expiry time of a key that has none.
pub const NEVER: Millis = u64::MAX;

/// What each operation and condition counts towards a batch's size, so that empty ones are bounded.
const FRAMING: usize = 16;

/// Each takes a seek and a copy of the last key while other writers wait. This clears every namespace.
const MAX_OPEN_RANGES: usize = 1024;

/// One change to one namespace. `B` holds bytes, owned or borrowed.
#[derive(Clone, Debug)]
pub(crate) struct Operation<B> {
    pub family: FamilyId,
    pub key: B,
    pub action: Action<B>,
}

#[derive(Clone, Debug)]
pub(crate) enum Action<B> {
    Put { value: B, ttl: Option<Lifetime> },
    Delete,
    DeleteUpTo { end: Option<B> },
}

/// How long a value lives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lifetime {
    For(Duration),
    /// By the system's clock, which the database's may be ahead of.
    Until(Millis),
}

/// What one key must hold for a mutation to apply.
#[derive(Clone, Debug)]
pub(crate) struct Guard<B> {
    pub family: FamilyId,
    pub key: B,
    pub expect: Expect<B>,
}

#[derive(Clone, Debug)]
pub(crate) enum Expect<B> {
    Equals(B),
    Exists,
    Absent,
}

/// Operations that apply together or not at all.
#[derive(Clone, Copy)]
pub(crate) struct Mutation<'a> {
    pub operations: &'a [Operation<&'a [u8]>],
    pub guards: &'a [Guard<&'a [u8]>],
    /// What must not have changed.
    pub unchanged: Option<&'a Arc<ReadSet>>,
    pub sync: bool,
    /// When guards are judged and lifetimes start. Set as the mutation takes its place in the order.
    pub time: Millis,
}

impl<B> Operation<B> {
    pub fn map<'a, C>(&'a self, convert: impl Fn(&'a B) -> C) -> Operation<C> {
        let action = match &self.action {
            Action::Put { value, ttl } => Action::Put { value: convert(value), ttl: *ttl },
            Action::Delete => Action::Delete,
            Action::DeleteUpTo { end } => Action::DeleteUpTo { end: end.as_ref().map(&convert) },
        };
        Operation { family: self.family, key: convert(&self.key), action }
    }
}

impl<B> Guard<B> {
    pub fn map<'a, C>(&'a self, convert: impl Fn(&'a B) -> C) -> Guard<C> {
        let expect = match &self.expect {
            Expect::Equals(value) => Expect::Equals(convert(value)),
            Expect::Exists => Expect::Exists,
            Expect::Absent => Expect::Absent,
        };
        Guard { family: self.family, key: convert(&self.key), expect }
    }
}

impl Expect<&[u8]> {
    pub fn holds(&self, current: Option<&[u8]>) -> bool {
        match self {
            Self::Equals(value) => current == Some(value),
            Self::Exists => current.is_some(),
            Self::Absent => current.is_none(),
        }
    }
}

impl<'a> Mutation<'a> {
    pub fn new(
        operations: &'a [Operation<&'a [u8]>],
        guards: &'a [Guard<&'a [u8]>],
        sync: bool,
    ) -> Self {
        Self { operations, guards, unchanged: None, sync, time: 0 }
    }

    /// Whether applying it reads the database, and so may wait for the disk.
    pub fn reads(&self) -> bool {
        !self.guards.is_empty() || self.open_ranges() > 0
    }

    /// Whether it stores a value. One that only deletes may use the disk's reserve.
    pub fn stores(&self) -> bool {
        self.operations.iter().any(|it| matches!(it.action, Action::Put { .. }))
    }

    pub fn ranges(&self) -> usize {
        self.operations.iter().filter(|it| matches!(it.action, Action::DeleteUpTo { .. })).count()
    }

    fn open_ranges(&self) -> usize {
        let is_open = |it: &&Operation<_>| matches!(it.action, Action::DeleteUpTo { end: None });
        self.operations.iter().filter(is_open).count()
    }

    /// Checks all that does not depend on the data, and returns the size in bytes.
    pub fn validate(&self, limits: &Limits) -> Result<usize> {
        if self.open_ranges() > MAX_OPEN_RANGES {
            let message =
                format!("a batch may delete at most {MAX_OPEN_RANGES} ranges with no end");
            return Err(Error::invalid(message));
        }
        let mut size = 0;
        for operation in self.operations {
            size += FRAMING + operation.key.len();
            match operation.action {
                Action::Put { value, ttl } => {
                    check_size("key", operation.key.len(), limits.key_size)?;
                    check_size("value", value.len(), limits.value_size)?;
                    if ttl == Some(Lifetime::For(Duration::ZERO)) {
                        return Err(Error::invalid("a time to live must be longer than zero"));
                    }
                    size += value.len();
                }
                Action::Delete => check_size("key", operation.key.len(), limits.key_size)?,
                Action::DeleteUpTo { end } => {
                    if end.is_some_and(|end| end < operation.key) {
                        return Err(Error::invalid("the range to delete ends before it starts"));
                    }
                    // The bound just past the longest key is one byte longer than it.
                    let end = end.map_or(0, <[u8]>::len);
                    check_size("bound", operation.key.len().max(end), limits.key_size + 1)?;
                    size += end;
                }
            }
        }
        for guard in self.guards {
            check_size("key", guard.key.len(), limits.key_size)?;
            size += FRAMING + guard.key.len();
            if let Expect::Equals(value) = guard.expect {
                size += value.len();
            }
        }
        check_size("batch", size, limits.batch_size)?;
        Ok(size)
    }
}

/// An operation with all that depends on the data and the time resolved.
pub(crate) struct Effect<'a> {
    pub family: FamilyId,
    pub key: &'a [u8],
    pub kind: EffectKind<'a>,
}

pub(crate) enum EffectKind<'a> {
    /// `expiry` is `None` in a namespace without TTL.
    Put {
        value: &'a [u8],
        expiry: Option<Millis>,
    },
    Delete,
    DeleteUpTo {
        end: Cow<'a, [u8]>,
    },
}

impl Effect<'_> {
    pub fn size(&self) -> usize {
        self.key.len()
            + match &self.kind {
                EffectKind::Put { value, .. } => value.len(),
                EffectKind::Delete => 0,
                EffectKind::DeleteUpTo { end } => end.len(),
            }
    }

    /// The end of the range that it deletes, if it does.
    pub fn end(&self) -> Option<&[u8]> {
        match &self.kind {
            EffectKind::DeleteUpTo { end } => Some(end),
            _ => None,
        }
    }

    pub fn touches(&self, family: FamilyId, key: &[u8]) -> bool {
        self.family == family
            && match &self.kind {
                EffectKind::DeleteUpTo { end } => self.key <= key && key < &**end,
                _ => self.key == key,
            }
    }
}
