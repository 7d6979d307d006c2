//! Finds out how much of each table is dead, by looking up its samples.

use std::collections::HashMap;

use crate::base::error::Result;
use crate::base::mutation::{Millis, NEVER};
use crate::base::placement::ALWAYS_SEPARATE_BYTES;
use crate::env::Intent;
use crate::parts::catalog::Family;
use crate::parts::expiry;
use crate::parts::samples::{Kind, Sample, Sampler, Samples};
use crate::parts::wear::{Span, Tally};
use crate::rocks::{Collector, Table};

/// Samples that had to be drawn by reading a table are kept for this many tables of a namespace.
const MOST_DRAWN: usize = 256;

/// What is known of one table. Sizes are before compression, with its blobs.
#[derive(Clone, Default)]
pub(super) struct Note {
    pub bytes: u64,
    pub dead: u64,
    /// The part of that which is in blob files.
    dead_blobs: u64,
    /// The part of those that has expired, and the oldest file in which some was seen.
    expired_blobs: Option<(u64, u64)>,
    /// When the last of its values expires.
    pub latest_expiry: Millis,
    /// Dead too, once no snapshot is older than `held_until`.
    held: u64,
    held_blobs: u64,
    held_until: u64,
    /// When it is next worth a look.
    due: Millis,
    /// For a table that has none of its own.
    drawn: Option<Box<Samples>>,
}

/// Where data may have died since it was last looked at.
#[derive(Default)]
pub(super) struct Suspects {
    pub deleted: Tally,
    pub range_deleted: Span,
    /// Puts, which may have replaced anything.
    pub replaced: u64,
    /// Whether every table is to be looked at, however few the others are.
    pub are_everywhere: bool,
    /// Whether nobody has told of the range deletions in new tables.
    pub range_deletions_are_unheard_of: bool,
}

/// What decides whether anybody can still read an entry.
#[derive(Clone, Copy)]
pub(super) struct Readers {
    pub horizon: Millis,
    pub oldest_snapshot: Option<u64>,
    pub sequence: u64,
}

enum Fate {
    Dead,
    /// Dead too, but no compaction can tell without reading this blob file.
    Expired {
        file: u64,
    },
    Held {
        until: u64,
    },
    Alive {
        expiry: Millis,
    },
}

/// The notes on the tables of one namespace, by number.
#[derive(Default)]
pub(super) struct Notes(HashMap<u64, Note>);

impl Notes {
    /// A table that has not been looked at counts as alive.
    pub fn of(&self, table: &Table) -> Note {
        let known = self.0.get(&table.number).map(|note| Note { drawn: None, ..*note });
        known.unwrap_or(Note { bytes: table.bytes, latest_expiry: NEVER, ..Note::default() })
    }

    pub fn forget(&mut self, table: &Table) {
        self.0.remove(&table.number);
    }

    pub fn keep_only(&mut self, tables: &[Table]) {
        let mut old = std::mem::take(&mut self.0);
        self.0 = tables.iter().filter_map(|table| old.remove_entry(&table.number)).collect();
    }

    pub fn dead_bytes(&self) -> u64 {
        self.0.values().map(|note| note.dead).sum()
    }

    pub fn dead_blob_bytes(&self) -> u64 {
        self.0.values().map(|note| note.dead_blobs).sum()
    }

    /// The bytes in blob files that have expired, and the oldest file in which some was seen.
    pub fn expired_blobs(&self) -> (u64, u64) {
        let each = self.0.values().filter_map(|note| note.expired_blobs);
        each.reduce(|a, b| (a.0 + b.0, a.1.min(b.1))).unwrap_or_default()
    }

    pub fn next_expiry(&self) -> Millis {
        self.0.values().map(|note| note.due).min().unwrap_or(NEVER)
    }

    /// More is dead once no snapshot is older than this.
    pub fn held_until(&self) -> Option<u64> {
        self.0.values().filter(|note| note.held > 0).map(|note| note.held_until).min()
    }

    /// Brings the notes up to date, and clears the suspects that were worth a look. `pace` is
    /// called between tables, and may end it.
    pub fn survey(
        &mut self,
        family: &Family,
        suspects: &mut Suspects,
        readers: Readers,
        pace: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let _intent = Intent::Survey.declare();
        let tables = family.column.tables();
        self.keep_only(&tables);
        for table in &tables {
            if !self.0.contains_key(&table.number) {
                self.introduce(family, table, suspects)?;
                pace()?;
            }
        }
        self.accuse(family, &tables, suspects);
        let mut drawn = self.0.values().filter(|note| note.drawn.is_some()).count();
        for table in &tables {
            let Some(note) = self.0.get_mut(&table.number) else { continue };
            if readers.oldest_snapshot.is_none_or(|oldest| oldest >= note.held_until) {
                let released = std::mem::take(&mut note.held);
                note.dead += released;
                note.dead_blobs += std::mem::take(&mut note.held_blobs).min(released);
            }
            if note.due <= readers.horizon {
                note.probe(family, table, readers, &mut drawn)?;
                pace()?;
            }
        }
        Ok(())
    }

    fn introduce(&mut self, family: &Family, table: &Table, suspects: &mut Suspects) -> Result<()> {
        let Some(facts) = family.column.table_facts::<Sampler>(table)? else { return Ok(()) };
        if facts.deletions > 0 {
            suspects.deleted.add(facts.deletions, &table.first, &table.last);
        }
        if facts.range_deletions > 0 && suspects.range_deletions_are_unheard_of {
            suspects.range_deleted.cover(&table.first, &table.last);
        }
        let mut note = self.of(table);
        note.due = if family.ttl { 0 } else { NEVER };
        if let Some(samples) = Samples::decode(&facts.property) {
            note.bytes = samples.bytes();
            note.latest_expiry = samples.latest_expiry;
            let values = samples.each.iter().filter(|sample| sample.kind != Kind::Deletion);
            let due = |it: &Sample| if it.kind == Kind::Blob { note.due } else { it.expiry };
            note.due = values.map(due).min().unwrap_or(NEVER);
        }
        if facts.deletions > facts.entries / 4 {
            note.due = 0;
        }
        self.0.insert(table.number, note);
        Ok(())
    }

    /// Makes the tables due in which the suspects can have killed a quarter.
    fn accuse(&mut self, family: &Family, tables: &[Table], suspects: &mut Suspects) {
        let within = |span: &Span| -> Vec<&Table> {
            let is_in = |table: &&Table| span.ends().is_some_and(|(a, z)| table.overlaps(a, z));
            tables.iter().filter(is_in).collect()
        };
        // About the most that one write can kill. A very large value is much of its file.
        let usual_sizes =
            family.column.blob_files().into_iter().map(|it| it.bytes / it.values.max(1));
        let each = (4 * usual_sizes.max().unwrap_or(0)).max(ALWAYS_SEPARATE_BYTES);
        let could_matter = |writes: u64, tables: &[&Table]| {
            let bytes: u64 = tables.iter().map(|table| self.of(table).bytes).sum();
            writes > 0 && writes.saturating_mul(each) >= bytes / 4
        };
        let mut accused = within(&std::mem::take(&mut suspects.range_deleted));
        let (deleted, all) = (within(&suspects.deleted.span), Vec::from_iter(tables));
        if could_matter(suspects.deleted.count, &deleted) {
            suspects.deleted = Tally::default();
            accused.extend(deleted);
        }
        if std::mem::take(&mut suspects.are_everywhere) || could_matter(suspects.replaced, &all) {
            suspects.replaced = 0;
            accused = all;
        }
        suspects.range_deletions_are_unheard_of = false;
        for table in accused {
            self.0.entry(table.number).and_modify(|note| note.due = 0);
        }
    }
}

impl Note {
    fn probe(
        &mut self,
        family: &Family,
        table: &Table,
        readers: Readers,
        drawn: &mut usize,
    ) -> Result<()> {
        let Some(samples) = self.samples(family, table, drawn)? else {
            self.due = NEVER;
            return Ok(());
        };
        let (mut dead, mut held, mut held_until, mut due) = (0, 0, 0, NEVER);
        let (mut dead_blobs, mut held_blobs, mut expired_blobs) = (0, 0, None);
        for sample in &samples.each {
            let blob_bytes = if sample.kind == Kind::Blob { sample.bytes } else { 0 };
            match judge(family, sample, readers)? {
                Fate::Dead => (dead, dead_blobs) = (dead + sample.bytes, dead_blobs + blob_bytes),
                Fate::Expired { file } => {
                    let (bytes, oldest) = expired_blobs.unwrap_or((0, file));
                    expired_blobs = Some((bytes + blob_bytes, oldest.min(file)));
                    (dead, dead_blobs) = (dead + sample.bytes, dead_blobs + blob_bytes);
                }
                Fate::Held { until } => {
                    held_blobs += blob_bytes;
                    (held, held_until) = (held + sample.bytes, held_until.max(until))
                }
                Fate::Alive { expiry } => due = due.min(expiry),
            }
        }
        self.bytes = samples.bytes();
        self.latest_expiry = samples.latest_expiry;
        // The samples may all expire a little before the last value does.
        self.due =
            if self.latest_expiry > readers.horizon { due.min(self.latest_expiry) } else { due };
        // A range deletion's number is not known, so each look would put the release off again.
        if self.held == 0 {
            self.held_until = held_until;
        }
        self.dead = self.dead.max(dead);
        (self.dead_blobs, self.held_blobs) = (self.dead_blobs.max(dead_blobs), held_blobs);
        self.expired_blobs = expired_blobs;
        self.held = (dead + held).saturating_sub(self.dead);
        Ok(())
    }

    /// `None` if the table is gone.
    fn samples(
        &mut self,
        family: &Family,
        table: &Table,
        drawn: &mut usize,
    ) -> Result<Option<Samples>> {
        if let Some(samples) = &self.drawn {
            return Ok(Some(Samples::clone(samples)));
        }
        let facts = || family.column.table_facts::<Sampler>(table);
        let Some(property) = facts()?.map(|facts| facts.property) else { return Ok(None) };
        if let Some(samples) = Samples::decode(&property) {
            return Ok(Some(samples));
        }
        let mut sampler = Sampler::new(family.ttl);
        if let Err(error) = family.column.read_table(table, &mut sampler) {
            return facts()?.map_or(Ok(None), |_| Err(error));
        }
        if *drawn < MOST_DRAWN {
            *drawn += 1;
            self.drawn = Some(sampler.samples.clone().into());
        }
        Ok(Some(sampler.samples))
    }
}

fn judge(family: &Family, sample: &Sample, readers: Readers) -> Result<Fate> {
    // Of the snapshots only the oldest is known. If a later one holds it, a compaction is wasted.
    let dead_since = |visible_from: u64, until: u64| match readers.oldest_snapshot {
        Some(oldest) if (visible_from..until).contains(&oldest) => Fate::Held { until },
        _ => Fate::Dead,
    };
    if sample.kind == Kind::Deletion {
        return Ok(dead_since(0, sample.sequence));
    }
    if sample.expiry <= readers.horizon {
        return Ok(Fate::Dead);
    }
    let last = family.column.last_write(&sample.key)?;
    if last != Some(sample.sequence) {
        return Ok(dead_since(sample.sequence, last.unwrap_or(readers.sequence)));
    }
    let mut expiry = sample.expiry;
    if sample.kind == Kind::Blob
        && family.ttl
        && let Some(stored) = family.column.get(&sample.key, None)?
    {
        expiry = expiry::split(&stored)?.1;
    }
    if expiry > readers.horizon {
        return Ok(Fate::Alive { expiry });
    }
    let blob = family.column.find_blob(&sample.key, None, 1);
    Ok(blob.map_or(Fate::Dead, |blob| Fate::Expired { file: blob.file }))
}
