//! Writes effects to RocksDB and to all that mirrors it: the only place where data changes.

use smallvec::SmallVec;

use crate::base::error::Result;
use crate::base::mutation::{Effect, EffectKind};
use crate::base::placement::LEAST_SEPARATE_BYTES;
use crate::engine::Engine;
use crate::parts::catalog::Family;
use crate::parts::empty_ranges::{Stretch, View};
use crate::parts::writer::Writer;
use crate::rocks::{Durability, MOST_RANGE_DELETIONS};

/// RocksDB's framing of an operation, and an expiry time, at most.
pub(crate) const RECORD_OVERHEAD: usize = 32;

/// Effects that go to RocksDB as one batch.
pub(crate) struct Commit<'a> {
    pub effects: &'a [Effect<'a>],
    /// The family of each effect.
    pub families: &'a [&'a Family],
    /// How many of the effects, from the first, change namespaces.
    pub of_users: usize,
    pub durability: Durability,
    /// Whether they stay hidden until they are durable.
    pub sync: bool,
}

impl Engine {
    /// `last` is the sequence number that the last effect takes.
    #[inline]
    pub fn commit(&self, writer: &mut Writer, commit: Commit, last: u64) -> Result<()> {
        let Commit { effects, families, of_users, durability, sync } = commit;
        let Engine { rocks, events, records, upkeep, visibility, .. } = self;
        let (batch, mut ranges) = (&mut writer.batch, 0);
        batch.reserve(effects.iter().map(|it| it.size() + RECORD_OVERHEAD).sum());
        for (effect, family) in effects.iter().zip(families) {
            let (column, key) = (&family.column, effect.key);
            match &effect.kind {
                EffectKind::Put { value, expiry } => {
                    let suffix = expiry.map(u64::to_le_bytes);
                    batch.put(column, key, value, suffix.as_ref().map_or(&[], |it| it));
                    family.empty_ranges.note_put(key, last);
                }
                EffectKind::Delete => batch.delete(column, key),
                EffectKind::DeleteUpTo { end } => {
                    batch.delete_range(column, key, end);
                    ranges += 1;
                    // Now, so that the puts that follow are cut out. It holds for nobody yet.
                    if ranges <= MOST_RANGE_DELETIONS {
                        let (range, view) =
                            (Stretch::new(key, Some(end)), View { sequence: last, time: 0 });
                        family.empty_ranges.add(range, view, || Some((last, ())));
                    }
                }
            }
        }
        if ranges > MOST_RANGE_DELETIONS {
            batch.flatten_ranges();
        }
        let partitions: SmallVec<[_; 2]> = families.iter().map(|it| &it.records).collect();
        let commit = || batch.commit(rocks, events, durability);
        let commit = || records.around_commit(effects, &partitions, last, commit);
        let outcome = if sync { visibility.hiding(last, commit) } else { commit() };
        // A failure may have left them in RocksDB.
        if outcome.is_ok() || rocks.sequence() >= last {
            self.recent_writes.note(&effects[..of_users], last);
        }
        if let Err(error) = outcome {
            self.feed.wake_held_back();
            families.iter().filter(|_| ranges > 0).for_each(|it| it.empty_ranges.forget());
            return Err(error);
        }
        upkeep.note_commit(ranges as u64);
        for (effect, family) in effects.iter().zip(families) {
            if let EffectKind::Put { value, .. } = effect.kind
                && value.len() >= LEAST_SEPARATE_BYTES
            {
                family.traffic.note_put(value);
                upkeep.pacer.note_put(family.id, value.len() as u64);
            }
            if family.wear.note_write(effect) {
                upkeep.wake_cleaner();
            }
        }
        Ok(())
    }
}
