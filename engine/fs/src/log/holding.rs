//! Leaving records in a larger ring, for an owner that removes its logs before they need draining.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use super::header::HEADER_BYTES;
use super::record::Records;
use super::ring::{Log, Ring};
use crate::error::Result;
use crate::io::Region;
use crate::page::PAGE_BYTES;

const LARGEST_CAPACITY: u64 = 1 << 30;

/// The log ring of an attached directory.
#[derive(Clone)]
pub struct LogRing(pub(crate) Arc<Ring>);

impl LogRing {
    /// The bytes of records that it has room for.
    #[inline]
    pub fn capacity(&self) -> u64 {
        self.0.capacity()
    }

    /// The bytes that its records take.
    #[inline]
    pub fn used(&self) -> u64 {
        self.0.used()
    }

    /// Where the next record goes. It rises by what each takes, and when the ring is resized.
    #[inline]
    pub fn position(&self) -> u64 {
        self.0.head.load(Acquire)
    }

    /// The position of the oldest record that it keeps.
    pub fn tail(&self) -> u64 {
        self.0.tail.load(Acquire)
    }

    /// Whether it is a file of its own. One in the tier cannot be resized.
    pub fn is_resizable(&self) -> bool {
        self.0.is_resizable
    }

    /// Drains it and gives it another capacity, of at most 1 GiB.
    pub fn resize(&self, capacity: u64) -> Result<()> {
        self.0.resize(capacity.clamp(4 * PAGE_BYTES, LARGEST_CAPACITY) / PAGE_BYTES * PAGE_BYTES)
    }

    /// While it is holding, it is drained only when it is full, so a log that is removed before
    /// then never reaches its file. A manifest's sync then no longer covers the other logs.
    pub fn set_holding(&self, is_holding: bool) {
        self.0.is_holding.store(is_holding, SeqCst);
    }

    /// Makes everything appended so far, to any log, durable.
    pub fn sync(&self) -> Result<()> {
        self.0.counters.sync_calls.add(1);
        self.0.sync_all()
    }
}

impl Ring {
    /// What the background thread does each time that it wakes.
    pub fn tend(&self) -> Result<()> {
        if self.is_holding.load(SeqCst) { self.pass_unwanted() } else { self.drain() }
    }

    /// Comes before an append to a log that is seldom written, so that draining it alone need not
    /// look through the records since its last.
    pub fn note_next_record(&self, log: &Log) {
        let _appending = log.appending.lock();
        // Under this lock, no drain that may yet be taken back counts.
        let _table = self.table.lock();
        if log.is_drained() {
            log.first_undrained.fetch_max(self.head.load(Acquire), SeqCst);
        }
    }

    /// Moves the tail past the records that no file lacks. It writes nothing but the header.
    pub(super) fn pass_unwanted(&self) -> Result<()> {
        let _draining = self.draining.lock();
        // Between appends, the lengths of the logs count every record before the head.
        let head = {
            let _writer = self.writer.lock();
            self.head.load(Acquire)
        };
        let mut table = self.table.lock();
        let waiting = |log: &Arc<Log>| !log.is_drained() && table.wanted(log.id).is_some();
        let logs = table.logs().into_iter().filter(waiting);
        let first = logs.map(|log| log.first_undrained.load(SeqCst)).fold(head, u64::min);
        if first > table.tail && !table.closed { self.move_tail(&mut table, first) } else { Ok(()) }
    }

    /// The file is never shorter than the header says, so a crash finds an empty ring of either size.
    fn resize(&self, capacity: u64) -> Result<()> {
        let _changing = self.changing.lock();
        let before = self.capacity();
        if capacity == before || !self.is_resizable || self.table.lock().closed {
            return Ok(());
        }
        let (handle, epoch) = {
            let records = self.records.read();
            (records.region.handle().clone(), records.epoch)
        };
        let len = HEADER_BYTES as u64 + capacity;
        let replace = || {
            if capacity > before {
                handle.allocate(len)?;
                handle.sync().map_err(|it| if it.is_shortage() { it } else { self.fail(it) })?;
            }
            let region = Region::map(&handle, len as usize, false)?;
            region.prepare_for_small_writes();
            // Most of the work is done before appends have to wait.
            self.drain()?;
            self.replace_records(Records { region: region.into(), capacity, epoch })
        };
        let outcome = replace();
        // After a failure that sticks, nobody knows which size the header has.
        self.healthy()?;
        outcome.and(handle.set_len(HEADER_BYTES as u64 + self.capacity()))
    }

    fn replace_records(&self, records: Records) -> Result<()> {
        let _draining = self.draining.lock();
        let (_writer, _syncing) = (self.writer.lock(), self.syncing.lock());
        self.healthy()?;
        if self.used() > 0 {
            self.drain_now(None)?;
        }
        let (capacity, mut table) = (records.capacity, self.table.lock());
        // Every record that is left in the file has an earlier position, and so is invalid.
        let start = self.head.load(Acquire).next_multiple_of(capacity);
        let old = std::mem::replace(&mut *self.records.write(), records);
        let before = std::mem::replace(&mut table.tail, start);
        if let Err(error) = self.store_header(&mut table) {
            (*self.records.write(), table.tail) = (old, before);
            return Err(error);
        }
        // The head goes first, since it is never behind the others.
        [&self.head, &self.synced, &self.tail].iter().for_each(|it| it.store(start, Release));
        self.capacity.store(capacity, Release);
        Ok(())
    }
}
