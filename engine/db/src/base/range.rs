//! Ranges of keys.

use bytes::Bytes;

/// The keys from a start, included, to an end, excluded, in bytewise order.
///
/// ```
/// use tierkv::KeyRange;
///
/// let range = KeyRange::prefix("user/").intersect(&KeyRange::starting_at("user/m"));
/// assert_eq!(range, KeyRange::new("user/m", "user0"));
/// assert!(range.contains("user/zoe") && !range.contains("user/ann"));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    pub(crate) start: Bytes,
    pub(crate) end: Option<Bytes>,
}

impl KeyRange {
    /// Every key.
    pub fn all() -> Self {
        Self::default()
    }

    /// The keys from `start` up to, but not including, `end`.
    pub fn new(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        Self { start: copy(start), end: Some(copy(end)) }
    }

    /// `start` and every key after it.
    pub fn starting_at(start: impl AsRef<[u8]>) -> Self {
        Self { start: copy(start), end: None }
    }

    /// Every key before `end`.
    pub fn before(end: impl AsRef<[u8]>) -> Self {
        Self::new([], end)
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let end = prefix.iter().rposition(|&byte| byte != 0xff).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            end.into()
        });
        Self { start: copy(prefix), end }
    }

    /// Just `key`.
    pub fn key(key: impl AsRef<[u8]>) -> Self {
        Self { end: Some(successor(key.as_ref())), start: copy(key) }
    }

    /// The keys that are in both ranges.
    #[must_use]
    pub fn intersect(&self, other: &Self) -> Self {
        let end = [&self.end, &other.end].into_iter().flatten().min().cloned();
        Self { start: (&self.start).max(&other.start).clone(), end }
    }

    /// The first key that can be in the range.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// The first key past the range, or `None` if it has no end.
    pub fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    /// Whether `key` is in the range.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        self.start() <= key.as_ref() && self.ends_after(key.as_ref())
    }

    /// Whether no key can be in the range.
    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    pub(crate) fn ends_after(&self, key: &[u8]) -> bool {
        self.end().is_none_or(|end| key < end)
    }

    pub(crate) fn overlaps(&self, start: &[u8], end: &[u8]) -> bool {
        let first = self.start().max(start);
        first < end && self.ends_after(first)
    }
}

/// The first key after `key`.
pub(crate) fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

fn copy(key: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(key.as_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_range_holds_exactly_the_keys_with_that_prefix() {
        let bytes = [0u8, 1, 0xfe, 0xff];
        let mut keys = vec![vec![]];
        for at in 0..21 {
            let stem: Vec<u8> = keys[at].clone();
            keys.extend(bytes.map(|byte| [&stem[..], &[byte]].concat()));
        }
        for prefix in &keys {
            for key in &keys {
                assert_eq!(KeyRange::prefix(prefix).contains(key), key.starts_with(prefix));
            }
        }
    }

    #[test]
    fn ranges_that_only_touch_do_not_overlap() {
        let range = KeyRange::new("b", "d");
        assert!(range.overlaps(b"a", b"c") && range.overlaps(b"c", b"z"));
        assert!(!range.overlaps(b"a", b"b") && !range.overlaps(b"d", b"e"));
        assert!(!range.overlaps(b"c", b"c"));
    }
}
