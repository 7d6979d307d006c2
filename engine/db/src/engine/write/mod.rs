//! The one write path. Every mutation is applied by whoever holds the turn, in one order.

mod group;

use self::group::Group;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Action, FamilyId, Mutation, Operation};
use crate::engine::Engine;
use crate::engine::read::Source;
use crate::parts::memory::{MemoryReservation, Plan};
use crate::parts::writer::Writer;
use crate::rocks::Durability;

/// Larger writes gain nothing from company, and are not worth the copy that queueing takes.
const MAX_COMBINED_BYTES: usize = 64 << 10;

/// Larger writes make room in the memory budget first.
const LARGE_WRITE_BYTES: usize = 1 << 20;

/// Each table that was begun before a device filled can fail in its turn.
const RETRIES_FOR_SPACE: usize = 3;

impl Engine {
    pub fn write(&self, mutation: Mutation) -> Result<u64> {
        for _ in 0..RETRIES_FOR_SPACE {
            match self.write_once(mutation) {
                Err(error)
                    if error.kind() == ErrorKind::NoSpace && self.outlasts_lack_of_space() => {}
                outcome => return outcome,
            }
        }
        self.write_once(mutation)
    }

    /// When only one of several devices is full, the failed table is written again elsewhere.
    fn outlasts_lack_of_space(&self) -> bool {
        self.has_room_elsewhere() && self.events.await_recovery()
    }

    fn has_room_elsewhere(&self) -> bool {
        let needed = Plan::new(self.memory.budget()).memtables;
        self.fs.free_space(&self.dir).is_ok_and(|free| free > needed)
    }

    fn write_once(&self, mut mutation: Mutation) -> Result<u64> {
        let size = mutation.validate(&self.limits)?;
        mutation.sync |= self.sync_every_write;
        self.warm_guards(&mutation);
        let apply = |writer: &mut Writer, mutations: &[Mutation]| {
            Group::apply(self, writer, mutations, Durability::Logged)
        };
        if size <= MAX_COMBINED_BYTES && !self.memory.memtables_exceed_share(0) {
            return self.combiner.submit(mutation, size, apply);
        }
        let _one_at_a_time = self.admission.lock();
        let _room = self.make_room(size)?;
        let mut writer = self.combiner.turn();
        apply(&mut writer, &[mutation]).swap_remove(0)
    }

    pub fn try_write(&self, mutation: Mutation) -> Result<u64> {
        let size = mutation.validate(&self.limits)?;
        let waits = mutation.sync || self.sync_every_write || mutation.reads();
        if waits || size > MAX_COMBINED_BYTES || self.memory.memtables_exceed_share(0) {
            return Err(Error::would_block());
        }
        // Each write that RocksDB refuses still uses up its share of the slowed rate.
        if self.rocks.is_stalled(&self.events) {
            return Err(Error::would_block());
        }
        let mut writer = self.combiner.turn_soon().ok_or_else(Error::would_block)?;
        let mut outcomes =
            Group::apply(self, &mut writer, &[mutation], Durability::LoggedUnlessStalled);
        drop(writer);
        match outcomes.swap_remove(0) {
            // `write` would wait this out.
            Err(error) if error.kind() == ErrorKind::NoSpace && self.has_room_elsewhere() => {
                Err(Error::would_block())
            }
            outcome => outcome,
        }
    }

    /// Spends a sequence number on a family that is still empty, to part what follows from all before.
    pub fn number_creation(&self, writer: &mut Writer, family: FamilyId) {
        let nothing = [Operation { family, key: &[][..], action: Action::Delete }];
        // If it fails, the next write that succeeds serves as well.
        Group::apply(self, writer, &[Mutation::new(&nothing, &[], false)], Durability::Logged);
    }

    /// Reads the guarded keys ahead of the turn, so that other writers do not wait for the disk.
    fn warm_guards(&self, mutation: &Mutation) {
        for guard in mutation.guards {
            let family = self.catalog.read().by_id(guard.family).cloned();
            // The read that counts comes later, and reports any failure.
            let _ = family.and_then(|family| Source::latest(self, &family, 0).stored(guard.key));
        }
    }

    /// RocksDB limits memtables by number, not size, and for each column family apart. Large values
    /// and many namespaces would overrun the budget, so those writers wait for a flush here.
    fn make_room(&self, size: usize) -> Result<Option<MemoryReservation>> {
        if self.memory.memtables_exceed_share(size as u64) {
            self.flush()?;
        }
        // One copy in the write batch, one in the memtable, and perhaps one for watchers.
        let copies = || 2 + self.feed.watchers().min(1);
        Ok((size >= LARGE_WRITE_BYTES).then(|| self.memory.reserve(copies() * size as u64)))
    }
}
