use bytes::Bytes;

use super::copy;

/// A range of keys in bytewise order.
///
/// ```
/// use tierkv_proto::KeyRange;
///
/// let users = KeyRange::prefix("user/");
/// let first_half = KeyRange::between("a", "n");
/// let later_users = users.from("user/m");
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct KeyRange {
    pub(super) start: Bytes,
    pub(super) end: Bytes,
    pub(super) prefix: Bytes,
    /// Tells [`KeyRange::all`] from bounds that happen to be empty, which may not be deleted.
    pub(super) all: bool,
}

impl KeyRange {
    /// Every key.
    pub fn all() -> Self {
        Self { start: Bytes::new(), end: Bytes::new(), prefix: Bytes::new(), all: true }
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self { prefix: copy(prefix), all: false, ..Self::all() }
    }

    /// The keys from `start` up to, but not including, `end`. An empty bound is no bound.
    pub fn between(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        Self::all().from(start).until(end)
    }

    /// Leaves out the keys before `start`.
    pub fn from(self, start: impl AsRef<[u8]>) -> Self {
        Self { start: copy(start), all: false, ..self }
    }

    /// Leaves out `end` and the keys after it.
    pub fn until(self, end: impl AsRef<[u8]>) -> Self {
        Self { end: copy(end), all: false, ..self }
    }
}
