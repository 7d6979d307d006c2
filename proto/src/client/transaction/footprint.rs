//! What a transaction has read and written so far, within its limits.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use bytes::Bytes;
use tonic::Code;

use crate::{
    Error, Result,
    v1::{self, condition::Test, mutation::Kind},
};

/// Of reads, and again of writes. Together they are what one request may hold.
const MOST_ITEMS: usize = 32_768;

#[derive(Default)]
pub(super) struct Footprint {
    /// By namespace, and then by key.
    writes: BTreeMap<String, BTreeMap<Bytes, Written>>,
    write_count: usize,
    keys: BTreeSet<(String, Bytes)>,
    /// One for each scan.
    ranges: Vec<(String, Span)>,
}

pub(super) struct Written {
    /// `None` deletes.
    pub value: Option<Bytes>,
    pub ttl_ms: u64,
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Clone, Debug)]
pub(super) struct Span {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

impl Span {
    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }
}

impl Footprint {
    /// What the transaction has made of `key`. If it has not written it, the key counts as read.
    pub fn read(&mut self, namespace: &str, key: Bytes) -> Result<Option<Option<Bytes>>> {
        if let Some(written) = self.writes.get(namespace).and_then(|writes| writes.get(&key)) {
            return Ok(Some(written.value.clone()));
        }
        let place = (namespace.to_owned(), key);
        if !self.keys.contains(&place) {
            self.admit_read()?;
            self.keys.insert(place);
        }
        Ok(None)
    }

    /// Notes how far a scan has come. `slot` is that scan's, and starts as `None`.
    pub fn cover(&mut self, slot: &mut Option<usize>, namespace: &str, span: Span) -> Result<()> {
        if let Some(index) = *slot {
            self.ranges[index].1 = span;
        } else if !span.is_empty() {
            self.admit_read()?;
            *slot = Some(self.ranges.len());
            self.ranges.push((namespace.to_owned(), span));
        }
        Ok(())
    }

    pub fn write(&mut self, namespace: &str, key: Bytes, written: Written) -> Result<()> {
        let writes = self.writes.entry(namespace.to_owned()).or_default();
        if self.write_count >= MOST_ITEMS && !writes.contains_key(&key) {
            return Err(too_many("write", "keys"));
        }
        self.write_count += usize::from(writes.insert(key, written).is_none());
        Ok(())
    }

    /// The first of its own writes that a scan of `span` meets.
    pub fn next_write(
        &self,
        namespace: &str,
        span: &Span,
        reverse: bool,
    ) -> Option<(Bytes, Option<Bytes>)> {
        let writes = self.writes.get(namespace).filter(|_| !span.is_empty())?;
        let end = span.end.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
        let mut within = writes.range::<Bytes, _>((Bound::Included(&span.start), end));
        let (key, written) = if reverse { within.next_back() } else { within.next() }?;
        Some((key.clone(), written.value.clone()))
    }

    pub fn into_batch(self) -> (Vec<v1::Condition>, Vec<v1::Mutation>) {
        let keys =
            self.keys.into_iter().map(|(namespace, key)| (namespace, key, Test::Unchanged(true)));
        let ranges = self.ranges.into_iter().map(|(namespace, Span { start, end })| {
            (namespace, start, Test::UnchangedUntil(end.unwrap_or_default()))
        });
        let conditions = keys.chain(ranges).map(|(namespace, key, test)| v1::Condition {
            key,
            namespace,
            test: Some(test),
        });
        let mutations = self.writes.into_iter().flat_map(|(namespace, writes)| {
            writes.into_iter().map(move |(key, Written { value, ttl_ms })| {
                let namespace = namespace.clone();
                let kind = match value {
                    Some(value) => Kind::Put(v1::PutRequest {
                        key,
                        value,
                        namespace,
                        ttl_ms,
                        ..Default::default()
                    }),
                    None => Kind::Delete(v1::DeleteRequest { key, namespace, sync: false }),
                };
                v1::Mutation { kind: Some(kind) }
            })
        });
        (conditions.collect(), mutations.collect())
    }

    fn admit_read(&self) -> Result<()> {
        if self.keys.len() + self.ranges.len() < MOST_ITEMS {
            Ok(())
        } else {
            Err(too_many("read", "keys and ranges"))
        }
    }
}

fn too_many(verb: &str, what: &str) -> Error {
    Error::new(
        Code::InvalidArgument,
        format!("a transaction may {verb} at most {MOST_ITEMS} {what}"),
    )
}
