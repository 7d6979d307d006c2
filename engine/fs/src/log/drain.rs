//! Copying records from the ring to their files.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::MutexGuard;

use super::record::Records;
use super::ring::Ring;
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
/// `find` is asked once for each log, and gives `None` for one that has been removed.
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
        let earlier = pending.len();
        let record = records.read(position, &mut pending).ok_or_else(|| damaged(position))?;
        if let Some(target) = targets.entry(record.log).or_insert_with(|| find(record.log)) {
            let waiting = if record.log == pending_for { earlier as u64 } else { 0 };
            if target.len + waiting != record.offset {
                return Err(damaged(position));
            }
            if record.log != pending_for || earlier >= WRITE_BYTES {
                write(targets.get_mut(&pending_for), &pending[..earlier])?;
                pending.drain(..earlier);
            }
            pending_for = record.log;
        } else {
            pending.truncate(earlier);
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
        self.drain_unless(|| self.used() + bytes <= self.capacity())
    }

    /// Somebody else's drain, which this waits for, may turn out to have been enough.
    fn drain_unless(&self, done: impl Fn() -> bool) -> Result<()> {
        let _draining = self.draining.lock();
        self.healthy()?;
        if done() {
            return Ok(());
        }
        // The ring still has every byte, and the next attempt writes them all again, so a full disk
        // is not for good even if it showed up in a sync. Nor is a lack of descriptors.
        self.drain_now().map_err(|error| {
            let may_pass = error.kind() == ErrorKind::NoSpace || error.is_shortage();
            if may_pass { error } else { self.fail(error) }
        })
    }

    fn drain_now(&self) -> Result<()> {
        let positions = self.tail.load(Acquire)..self.head.load(Acquire);
        let mut logs = BTreeMap::new();
        let targets = copy_out(&self.records, positions.clone(), |id| {
            let log = self.table.lock().wanted(id)?;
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
        table.tail = positions.end;
        if let Err(error) = self.store_header(&mut table) {
            logs.values().zip(before).for_each(|(log, before)| _ = table.set_drained(log, before));
            table.tail = positions.start;
            return Err(error);
        }
        let gains = targets.values().zip(before).map(|(target, (len, _))| target.len - len);
        self.counters.drained.add(gains.sum());
        self.synced.fetch_max(positions.end, Release);
        self.tail.store(positions.end, Release);
        Ok(())
    }
}
