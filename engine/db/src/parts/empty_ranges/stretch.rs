//! Ranges of keys that are cheap to copy, and the views in which they are empty.

use smallvec::SmallVec;

use crate::base::mutation::Millis;

pub(crate) type Key = SmallVec<[u8; 32]>;

/// A point in the order of writes and in time. Time 0 stands for any time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct View {
    pub sequence: u64,
    pub time: Millis,
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stretch {
    pub start: Key,
    pub end: Option<Key>,
}

impl Stretch {
    pub fn new(start: &[u8], end: Option<&[u8]>) -> Self {
        Self { start: Key::from_slice(start), end: end.map(Key::from_slice) }
    }

    pub fn is_empty(&self) -> bool {
        !ends_after(&self.end, &self.start)
    }
}

pub(crate) fn key_after(key: &[u8]) -> Key {
    let mut next = Key::from_slice(key);
    next.push(0);
    next
}

pub(super) fn ends_after(end: &Option<Key>, key: &[u8]) -> bool {
    end.as_ref().is_none_or(|end| *key < **end)
}
