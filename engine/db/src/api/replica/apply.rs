//! Writing effects and the cluster's records.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use super::{Edit, Effect, Position, Record, Replica, damaged};
use crate::base::error::Result;
use crate::base::mutation::{self, EffectKind};
use crate::engine::write::{Commit, RECORD_OVERHEAD};
use crate::parts::catalog::Family;
use crate::parts::position::{POSITION_KEY, Positions};
use crate::rocks::Durability;

/// The longest that one commit of data holds back while RocksDB is slowing writes.
const STALL_PATIENCE: Duration = Duration::from_secs(1);

/// The namespace of a shard, and where its position is kept.
pub(super) type Shard<'a> = (&'a Family, &'a Positions);

impl Replica {
    /// Writes `records` atomically, without a sync. This may use the disk's reserve.
    pub fn write(&self, records: &[Record]) -> Result<()> {
        self.engine().upkeep.with_reserve(|| self.commit(&[], records, None, None))
    }

    /// Writes all of this atomically, without a sync, and moves on to `to`. Watchers see each of
    /// `writes` as one commit, and the last effect has `to`'s number. This may use the disk's reserve,
    /// and can be repeated after a failure.
    pub fn apply(&self, writes: &[Vec<Effect>], records: &[Record], to: Position) -> Result<()> {
        self.apply_to(None, writes, records, to)
    }

    pub(super) fn apply_to(
        &self,
        shard: Option<Shard>,
        writes: &[Vec<Effect>],
        records: &[Record],
        to: Position,
    ) -> Result<()> {
        let stored = writes.iter().flatten().map(|effect| match &effect.edit {
            Edit::Put(value, _) => effect.key.len() + value.len(),
            _ => 0,
        });
        self.hold_back(stored.sum());
        self.engine().upkeep.with_reserve(|| self.commit(writes, records, Some(to), shard))
    }

    /// Durably goes on from `position`. Watchers end, and open transactions become too old.
    pub fn jump(&self, records: &[Record], position: Position) -> Result<()> {
        self.apply(&[], records, position)?;
        self.engine().restart_at(position);
        self.sync()
    }

    /// A stall in RocksDB would hold up the logs and votes too, so data waits here, outside the turn.
    fn hold_back(&self, bytes: usize) {
        let (engine, started) = (self.engine(), Instant::now());
        if bytes == 0 {
            return;
        }
        while engine.rocks.is_stalled(&engine.events) && started.elapsed() < STALL_PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
        }
        if engine.upkeep.is_behind() {
            engine.upkeep.await_compaction();
        }
        if engine.upkeep.pacer.is_outrun() {
            engine.upkeep.await_collection();
        }
        engine.upkeep.pace_burst(bytes);
    }

    fn commit(
        &self,
        writes: &[Vec<Effect>],
        records: &[Record],
        to: Option<Position>,
        shard: Option<Shard>,
    ) -> Result<()> {
        let engine = self.engine();
        let (own, position) =
            (engine.cluster_family()?, to.filter(|_| shard.is_none()).map(Position::encode));
        let positions = shard.map(|it| it.1).or(engine.positions.as_ref());
        let size = writes.iter().flatten().map(|it| size(&it.key, &it.edit));
        let size: usize = size.chain(records.iter().map(|(key, edit)| self::size(key, edit))).sum();
        // Without room for a flush the log must go on all the same, or nothing could be deleted.
        let _room = engine.make_room(size).ok();
        let mut writer = engine.combiner.turn();
        writer.check_open()?;
        writer.unchecked_bytes = match writer.unchecked_bytes.checked_sub(size as u64) {
            Some(left) => left,
            // What is committed cannot be refused. This only lets upkeep notice a shortage.
            None => engine.upkeep.admit(0).unwrap_or(0),
        };
        let catalog = engine.catalog.read();
        let (mut effects, mut families) = (Vec::new(), Vec::<&Family>::new());
        for effect in writes.iter().flatten() {
            let family = match shard {
                // A shard outlives its namespace for a moment.
                Some((family, _)) if family.check_alive().is_err() => break,
                Some((family, _)) => family,
                None => catalog
                    .by_name(&effect.namespace)
                    .map_err(|_| damaged("an entry names a namespace that is missing"))?,
            };
            effects.push(borrow(family, &effect.key, &effect.edit));
            families.push(family);
        }
        let of_users = effects.len();
        effects.extend(records.iter().map(|(key, edit)| borrow(&own, key, edit)));
        effects.extend(position.iter().map(|value| mutation::Effect {
            family: own.id,
            key: POSITION_KEY,
            kind: EffectKind::Put { value, expiry: None },
        }));
        families.resize(effects.len(), &own);
        if effects.is_empty() {
            return Ok(());
        }

        let last = engine.rocks.sequence() + effects.len() as u64;
        positions.iter().zip(to).for_each(|(positions, to)| positions.announce(last, to));
        let (durability, sync) = (Durability::Logged, false);
        let commit = Commit { effects: &effects, families: &families, of_users, durability, sync };
        if let Err(error) = engine.commit(&mut writer, commit, last) {
            // Other writes will take those numbers.
            positions.iter().for_each(|positions| positions.set(positions.current()));
            return Err(error);
        }
        let Some(to) = to else { return Ok(()) };
        if let Some((_, positions)) = shard {
            // Its watchers read its log.
            positions.set(to);
            return Ok(());
        }
        let mut end = 0;
        engine.feed.publish(writes.iter().filter(|write| !write.is_empty()).map(|write| {
            end += write.len();
            (to.sequence - (of_users - end) as u64, &effects[end - write.len()..end])
        }));
        engine.move_to(to);
        Ok(())
    }
}

pub(super) fn size(key: &[u8], edit: &Edit) -> usize {
    let second = match edit {
        Edit::Put(second, _) | Edit::DeleteUpTo(second) => second.len(),
        Edit::Delete => 0,
    };
    RECORD_OVERHEAD + key.len() + second
}

fn borrow<'a>(family: &Family, key: &'a [u8], edit: &'a Edit) -> mutation::Effect<'a> {
    let kind = match edit {
        Edit::Put(value, expiry) => {
            EffectKind::Put { value, expiry: family.ttl.then_some(*expiry) }
        }
        Edit::Delete => EffectKind::Delete,
        Edit::DeleteUpTo(end) => EffectKind::DeleteUpTo { end: Cow::Borrowed(end) },
    };
    mutation::Effect { family: family.id, key, kind }
}
