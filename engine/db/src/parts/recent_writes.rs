//! The keys that have been written while a snapshot was open, for transactions to be checked against.
//!
//! A snapshot is counted before it is taken, and the writer looks at the count after its commit. So a
//! write that is not noted here is one that every open snapshot sees. The exception is a
//! [hidden](super::visibility) write, which a later snapshot may still not see. That is always noted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::base::error::{Error, Result};
use crate::base::mutation::{Effect, FamilyId};
use crate::base::read_set::{Key, ReadSet};
use crate::parts::visibility::Visible;

/// With no snapshot open, this much may stay allocated for the next.
const IDLE_BYTES: u64 = 64 << 10;

pub(crate) struct RecentWrites {
    open: CachePadded<AtomicU64>,
    visible: Visible,
    /// These two only steer how much is kept, and order nothing.
    capacity: AtomicU64,
    bytes: AtomicU64,
    /// Only the holder of the turn to write, and a replica's planner, lock it.
    log: Mutex<Log>,
    /// Lets the history check prove that it can fail.
    #[cfg(feature = "testing")]
    pub ignores_ranges: std::sync::atomic::AtomicBool,
}

#[derive(Default)]
struct Log {
    writes: VecDeque<Write>,
    /// What their keys take outside `writes`.
    heap_bytes: usize,
    /// Writes up to this number may be missing.
    forgotten: u64,
}

struct Write {
    /// The last number of its commit. No snapshot sees part of a commit.
    sequence: u64,
    family: FamilyId,
    key_size: u32,
    /// The key, and then the end if it deletes a range.
    keys: Key,
}

/// Keeps writes being noted until it is dropped.
pub(crate) struct Noting(Arc<RecentWrites>);

impl Drop for Noting {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, SeqCst);
    }
}

impl RecentWrites {
    pub fn new(visible: Visible) -> Arc<Self> {
        Arc::new(Self {
            open: CachePadded::default(),
            visible,
            capacity: 0.into(),
            bytes: 0.into(),
            log: Mutex::default(),
            #[cfg(feature = "testing")]
            ignores_ranges: false.into(),
        })
    }

    /// Comes before a snapshot is taken.
    pub fn begin_noting(self: &Arc<Self>) -> Noting {
        self.open.fetch_add(1, SeqCst);
        fence(SeqCst);
        Noting(self.clone())
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.capacity.store(bytes, Relaxed);
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Comes after a commit whose last number is `sequence`.
    #[inline]
    pub fn note(&self, effects: &[Effect], sequence: u64) {
        // In this order: a snapshot that is counted after the second load sees what the first did.
        fence(SeqCst);
        let (visible, is_wanted) = (self.visible.get(), self.open.load(SeqCst) > 0);
        if is_wanted || visible < u64::MAX {
            self.keep(effects, sequence, if is_wanted { 0 } else { visible });
        } else if self.bytes() > IDLE_BYTES {
            self.forget(sequence);
        }
    }

    /// No transaction that began before `sequence` can be checked after this.
    pub fn forget(&self, sequence: u64) {
        *self.log.lock() = Log { forgotten: sequence, ..Log::default() };
        self.bytes.store(0, Relaxed);
    }

    /// Fails if a write since the snapshot has touched `read`, or may have.
    pub fn check(&self, read: &ReadSet) -> Result<()> {
        let log = self.log.lock();
        let mut since = log.writes.iter().rev().take_while(|write| write.sequence > read.sequence);
        if since.any(|write| write.meets(read)) {
            Err(Error::conflict("a key that it read has been written"))
        } else if log.forgotten > read.sequence {
            Err(Error::too_old(
                "more has been written since it began than the memory budget can track",
            ))
        } else {
            Ok(())
        }
    }

    /// No snapshot, present or future, is older than `seen_by_all`.
    fn keep(&self, effects: &[Effect], sequence: u64, seen_by_all: u64) {
        let (log, capacity) = (&mut *self.log.lock(), self.capacity.load(Relaxed) as usize);
        let most = capacity / size_of::<Write>();
        while log.writes.front().is_some_and(|oldest| oldest.sequence <= seen_by_all) {
            log.forget_oldest();
        }
        for effect in effects {
            let write = Write::new(effect, sequence);
            log.heap_bytes += write.heap_bytes();
            while (log.writes.len() + 1) * size_of::<Write>() + log.heap_bytes > capacity
                && !log.writes.is_empty()
            {
                log.forget_oldest();
            }
            let count = log.writes.len();
            if count == log.writes.capacity() {
                log.writes.reserve_exact(
                    count
                        .min(most.saturating_sub(count + log.heap_bytes / size_of::<Write>()))
                        .max(1),
                );
            }
            log.writes.push_back(write);
        }
        // Long keys, a lower budget or a closed snapshot can leave most places empty.
        let places = (capacity + capacity / 8).saturating_sub(log.heap_bytes) / size_of::<Write>();
        let needed = (4 * log.writes.len()).max(IDLE_BYTES as usize / size_of::<Write>());
        if log.writes.capacity() > places.min(needed) {
            log.writes.shrink_to_fit();
        }
        self.bytes
            .store((log.writes.capacity() * size_of::<Write>() + log.heap_bytes) as u64, Relaxed);
    }
}

impl Log {
    fn forget_oldest(&mut self) {
        if let Some(oldest) = self.writes.pop_front() {
            self.heap_bytes -= oldest.heap_bytes();
            self.forgotten = self.forgotten.max(oldest.sequence);
        }
    }
}

impl Write {
    fn new(effect: &Effect, sequence: u64) -> Self {
        let mut keys = Key::from_slice(effect.key);
        keys.extend_from_slice(effect.end().unwrap_or_default());
        Self { sequence, family: effect.family, key_size: effect.key.len() as u32, keys }
    }

    fn heap_bytes(&self) -> usize {
        if self.keys.spilled() { self.keys.capacity() } else { 0 }
    }

    /// A range with an empty end deletes nothing, so it may as well count as its start.
    fn meets(&self, read: &ReadSet) -> bool {
        let (key, end) = self.keys.split_at(self.key_size as usize);
        read.meets(self.family, key, Some(end).filter(|end| !end.is_empty()))
    }
}
