//! Judges mutations, turns them into effects, and commits those together.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::commit::{Commit, RECORD_OVERHEAD};
use crate::base::error::{Error, Result};
use crate::base::mutation::{Action, Effect, EffectKind, Millis, Mutation, NEVER, Operation};
use crate::base::range::successor;
use crate::base::read_set::ReadSet;
use crate::engine::Engine;
use crate::engine::read::Source;
use crate::parts::catalog::{Catalog, Family};
use crate::parts::combiner::Outcomes;
use crate::parts::expiry;
use crate::parts::writer::Writer;
use crate::rocks::Durability;

/// Mutations that go to RocksDB as one batch.
pub(super) struct Group<'a> {
    engine: &'a Engine,
    catalog: &'a Catalog,
    writer: &'a mut Writer,
    durability: Durability,
    sync: bool,
    has_stopped_clock: bool,
    effects: SmallVec<[Effect<'a>; 2]>,
    /// The family of each effect.
    families: SmallVec<[&'a Family; 2]>,
    /// For each staged mutation: its place in `outcomes`, and how many effects end with it.
    members: SmallVec<[(usize, usize); 2]>,
    outcomes: Outcomes,
}

impl<'a> Group<'a> {
    /// Applies each mutation whole or not at all, as if one after the other.
    pub fn apply(
        engine: &Engine,
        writer: &mut Writer,
        mutations: &[Mutation],
        durability: Durability,
    ) -> Outcomes {
        if writer.closed {
            return mutations.iter().map(|_| Err(Error::closed())).collect();
        }
        let catalog = engine.catalog.read();
        let time = engine.clock.now();
        let mut group = Group {
            engine,
            catalog: &catalog,
            writer,
            durability,
            sync: false,
            has_stopped_clock: false,
            effects: SmallVec::new(),
            families: SmallVec::new(),
            members: SmallVec::new(),
            outcomes: Outcomes::new(),
        };
        for mutation in mutations {
            group.add(Mutation { time, ..*mutation });
        }
        group.commit();
        std::mem::take(&mut group.outcomes)
    }

    fn add(&mut self, mutation: Mutation<'a>) {
        if self.depends_on_staged(&mutation) {
            self.commit();
        }
        let staged = self.effects.len();
        let outcome =
            mutation.unchanged.map_or(Ok(()), |read| self.check_reads(read, mutation.time));
        let outcome = outcome.and_then(|()| self.check_guards(&mutation)).and_then(|()| {
            mutation.operations.iter().try_for_each(|operation| self.stage(operation, &mutation))
        });
        let outcome = outcome.and_then(|()| self.admit(staged));
        if outcome.is_ok() {
            self.sync |= mutation.sync;
            self.members.push((self.outcomes.len(), self.effects.len()));
        } else {
            self.effects.truncate(staged);
            self.families.truncate(staged);
        }
        self.outcomes.push(outcome.map(|()| 0));
    }

    /// Guards read RocksDB, so what they would have to see must be committed first.
    fn depends_on_staged(&self, mutation: &Mutation) -> bool {
        let mut guards = mutation.guards.iter();
        guards.any(|guard| self.effects.iter().any(|it| it.touches(guard.family, guard.key)))
    }

    fn check_reads(&mut self, read: &ReadSet, time: Millis) -> Result<()> {
        let is_staged = self.effects.iter().any(|it| read.meets(it.family, it.key, it.end()));
        self.engine.check_reads(self.catalog, read, is_staged, time)?;
        // Nobody may see a key expire before the write that relies on it can be seen.
        self.has_stopped_clock |= read.first_expiry != NEVER;
        if read.first_expiry != NEVER && !self.engine.clock.stop_before(read.first_expiry) {
            return Err(Error::read_expired());
        }
        Ok(())
    }

    fn check_guards(&mut self, mutation: &Mutation) -> Result<()> {
        for (index, guard) in mutation.guards.iter().enumerate() {
            let family = self.catalog.by_id(guard.family)?;
            let source = Source::latest(self.engine, family, mutation.time);
            // Nobody may see the key expire before the write that relies on it can be seen.
            let current = source.decode(source.stored(guard.key)?)?.filter(|found| {
                self.has_stopped_clock |= found.expiry != NEVER;
                found.expiry == NEVER || self.engine.clock.stop_before(found.expiry)
            });
            let current = current.map(|found| found.value);
            if !guard.expect.holds(current.as_deref()) {
                return Err(Error::condition(index, current));
            }
        }
        Ok(())
    }

    fn stage(&mut self, operation: &Operation<&'a [u8]>, mutation: &Mutation) -> Result<()> {
        let family = self.catalog.by_id(operation.family)?;
        let kind = match operation.action {
            Action::Put { ttl: Some(_), .. } if !family.ttl => return Err(family.lacks_ttl()),
            Action::Put { value, ttl } => {
                let Engine { clock, fs, dir, .. } = self.engine;
                if ttl.is_some() && clock.is_unsaved() {
                    clock.save(fs, dir)?;
                }
                let expiry =
                    family.ttl.then(|| expiry::deadline(mutation.time, clock.offset(), ttl));
                EffectKind::Put { value, expiry }
            }
            Action::Delete => EffectKind::Delete,
            // RocksDB would number it now, but not when it replays the log.
            Action::DeleteUpTo { end: Some(end) } if end == operation.key => return Ok(()),
            Action::DeleteUpTo { end: Some(end) } => EffectKind::DeleteUpTo { end: end.into() },
            Action::DeleteUpTo { end: None } => {
                EffectKind::DeleteUpTo { end: self.past_last_key(family, operation.key)? }
            }
        };
        self.effects.push(Effect { family: family.id, key: operation.key, kind });
        self.families.push(family);
        Ok(())
    }

    /// RocksDB needs an end for every range: one past the last key, stored or staged.
    fn past_last_key(&self, family: &Family, start: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let stored = Source::latest(self.engine, family, 0).last_key(start)?;
        let staged = self.effects.iter().filter(|it| it.family == family.id).map(|it| it.key);
        let last = staged.chain(stored.as_deref()).fold(start, Ord::max);
        Ok(Vec::from(successor(last)).into())
    }

    /// Counts the effects from `first` on, and now and then asks upkeep whether the disk has room.
    fn admit(&mut self, first: usize) -> Result<()> {
        let effects = &self.effects[first..];
        let bytes = effects.iter().map(|it| (it.size() + RECORD_OVERHEAD) as u64).sum();
        self.writer.unchecked_bytes = match self.writer.unchecked_bytes.checked_sub(bytes) {
            Some(left) => left,
            None => match self.engine.upkeep.admit(bytes) {
                Err(_) if !effects.iter().any(|it| matches!(it.kind, EffectKind::Put { .. })) => 0,
                allowed => allowed?,
            },
        };
        Ok(())
    }

    fn commit(&mut self) {
        if self.members.is_empty() {
            return;
        }
        let skipped = match self.effects.is_empty() {
            true => Ok(()),
            false => self.engine.skip_old_numbers(self.writer),
        };
        // RocksDB gives each operation one number, and nobody else writes.
        let before = self.engine.rocks.sequence();
        let outcome = skipped.and_then(|()| self.write_effects(before + self.effects.len() as u64));
        if outcome.is_ok() {
            let mut start = 0;
            let commits = self.members.iter().filter_map(|&(_, end)| {
                let effects = &self.effects[std::mem::replace(&mut start, end)..end];
                (!effects.is_empty()).then_some((before + end as u64, effects))
            });
            self.engine.feed.publish(commits);
        }
        for (index, end) in self.members.drain(..) {
            self.outcomes[index] = outcome.clone().map(|()| before + end as u64);
        }
        self.effects.clear();
        self.families.clear();
        self.sync = false;
    }

    /// `last` is the sequence number that the last effect takes.
    fn write_effects(&mut self, last: u64) -> Result<()> {
        // A first member with no effect has no hidden write to wait for.
        if self.sync && self.members[0].1 == 0 {
            self.engine.sync_ring()?;
        }
        if self.effects.is_empty() {
            return Ok(());
        }
        let commit = Commit {
            effects: &self.effects,
            families: &self.families,
            of_users: self.effects.len(),
            durability: self.durability,
            sync: self.sync,
        };
        self.engine.commit(self.writer, commit, last)
    }
}

impl Drop for Group<'_> {
    fn drop(&mut self) {
        if self.has_stopped_clock {
            // Each writer hears of a failure when it waits for its own write.
            let _ = self.engine.reveal_all();
            self.engine.clock.run_on();
        }
    }
}
