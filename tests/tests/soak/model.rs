//! What one namespace should hold.

use std::{
    collections::BTreeMap,
    ops::Range,
    time::{Duration, SystemTime},
};

use bytes::Bytes;

pub type Key = u64;
pub const ALL_KEYS: Range<Key> = 0..Key::MAX;

/// The server rounds its clock and each lifetime to a millisecond.
const ROUNDING: Duration = Duration::from_millis(2);

pub fn encode(key: Key) -> String {
    format!("{key:020}")
}

/// Stands for bytes that do not compress.
#[derive(Clone, Copy, Debug)]
pub struct Value {
    seed: u64,
    pub len: usize,
}

impl Value {
    pub fn random(rng: &mut fastrand::Rng, len: usize) -> Self {
        Self { seed: rng.u64(..), len }
    }

    pub fn bytes(self) -> Bytes {
        let mut bytes = vec![0; self.len];
        fastrand::Rng::with_seed(self.seed).fill(&mut bytes);
        bytes.into()
    }
}

#[derive(Clone, Debug)]
pub enum Change {
    Put(Key, Value),
    Delete(Key),
    DeleteRange(Range<Key>),
}

/// The server read its clock at some moment of this span.
pub type During = Range<SystemTime>;

#[derive(Clone)]
struct Record {
    value: Value,
    expires: Option<During>,
}

impl Record {
    fn may_be_gone(&self, read: &During) -> bool {
        self.expires.as_ref().is_some_and(|expires| expires.start <= read.end)
    }

    fn must_be_gone(&self, now: SystemTime) -> bool {
        self.expires.as_ref().is_some_and(|expires| expires.end < now)
    }
}

#[derive(Clone, Debug)]
pub struct Query {
    pub keys: Range<Key>,
    pub limit: Option<usize>,
    pub reverse: bool,
}

impl Query {
    pub const ALL: Self = Self { keys: ALL_KEYS, limit: None, reverse: false };

    pub fn one(key: Key) -> Self {
        Self { keys: key..key + 1, ..Self::ALL }
    }

    pub fn first(limit: usize, reverse: bool) -> Self {
        Self { limit: Some(limit), reverse, ..Self::ALL }
    }
}

#[derive(Clone, Default)]
pub struct Model {
    records: BTreeMap<Key, Record>,
    pub ttl: Option<Duration>,
}

impl Model {
    pub fn with_ttl(ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..Self::default() }
    }

    pub fn apply(&mut self, changes: &[Change], write: &During) {
        let expires = self.ttl.map(|ttl| write.start + ttl - ROUNDING..write.end + ttl + ROUNDING);
        for change in changes {
            match change {
                &Change::Put(key, value) => {
                    self.records.insert(key, Record { value, expires: expires.clone() });
                }
                Change::Delete(key) => drop(self.records.remove(key)),
                Change::DeleteRange(keys) => self.records.retain(|key, _| !keys.contains(key)),
            }
        }
        if self.ttl.is_some() {
            self.records.retain(|_, record| !record.must_be_gone(write.start));
        }
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = Key> + ExactSizeIterator {
        self.records.keys().copied()
    }

    pub fn value(&self, key: Key) -> Option<Value> {
        self.records.get(&key).map(|record| record.value)
    }

    pub fn live_bytes(&self) -> u64 {
        let now = SystemTime::now();
        let live = self.records.values().filter(|record| !record.must_be_gone(now));
        live.map(|record| (encode(0).len() + record.value.len) as u64).sum()
    }

    /// Says what is wrong with `found` as the answer to `query`.
    pub fn check(
        &self,
        query: &Query,
        found: &[(Key, Bytes)],
        read: &During,
    ) -> Result<(), String> {
        let in_range = self.records.range(query.keys.clone());
        let expected: Box<dyn Iterator<Item = _>> =
            if query.reverse { Box::new(in_range.rev()) } else { Box::new(in_range) };
        let (mut found, mut wanted) = (found.iter().peekable(), query.limit.unwrap_or(usize::MAX));
        for (key, record) in expected {
            if wanted == 0 {
                break;
            }
            match found.next_if(|(found, _)| found == key) {
                Some(_) if record.must_be_gone(read.start) => {
                    return Err(format!("key {key} has outlived its time"));
                }
                Some((_, bytes)) if *bytes != record.value.bytes() => {
                    return Err(format!("key {key} has the wrong value"));
                }
                Some(_) => wanted -= 1,
                None if record.may_be_gone(read) => {}
                None => {
                    let next = found.peek().map(|(key, _)| key);
                    return Err(format!("key {key} should come next, not {next:?}"));
                }
            }
        }
        found.next().map_or(Ok(()), |(key, _)| Err(format!("key {key} should not be there")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALUE: Value = Value { seed: 1, len: 8 };

    fn at(second: u64) -> During {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        time..time
    }

    fn accepts(query: Query, keys: &[Key], second: u64) -> bool {
        let mut model = Model::with_ttl(Duration::from_secs(10));
        model.apply(&[1, 2, 3, 4].map(|key| Change::Put(key, VALUE)), &at(0));
        model.apply(&[Change::DeleteRange(0..2), Change::Delete(3)], &at(1));
        let found = Vec::from_iter(keys.iter().map(|&key| (key, VALUE.bytes())));
        model.check(&query, &found, &at(second)).is_ok()
    }

    #[test]
    fn lost_revived_and_misplaced_keys_are_wrong() {
        assert!(accepts(Query::ALL, &[2, 4], 5) && accepts(Query::first(1, true), &[4], 5));
        for keys in [&[2][..], &[4], &[1, 2, 4], &[2, 3, 4], &[2, 4, 5], &[4, 2]] {
            assert!(!accepts(Query::ALL, keys, 5), "{keys:?}");
        }
        assert!(!accepts(Query::first(1, false), &[2, 4], 5));
    }

    #[test]
    fn a_key_may_go_either_way_only_while_it_expires() {
        let answers = |second| [&[2][..], &[]].map(|keys| accepts(Query::one(2), keys, second));
        assert_eq!([9, 10, 11].map(answers), [[true, false], [true, true], [false, true]]);
    }

    #[test]
    fn another_value_is_wrong() {
        let mut model = Model::default();
        model.apply(&[Change::Put(1, VALUE)], &at(0));
        let other = Value { seed: 2, ..VALUE }.bytes();
        assert!(model.check(&Query::ALL, &[(1, other)], &at(0)).is_err());
    }
}
