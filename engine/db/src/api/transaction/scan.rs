//! A scan of a snapshot with a transaction's own writes laid over it.

use std::fmt;

use bytes::Bytes;

use super::footprint::SharedFootprint;
use crate::api::reader::{Entry, Reader, Scan};
use crate::base::error::Result;
use crate::base::range::{KeyRange, successor};
use crate::base::read_set::Span;

/// An iterator over a range, as a [`Transaction`](super::Transaction) sees it.
///
/// It sees the transaction's writes as they are when it reaches their keys. Those have no
/// `expires_at` yet. Set it up before taking the first entry.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct TransactionScan {
    reader: Reader,
    footprint: SharedFootprint,
    range: KeyRange,
    reverse: bool,
    keys_only: bool,
    remaining: u64,
    progress: Option<Progress>,
}

struct Progress {
    stored: Scan,
    /// Taken from `stored`, and not yet reached.
    next_stored: Option<Entry>,
    /// The part of the range that it has not gone through.
    rest: KeyRange,
    slot: Option<usize>,
}

impl TransactionScan {
    pub(super) fn new(reader: Reader, footprint: SharedFootprint, range: KeyRange) -> Self {
        Self {
            reader,
            footprint,
            range,
            reverse: false,
            keys_only: false,
            remaining: u64::MAX,
            progress: None,
        }
    }

    /// Whether to go from the last key to the first.
    pub fn reverse(mut self, reverse: bool) -> Self {
        if self.progress.is_none() {
            self.reverse = reverse;
        }
        self
    }

    /// Stops after `entries` entries.
    pub fn limit(mut self, entries: u64) -> Self {
        self.remaining = entries;
        self
    }

    /// Whether to leave values empty. The values count as read all the same.
    pub fn keys_only(mut self, keys_only: bool) -> Self {
        self.keys_only = keys_only;
        self
    }

    fn step(&mut self) -> Result<Option<Entry>> {
        let Self { reader, range, reverse, keys_only, .. } = self;
        let (family, reverse) = (reader.family.id, *reverse);
        let Progress { stored, next_stored, rest, slot } = self.progress.get_or_insert_with(|| {
            let stored = reader.scan(range.clone()).reverse(reverse).keys_only(*keys_only);
            Progress { stored, next_stored: None, rest: range.clone(), slot: None }
        });
        loop {
            if next_stored.is_none() {
                *next_stored = stored.next().transpose()?;
            }
            let comes_first = |own: &Bytes| {
                next_stored
                    .as_ref()
                    .is_none_or(|it| if reverse { *own >= it.key } else { *own <= it.key })
            };
            let own = self.footprint.with(|it| Ok(it.next_write(family, rest, reverse)))?;
            let (key, entry) = match own.filter(|(key, _)| comes_first(key)) {
                Some((key, value)) => {
                    next_stored.take_if(|it| it.key == key);
                    let value = value.map(|value| if *keys_only { Bytes::new() } else { value });
                    (key.clone(), value.map(|value| Entry { key, value, expires_at: None }))
                }
                None => match next_stored.take() {
                    Some(entry) => (entry.key.clone(), Some(entry)),
                    None => {
                        return self
                            .footprint
                            .with(|it| it.cover(slot, Span::of_range(family, range)))
                            .map(|()| None);
                    }
                },
            };
            let mut covered = range.clone();
            if reverse {
                (covered.start, rest.end) = (key.clone(), Some(key));
            } else {
                rest.start = successor(&key);
                covered.end = Some(rest.start.clone());
            }
            if entry.is_some() {
                return self
                    .footprint
                    .with(|it| it.cover(slot, Span::of_range(family, &covered)))
                    .map(|()| entry);
            }
        }
    }
}

impl Iterator for TransactionScan {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        self.remaining = self.remaining.checked_sub(1)?;
        let next = self.step().transpose();
        if !matches!(next, Some(Ok(_))) {
            self.remaining = 0;
        }
        next
    }
}

impl fmt::Debug for TransactionScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransactionScan").field("reader", &self.reader).finish_non_exhaustive()
    }
}
