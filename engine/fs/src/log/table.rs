//! The logs that a ring vouches for. The header learns of every change to their names before the
//! directory does, so a log that recovery does not know was made by somebody else.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};

use parking_lot::Mutex;

use super::header::{Entry, Header, Standing};
use super::ring::{Log, Ring};
use crate::error::{Context, ErrorKind, Result, optional};
use crate::hash::extend_checksum;
use crate::io::{Handle, Open, list_sorted, sync_dir};

#[derive(Default)]
pub(super) struct Table {
    /// Two names may be links to one log. A name without a log is only being reserved.
    names: BTreeMap<OsString, (Standing, Option<Arc<Log>>)>,
    pub tail: u64,
    closed: bool,
    sequence: u64,
    last_id: u32,
    /// Files created, and how many of those the directory has been synced since.
    created: u64,
    created_durably: u64,
}

impl Table {
    fn logs(&self) -> impl Iterator<Item = &Arc<Log>> {
        self.names.values().filter_map(|(_, log)| log.as_ref())
    }

    /// The logs to drain to, and the count of creations if the directory needs a sync.
    pub fn snapshot(&self) -> (Vec<Arc<Log>>, Option<u64>) {
        let live = self.names.values().filter(|(standing, _)| *standing != Standing::Removed);
        let logs = live.filter_map(|(_, log)| log.clone()).collect();
        (logs, (self.created > self.created_durably).then_some(self.created))
    }

    pub fn note_synced(&mut self, created: Option<u64>) {
        self.created_durably = created.unwrap_or(self.created_durably);
    }

    fn new_log(&mut self, handle: Handle) -> Arc<Log> {
        self.last_id += 1;
        Arc::new(Log {
            id: self.last_id,
            handle,
            appending: Mutex::new(()),
            len: 0.into(),
            drained: Mutex::new((0, 0)),
            released: false.into(),
            openings: Arc::default(),
        })
    }
}

/// The checksum of a file's first `len` bytes, or `None` if it is shorter.
pub(super) fn checksum_of(handle: &Handle, len: u64) -> Result<Option<u32>> {
    let mut buffer = vec![0; len.min(1 << 20) as usize];
    let (mut checksum, mut offset) = (0, 0);
    while offset < len {
        let chunk = &mut buffer[..(len - offset).min(1 << 20) as usize];
        if handle.read_at(chunk, offset)? < chunk.len() {
            return Ok(None);
        }
        checksum = extend_checksum(checksum, chunk);
        offset += chunk.len() as u64;
    }
    Ok(Some(checksum))
}

impl Ring {
    pub(super) fn store_header(&self, table: &mut Table) -> Result<()> {
        self.healthy()?;
        table.sequence += 1;
        let entry = |(name, (standing, log)): (&OsString, &(Standing, Option<Arc<Log>>))| {
            let (len, checksum) = log.as_ref().map_or((0, 0), |log| *log.drained.lock());
            let id = log.as_ref().map_or(0, |log| log.id);
            Entry { id, standing: *standing, len, checksum, name: name.clone() }
        };
        let header = Header {
            epoch: self.records.epoch,
            sequence: table.sequence,
            capacity: self.records.capacity,
            tail: table.tail,
            closed: table.closed,
            owner: self.dir.clone(),
            logs: table.names.iter().map(entry).collect(),
        };
        header.write(&self.records.region, 1).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => error,
            _ => self.fail(error),
        })
    }

    pub fn find(&self, name: &OsStr) -> Option<Arc<Log>> {
        self.table.lock().names.get(name).and_then(|(_, log)| log.clone())
    }

    /// Whether a removal has begun and failed. The file may be there, but lacks what the ring held.
    pub fn has_given_up(&self, name: &OsStr) -> bool {
        self.table.lock().names.get(name).is_some_and(|it| it.0 == Standing::Removed)
    }

    /// The name must be free. Its directory entry may stay volatile until the first drain, since
    /// recovery can create an empty log again.
    pub fn create(&self, name: &OsStr) -> Result<Arc<Log>> {
        let _changing = self.changing.lock();
        self.reserve(&[name])?;
        let handle = Handle::open(&*self.disk, &self.dir.join(name), Open::CREATE);
        let mut table = self.table.lock();
        let handle = handle.inspect_err(|_| _ = table.names.remove(name))?;
        let log = table.new_log(handle);
        table.names.insert(name.to_owned(), (Standing::Live, Some(log.clone())));
        table.created += 1;
        self.store_header(&mut table)?;
        Ok(log)
    }

    /// Marks the names as loose.
    fn reserve(&self, names: &[&OsStr]) -> Result<()> {
        let mut table = self.table.lock();
        let before = table.names.clone();
        for &name in names {
            table.names.entry(name.to_owned()).or_insert((Standing::Loose, None)).0 =
                Standing::Loose;
        }
        self.store_header(&mut table).inspect_err(|_| table.names = before)
    }

    /// Removes a log. What the ring holds for it is never written, unless somebody has it open.
    pub fn remove(&self, name: &OsStr) -> Result<()> {
        let path = self.dir.join(name);
        let unlink = || self.disk.remove(&path).context(&path, "remove");
        let is_plainly_unwanted = |log: &Arc<Log>| {
            Arc::strong_count(&log.openings) == 1 && log.handle.stat().is_ok_and(|it| it.links == 1)
        };
        let Some(log) = self.find(name).filter(is_plainly_unwanted) else {
            return self.change(&[name], unlink);
        };
        let _changing = self.changing.lock();
        let mut table = self.table.lock();
        table.names.insert(name.to_owned(), (Standing::Removed, Some(log.clone())));
        self.store_header(&mut table)?;
        drop(table);
        log.released.store(true, SeqCst);
        optional(unlink())?;
        sync_dir(&*self.disk, &self.dir)?;
        self.table.lock().names.remove(name);
        Ok(())
    }

    /// Runs `change`, which may do anything to the files with these names, while they are whole
    /// and nobody appends to them. Then vouches for whatever the names hold.
    pub fn change(&self, names: &[&OsStr], change: impl FnOnce() -> Result<()>) -> Result<()> {
        let _changing = self.changing.lock();
        let mut logs: Vec<_> = names.iter().filter_map(|name| self.find(name)).collect();
        logs.dedup_by_key(|log| log.id);
        let _appending: Vec<_> = logs.iter().map(|log| log.appending.lock()).collect();
        self.drain()?;
        let table = self.table.lock();
        let is_affected = |log: &Arc<Log>| logs.iter().any(|it| it.id == log.id);
        let aliases =
            table.names.iter().filter(|(_, (_, log))| log.as_ref().is_some_and(is_affected));
        let mut names: Vec<_> = names.iter().map(|&name| name.to_owned()).collect();
        names.extend(aliases.map(|(name, _)| name.clone()));
        drop(table);
        names.sort();
        names.dedup();
        self.reserve(&names.iter().map(OsString::as_os_str).collect::<Vec<_>>())?;
        let changed = change();
        // Loose logs must take no appends, so if they cannot be vouched for again, nothing can.
        self.adopt(&names).map_err(|error| self.fail(error))?;
        let table = self.table.lock();
        for log in logs.iter().filter(|log| table.logs().all(|it| it.id != log.id)) {
            log.released.store(true, SeqCst);
        }
        changed
    }

    /// Changes a log's length, and with it the checksum.
    pub fn set_len(&self, log: &Log, len: u64) -> Result<()> {
        let resize = || {
            log.handle.set_len(len)?;
            log.len.store(len, Release);
            Ok(())
        };
        let table = self.table.lock();
        let name =
            table.names.iter().find(|(_, (_, it))| it.as_ref().is_some_and(|it| it.id == log.id));
        let name = name.map(|(name, _)| name.clone());
        drop(table);
        match name {
            _ if len == log.len() => Ok(()),
            Some(_) if !log.released.load(SeqCst) && len < log.len() => self.cut(log, len),
            Some(name) if !log.released.load(SeqCst) => self.change(&[&name], resize),
            _ => resize(),
        }
    }

    /// The header gets the new length first, so that recovery finishes the cut. Left to the file
    /// system, a power loss could keep the old length over a zeroed tail.
    fn cut(&self, log: &Log, len: u64) -> Result<()> {
        let _changing = self.changing.lock();
        let _appending = log.appending.lock();
        self.drain()?;
        let len = len.min(log.len());
        let checksum = checksum_of(&log.handle, len)?.unwrap_or(0);
        let mut table = self.table.lock();
        *log.drained.lock() = (len, checksum);
        log.len.store(len, Release);
        self.store_header(&mut table)?;
        drop(table);
        log.handle.set_len(len).and_then(|()| log.handle.sync()).map_err(|error| self.fail(error))
    }

    pub(super) fn adopt_all(&self, is_log: impl Fn(&OsStr) -> bool) -> Result<()> {
        let mut names = list_sorted(&*self.disk, &self.dir)?;
        names.retain(|name| is_log(name));
        self.adopt(&names)
    }

    /// Makes the names, and the files that they hold, durable and live.
    fn adopt(&self, names: &[OsString]) -> Result<()> {
        sync_dir(&*self.disk, &self.dir)?;
        let mut known: Vec<_> = self.table.lock().logs().cloned().collect();
        let mut adopted = Vec::new();
        for name in names {
            let path = self.dir.join(name);
            let stat = optional(self.disk.stat(&path).context(&path, "inspect"))?;
            let Some(stat) = stat.filter(|stat| !stat.is_dir) else { continue };
            let is_same =
                |log: &&Arc<Log>| log.handle.stat().is_ok_and(|it| it.inode == stat.inode);
            let log = match known.iter().find(is_same) {
                Some(log) => log.clone(),
                None => {
                    let handle = Handle::open(&*self.disk, &path, Open::WRITE)?;
                    self.table.lock().new_log(handle)
                }
            };
            if log.drained.lock().0 != stat.len {
                log.handle.sync()?;
                let checksum = checksum_of(&log.handle, stat.len)?.unwrap_or(0);
                let _table = self.table.lock();
                *log.drained.lock() = (stat.len, checksum);
                log.len.store(stat.len, Release);
            }
            known.push(log.clone());
            adopted.push((name.clone(), (Standing::Live, Some(log))));
        }
        let mut table = self.table.lock();
        table.names.retain(|name, _| !names.contains(name));
        table.names.extend(adopted);
        self.store_header(&mut table)
    }

    /// Leaves the ring empty and the files whole. Logs that are still open go on without it.
    pub fn close(&self) -> Result<()> {
        let _changing = self.changing.lock();
        let mut logs: Vec<_> = self.table.lock().logs().cloned().collect();
        logs.sort_by_key(|log| log.id);
        logs.dedup_by_key(|log| log.id);
        let _appending: Vec<_> = logs.iter().map(|log| log.appending.lock()).collect();
        // The ring stays as it is for the next attach to recover, so nothing may be added to it.
        let drained = self.drain().and_then(|()| sync_dir(&*self.disk, &self.dir));
        drained.map_err(|error| self.fail(error))?;
        let mut table = self.table.lock();
        table.closed = true;
        self.store_header(&mut table)?;
        logs.iter().for_each(|log| log.released.store(true, SeqCst));
        Ok(())
    }
}
