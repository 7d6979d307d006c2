//! A scan of a snapshot with a transaction's own writes laid over it.

use bytes::Bytes;

use super::{Transaction, footprint::Span};
use crate::{
    Code, Result,
    client::{Entries, Scan, Snapshot},
    v1,
};

/// The entries of a range, as a [`Transaction`] sees it.
///
/// It sees the transaction's writes as they are when it reaches their keys.
#[derive(Debug)]
#[must_use = "a scan reads nothing until its entries are taken"]
pub struct TransactionEntries {
    transaction: Transaction,
    whole: Span,
    /// The part that it has not gone through.
    rest: Span,
    reverse: bool,
    keys_only: bool,
    remaining: u64,
    stored: Option<Entries>,
    /// Taken from `stored`, and not yet reached.
    next_stored: Option<v1::Entry>,
    slot: Option<usize>,
}

impl TransactionEntries {
    pub(super) fn new(transaction: Transaction, Scan(request): Scan) -> Self {
        let v1::ScanRequest { start, end, prefix, limit, reverse, keys_only, resume_after, .. } =
            request;
        let past_prefix = prefix.iter().rposition(|&byte| byte != 0xff);
        let past_prefix =
            past_prefix.map(|last| Bytes::from([&prefix[..last], &[prefix[last] + 1]].concat()));
        let (after, before) = if reverse { (None, resume_after) } else { (resume_after, None) };
        let whole = Span {
            start: start.max(prefix).max(after.map(successor).unwrap_or_default()),
            end: [Some(end).filter(|it| !it.is_empty()), past_prefix, before]
                .into_iter()
                .flatten()
                .min(),
        };
        let (rest, remaining) = (whole.clone(), if limit == 0 { u64::MAX } else { limit });
        Self {
            transaction,
            whole,
            rest,
            reverse,
            keys_only,
            remaining,
            stored: None,
            next_stored: None,
            slot: None,
        }
    }

    /// The next entry, or `None` after the last. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<v1::Entry>> {
        while self.remaining > 0 {
            self.fetch().await?;
            let (transaction, reverse) = (&self.transaction, self.reverse);
            let own = transaction
                .with(|it| Ok(it.next_write(transaction.namespace(), &self.rest, reverse)))?;
            let own = own.filter(|(own, _)| {
                self.next_stored
                    .as_ref()
                    .is_none_or(|it| if reverse { *own >= it.key } else { *own <= it.key })
            });
            let (key, entry) = if let Some((key, value)) = own {
                self.next_stored.take_if(|it| it.key == key);
                let value = value.map(|value| if self.keys_only { Bytes::new() } else { value });
                (key.clone(), value.map(|value| v1::Entry { key, value, expires_at_ms: 0 }))
            } else if let Some(entry) = self.next_stored.take() {
                (entry.key.clone(), Some(entry))
            } else {
                self.cover(self.whole.clone())?;
                self.remaining = 0;
                break;
            };
            let mut covered = self.whole.clone();
            if reverse {
                (covered.start, self.rest.end) = (key.clone(), Some(key));
            } else {
                self.rest.start = successor(key);
                covered.end = Some(self.rest.start.clone());
            }
            if entry.is_some() {
                self.remaining -= 1;
                return self.cover(covered).map(|()| entry);
            }
        }
        Ok(None)
    }

    /// All the remaining entries.
    pub async fn collect(mut self) -> Result<Vec<v1::Entry>> {
        let mut entries = Vec::new();
        while let Some(entry) = self.next().await? {
            entries.push(entry);
        }
        Ok(entries)
    }

    /// The transaction's own deletes can hide entries, so a stream that met its limit is followed
    /// by another. So is one that failed, or its end would pass for the end of the range.
    async fn fetch(&mut self) -> Result<()> {
        while self.next_stored.is_none() && !self.rest.is_empty() {
            let stored = match &mut self.stored {
                Some(stored) => stored,
                None => {
                    let Self { reverse, keys_only, .. } = *self;
                    let (start, end) =
                        (self.rest.start.clone(), self.rest.end.clone().unwrap_or_default());
                    let limit = self.remaining.saturating_add(1);
                    let scan = Scan(v1::ScanRequest {
                        start,
                        end,
                        limit,
                        reverse,
                        keys_only,
                        ..Default::default()
                    });
                    let open = |snapshot: Snapshot| {
                        let scan = scan.clone();
                        async move { snapshot.reader.open_scan(scan, true).await }
                    };
                    self.stored.insert(self.transaction.read(&self.rest.start, open).await?)
                }
            };
            match stored.next().await {
                Ok(None) if !stored.has_more() => break,
                Ok(None) => self.stored = None,
                Ok(entry) => self.next_stored = entry,
                Err(error) => {
                    self.stored = None;
                    if matches!(error.code(), Code::Unavailable | Code::Cancelled) {
                        self.transaction.note_loss();
                    }
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    fn cover(&mut self, span: Span) -> Result<()> {
        let transaction = &self.transaction;
        transaction.with(|it| it.cover(&mut self.slot, transaction.namespace(), span))
    }
}

fn successor(key: Bytes) -> Bytes {
    [&key[..], &[0]].concat().into()
}
