//! What a transaction has read and written so far, within its limits.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits::check_size;
use crate::base::mutation::{FamilyId, Lifetime};
use crate::base::range::KeyRange;
use crate::base::read_set::{Key, Span};

/// Of reads, and again of writes. Together they are what one request to a server may hold.
const MOST_ITEMS: usize = 32_768;
/// What each counts towards the size, as in a batch.
const FRAMING: usize = 16;

/// `None` once the transaction has ended.
#[derive(Clone)]
pub(super) struct SharedFootprint(Arc<Mutex<Option<Footprint>>>);

#[derive(Default)]
pub(super) struct Footprint {
    pub writes: BTreeMap<(FamilyId, Key), Written>,
    pub sync: bool,
    keys: BTreeSet<(FamilyId, Key)>,
    /// One for each scan.
    ranges: Vec<Span>,
    bytes: usize,
    max_bytes: u64,
}

pub(super) struct Written {
    /// `None` deletes.
    pub value: Option<Bytes>,
    pub ttl: Option<Lifetime>,
}

impl SharedFootprint {
    pub fn new(max_bytes: u64) -> Self {
        Self(Arc::new(Mutex::new(Some(Footprint { max_bytes, ..Footprint::default() }))))
    }

    pub fn with<T>(&self, change: impl FnOnce(&mut Footprint) -> Result<T>) -> Result<T> {
        change(self.0.lock().as_mut().ok_or_else(ended)?)
    }

    pub fn set_sync(&self, sync: bool) {
        self.0.lock().iter_mut().for_each(|footprint| footprint.sync = sync);
    }

    pub fn end(&self) -> Result<Footprint> {
        self.0.lock().take().ok_or_else(ended)
    }
}

impl Footprint {
    /// What the transaction has made of `key`. If it has not written it, the key counts as read.
    pub fn read(&mut self, family: FamilyId, key: &[u8]) -> Result<Option<Option<Bytes>>> {
        let place = (family, Key::from_slice(key));
        if let Some(written) = self.writes.get(&place) {
            return Ok(Some(written.value.clone()));
        }
        if !self.keys.contains(&place) {
            self.admit_read(key.len())?;
            self.keys.insert(place);
        }
        Ok(None)
    }

    /// Notes how far a scan has come. `slot` is that scan's, and starts as `None`.
    pub fn cover(&mut self, slot: &mut Option<usize>, span: Span) -> Result<()> {
        if let Some(index) = *slot {
            self.resize(self.ranges[index].bytes(), span.bytes())?;
            self.ranges[index] = span;
        } else {
            self.admit_read(span.bytes())?;
            *slot = Some(self.ranges.len());
            self.ranges.push(span);
        }
        Ok(())
    }

    pub fn write(&mut self, family: FamilyId, key: &[u8], written: Written) -> Result<()> {
        let size = |it: &Written| FRAMING + key.len() + it.value.as_ref().map_or(0, Bytes::len);
        let place = (family, Key::from_slice(key));
        let before = self.writes.get(&place).map_or(0, size);
        if before == 0 && self.writes.len() >= MOST_ITEMS {
            return Err(too_many("write", "keys"));
        }
        self.resize(before, size(&written))?;
        self.writes.insert(place, written);
        Ok(())
    }

    /// The first of its own writes that a scan of `range` meets.
    pub fn next_write(
        &self,
        family: FamilyId,
        range: &KeyRange,
        reverse: bool,
    ) -> Option<(Bytes, Option<Bytes>)> {
        if self.writes.is_empty() || range.is_empty() {
            return None;
        }
        let start = Bound::Included((family, Key::from_slice(range.start())));
        let end =
            range.end().map_or((family + 1, Key::new()), |end| (family, Key::from_slice(end)));
        let mut within = self.writes.range((start, Bound::Excluded(end)));
        let ((_, key), written) = if reverse { within.next_back() } else { within.next() }?;
        Some((Bytes::copy_from_slice(key), written.value.clone()))
    }

    pub fn take_spans(&mut self) -> Vec<Span> {
        let mut spans = std::mem::take(&mut self.ranges);
        spans.extend(
            std::mem::take(&mut self.keys)
                .into_iter()
                .map(|(family, key)| Span::of_key(family, key)),
        );
        spans
    }

    fn admit_read(&mut self, bytes: usize) -> Result<()> {
        if self.keys.len() + self.ranges.len() >= MOST_ITEMS {
            return Err(too_many("read", "keys and ranges"));
        }
        // The end of a key's span is one byte longer than the key.
        self.resize(0, FRAMING + bytes + 1)
    }

    fn resize(&mut self, before: usize, after: usize) -> Result<()> {
        let bytes = self.bytes - before + after;
        check_size("transaction", bytes, self.max_bytes)?;
        self.bytes = bytes;
        Ok(())
    }
}

fn too_many(verb: &str, what: &str) -> Error {
    Error::new(ErrorKind::TooLarge, format!("a transaction may {verb} at most {MOST_ITEMS} {what}"))
}

fn ended() -> Error {
    Error::new(ErrorKind::Closed, "the transaction has ended")
}
