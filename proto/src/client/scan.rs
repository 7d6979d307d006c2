use bytes::Bytes;
use tonic::{Response, Streaming};

use super::{Client, KeyRange, Repeat, Route, call::stub, copy};
use crate::{Result, v1};

/// What to scan.
///
/// ```
/// use tierkv_proto::Scan;
///
/// let newest_ten = Scan::prefix("log/").reverse(true).limit(10);
/// let next_ten = newest_ten.clone().resume_after("log/0990");
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Scan(pub(super) v1::ScanRequest);

impl Scan {
    /// The keys in `range`.
    pub fn range(range: KeyRange) -> Self {
        let KeyRange { start, end, prefix, .. } = range;
        Self(v1::ScanRequest { start, end, prefix, ..Default::default() })
    }

    /// Every key.
    pub fn all() -> Self {
        Self::range(KeyRange::all())
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self::range(KeyRange::prefix(prefix))
    }

    /// `start` and the keys after it.
    pub fn from(start: impl AsRef<[u8]>) -> Self {
        Self::range(KeyRange::all().from(start))
    }

    /// Stops after this many entries. 0 is no limit.
    pub fn limit(self, limit: u64) -> Self {
        Self(v1::ScanRequest { limit, ..self.0 })
    }

    /// Goes from the highest key down.
    pub fn reverse(self, reverse: bool) -> Self {
        Self(v1::ScanRequest { reverse, ..self.0 })
    }

    /// Leaves the values empty.
    pub fn keys_only(self, keys_only: bool) -> Self {
        Self(v1::ScanRequest { keys_only, ..self.0 })
    }

    /// Goes on from the last key that an earlier scan returned, in either direction.
    pub fn resume_after(self, key: impl AsRef<[u8]>) -> Self {
        Self(v1::ScanRequest { resume_after: Some(copy(key)), ..self.0 })
    }

    /// Asks for [`Entries::cursor`]. That needs a sharded namespace, and neither a snapshot nor
    /// stale reads.
    pub fn with_cursor(self, with_cursor: bool) -> Self {
        Self(v1::ScanRequest { with_cursor, ..self.0 })
    }
}

/// The entries of a scan. The server reads only as fast as they are taken; dropping this stops it.
#[derive(Debug)]
pub struct Entries {
    stream: Streaming<v1::ScanResponse>,
    received: std::vec::IntoIter<v1::Entry>,
    more: bool,
    cursor: Bytes,
    is_resumed: bool,
}

impl Entries {
    /// The next entry, or `None` after the last. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<v1::Entry>> {
        loop {
            if let Some(entry) = self.received.next() {
                return Ok(Some(entry));
            }
            let Some(message) = self.stream.message().await? else { return Ok(None) };
            self.received = message.entries.into_iter();
            (self.more, self.cursor) = (message.more, message.cursor);
        }
    }

    /// All the remaining entries.
    pub async fn collect(mut self) -> Result<Vec<v1::Entry>> {
        let mut entries = Vec::new();
        while let Some(entry) = self.next().await? {
            entries.push(entry);
        }
        Ok(entries)
    }

    /// After the last entry: whether the limit ended the scan before the range did.
    pub fn has_more(&self) -> bool {
        self.more
    }

    /// After the last entry of a scan [with a cursor](Scan::with_cursor): where
    /// [`Client::watch_from`] follows on from it, with no gap. There is none if the scan was
    /// resumed or was ended by its limit, since it has then covered only a part of its range.
    pub fn cursor(&self) -> Option<Bytes> {
        let is_whole = !self.is_resumed && !self.more && self.received.as_slice().is_empty();
        (is_whole && !self.cursor.is_empty()).then(|| self.cursor.clone())
    }
}

impl Client {
    /// Reads a range from one consistent view, or from one view of each shard.
    ///
    /// If a member of a cluster fails once entries have arrived, the scan ends with `Unavailable`.
    /// [`Scan::resume_after`] goes on from there, in a newer view.
    pub async fn scan(&self, scan: Scan) -> Result<Entries> {
        // Until its first message a scan can be repeated unnoticed, so an attempt includes that.
        self.open_scan(scan, matches!(self.route, Route::Cluster(_))).await
    }

    /// With `awaits_first`, an error in place of the first message is this call's error.
    pub(super) async fn open_scan(&self, scan: Scan, awaits_first: bool) -> Result<Entries> {
        let namespace = self.namespace.clone();
        let Self { snapshot, stale, .. } = *self;
        let request = v1::ScanRequest { namespace, snapshot, stale, ..scan.0 };
        let is_resumed = request.resume_after.is_some();
        let open = |channel, request| async move {
            let mut stream = stub(channel).scan(request).await?.into_inner();
            let first = if awaits_first { stream.message().await? } else { None };
            let v1::ScanResponse { entries, more, cursor } = first.unwrap_or_default();
            let received = entries.into_iter();
            Ok(Response::new(Entries { stream, received, more, cursor, is_resumed }))
        };
        let key = request.resume_after.as_ref().unwrap_or((&request.start).max(&request.prefix));
        let leader = self.leader_of(&self.namespace, key);
        self.call_at(leader, Repeat::Freely, request, open).await
    }
}
