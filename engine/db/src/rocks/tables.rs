//! Whole tables: listing, annotating, reading and dropping them. The parent module has the safety
//! argument.

use std::ffi::{CStr, c_char, c_void};

use rocksdb::{AsRawPtr, Options};

use super::blob::Blob;
use super::ffi::{self, checked};
use super::{Column, Rocks};
use crate::base::error::Result;

/// One table of a column family, as it was when they were listed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    pub number: u64,
    pub bytes: u64,
    pub level: u32,
    pub has_blobs: bool,
    /// Its first and last keys, both included.
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    pub path: Vec<u8>,
}

/// What a table says of itself.
pub(crate) struct TableFacts {
    pub entries: u64,
    /// Of both kinds.
    pub deletions: u64,
    pub range_deletions: u64,
    /// What a [`Collector`] left in it, or nothing.
    pub property: Vec<u8>,
}

/// What one entry of a table holds.
#[derive(Clone, Copy)]
pub(crate) enum Stored<'a> {
    Value(&'a [u8]),
    /// A value of this size, in a blob file.
    Blob(u64),
    Deletion,
}

/// Sees each entry of a table, and leaves a property in it.
pub(crate) trait Collector {
    const PROPERTY: &'static CStr;

    fn new(ttl: bool) -> Self;
    fn add(&mut self, key: &[u8], sequence: u64, stored: Stored);
    fn finish(&self) -> Vec<u8>;
}

/// Has a `C` see every table that is written under `options`.
pub(crate) fn collect_property<C: Collector>(options: &mut Options, ttl: bool) {
    extern "C" fn create<C: Collector>(ttl: bool) -> *mut c_void {
        Box::into_raw(Box::new(C::new(ttl))).cast()
    }
    unsafe extern "C" fn finish<C: Collector>(
        state: *mut c_void,
        out: *mut c_void,
        write: unsafe extern "C" fn(*mut c_void, *const c_char, usize),
    ) {
        // SAFETY: `state` is from `create`, and `write` copies the bytes into `out`.
        unsafe {
            let bytes = (*state.cast::<C>()).finish();
            write(out, bytes.as_ptr().cast(), bytes.len());
        }
    }
    unsafe extern "C" fn release<C: Collector>(state: *mut c_void) {
        // SAFETY: called once, by the collector's destructor, with the pointer from `create`.
        drop(unsafe { Box::from_raw(state.cast::<C>()) });
    }
    let callbacks = ffi::CollectorCallbacks {
        property: C::PROPERTY.as_ptr(),
        ttl,
        create: create::<C>,
        add: add_entry::<C>,
        finish: finish::<C>,
        release: release::<C>,
    };
    // SAFETY: the options are live, and the property's name is static.
    unsafe { ffi::tierkv_collect_property(options.as_raw_ptr(), callbacks) };
}

unsafe extern "C" fn add_entry<C: Collector>(state: *mut c_void, entry: &ffi::TableEntry) {
    // SAFETY: `state` is a `C` that only this thread uses, and the bytes are valid for the call.
    let (collector, key, value) =
        unsafe { (&mut *state.cast::<C>(), entry.key.get(), entry.value.get()) };
    // The values of RocksDB's `EntryType`.
    let stored = match entry.kind {
        1 | 2 | 4 | 6 => Stored::Deletion,
        5 => Stored::Blob(Blob::parse(value).map_or(0, |blob| blob.size)),
        _ => Stored::Value(value),
    };
    collector.add(key, entry.sequence, stored);
}

impl Table {
    pub fn overlaps(&self, first: &[u8], last: &[u8]) -> bool {
        *self.first <= *last && *first <= *self.last
    }

    fn lend(&self) -> ffi::TableInfo {
        ffi::TableInfo {
            number: self.number,
            bytes: self.bytes,
            level: self.level,
            has_blobs: self.has_blobs,
            first: ffi::Lent::new(&self.first),
            last: ffi::Lent::new(&self.last),
            path: ffi::Lent::new(&self.path),
        }
    }
}

impl Column {
    /// By level, and within a level below 0 by key.
    pub fn tables(&self) -> Vec<Table> {
        unsafe extern "C" fn take(state: *mut c_void, table: &ffi::TableInfo) {
            // SAFETY: `state` is the list below, and the bytes are valid for the call.
            unsafe {
                (*state.cast::<Vec<Table>>()).push(Table {
                    number: table.number,
                    bytes: table.bytes,
                    level: table.level,
                    has_blobs: table.has_blobs,
                    first: table.first.get().to_vec(),
                    last: table.last.get().to_vec(),
                    path: table.path.get().to_vec(),
                });
            }
        }
        let mut tables = Vec::<Table>::new();
        // SAFETY: see the parent module.
        unsafe {
            ffi::tierkv_list_tables(self.rocks.raw, self.raw, (&raw mut tables).cast(), take)
        };
        tables
    }

    /// `None` if the table is gone.
    pub fn table_facts<C: Collector>(&self, table: &Table) -> Result<Option<TableFacts>> {
        unsafe extern "C" fn take(state: *mut c_void, facts: &ffi::TableFacts) {
            // SAFETY: `state` is the option below, and the bytes are valid for the call.
            unsafe {
                *state.cast::<Option<TableFacts>>() = Some(TableFacts {
                    entries: facts.entries,
                    deletions: facts.deletions,
                    range_deletions: facts.range_deletions,
                    property: facts.property.get().to_vec(),
                });
            }
        }
        let mut facts = None::<TableFacts>;
        // SAFETY: see the parent module. `table` outlives what it lends.
        checked(|error| unsafe {
            let (db, name, state) = (self.rocks.raw, C::PROPERTY.as_ptr(), (&raw mut facts).cast());
            ffi::tierkv_table_facts(db, self.raw, &table.lend(), name, state, take, error);
        })?;
        Ok(facts)
    }

    /// Shows `collector` every entry of `table` but its range deletions.
    pub fn read_table<C: Collector>(&self, table: &Table, collector: &mut C) -> Result<()> {
        // SAFETY: see the parent module. `table` outlives what it lends.
        checked(|error| unsafe {
            let (db, state) = (self.rocks.raw, std::ptr::from_mut(collector).cast());
            ffi::tierkv_read_table(db, self.raw, &table.lend(), state, add_entry::<C>, error);
        })
    }

    /// Drops `tables`, and any other below level 0 that lies within the keys of one of them,
    /// whatever they hold.
    pub fn drop_tables(&self, tables: &[&Table], _: &CompactionsHeld) -> Result<()> {
        let lent: Vec<_> = tables.iter().map(|table| table.lend()).collect();
        // SAFETY: see the parent module. The tables outlive what they lend.
        checked(|error| unsafe {
            ffi::tierkv_drop_tables(self.rocks.raw, self.raw, lent.as_ptr(), lent.len(), error);
        })
    }

    /// The sequence number of the last write to `key` that is stored. `None` if there is none, or
    /// perhaps if a range deletion covers it.
    pub fn last_write(&self, key: &[u8]) -> Result<Option<u64>> {
        // SAFETY: see the parent module.
        let sequence = checked(|error| unsafe {
            ffi::tierkv_last_write(self.rocks.raw, self.raw, key.as_ptr().cast(), key.len(), error)
        })?;
        Ok((sequence != u64::MAX).then_some(sequence))
    }
}

/// While this lives no compaction runs, so only level 0 changes.
pub(crate) struct CompactionsHeld<'a>(&'a Rocks);

impl Rocks {
    /// Running compactions are given up, and manual ones fail.
    pub fn hold_compactions(&self) -> CompactionsHeld<'_> {
        // SAFETY: see the parent module.
        unsafe { ffi::tierkv_hold_compactions(self.raw, true) };
        CompactionsHeld(self)
    }
}

impl Drop for CompactionsHeld<'_> {
    fn drop(&mut self) {
        // SAFETY: see the parent module.
        unsafe { ffi::tierkv_hold_compactions(self.0.raw, false) };
    }
}
