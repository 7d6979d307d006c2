//! Finding one key.

use std::sync::Arc;

use bytes::Bytes;
use tierkv_fs::{Fetched, Misses};

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits::check_size;
use crate::base::mutation::{Millis, NEVER};
use crate::engine::Engine;
use crate::env::{Intent, Restriction};
use crate::parts::catalog::Family;
use crate::parts::clock::HeldTime;
use crate::parts::expiry;
use crate::parts::position::{Position, Positions};
use crate::parts::recent_writes::Noting;
use crate::parts::records::{Probe, Ticket};
use crate::rocks::{self, Pinned};

/// A fixed point in the order of writes and, where keys expire, in time.
pub(crate) struct Moment {
    pub snapshot: Arc<rocks::Snapshot>,
    time: Option<HeldTime>,
    /// On a replica, what the snapshot shows. Its time is no earlier than the one that is held.
    pub position: Option<Position>,
    /// Whether point reads try the record cache. That pays only while the moment is recent.
    pub uses_records: bool,
    _noting: Option<Noting>,
}

impl Moment {
    pub fn now(engine: &Engine, hold_time: bool) -> Self {
        // Held first, so that nothing it can see is reclaimed in between.
        let time = hold_time.then(|| engine.clock.hold());
        let (snapshot, position) = match engine.positions.as_ref().filter(|_| hold_time) {
            None => (engine.visibility.snapshot(), None),
            Some(positions) => Self::positioned(engine, positions),
        };
        Self { snapshot, time, position, uses_records: false, _noting: None }
    }

    /// One that a transaction can be checked against.
    pub fn checkable(engine: &Engine, uses_records: bool) -> Self {
        let noting = engine.recent_writes.begin_noting();
        loop {
            let moment = Self::now(engine, true);
            // Otherwise it could see a key alive, beside a write by one who saw that key expire.
            if moment.time() >= Some(engine.clock.latest()) {
                return Self { uses_records, _noting: Some(noting), ..moment };
            }
        }
    }

    /// Of one shard, whose `time` is held already.
    pub fn of_shard(
        engine: &Engine,
        positions: &Positions,
        time: Option<HeldTime>,
        is_checkable: bool,
    ) -> Self {
        let noting = is_checkable.then(|| engine.recent_writes.begin_noting());
        let (snapshot, position) = Self::positioned(engine, positions);
        Self { snapshot, time, position, uses_records: !is_checkable, _noting: noting }
    }

    fn positioned(
        engine: &Engine,
        positions: &Positions,
    ) -> (Arc<rocks::Snapshot>, Option<Position>) {
        let (snapshot, position) = positions.of_snapshot(|| {
            let snapshot = engine.visibility.snapshot();
            let number = snapshot.sequence();
            (snapshot, number)
        });
        (snapshot, Some(position))
    }

    pub fn time(&self) -> Option<Millis> {
        self.position.map(|it| it.time).or(self.time.as_ref().map(|held| held.time))
    }

    /// The number of the last write that it sees, as users know it.
    pub fn sequence(&self) -> u64 {
        self.position.map_or_else(|| self.snapshot.sequence(), |it| it.sequence)
    }
}

pub(crate) struct Found {
    pub value: Bytes,
    pub expiry: Millis,
}

/// A read this long is of one large value. It is not worth passing through the cache twice.
const LARGE_READ_BYTES: u64 = 1 << 20;

/// What a read adds to its value: a header, the key, and the rest of its first and last pages.
const READ_OVERHEAD_BYTES: u64 = 128 << 10;

/// The outcome of a read that would not wait.
pub(crate) enum Attempt<T> {
    Done(Result<T>),
    /// It can be repeated once these are fetched.
    Lacks(Misses),
    MustWait,
}

impl Engine {
    /// Runs `read` such that it fails rather than wait for the disk, and says what it lacked.
    pub fn without_waiting<T>(&self, read: impl FnOnce() -> T) -> (T, Misses) {
        self.fs.without_waiting(|| Restriction::NoOpening.during(read))
    }
}

/// Where a read looks.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub engine: &'a Engine,
    pub family: &'a Family,
    /// `None` reads the latest data.
    pub moment: Option<&'a Moment>,
    /// Whether the latest data includes the writes that wait for their sync, as it does for writers.
    pub sees_hidden: bool,
    pub max_bytes: u64,
    /// When expiry is judged. It is taken before the read: a later time could expire a value that
    /// has been renewed meanwhile.
    pub time: Millis,
}

impl<'a> Source<'a> {
    pub fn latest(engine: &'a Engine, family: &'a Family, time: Millis) -> Self {
        Self { engine, family, moment: None, sees_hidden: true, max_bytes: u64::MAX, time }
    }

    /// The value as RocksDB holds it, expired or not.
    pub fn stored(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let ticket = match self.cached(key)? {
            Probe::Hit(stored, _) => return Ok(stored),
            Probe::Miss(ticket) => ticket,
        };
        if self.max_bytes < u64::MAX
            && let Attempt::Done(outcome) = self.attempt(|| self.load(key, ticket))
        {
            return outcome;
        }
        self.load(key, ticket)
    }

    pub fn cached(&self, key: &[u8]) -> Result<Probe> {
        self.family.check_alive()?;
        let (records, partition) = (&self.engine.records, &self.family.records);
        let probe = match self.moment {
            None => records.probe(partition, key),
            Some(moment) if moment.uses_records => {
                records.probe_at(partition, key, moment.snapshot.sequence())
            }
            Some(_) => {
                self.engine.memory.note_table_reads(1);
                Probe::Miss(None)
            }
        };
        if let Probe::Hit(stored, _) = &probe {
            self.check_size(stored.as_deref())?;
        }
        Ok(probe)
    }

    /// What a user sees of a stored value.
    pub fn value(&self, stored: Option<Bytes>) -> Result<Option<Bytes>> {
        if !self.family.ttl {
            return Ok(stored);
        }
        Ok(self.decode(stored)?.map(|found| found.value))
    }

    /// Reads RocksDB, and offers the record to the cache under a ticket taken before the read.
    pub fn load(&self, key: &[u8], ticket: Option<Ticket>) -> Result<Option<Bytes>> {
        let record = if self.family.holds_keys() { Intent::SeparateRecord } else { Intent::Record };
        // With no record cache at all, pages are kept for the records that are read twice.
        let is_record = ticket.is_some() || !self.engine.records.is_active();
        let _intent = if is_record { record } else { Intent::Unknown }.declare();
        let pinned = self.find(key, ticket)?;
        self.engine.hot_keys.note_read(key);
        let stored = pinned.as_deref();
        self.check_size(stored)?;
        Ok(match ticket {
            Some(ticket) => self.engine.records.fill(&self.family.records, ticket, key, stored),
            None => stored.map(Bytes::copy_from_slice),
        })
    }

    fn find(&self, key: &[u8], ticket: Option<Ticket>) -> Result<Option<Pinned<'a>>> {
        let (column, Engine { visibility, records, .. }) = (&self.family.column, self.engine);
        if self.moment.is_some() || self.sees_hidden {
            return column.get(key, self.moment.map(|moment| &*moment.snapshot));
        }
        let clear = visibility.clear();
        if clear.is_some() || ticket.is_some() {
            let latest = column.get(key, None);
            if ticket.is_some_and(|ticket| records.is_current(&self.family.records, &ticket))
                || clear.is_some_and(|clear| visibility.has_stayed(clear))
            {
                return latest;
            }
        }
        column.get(key, Some(&visibility.snapshot()))
    }

    /// Runs `read` without waiting. A large value over the limit is refused before it is fetched.
    pub fn attempt<T>(&self, read: impl FnOnce() -> Result<T>) -> Attempt<T> {
        self.judge(self.engine.without_waiting(read))
    }

    /// The same for a read that may be served by what earlier attempts have had fetched.
    pub fn attempt_given<T>(
        &self,
        fetched: &mut Fetched,
        read: impl FnOnce() -> Result<T>,
    ) -> Attempt<T> {
        let read = || Restriction::NoOpening.during(read);
        self.judge(self.engine.fs.without_waiting_given(fetched, read))
    }

    fn judge<T>(&self, outcome: (Result<T>, Misses)) -> Attempt<T> {
        match outcome {
            (Err(_), misses) if !misses.is_empty() => match misses.longest() {
                ..LARGE_READ_BYTES => Attempt::Lacks(misses),
                bytes if bytes - READ_OVERHEAD_BYTES <= self.max_bytes => Attempt::MustWait,
                bytes => Attempt::Done(Err(Error::too_large("value", bytes, self.max_bytes))),
            },
            (Err(error), _) if error.kind() == ErrorKind::WouldBlock => Attempt::MustWait,
            (outcome, _) => Attempt::Done(outcome),
        }
    }

    /// The same, with its expiry time.
    pub fn decode(&self, stored: Option<Bytes>) -> Result<Option<Found>> {
        let Some(mut value) = stored else { return Ok(None) };
        let (length, expiry) = self.split(&value).map(|(user, expiry)| (user.len(), expiry))?;
        value.truncate(length);
        Ok((self.time < expiry).then_some(Found { value, expiry }))
    }

    pub fn split<'v>(&self, stored: &'v [u8]) -> Result<(&'v [u8], Millis)> {
        if self.family.ttl { expiry::split(stored) } else { Ok((stored, NEVER)) }
    }

    fn check_size(&self, stored: Option<&[u8]>) -> Result<()> {
        match stored {
            Some(stored) if stored.len() as u64 > self.max_bytes => match self.split(stored)? {
                (_, expiry) if expiry <= self.time => Ok(()),
                (value, _) => check_size("value", value.len(), self.max_bytes),
            },
            _ => Ok(()),
        }
    }
}
