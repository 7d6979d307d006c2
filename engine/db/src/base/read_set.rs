//! What a transaction has read, in a form that writes can be checked against.

use smallvec::SmallVec;

use crate::base::numbers::{FamilyId, Millis};
use crate::base::range::KeyRange;

pub(crate) type Key = SmallVec<[u8; 32]>;

/// The keys of one namespace from `start` up to, but not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub family: FamilyId,
    pub start: Key,
    pub end: Option<Key>,
}

impl Span {
    pub fn of_key(family: FamilyId, key: Key) -> Self {
        let mut end = key.clone();
        end.push(0);
        Self { family, start: key, end: Some(end) }
    }

    pub fn of_range(family: FamilyId, range: &KeyRange) -> Self {
        Self {
            family,
            start: Key::from_slice(range.start()),
            end: range.end().map(Key::from_slice),
        }
    }

    pub fn bytes(&self) -> usize {
        self.start.len().max(self.end.as_ref().map_or(0, Key::len))
    }

    fn ends_after(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| *key < **end)
    }
}

/// Keys that must be as a snapshot saw them.
#[derive(Debug)]
pub(crate) struct ReadSet {
    /// The snapshot's last write, and its time.
    pub sequence: u64,
    pub time: Millis,
    /// When the first of the values that the snapshot sees here expires.
    pub first_expiry: Millis,
    /// In order. None is empty, and none touches the next.
    spans: Vec<Span>,
}

impl ReadSet {
    pub fn new(sequence: u64, time: Millis, mut spans: Vec<Span>) -> Self {
        spans.retain(|span| span.ends_after(&span.start));
        spans.sort_unstable_by(|a, b| (a.family, &a.start).cmp(&(b.family, &b.start)));
        spans.dedup_by(|next, kept| {
            let joins = next.family == kept.family
                && kept.end.as_ref().is_none_or(|end| next.start <= *end);
            if joins && kept.end.as_ref().is_some_and(|end| next.ends_after(end)) {
                kept.end = next.end.take();
            }
            joins
        });
        Self { sequence, time, first_expiry: Millis::MAX, spans }
    }

    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    /// Whether it has any key from `start` up to `end`, or just the key `start` if there is no end.
    pub fn meets(&self, family: FamilyId, start: &[u8], end: Option<&[u8]>) -> bool {
        let is_before =
            |span: &Span| span.family < family || span.family == family && !span.ends_after(start);
        self.spans.get(self.spans.partition_point(is_before)).is_some_and(|span| {
            span.family == family
                && end.map_or(*span.start <= *start, |end| start.max(&span.start) < end)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_meets_exactly_the_writes_that_touch_what_was_read() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut draw = |_| (rng.u32(..2), rng.u8(..8), rng.bool().then(|| rng.u8(..9)));
            let (read, (family, start, end)) = ([0, 1, 2].map(&mut draw), draw(0));
            let span = |(family, start, end): (u32, u8, Option<u8>)| Span {
                family,
                start: Key::from_slice(&[start]),
                end: end.map(|end| Key::from_slice(&[end])),
            };
            let was_read = |key| {
                read.iter().any(|it| it.0 == family && (it.1..it.2.unwrap_or(99)).contains(&key))
            };
            let set = ReadSet::new(0, 0, read.map(span).into());
            let met = set.meets(family, &[start], end.as_ref().map(std::slice::from_ref));
            assert_eq!(
                met,
                (start..end.unwrap_or(start + 1)).any(was_read),
                "{read:?} {start} {end:?}"
            );
        }
    }
}
