//! The one write path. Every mutation is applied by whoever holds the turn, in one order.

mod commit;
mod group;

use std::time::Duration;

pub(crate) use self::commit::{Commit, RECORD_OVERHEAD};
use self::group::Group;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Action, Mutation};
use crate::base::placement::LEAST_SEPARATE_BYTES;
use crate::engine::Engine;
use crate::engine::read::{Moment, Source};
use crate::parts::memory::MemoryReservation;
use crate::parts::writer::Writer;
use crate::rocks::Durability;

/// Larger writes gain nothing from company, and are not worth the copy that queueing takes.
const MAX_COMBINED_BYTES: usize = 64 << 10;

/// Larger writes make room in the memory budget first.
const LARGE_WRITE_BYTES: usize = 1 << 20;

/// Each table that was begun before a device filled can fail in its turn.
const RETRIES_FOR_SPACE: usize = 3;

/// What RocksDB takes to sort out one range deletion, and we to keep it from overlapping others.
const RANGE_DELETION_BYTES: usize = 256;

impl Engine {
    pub fn write(&self, mutation: Mutation) -> Result<u64> {
        let outcome = match self.write_once(mutation) {
            Err(error) if error.kind() == ErrorKind::NoSpace => {
                self.write_on_full_disk(mutation, error)
            }
            outcome => outcome,
        };
        match &outcome {
            Ok(sequence) => self.reveal(*sequence)?,
            // It tells of a value, which may be hidden.
            Err(error)
                if matches!(error.kind(), ErrorKind::ConditionFailed | ErrorKind::Conflict) =>
            {
                self.reveal_all()?
            }
            Err(_) => {}
        }
        outcome
    }

    /// Waits until the write `sequence` is visible, which for a synced one means durable.
    #[inline]
    pub fn reveal(&self, sequence: u64) -> Result<()> {
        if self.visibility.visible.get() >= sequence {
            return Ok(());
        }
        self.visibility.wait_for(sequence, || self.sync_ring(), || self.feed.wake_held_back())
    }

    pub fn reveal_all(&self) -> Result<()> {
        self.reveal(self.rocks.sequence())
    }

    /// Every log goes through the ring.
    fn sync_ring(&self) -> Result<()> {
        Ok(self.ring.sync()?)
    }

    #[cold]
    fn write_on_full_disk(&self, mutation: Mutation, mut error: Error) -> Result<u64> {
        if !mutation.stores() {
            return self.upkeep.with_reserve(|| self.write_once(mutation));
        }
        for _ in 0..RETRIES_FOR_SPACE {
            if !self.outlasts_lack_of_space() {
                break;
            }
            match self.write_once(mutation) {
                Err(again) if again.kind() == ErrorKind::NoSpace => error = again,
                outcome => return outcome,
            }
        }
        Err(error)
    }

    /// A compaction may be about to free its input. And when only one of several devices is full,
    /// the failed table is written again elsewhere.
    fn outlasts_lack_of_space(&self) -> bool {
        while self.upkeep.shortage_may_pass() && self.upkeep.shortage().is_some() {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.has_room_elsewhere() && self.events.await_recovery()
    }

    fn has_room_elsewhere(&self) -> bool {
        let needed = self.memory.memtables().1;
        self.upkeep.shortage().is_none()
            && self.fs.free_space(&self.dir).is_ok_and(|free| free > needed)
    }

    fn write_once(&self, mut mutation: Mutation) -> Result<u64> {
        let size = self.memory_for(&mutation)?;
        mutation.sync |= self.sync_every_write;
        if self.upkeep.is_behind() && mutation.stores() {
            self.upkeep.await_compaction();
        }
        if self.outruns_collection(&mutation, size) {
            self.upkeep.await_collection();
        }
        self.upkeep.pace_burst(size);
        self.read_ahead(&mutation);
        let apply = |writer: &mut Writer, mutations: &[Mutation]| {
            Group::apply(self, writer, mutations, Durability::Logged)
        };
        if size <= MAX_COMBINED_BYTES && !self.upkeep.lacks_room(0) {
            return self.combiner.submit(mutation, size, apply);
        }
        let _one_at_a_time = self.admission.lock();
        let _room = self.make_room(size)?;
        let outcome = apply(&mut self.combiner.turn(), &[mutation]).swap_remove(0);
        // Only one large commit is kept for watchers, so they get their chance before the next.
        if let Some(&sequence) = outcome.as_ref().ok().filter(|_| self.feed.watchers() > 0) {
            let _ = self.reveal(sequence);
        }
        outcome
    }

    pub fn try_write(&self, mutation: Mutation) -> Result<u64> {
        let size = self.memory_for(&mutation)?;
        let waits = mutation.sync || self.sync_every_write || mutation.reads();
        if waits || size > MAX_COMBINED_BYTES || self.upkeep.lacks_room(0) {
            return Err(Error::would_block());
        }
        // Each write that RocksDB refuses still uses up its share of the slowed rate.
        let is_held_back = self.upkeep.is_behind() && mutation.stores();
        if self.rocks.is_stalled(&self.events)
            || is_held_back
            || self.outruns_collection(&mutation, size)
        {
            return Err(Error::would_block());
        }
        let mut writer = self.combiner.turn_soon().ok_or_else(Error::would_block)?;
        if !self.visibility.visible.is_all() {
            return Err(Error::would_block());
        }
        let mut outcomes =
            Group::apply(self, &mut writer, &[mutation], Durability::LoggedUnlessStalled);
        drop(writer);
        match outcomes.swap_remove(0) {
            // `write` would wait this out.
            Err(error)
                if error.kind() == ErrorKind::NoSpace
                    && (!mutation.stores()
                        || self.upkeep.shortage_may_pass()
                        || self.has_room_elsewhere()) =>
            {
                Err(Error::would_block())
            }
            outcome => outcome,
        }
    }

    /// Comes before each commit. See [`Numbering`](crate::parts::sequence::Numbering).
    #[inline]
    pub fn skip_old_numbers(&self, writer: &mut Writer) -> Result<()> {
        self.numbering.skip_once(|sequence| self.rocks.skip_to(sequence, &mut writer.batch))
    }

    #[inline]
    fn outruns_collection(&self, mutation: &Mutation, size: usize) -> bool {
        let pacer = &self.upkeep.pacer;
        size >= LEAST_SEPARATE_BYTES
            && pacer.is_outrun()
            && mutation
                .operations
                .iter()
                .any(|it| pacer.paces(it.family) && matches!(it.action, Action::Put { .. }))
    }

    fn memory_for(&self, mutation: &Mutation) -> Result<usize> {
        Ok(mutation.validate(&self.limits)? + mutation.ranges() * RANGE_DELETION_BYTES)
    }

    /// Makes the reads of a mutation ahead of the turn, so that other writers wait neither for the
    /// disk nor for a walk over dead entries.
    fn read_ahead(&self, mutation: &Mutation) {
        for operation in mutation.operations {
            if let Action::DeleteUpTo { end: None } = operation.action {
                let (family, moment) = (
                    self.catalog.read().by_id(operation.family).cloned(),
                    Moment::now(self, false),
                );
                let _ = family.and_then(|family| {
                    Source { moment: Some(&moment), ..Source::latest(self, &family, 0) }
                        .last_key(operation.key)
                });
            }
        }
        for guard in mutation.guards {
            let family = self.catalog.read().by_id(guard.family).cloned();
            // The read that counts comes later, and reports any failure.
            let _ = family.and_then(|family| Source::latest(self, &family, 0).stored(guard.key));
        }
    }

    /// RocksDB limits memtables by number, not size, and for each column family apart. Large values
    /// and many namespaces would overrun the budget, so those writers wait for a flush here.
    pub fn make_room(&self, size: usize) -> Result<Option<MemoryReservation>> {
        self.upkeep.make_room(size as u64)?;
        // One copy in the write batch, one in the memtable, and perhaps one for watchers.
        let copies = || 2 + self.feed.watchers().min(1);
        Ok((size >= LARGE_WRITE_BYTES).then(|| self.memory.reserve(copies() * size as u64)))
    }
}
