//! Creating, renaming, cutting and removing logs. The header learns of every change to their names
//! before the directory does, so a log that recovery does not know was made by somebody else.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use super::header::Standing;
use super::ring::{Log, Ring};
use super::roster::Roster;
use crate::error::{Context, Result, optional};
use crate::hash::extend_checksum;
use crate::io::{Handle, Open, list_sorted, outlast_shortage, sync_dir};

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
    pub fn find(&self, name: &OsStr) -> Option<Arc<Log>> {
        self.table.lock().get(name).and_then(|(_, log)| log.clone())
    }

    /// Whether a removal has begun and failed. The file may be there, but lacks what the ring held.
    pub fn has_given_up(&self, name: &OsStr) -> bool {
        self.table.lock().get(name).is_some_and(|it| it.0 == Standing::Removed)
    }

    /// The name must be free. Its directory entry may stay volatile until the first drain, since
    /// recovery can create an empty log again.
    pub fn create(&self, name: &OsStr) -> Result<Arc<Log>> {
        let _changing = self.changing.lock();
        let path = self.dir.join(name);
        self.mark(&[name.to_owned()], Standing::Loose)?;
        let created = Handle::open(&*self.disk, &path, Open::CREATE).and_then(|handle| {
            let inode = handle.stat()?.inode;
            let mut table = self.table.lock();
            let log = table.new_log(handle, inode, self.head.load(Acquire));
            table.set(name, Some((Standing::Live, Some(log.clone()))));
            table.created += 1;
            self.store_header(&mut table).map(|()| log)
        });
        created.inspect_err(|_| {
            // A file that no header lists would make the ring look stale, so the name stays loose.
            let is_absent = optional(self.disk.stat(&path).context(&path, "inspect"))
                .is_ok_and(|stat| stat.is_none());
            self.table.lock().set(name, (!is_absent).then_some((Standing::Loose, None)));
        })
    }

    /// Durably gives the names a standing, or changes nothing.
    fn mark(&self, names: &[OsString], standing: Standing) -> Result<()> {
        let mut table = self.table.lock();
        let mut before = Vec::new();
        for name in names {
            let log = table.get(name).and_then(|(_, log)| log.clone());
            before.push(table.set(name, Some((standing, log))));
        }
        self.store_header(&mut table).inspect_err(|_| {
            names.iter().zip(before).for_each(|(name, holding)| _ = table.set(name, holding));
        })
    }

    /// Removes a log. What the ring holds for it is never written, unless somebody has it open.
    pub fn remove(&self, name: &OsStr) -> Result<()> {
        let path = self.dir.join(name);
        let unlink = || self.disk.remove(&path).context(&path, "remove");
        let is_plainly_unwanted = |log: &Arc<Log>| {
            Arc::strong_count(&log.openings) == 1 && log.handle.stat().is_ok_and(|it| it.links == 1)
        };
        let changing = self.changing.lock();
        let Some(log) = self.find(name).filter(is_plainly_unwanted) else {
            drop(changing);
            return self.change(&[name], unlink);
        };
        self.mark(&[name.to_owned()], Standing::Removed)?;
        log.released.store(true, SeqCst);
        optional(unlink())?;
        sync_dir(&*self.disk, &self.dir)?;
        self.table.lock().set(name, None);
        if self.is_holding.load(SeqCst) {
            // The removal stands either way, and a failure that matters sticks to the ring.
            let _ = self.pass_unwanted();
        }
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
        self.check_for_descriptor()?;
        let table = self.table.lock();
        let mut names: Vec<_> = names.iter().map(|&name| name.to_owned()).collect();
        names.extend(logs.iter().flat_map(|log| table.names_of(log.id)).cloned());
        drop(table);
        names.sort();
        names.dedup();
        self.mark(&names, Standing::Loose)?;
        let changed = change();
        // Loose logs must take no appends, so if they cannot be vouched for again, nothing can.
        outlast_shortage(|| self.adopt(&names)).map_err(|error| self.fail(error))?;
        let table = self.table.lock();
        for log in logs.iter().filter(|log| table.names_of(log.id).is_empty()) {
            log.released.store(true, SeqCst);
        }
        changed
    }

    /// Called before a change that cannot be taken back, and so would have to wait for one.
    fn check_for_descriptor(&self) -> Result<()> {
        self.records.read().region.handle().check_for_descriptor()
    }

    /// Changes a log's length, and with it the checksum.
    pub fn set_len(&self, log: &Log, len: u64) -> Result<()> {
        let resize = || {
            log.handle.set_len(len)?;
            log.len.store(len, Release);
            Ok(())
        };
        let name = self.table.lock().names_of(log.id).first().cloned();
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
        self.check_for_descriptor()?;
        let len = len.min(log.len());
        let checksum = checksum_of(&log.handle, len)?.unwrap_or(0);
        let mut table = self.table.lock();
        let before = table.set_drained(log, (len, checksum));
        self.store_header(&mut table).inspect_err(|_| _ = table.set_drained(log, before))?;
        log.len.store(len, Release);
        drop(table);
        outlast_shortage(|| log.handle.set_len(len).and_then(|()| log.handle.sync()))
            .map_err(|error| self.fail(error))
    }

    pub(super) fn adopt_all(&self, is_log: impl Fn(&OsStr) -> bool) -> Result<()> {
        let mut names = list_sorted(&*self.disk, &self.dir)?;
        names.retain(|name| is_log(name));
        self.adopt(&names)
    }

    /// Makes the names, and the files that they hold, durable and live. May be repeated.
    fn adopt(&self, names: &[OsString]) -> Result<()> {
        sync_dir(&*self.disk, &self.dir)?;
        let mut found = std::collections::BTreeMap::new();
        let mut holdings = Vec::new();
        for name in names {
            let path = self.dir.join(name);
            let stat = optional(self.disk.stat(&path).context(&path, "inspect"))?;
            let Some(stat) = stat.filter(|stat| !stat.is_dir) else {
                holdings.push(None);
                continue;
            };
            let known = found.get(&stat.inode).cloned();
            let log = match known.or_else(|| self.table.lock().with_inode(stat.inode).cloned()) {
                Some(log) => log,
                None => {
                    let handle = Handle::open(&*self.disk, &path, Open::WRITE)?;
                    // On overlayfs, opening it for writing may have given it another.
                    let inode = handle.stat()?.inode;
                    self.table.lock().new_log(handle, inode, self.head.load(Acquire))
                }
            };
            if log.drained.lock().0 != stat.len {
                log.handle.sync()?;
                let checksum = checksum_of(&log.handle, stat.len)?.unwrap_or(0);
                self.table.lock().set_drained(&log, (stat.len, checksum));
                log.len.store(stat.len, Release);
            }
            found.insert(log.inode, log.clone());
            holdings.push(Some((Standing::Live, Some(log))));
        }
        let mut table = self.table.lock();
        names.iter().zip(holdings).for_each(|(name, holding)| _ = table.set(name, holding));
        self.store_header(&mut table)
    }

    /// Leaves the ring empty and the files whole. Logs that are still open go on without it.
    pub fn close(&self) -> Result<()> {
        let _changing = self.changing.lock();
        let logs = self.table.lock().logs();
        let _appending: Vec<_> = logs.iter().map(|log| log.appending.lock()).collect();
        // The ring stays as it is for the next attach to recover, so nothing may be added to it.
        let drained = self.drain().and_then(|()| sync_dir(&*self.disk, &self.dir));
        drained.map_err(|error| self.fail(error))?;
        let mut table = self.table.lock();
        table.closed = true;
        self.store_header(&mut table)?;
        logs.iter().for_each(|log| log.released.store(true, SeqCst));
        Roster::remove_all(&*self.disk, &self.dir);
        Ok(())
    }
}
