//! Gives back the space of what a survey has found dead.

use super::Upkeep;
use super::chores::Chore;
use super::survey::{Note, Notes};
use crate::base::error::Result;
use crate::base::mutation::{Millis, NEVER};
use crate::base::range::successor;
use crate::parts::catalog::Family;
use crate::parts::values::Pass;
use crate::parts::wear::Tally;
use crate::rocks::{Table, Values};

/// Compacting this many bytes takes about as long as stepping over one dead entry.
const BYTES_PER_SKIP: u64 = 64;
/// A flush and a compaction take at least as long as this many steps.
pub(super) const LEAST_SKIPS: u64 = 16 << 10;
/// A table under more deleted keys than this is compacted, rather than shown to be dead.
const MOST_SKIPPED_TO_DROP: u64 = 1024;
/// So many tables are weighed at once, since each is compared with all the others.
const MOST_CANDIDATES: usize = 128;

/// How much dead data is worth a compaction.
#[derive(Clone, Copy)]
pub(super) struct Thrift {
    /// In the whole namespace.
    pub least_dead: u64,
    /// What may be rewritten for each byte that is freed.
    pub rewrite_ratio: u64,
    /// Whether the namespace is at rest, or the disk is full.
    pub is_eager: bool,
    pub is_short_of_space: bool,
}

impl Upkeep {
    /// Drops the tables that are all dead, and says whether there were any.
    pub(super) fn drop_dead_tables(
        &self,
        family: &Family,
        notes: &Notes,
        horizon: Millis,
        thrift: Thrift,
    ) -> Result<bool> {
        let rocks = &self.db.rocks;
        let tables = family.column.tables();
        let is_dead = |table: &&Table| {
            let note = notes.of(table);
            note.dead > 0 && note.dead == note.bytes && !table.has_blobs
        };
        let mut dead: Vec<_> = tables.iter().filter(is_dead).take(MOST_CANDIDATES).collect();
        dead.retain(|table| stands_alone(table, &tables));
        if dead.is_empty() {
            return Ok(false);
        }
        // Samples can be wrong, so each table is shown to be dead: by its expiry, or by a scan.
        let snapshot = rocks.snapshot();
        let is_expired = |table: &Table| notes.of(table).latest_expiry <= horizon;
        dead.retain(|table| {
            let (end, most) = (successor(&table.last), Some(MOST_SKIPPED_TO_DROP));
            let scan = || {
                family.column.cursor(
                    &table.first,
                    Some(&end),
                    Some(&snapshot),
                    false,
                    Values::None,
                    most,
                )
            };
            is_expired(table) || matches!(scan().advance(), Ok(None))
        });
        let is_seen_by_all = rocks.oldest_snapshot() == Some(snapshot.sequence());
        drop(snapshot);
        dead.retain(|table| is_seen_by_all || is_expired(table));

        // Running compactions would be given up, which only much space is worth.
        let bytes: u64 = dead.iter().map(|table| table.bytes).sum();
        let is_much =
            thrift.is_short_of_space || bytes >= self.db.configuration.lock().plan.compaction();
        let is_worth_it = is_much || rocks.number(c"rocksdb.num-running-compactions") == 0;
        let alone = self.compacting.try_write();
        if dead.is_empty() || !is_worth_it || alone.is_none() {
            return Ok(false);
        }
        let drop_them = || {
            // After a power loss the delete must not be missing while its tables are.
            self.db.events.check_running().and_then(|()| rocks.sync_log())?;
            let held = rocks.hold_compactions();
            let now = family.column.tables();
            let is_there = |table: &Table| now.iter().find(|it| it.number == table.number);
            let dead: Vec<_> = dead
                .iter()
                .filter_map(|it| is_there(it))
                .filter(|it| stands_alone(it, &now))
                .collect();
            family.column.drop_tables(&dead, &held)?;
            let left = family.column.tables();
            Ok(dead.iter().any(|table| left.iter().all(|it| it.number != table.number)))
        };
        self.chores.run(Chore::DropTables, || self.with_reserve(drop_them))
    }

    /// Compacts the keys of one table, and says whether any was worth it.
    pub(super) fn compact_dead_table(
        &self,
        family: &Family,
        notes: &mut Notes,
        thrift: Thrift,
    ) -> Result<bool> {
        let tables = family.column.tables();
        notes.keep_only(&tables);
        let noted: Vec<_> = tables.iter().map(|table| (table, notes.of(table))).collect();
        let Some(table) = choose(&noted, thrift) else { return Ok(false) };
        let compact = || self.compact_keys(family, &table.first, &table.last);
        self.chores.run(Chore::CompactDead, compact)?;
        notes.forget(table);
        Ok(true)
    }

    /// Both ends are included. Where keys expire, it reads their values in blob files to see.
    fn compact_keys(&self, family: &Family, first: &[u8], last: &[u8]) -> Result<()> {
        self.run_pass(family, Pass { inspects: family.ttl, ..self.pass(family) }, first, Some(last))
    }

    /// Compacts where scans have wasted more time than that takes, and then forgets the waste.
    pub(super) fn compact_skipped(&self, family: &Family, skipped: &mut Tally) -> Result<bool> {
        let Some((first, last)) = skipped.span.ends().filter(|_| skipped.count >= LEAST_SKIPS)
        else {
            return Ok(false);
        };
        let tables = family.column.tables();
        let overlapping = tables.iter().filter(|table| table.overlaps(first, last));
        if skipped.count * BYTES_PER_SKIP < overlapping.map(|table| table.bytes).sum() {
            return Ok(false);
        }
        let outcome =
            self.chores.run(Chore::CompactSkipped, || self.compact_keys(family, first, last));
        *skipped = Tally::default();
        outcome.map(|()| true)
    }
}

/// Whether dropping the tables within the keys of `table` takes no other, and uncovers nothing.
fn stands_alone(table: &Table, tables: &[Table]) -> bool {
    let is_in_the_way = |other: &Table| {
        let is_inside = other.level > 0 && table.first <= other.first && other.last <= table.last;
        let is_beneath = other.level > table.level && other.overlaps(&table.first, &table.last);
        other.number != table.number && (is_inside || is_beneath)
    };
    table.level > 0 && !tables.iter().any(is_in_the_way)
}

/// The table whose keys to compact next. The deepest go first, since they span the fewest others.
fn choose<'a>(tables: &[(&'a Table, Note)], thrift: Thrift) -> Option<&'a Table> {
    let all_dead: u64 = tables.iter().map(|(_, note)| note.dead).sum();
    let all_bytes: u64 = tables.iter().map(|(_, note)| note.bytes).sum();
    if all_dead < thrift.least_dead {
        return None;
    }
    let pays = |dead: u64, bytes: u64| {
        dead > 0 && dead * thrift.rewrite_ratio >= bytes.saturating_sub(dead)
    };
    // A table whose values all expire is dropped for nothing in the end.
    let can_wait = |note: &Note| {
        note.latest_expiry != NEVER && note.dead < note.bytes && all_dead < all_bytes / 16
    };
    let mut candidates: Vec<_> =
        tables.iter().filter(|(_, note)| pays(note.dead, note.bytes)).collect();
    candidates.retain(|(_, note)| thrift.is_short_of_space || !can_wait(note));
    candidates.sort_by_key(|(table, note)| std::cmp::Reverse((table.level, note.dead)));
    let is_worth_it = |table: &&Table| {
        let (mut dead, mut bytes, mut alive_above) = (0, 0, 0);
        for (other, note) in tables.iter().filter(|(it, _)| it.overlaps(&table.first, &table.last))
        {
            if other.level >= table.level {
                (dead, bytes) = (dead + note.dead, bytes + note.bytes);
            } else {
                alive_above += note.bytes.saturating_sub(note.dead);
            }
        }
        // What lies above would be compacted some day anyway, so it counts for less.
        pays(dead, bytes) && (thrift.is_short_of_space || alive_above / 16 <= all_dead)
    };
    candidates.into_iter().take(MOST_CANDIDATES).map(|&(table, _)| table).find(is_worth_it)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(number: u64, level: u32, keys: &[u8; 2]) -> Table {
        Table { number, level, first: vec![keys[0]], last: vec![keys[1]], ..Table::default() }
    }

    #[test]
    fn a_table_is_not_dropped_with_another_inside_it_or_beneath_it() {
        let alone = |level, other: Table| {
            let tables = [table(1, level, b"dm"), other];
            stands_alone(&tables[0], &tables)
        };
        assert!(alone(6, table(2, 5, b"ae")) && alone(6, table(2, 0, b"ef")));
        assert!(alone(5, table(2, 6, b"nz")));
        assert!(!alone(6, table(2, 5, b"em")) && !alone(5, table(2, 6, b"mz")));
        assert!(!alone(0, table(2, 6, b"nz")));
    }

    #[test]
    fn a_little_dead_data_does_not_pay_for_rewriting_much_that_lives() {
        let thrift =
            Thrift { least_dead: 10, rewrite_ratio: 1, is_eager: false, is_short_of_space: false };
        let tables = [table(1, 0, b"az"), table(2, 6, b"am"), table(3, 6, b"nz")];
        let chosen = |dead: [u64; 3]| {
            let note = |at: usize| {
                let mut note = Note::default();
                (note.bytes, note.dead, note.latest_expiry) =
                    ([100, 1000, 1000][at], dead[at], NEVER);
                (&tables[at], note)
            };
            choose(&[0, 1, 2].map(note), thrift).map(|table| table.number)
        };
        assert_eq!(chosen([100, 0, 0]), None);
        assert_eq!(chosen([100, 400, 400]), None);
        assert_eq!(chosen([100, 490, 490]), Some(1));
        assert_eq!(chosen([100, 0, 600]), Some(3));
    }
}
