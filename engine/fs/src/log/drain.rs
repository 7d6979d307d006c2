//! Copying records from the ring to their files.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::record::Records;
use super::ring::{Log, Ring};
use crate::error::{Error, ErrorKind, Result};
use crate::hash::extend_checksum;
use crate::io::{Handle, sync_dir};

const WRITE_BYTES: usize = 512 << 10;

/// A log file that records are being copied to.
pub(super) struct Target<'a> {
    pub id: u32,
    pub handle: &'a Handle,
    pub len: u64,
    pub checksum: u32,
    pub written: u64,
}

impl Target<'_> {
    fn extend(&mut self, bytes: &[u8]) -> Result<()> {
        self.handle.write_at(bytes, self.len)?;
        self.len += bytes.len() as u64;
        self.written += bytes.len() as u64;
        self.checksum = extend_checksum(self.checksum, bytes);
        Ok(())
    }
}

/// Writes the records in `positions` to the ends of their files, in large writes. Those of other
/// logs, which have been removed, are passed over.
pub(super) fn copy_out(
    records: &Records,
    positions: Range<u64>,
    to: &mut [Target<'_>],
) -> Result<()> {
    let damaged = |position| {
        let problem = format!("the log ring's record at position {position} is damaged");
        Error::at(ErrorKind::Damaged, &records.region.handle().path, problem)
    };
    let mut pending = Vec::new();
    let mut pending_for = 0;
    let mut position = positions.start;
    while position < positions.end {
        let earlier = pending.len();
        let record = records.read(position, &mut pending).ok_or_else(|| damaged(position))?;
        match to.iter().position(|target| target.id == record.log) {
            None => pending.truncate(earlier),
            Some(target) => {
                if earlier > 0 && (target != pending_for || earlier >= WRITE_BYTES) {
                    to[pending_for].extend(&pending[..earlier])?;
                    pending.drain(..earlier);
                }
                pending_for = target;
                if to[target].len + pending.len() as u64 - u64::from(record.len) != record.offset {
                    return Err(damaged(position));
                }
            }
        }
        position = records.after(position, record.len.into());
    }
    if pending.is_empty() { Ok(()) } else { to[pending_for].extend(&pending) }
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
        // is not for good even if it showed up in a sync.
        self.drain_now().map_err(|error| match error.kind() {
            ErrorKind::NoSpace => error,
            _ => self.fail(error),
        })
    }

    fn drain_now(&self) -> Result<()> {
        let positions = self.tail.load(Acquire)..self.head.load(Acquire);
        let (logs, created) = self.table.lock().snapshot();
        let mut targets: Vec<_> = logs.iter().map(target).collect();
        copy_out(&self.records, positions.clone(), &mut targets)?;
        for target in targets.iter().filter(|target| target.written > 0) {
            target.handle.sync()?;
            target.handle.file.drop_kernel_cache();
        }
        if created.is_some() {
            sync_dir(&*self.disk, &self.dir)?;
        }
        let mut table = self.table.lock();
        table.note_synced(created);
        for (log, target) in logs.iter().zip(&targets).filter(|(_, target)| target.written > 0) {
            *log.drained.lock() = (target.len, target.checksum);
            self.counters.drained.add(target.written);
        }
        table.tail = positions.end;
        self.store_header(&mut table)?;
        self.synced.fetch_max(positions.end, Release);
        self.tail.store(positions.end, Release);
        Ok(())
    }
}

fn target(log: &Arc<Log>) -> Target<'_> {
    let (len, checksum) = *log.drained.lock();
    Target { id: log.id, handle: &log.handle, len, checksum, written: 0 }
}
