//! Copying records from the ring to their files.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use parking_lot::MutexGuard;

use super::record::Records;
use super::ring::{Log, Ring};
use super::table::Table;
use crate::error::{Error, ErrorKind, Result};
use crate::hash::extend_checksum;
use crate::io::{Handle, sync_dir};

const WRITE_BYTES: usize = 512 << 10;

/// A log file that records are being copied to.
pub(super) struct Target {
    pub handle: Handle,
    pub len: u64,
    pub checksum: u32,
}

impl Target {
    fn extend(&mut self, bytes: &[u8]) -> Result<()> {
        self.handle.write_at(bytes, self.len)?;
        self.len += bytes.len() as u64;
        self.checksum = extend_checksum(self.checksum, bytes);
        Ok(())
    }
}

/// Writes the records in `positions` to the ends of their files, in large writes, and syncs those.
/// `find` is asked once for each log, and gives `None` for one that is to be passed over.
pub(super) fn copy_out(
    records: &Records,
    positions: Range<u64>,
    mut find: impl FnMut(u32) -> Option<Target>,
) -> Result<BTreeMap<u32, Target>> {
    let damaged = |position| {
        let problem = format!("the log ring's record at position {position} is damaged");
        let path = &records.region.handle().path;
        records.check().err().unwrap_or_else(|| Error::at(ErrorKind::Damaged, path, problem))
    };
    let mut targets = BTreeMap::<u32, Option<Target>>::new();
    let write = |target: Option<&mut Option<Target>>, bytes: &[u8]| {
        target.and_then(Option::as_mut).map_or(Ok(()), |target| target.extend(bytes))
    };
    let mut pending = Vec::new();
    let mut pending_for = 0;
    let mut position = positions.start;
    while position < positions.end {
        let record = records.peek(position).ok_or_else(|| damaged(position))?;
        // The bytes of a log that is not wanted, or that has them already, are not even read.
        if let Some(target) = targets.entry(record.log).or_insert_with(|| find(record.log))
            && record.end() > target.len
        {
            let earlier = pending.len();
            let waiting = if record.log == pending_for { earlier as u64 } else { 0 };
            if records.read(position, &mut pending).is_none()
                || target.len + waiting != record.offset
            {
                return Err(damaged(position));
            }
            if record.log != pending_for || earlier >= WRITE_BYTES {
                write(targets.get_mut(&pending_for), &pending[..earlier])?;
                pending.drain(..earlier);
            }
            pending_for = record.log;
        }
        position = records.after(position, record.len.into());
    }
    write(targets.get_mut(&pending_for), &pending)?;
    let written = targets.into_iter().filter_map(|(id, target)| Some((id, target?)));
    let sync = |(id, target): (u32, Target)| {
        target.handle.sync()?;
        target.handle.file.drop_kernel_cache();
        Ok((id, target))
    };
    written.map(sync).collect()
}

impl Ring {
    /// Makes the files durably hold everything appended so far.
    pub fn drain(&self) -> Result<()> {
        let wanted = self.head.load(Acquire);
        self.drain_unless(|| self.tail.load(Acquire) >= wanted)
    }

    pub(super) fn make_room(&self, bytes: u64) -> Result<()> {
        let has_room = || self.used() + bytes.min(self.capacity() / 2) <= self.capacity();
        if self.is_holding.load(SeqCst) {
            self.pass_unwanted()?;
        }
        self.drain_unless(has_room)
    }

    /// Somebody else's drain, which this waits for, may turn out to have been enough.
    fn drain_unless(&self, done: impl Fn() -> bool) -> Result<()> {
        let _draining = self.draining.lock();
        self.healthy()?;
        if done() { Ok(()) } else { self.drain_now(None) }
    }

    /// Drains one log, and leaves the tail where it is.
    pub(super) fn drain_alone(&self, log: &Log) -> Result<()> {
        let _draining = self.draining.lock();
        self.healthy()?;
        if log.is_drained() { Ok(()) } else { self.drain_now(Some(log)) }
    }

    /// With `draining` held.
    pub(super) fn drain_now(&self, only: Option<&Log>) -> Result<()> {
        // The ring still has every byte, and the next attempt writes them all again, so a full disk
        // is not for good even if it showed up in a sync. Nor is a lack of descriptors.
        self.copy_and_record(only).map_err(|error| {
            let may_pass = error.kind() == ErrorKind::NoSpace || error.is_shortage();
            if may_pass { error } else { self.fail(error) }
        })
    }

    fn copy_and_record(&self, only: Option<&Log>) -> Result<()> {
        let tail = self.tail.load(Acquire);
        let start = only.map_or(tail, |log| log.first_undrained.load(SeqCst).max(tail));
        let end = self.head.load(Acquire);
        let mut logs = BTreeMap::new();
        let targets = copy_out(&self.records.read(), start..end, |id| {
            let log = self.table.lock().wanted(id).filter(|_| only.is_none_or(|it| it.id == id))?;
            let (len, checksum) = *log.drained.lock();
            Some(Target { handle: logs.entry(id).or_insert(log).handle.clone(), len, checksum })
        })?;
        let mut table = self.table.lock();
        let created = table.created;
        if created > table.created_durably {
            MutexGuard::unlocked(&mut table, || sync_dir(&*self.disk, &self.dir))?;
            table.created_durably = created;
        }
        let drained = logs.values().zip(targets.values());
        let before: Vec<_> =
            drained.map(|(log, to)| table.set_drained(log, (to.len, to.checksum))).collect();
        let stored = match only {
            Some(_) => {
                table.drained_alone_to = end;
                self.store_header(&mut table)
            }
            None => self.move_tail(&mut table, end),
        };
        if let Err(error) = stored {
            logs.values().zip(before).for_each(|(log, before)| _ = table.set_drained(log, before));
            return Err(error);
        }
        logs.values().for_each(|log| _ = log.first_undrained.fetch_max(end, SeqCst));
        let gains = targets.values().zip(before).map(|(target, (len, _))| target.len - len);
        self.counters.drained.add(gains.sum());
        Ok(())
    }

    /// With `draining` held. Frees the room before `position`, once the header says so durably.
    pub(super) fn move_tail(&self, table: &mut Table, position: u64) -> Result<()> {
        let before = std::mem::replace(&mut table.tail, position);
        self.store_header(table).inspect_err(|_| table.tail = before)?;
        self.synced.fetch_max(position, Release);
        self.tail.store(position, Release);
        Ok(())
    }
}
