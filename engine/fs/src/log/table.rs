//! The logs that a ring vouches for, and storing them in its header and roster.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use parking_lot::Mutex;

use super::header::{Entry, Header, Standing};
use super::ring::{Log, Ring};
use super::roster::Roster;
use crate::error::Result;
use crate::io::Handle;

/// What a name holds. One without a log is only being reserved.
pub(super) type Holding = (Standing, Option<Arc<Log>>);

#[derive(Default)]
pub(super) struct Table {
    names: BTreeMap<OsString, Holding>,
    /// The names of each log, by its id: two may be links to one file.
    aliases: BTreeMap<u32, Vec<OsString>>,
    by_inode: BTreeMap<u64, Arc<Log>>,
    /// The names that the header lists: those changed since the roster, or all if there is none.
    listed: BTreeSet<OsString>,
    roster: Option<u64>,
    rosters_written: u64,
    pub tail: u64,
    /// The last position up to which one log was drained without the others.
    pub drained_alone_to: u64,
    pub closed: bool,
    sequence: u64,
    last_id: u32,
    /// Files created, and how many of those the directory has been synced since.
    pub created: u64,
    pub created_durably: u64,
}

impl Table {
    pub fn get(&self, name: &OsStr) -> Option<&Holding> {
        self.names.get(name)
    }

    /// Says what the name held before.
    pub fn set(&mut self, name: &OsStr, holding: Option<Holding>) -> Option<Holding> {
        let before = self.names.remove(name);
        if let Some((_, Some(log))) = &before {
            let aliases = self.aliases.entry(log.id).or_default();
            aliases.retain(|alias| alias != name);
            if aliases.is_empty() {
                self.aliases.remove(&log.id);
                // The inode of a log that was being removed may be another's by now.
                if self.with_inode(log.inode).is_some_and(|it| it.id == log.id) {
                    self.by_inode.remove(&log.inode);
                }
            }
        }
        if let Some((_, Some(log))) = &holding {
            self.aliases.entry(log.id).or_default().push(name.to_owned());
            self.by_inode.insert(log.inode, log.clone());
        }
        if holding.is_some() || self.roster.is_some() {
            self.listed.insert(name.to_owned());
        } else {
            self.listed.remove(name);
        }
        self.names.extend(holding.map(|holding| (name.to_owned(), holding)));
        before
    }

    pub fn names_of(&self, id: u32) -> &[OsString] {
        self.aliases.get(&id).map_or(&[], Vec::as_slice)
    }

    pub fn with_inode(&self, inode: u64) -> Option<&Arc<Log>> {
        self.by_inode.get(&inode)
    }

    /// The log that records with this id drain to, unless it has been removed.
    pub fn wanted(&self, id: u32) -> Option<Arc<Log>> {
        let mut holdings = self.names_of(id).iter().filter_map(|name| self.get(name));
        holdings.find(|it| it.0 != Standing::Removed)?.1.clone()
    }

    /// Each once, in the order of their ids.
    pub fn logs(&self) -> Vec<Arc<Log>> {
        self.aliases.values().filter_map(|names| self.get(names.first()?)?.1.clone()).collect()
    }

    /// Notes a length and checksum that the file durably has, and says what they were before.
    pub fn set_drained(&mut self, log: &Log, drained: (u64, u32)) -> (u64, u32) {
        self.listed.extend(self.aliases.get(&log.id).into_iter().flatten().cloned());
        std::mem::replace(&mut *log.drained.lock(), drained)
    }

    /// Whether some file may hold records that lie beyond the tail.
    fn is_ahead(&self) -> bool {
        self.drained_alone_to > self.tail
    }

    pub fn new_log(&mut self, handle: Handle, inode: u64, head: u64) -> Arc<Log> {
        self.last_id += 1;
        Arc::new(Log {
            id: self.last_id,
            inode,
            handle,
            appending: Mutex::new(()),
            len: 0.into(),
            drained: Mutex::new((0, 0)),
            first_undrained: head.into(),
            released: false.into(),
            openings: Arc::default(),
        })
    }

    fn entry(&self, name: &OsString) -> Entry {
        let (standing, log) = self.get(name).cloned().unwrap_or((Standing::Gone, None));
        let (len, checksum) = log.as_ref().map_or((0, 0), |log| *log.drained.lock());
        Entry { id: log.map_or(0, |log| log.id), standing, len, checksum, name: name.clone() }
    }

    /// Whether the header would list more than `most` logs, or take as much room as that many.
    fn is_crowded<'a>(mut names: impl Iterator<Item = &'a OsString>, most: usize) -> bool {
        const USUAL_NAME: usize = 16;
        let take = |room: usize, name: &OsString| room.checked_sub(name.len().max(USUAL_NAME));
        names.try_fold(most * USUAL_NAME, take).is_none()
    }
}

impl Ring {
    /// Makes the table durable. Unless the ring has failed, an error means that nothing was stored,
    /// and the caller takes its change back.
    pub(super) fn store_header(&self, table: &mut Table) -> Result<()> {
        self.healthy()?;
        let relief = self.relieve_header(table);
        table.sequence += 1;
        let records = self.records.read();
        let header = Header {
            epoch: records.epoch,
            sequence: table.sequence,
            capacity: records.capacity,
            tail: table.tail,
            closed: table.closed,
            owner: self.dir.clone(),
            logs: table.listed.iter().map(|name| table.entry(name)).collect(),
            roster: table.roster,
            is_ahead: table.is_ahead(),
        };
        // While the header has room, logs can be removed even if a full disk has none for a roster.
        let bytes = header.encode_for_slot().or_else(|error| relief.and(Err(error)))?;
        Header::write(&bytes, &records.region, 1).map_err(|error| self.fail(error))
    }

    /// Keeps the header short, since it is written whole for every change.
    fn relieve_header(&self, table: &mut Table) -> Result<()> {
        let is_crowded = Table::is_crowded(table.listed.iter(), self.logs_in_header);
        if table.closed && (is_crowded || table.roster.is_some()) {
            // A closed ring is never replayed, so it can do without its list.
            (table.roster, table.listed) = (None, BTreeSet::new());
        } else if is_crowded && Table::is_crowded(table.names.keys(), self.logs_in_header / 2) {
            let logs = table.names.keys().map(|name| table.entry(name)).collect();
            let number = table.rosters_written + 1;
            let epoch = self.records.read().epoch;
            Roster { epoch, number, logs }.write(&*self.disk, &self.dir)?;
            table.rosters_written = number;
            (table.roster, table.listed) = (Some(number), BTreeSet::new());
        } else if is_crowded {
            (table.roster, table.listed) = (None, table.names.keys().cloned().collect());
        }
        Ok(())
    }
}
