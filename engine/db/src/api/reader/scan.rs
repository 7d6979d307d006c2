//! Ordered scans.
//!
//! A scan reads a run of entries at a time, each through a new RocksDB iterator on one snapshot.
//! An iterator kept between runs would pin memtables for as long as its consumer stalls.

use std::collections::VecDeque;
use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};

use super::{Entry, Reader};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits::check_size;
use crate::base::range::{KeyRange, successor};
use crate::engine::read::Moment;
use crate::engine::walk::{Ahead, Walk};
use crate::env::Intent;
use crate::parts::empty_ranges::Stretch;
use crate::parts::values::Traffic;
use crate::rocks::Values;

/// Without a limit, runs start this short and grow, since many callers want only the first few.
const FIRST_RUN_ENTRIES: u64 = 16;
const MAX_RUN_ENTRIES: u64 = 1024;
const MAX_VISIT_ENTRIES: u64 = 8192;
const MAX_RUN_BYTES: usize = 256 << 10;

/// How many dead entries `try_next` steps over, in all, before it leaves the rest to `next`.
const PATIENCE: u64 = 512;

/// Entries share buffers of this size, which saves an allocation each.
const BUFFER_BYTES: usize = 14 << 10;

/// An iterator over a range of entries, which sees no write made after it was created.
///
/// It reads at most 256 KiB and one entry ahead. Neighbouring entries share a buffer of 14 KiB, so
/// copy those that you keep for long. Set it up before taking the first entry.
///
/// ```
/// use tierkv::KeyRange;
///
/// # let dir = tempfile::tempdir()?;
/// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
/// for day in ["log/1", "log/2", "log/3"] {
///     db.put(day, "quiet")?;
/// }
/// let newest_first = || db.scan(KeyRange::prefix("log/")).reverse(true).limit(2);
/// let page = newest_first().collect::<Result<Vec<_>, _>>()?;
/// let next_page = newest_first().after(&page[1].key).collect::<Result<Vec<_>, _>>()?;
/// assert_eq!((page.len(), next_page.len()), (2, 1));
/// assert_eq!(next_page[0].key, "log/1");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan {
    reader: Reader,
    range: KeyRange,
    /// The last key that was read.
    position: Option<Bytes>,
    reverse: bool,
    keys_only: bool,
    remaining: Option<u64>,
    run_entries: u64,
    /// How many of the values so far were of a size that is often stored apart.
    scattered: u64,
    /// What is left of `PATIENCE`.
    patience: u64,
    ready: VecDeque<Entry>,
    /// Reported after the entries that came before it.
    failure: Option<Error>,
    finished: bool,
}

impl Scan {
    pub(super) fn new(reader: &Reader, range: KeyRange) -> Self {
        let mut reader = reader.clone();
        let now = || Arc::new(Moment::now(&reader.engine, reader.family.ttl));
        reader.moment = Some(reader.moment.clone().unwrap_or_else(now));
        Self {
            reader,
            range,
            position: None,
            reverse: false,
            keys_only: false,
            remaining: None,
            run_entries: FIRST_RUN_ENTRIES,
            scattered: 0,
            patience: PATIENCE,
            ready: VecDeque::new(),
            failure: None,
            finished: false,
        }
    }

    /// Whether to go from the last key to the first.
    pub fn reverse(mut self, reverse: bool) -> Self {
        self.reverse = reverse;
        self
    }

    /// Stops after `entries` entries. Unlike `take`, this reads none beyond them.
    pub fn limit(mut self, entries: u64) -> Self {
        self.remaining = Some(entries);
        self
    }

    /// Whether to leave values empty.
    pub fn keys_only(mut self, keys_only: bool) -> Self {
        self.keys_only = keys_only;
        self
    }

    /// Resumes past `key`, in the direction of the scan.
    pub fn after(mut self, key: impl AsRef<[u8]>) -> Self {
        self.position = Some(Bytes::copy_from_slice(key.as_ref()));
        self
    }

    /// Changes [`Reader::max_bytes`] for the entries not yet read. A scan that failed with
    /// [`ErrorKind::TooLarge`] goes on from the entry that it refused.
    pub fn set_max_bytes(&mut self, bytes: u64) {
        self.reader.max_bytes = Some(bytes);
        self.finished = false;
        self.failure.take_if(|error| error.kind() == ErrorKind::TooLarge);
    }

    /// The sequence number of the last write that it sees.
    pub fn sequence(&self) -> u64 {
        self.reader.moment.as_ref().map_or(0, |moment| moment.snapshot.sequence())
    }

    /// Like `next`, but fails with [`ErrorKind::WouldBlock`] rather than touch the disk or step over
    /// many deleted or expired keys. The scan can be continued after that.
    pub fn try_next(&mut self) -> Option<Result<Entry>> {
        if self.needs_run() {
            let engine = self.reader.engine.clone();
            match engine.without_waiting(|| self.read_run(false)) {
                (Err(error), misses)
                    if !misses.is_empty() || error.kind() == ErrorKind::WouldBlock =>
                {
                    return Some(self.ready.pop_front().ok_or_else(Error::would_block));
                }
                (outcome, _) => self.note(outcome),
            }
        }
        self.pop()
    }

    /// Lends each key and value to `visitor`, until it breaks, without copying them.
    ///
    /// This is the fastest way to scan. A memtable may stay in memory while `visitor` runs, so it
    /// should not block for long.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.put("key", "value")?;
    /// let mut bytes = 0;
    /// db.scan(tierkv::KeyRange::all()).visit(|key, value| {
    ///     bytes += key.len() + value.len();
    ///     ControlFlow::Continue(())
    /// })?;
    /// assert_eq!(bytes, 8);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [any read](Reader#errors).
    pub fn visit(mut self, mut visitor: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>) -> Result<()> {
        let mut stopped =
            self.ready.iter().any(|entry| visitor(&entry.key, &entry.value).is_break());
        if let Some(error) = self.failure.take().filter(|_| !stopped) {
            return Err(error);
        }
        while !stopped && !self.finished {
            self.walk(MAX_VISIT_ENTRIES, true, |key, value, _| {
                stopped = visitor(key, value).is_break();
                !stopped
            })?;
        }
        Ok(())
    }

    fn needs_run(&self) -> bool {
        self.ready.is_empty() && !self.finished
    }

    fn note(&mut self, outcome: Result<()>) {
        self.failure = outcome.err();
        self.finished |= self.failure.is_some();
    }

    fn pop(&mut self) -> Option<Result<Entry>> {
        self.ready.pop_front().map(Ok).or_else(|| self.failure.take().map(Err))
    }

    /// Narrows the range to what has not been read.
    fn advance_range(&mut self) {
        if let Some(key) = self.position.take() {
            self.range = self.range.intersect(&match self.reverse {
                true => KeyRange::before(key),
                false => KeyRange { start: successor(&key), end: None },
            });
        }
    }

    /// Copies out at least one entry, unless the scan is finished or fails.
    fn read_run(&mut self, may_wait: bool) -> Result<()> {
        let wanted = self.remaining.unwrap_or(self.run_entries).min(MAX_RUN_ENTRIES);
        self.run_entries = (self.run_entries * 4).min(MAX_RUN_ENTRIES);
        let mut ready = std::mem::take(&mut self.ready);
        ready.reserve(wanted as usize);
        let (mut buffer, mut bytes) = (BytesMut::new(), 0);
        let outcome = self.walk(wanted, may_wait, |key, value, expires_at| {
            let size = key.len() + value.len();
            if buffer.capacity() < size {
                let rest_of_run = size.saturating_mul(wanted as usize - ready.len());
                buffer = BytesMut::with_capacity(rest_of_run.min(BUFFER_BYTES).max(size));
            }
            buffer.extend_from_slice(key);
            buffer.extend_from_slice(value);
            let mut value = buffer.split().freeze();
            let key = value.split_to(key.len());
            ready.push_back(Entry { key, value, expires_at });
            bytes += size;
            bytes < MAX_RUN_BYTES
        });
        self.ready = ready;
        outcome
    }

    /// Hands up to `most` entries to `take`, for as long as it asks for more, and moves past them.
    fn walk(
        &mut self,
        most: u64,
        may_wait: bool,
        mut take: impl FnMut(&[u8], &[u8], Option<SystemTime>) -> bool,
    ) -> Result<()> {
        self.reader.family.check_alive()?;
        self.advance_range();
        let most = most.min(self.remaining.unwrap_or(u64::MAX));
        if most == 0 || self.range.is_empty() {
            self.finished = true;
            return Ok(());
        }
        let source = self.reader.source();
        // The expiry time is stored with the value, and does not count towards the limit.
        let values = match (self.keys_only, source.family.ttl, self.reader.max_bytes) {
            (true, false, _) => Values::None,
            (false, ttl, Some(limit)) => {
                Values::UpTo(limit.saturating_add(if ttl { 8 } else { 0 }))
            }
            _ => Values::All,
        };
        let knows_length = self.remaining.is_some() && !self.reverse;
        let _intent = if knows_length { Intent::Scan(most) } else { Intent::Unknown }.declare();
        let patience = (!may_wait).then_some(self.patience);
        let ahead = Ahead::up_to(if may_wait { most } else { 0 }, self.remaining.is_some());
        let mut walk =
            Walk { source, reverse: self.reverse, values, patience, last_key: None, ahead };
        let (mut taken, scattered_before) = (0, self.scattered);
        let outcome =
            walk.run(Stretch::new(self.range.start(), self.range.end()), |key, value, expiry| {
                self.scattered += u64::from(Traffic::slows_scans(value));
                let value = if self.keys_only { &[] } else { value };
                check_size("value", value.len(), source.max_bytes)?;
                taken += 1;
                Ok(take(key, value, source.engine.clock.to_system_time(expiry)) && taken < most)
            });
        self.position = walk.last_key.map(Bytes::from);
        self.patience = walk.patience.unwrap_or(PATIENCE);
        self.finished |= matches!(outcome, Ok(true));
        self.remaining = self.remaining.map(|entries| entries - taken);
        self.finished |= self.remaining == Some(0);
        source.engine.memory.note_table_reads(1 + taken / 4);
        source.engine.upkeep.note_scanned(source.family, scattered_before..self.scattered);
        outcome.map(drop)
    }
}

impl Iterator for Scan {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        if self.needs_run() {
            let outcome = self.read_run(true);
            self.note(outcome);
        }
        self.pop()
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("reader", &self.reader).finish_non_exhaustive()
    }
}
