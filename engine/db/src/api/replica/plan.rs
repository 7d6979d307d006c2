//! The leader's step from batches to effects. It judges each batch as if all that it has planned
//! before were applied already.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::{Edit, Effect, NEVER, Replica, Slice, apply};
use crate::api::batch::Batch;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Action, DEFAULT_FAMILY, FamilyId, Millis, Mutation, Operation};
use crate::base::range::successor;
use crate::engine::read::Source;
use crate::parts::catalog::{Catalog, Family};
use crate::parts::expiry;

/// Plans the writes that follow a replica's position. No namespace may be created or dropped while
/// any of them is in flight.
#[derive(Debug)]
pub struct Planner {
    replica: Replica,
    /// The namespace, if it plans for a shard.
    shard: Option<FamilyId>,
    flight: Flight,
    /// How many more bytes may be stored before upkeep has a look at the disk.
    unchecked_bytes: u64,
}

/// Effects that are planned, and not known to be applied.
#[derive(Debug, Default)]
struct Flight {
    /// The number before that of the first.
    settled: u64,
    effects: VecDeque<(FamilyId, Bytes, Edit)>,
    /// The two below cover the effects up to this number. Only conditions need them.
    indexed: u64,
    last_of_key: BTreeMap<(FamilyId, Bytes), u64>,
    ranges: VecDeque<u64>,
}

impl Planner {
    /// Starts with nothing in flight. It plans for `slice`, or else for all that is not sharded.
    pub fn new(replica: Replica, slice: Option<&Slice>) -> Self {
        let settled = slice.map_or_else(|| replica.position(), Slice::position).sequence;
        let flight = Flight { settled, ..Flight::default() };
        Self { replica, shard: slice.map(|it| it.family.id), flight, unchecked_bytes: 0 }
    }

    /// The number of the last effect that was planned.
    pub fn sequence(&self) -> u64 {
        self.flight.last()
    }

    /// About how many bytes `batch` adds to an entry.
    pub fn size_of(batch: &Batch) -> usize {
        let size = |it: &Operation<Bytes>| match &it.action {
            Action::Put { value, .. } | Action::DeleteUpTo { end: Some(value) } => value.len(),
            _ => 0,
        };
        batch.operations.iter().map(|it| apply::size(&it.key, &Edit::Delete) + size(it)).sum()
    }

    /// Whether `batch` stores a value.
    pub fn stores(batch: &Batch) -> bool {
        batch.operations.iter().any(|it| matches!(it.action, Action::Put { .. }))
    }

    /// The effects that `batch` has at `time`, or the error that a single database would give.
    pub fn plan(&mut self, batch: &Batch, time: Millis) -> Result<Vec<Effect>> {
        let replica = self.replica.clone();
        replica.0.with_mutation(batch, |mutation| {
            let engine = replica.engine();
            let size = mutation.validate(&engine.limits)? as u64;
            let catalog = engine.catalog.read();
            self.judge(&catalog, &mutation, batch, time)?;
            if mutation.stores() {
                // Once in the log, and once as data.
                self.unchecked_bytes = match self.unchecked_bytes.checked_sub(2 * size) {
                    Some(left) => left,
                    None => engine.upkeep.admit(2 * size)?,
                };
            }
            let before = self.flight.effects.len();
            let effects = batch.operations.iter().map(|it| self.stage(&catalog, it, time));
            let effects: Result<_> = effects.filter_map(Result::transpose).collect();
            effects.inspect_err(|_| self.flight.effects.truncate(before))
        })
    }

    /// Spends the number that dropping a namespace takes, or fails as that would. Nothing may be in flight.
    pub fn plan_drop(&mut self, name: &str) -> Result<()> {
        self.replica.engine().droppable_family(name)?;
        self.flight.settled += 1;
        Ok(())
    }

    /// Says that the effects up to `sequence` have been applied.
    pub fn settle(&mut self, sequence: u64) {
        let flight = &mut self.flight;
        while flight.settled < sequence {
            flight.settled += 1;
            let Some((family, key, _)) = flight.effects.pop_front() else { continue };
            if flight.settled <= flight.indexed {
                flight.ranges.pop_front_if(|number| *number == flight.settled);
                let key = (family, key);
                if flight.last_of_key.get(&key) == Some(&flight.settled) {
                    flight.last_of_key.remove(&key);
                }
            }
        }
    }

    fn family<'a>(&self, catalog: &'a Catalog, id: FamilyId) -> Result<&'a Family> {
        let family = catalog.by_id(id)?;
        if family.sharding.map(|_| id) != self.shard {
            let message = format!("namespace {:?} has just been created anew", family.name);
            return Err(Error::new(ErrorKind::WouldBlock, message));
        }
        Ok(family)
    }

    fn judge(
        &mut self,
        catalog: &Catalog,
        mutation: &Mutation,
        batch: &Batch,
        time: Millis,
    ) -> Result<()> {
        let engine = self.replica.engine();
        if let Some(read) = mutation.unchanged {
            let is_staged = self.flight.effects.iter().any(|(family, key, edit)| match edit {
                Edit::DeleteUpTo(end) => read.meets(*family, key, Some(end)),
                _ => read.meets(*family, key, None),
            });
            engine.check_reads(catalog, read, is_staged, time)?;
            if read.first_expiry <= time {
                return Err(Error::read_expired());
            }
        }
        for (index, (guard, owned)) in mutation.guards.iter().zip(&batch.guards).enumerate() {
            let family = self.family(catalog, guard.family)?;
            let current = match self.flight.last_edit(guard.family, &owned.key) {
                Some(Edit::Put(value, expiry)) => (time < *expiry).then(|| value.clone()),
                Some(_) => None,
                None => {
                    let source = Source::latest(engine, family, time);
                    source.value(source.stored(guard.key)?)?
                }
            };
            if !guard.expect.holds(current.as_deref()) {
                return Err(Error::condition(index, None));
            }
        }
        Ok(())
    }

    fn stage(
        &mut self,
        catalog: &Catalog,
        operation: &Operation<Bytes>,
        time: Millis,
    ) -> Result<Option<Effect>> {
        let (family, key) = (self.family(catalog, operation.family)?, operation.key.clone());
        let edit = match &operation.action {
            Action::Put { ttl: Some(_), .. } if !family.ttl => return Err(family.lacks_ttl()),
            Action::Put { value, ttl: None } => Edit::Put(value.clone(), NEVER),
            Action::Put { value, ttl } => {
                let offset = self.replica.engine().clock.offset();
                Edit::Put(value.clone(), expiry::deadline(time, offset, *ttl))
            }
            Action::Delete => Edit::Delete,
            Action::DeleteUpTo { end: Some(end) } if *end == key => return Ok(None),
            Action::DeleteUpTo { end: Some(end) } => Edit::DeleteUpTo(end.clone()),
            Action::DeleteUpTo { end: None } => Edit::DeleteUpTo(self.past_last_key(family, &key)?),
        };
        self.flight.effects.push_back((family.id, key.clone(), edit.clone()));
        let namespace = if family.id == DEFAULT_FAMILY || self.shard.is_some() {
            String::new()
        } else {
            family.name.clone()
        };
        Ok(Some(Effect { namespace, key, edit }))
    }

    /// Another replica may still hold keys past it, but only ones that have expired.
    fn past_last_key(&self, family: &Family, start: &[u8]) -> Result<Bytes> {
        let stored = self.replica.last_key(family, start)?;
        let staged = self.flight.effects.iter().filter(|it| it.0 == family.id).map(|it| &*it.1);
        Ok(successor(staged.chain(stored.as_deref()).fold(start, Ord::max)))
    }
}

impl Flight {
    fn last(&self) -> u64 {
        self.settled + self.effects.len() as u64
    }

    fn numbered(&self, number: u64) -> &(FamilyId, Bytes, Edit) {
        &self.effects[(number - self.settled - 1) as usize]
    }

    fn last_edit(&mut self, family: FamilyId, key: &Bytes) -> Option<&Edit> {
        for number in self.indexed.max(self.settled) + 1..=self.last() {
            match self.numbered(number) {
                (_, _, Edit::DeleteUpTo(_)) => self.ranges.push_back(number),
                (family, key, _) => _ = self.last_of_key.insert((*family, key.clone()), number),
            }
        }
        self.indexed = self.last();
        let covers = |number: &&u64| match self.numbered(**number) {
            (of, start, Edit::DeleteUpTo(end)) => *of == family && start <= key && key < end,
            _ => false,
        };
        let last = self.last_of_key.get(&(family, key.clone()));
        last.max(self.ranges.iter().rev().find(covers)).map(|number| &self.numbered(*number).2)
    }
}
