//! What to do with the ring that an earlier attach left.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::changes::checksum_of;
use super::drain::{Target, copy_out};
use super::header::{Entry, HEADER_BYTES, Header, Standing};
use super::record::Records;
use super::roster::Roster;
use crate::error::{Context, Error, ErrorKind, Result, optional};
use crate::io::{Disk, Handle, Open, Region, list_sorted, sync_dir};
use crate::options::FsOptions;

/// A ring as it was found. Looking at it writes nothing.
pub(crate) struct Remains {
    header: Header,
    slot: usize,
    records: Records,
    /// Where the unbroken records end.
    end: u64,
    /// The bytes that they hold of each log.
    bytes_by_log: BTreeMap<u32, Range<u64>>,
    /// Log bytes in them that no file has. Until the roster is read, removed logs may count too.
    undrained: u64,
    /// The records end at a page that cannot be read, so there may be more.
    fault: Option<Error>,
}

/// Where the unbroken records end, and the bytes that they hold for each log.
fn scan(header: &Header, records: &Records) -> (u64, BTreeMap<u32, Range<u64>>) {
    let (mut end, mut bytes_by_log, mut payload) = (header.tail, BTreeMap::new(), Vec::new());
    while !header.closed
        && let Some(record) = records.read(end, &mut payload)
    {
        let bytes = bytes_by_log.entry(record.log).or_insert(record.offset..record.offset);
        bytes.end = record.end();
        end = records.after(end, record.len.into());
        payload.clear();
    }
    (end, bytes_by_log)
}

impl Remains {
    /// The ring at `offset` of the file at `path`, if there is a whole one.
    pub fn find(disk: &dyn Disk, path: &Path, offset: usize) -> Result<Option<Self>> {
        let Some(handle) = optional(Handle::open(disk, path, Open::WRITE))? else {
            return Ok(None);
        };
        let Some((header, slot)) = Header::read(&handle, offset as u64)? else { return Ok(None) };
        let len = offset + HEADER_BYTES + header.capacity as usize;
        if handle.stat()?.len < len as u64 {
            return Ok(None);
        }
        // On tmpfs, even reading a hole through a mapping needs space.
        handle.allocate(len as u64)?;
        let mut region = Region::map(&handle, len, false)?;
        region.split_front(offset);
        let records =
            Records { region: Arc::new(region), capacity: header.capacity, epoch: header.epoch };
        let mut found = scan(&header, &records);
        let fault = records.check().err();
        if fault.is_some() {
            // The page that was lost may have held records that were read before the fault.
            found = scan(&header, &records);
        }
        let (end, bytes_by_log) = found;
        let mut ring = Self { header, slot, records, end, bytes_by_log, undrained: 0, fault };
        ring.count_undrained();
        Ok(Some(ring))
    }

    fn count_undrained(&mut self) {
        let live: BTreeMap<_, _> = self.live_logs().map(|log| (log.id, log.len)).collect();
        let undrained = |(id, bytes): (&u32, &Range<u64>)| {
            let in_file = live.get(id).copied().or(self.header.roster.map(|_| 0))?;
            bytes.end.checked_sub(bytes.start.max(in_file))
        };
        self.undrained = self.bytes_by_log.iter().filter_map(undrained).sum();
    }

    pub fn undrained(&self) -> u64 {
        self.undrained
    }

    pub fn epoch(&self) -> u64 {
        self.header.epoch
    }

    pub fn owner(&self) -> &Path {
        &self.header.owner
    }

    pub fn is_closed(&self) -> bool {
        self.header.closed
    }

    fn path(&self) -> &Path {
        &self.records.region.handle().path
    }

    /// Whether a record beyond the break says that the break had been synced. If so it is rot.
    fn breaks_before_a_sync(&self) -> bool {
        let mut payload = Vec::new();
        let beyond = self.end + 8..self.header.tail + self.header.capacity;
        !self.header.closed
            && beyond.step_by(8).any(|position| {
                payload.clear();
                let record = self.records.read(position, &mut payload);
                record.is_some_and(|it| position.saturating_sub(it.unsynced.into()) > self.end)
            })
    }

    fn live_logs(&self) -> impl Iterator<Item = &Entry> {
        self.header.logs.iter().filter(|log| log.standing == Standing::Live)
    }

    /// Gives up on the records, durably.
    pub fn discard(self) -> Result<()> {
        self.close()
    }

    /// A closed ring is never replayed, so it can do without its list.
    fn close(mut self) -> Result<()> {
        // After a kill, the slot that is trusted may not be durable yet.
        self.records.region.persist(0, HEADER_BYTES)?;
        self.header.sequence += 1;
        self.header.tail = self.end;
        (self.header.closed, self.header.is_ahead) = (true, false);
        (self.header.logs, self.header.roster) = (Vec::new(), None);
        Header::write(&self.header.encode_for_slot()?, &self.records.region, self.slot)
    }
}

/// The verdict on the ring of a directory that was not detached cleanly.
pub(crate) enum Recovery {
    Replay(Remains),
    /// The directory has moved on without the ring.
    Discard(Remains),
}

impl Recovery {
    /// Compares the ring with the directory that it was written for.
    pub fn plan(
        disk: &dyn Disk,
        dir: &Path,
        mut ring: Remains,
        options: &FsOptions,
    ) -> Result<Self> {
        let Some(logs) = Roster::logs_of(&ring.header, disk, dir)? else {
            return match ring.header.roster.filter(|_| !options.discard_undrained) {
                Some(number) => Err(without_roster(&Roster::path(dir, number))),
                None => Ok(Self::Discard(ring)),
            };
        };
        (ring.header.logs, ring.header.roster) = (logs, None);
        ring.count_undrained();
        let known: BTreeSet<_> = ring.header.logs.iter().map(|log| &*log.name).collect();
        let is_stranger = |name: &OsStr| {
            options.is_log(name)
                && !known.contains(name)
                && disk.stat(&dir.join(name)).is_ok_and(|stat| !stat.is_dir)
        };
        if let Some(name) = list_sorted(disk, dir)?.iter().find(|name| is_stranger(name)) {
            if ring.undrained > 0 && !options.discard_undrained {
                return Err(stale(&ring, dir, format_args!("it has gained the log {name:?}")));
            }
            return Ok(Self::Discard(ring));
        }
        for log in ring.live_logs().filter(|log| log.len > 0).cloned().collect::<Vec<_>>() {
            let path = dir.join(&log.name);
            let handle = optional(Handle::open(disk, &path, Open::READ))?;
            match handle.map(|it| checksum_of(&it, log.len)).transpose()?.flatten() {
                None if options.discard_undrained || options.salvage_logs => {
                    return Ok(Self::Discard(ring));
                }
                None => {
                    let how =
                        format_args!("{:?} no longer has its {} synced bytes", log.name, log.len);
                    return Err(stale(&ring, dir, how));
                }
                Some(checksum) if checksum == log.checksum || options.salvage_logs => {}
                Some(_) if options.discard_undrained => return Ok(Self::Discard(ring)),
                Some(_) => return Err(rotten(&path)),
            }
        }
        if let Some(fault) = ring.fault.take().filter(|_| !options.salvage_logs) {
            return Err(fault.advise("To keep the writes before that point, set salvage_logs"));
        }
        if !options.salvage_logs && ring.breaks_before_a_sync() {
            return Err(rotten(ring.path()));
        }
        Ok(Self::Replay(ring))
    }

    /// Log bytes that carrying this out would add to the files.
    pub fn replayed_bytes(&self) -> u64 {
        match self {
            Self::Replay(ring) => ring.undrained,
            Self::Discard(_) => 0,
        }
    }

    /// May be cut short and repeated any number of times.
    pub fn carry_out(self, disk: &dyn Disk, dir: &Path) -> Result<()> {
        match self {
            Self::Replay(ring) | Self::Discard(ring) if ring.header.closed => ring.close(),
            Self::Replay(ring) => replay(disk, dir, ring),
            Self::Discard(ring) => {
                tracing::warn!(ring = ?ring.path(), bytes = ring.undrained, "discarding a stale log ring");
                ring.discard()
            }
        }
    }
}

fn replay(disk: &dyn Disk, dir: &Path, ring: Remains) -> Result<()> {
    // After a kill, what was read from the ring may itself not be durable yet.
    ring.records.region.persist(0, HEADER_BYTES)?;
    ring.records.persist(ring.header.tail, ring.end)?;
    for log in ring.header.logs.iter().filter(|log| log.standing == Standing::Removed) {
        let path = dir.join(&log.name);
        optional(disk.remove(&path).context(&path, "remove"))?;
    }
    let mut targets = BTreeMap::new();
    for log in ring.live_logs() {
        let handle = Handle::open(disk, &dir.join(&log.name), Open::CREATE)?;
        // Whatever lies beyond was never synced, and may have holes.
        handle.set_len(log.len)?;
        if ring.bytes_by_log.contains_key(&log.id) {
            targets.insert(log.id, Target { handle, len: log.len, checksum: log.checksum });
        } else {
            handle.sync()?;
        }
    }
    copy_out(&ring.records, ring.header.tail..ring.end, |id| targets.remove(&id))?;
    sync_dir(disk, dir)?;
    tracing::info!(?dir, bytes = ring.undrained, "replayed the log ring");
    ring.close()
}

fn stale(ring: &Remains, dir: &Path, how: std::fmt::Arguments<'_>) -> Error {
    let problem = format!(
        "this log ring holds {} undrained bytes, but {dir:?} has been restored, damaged or used by \
         another program since: {how}. To open it without them, set discard_undrained",
        ring.undrained
    );
    Error::at(ErrorKind::Mismatch, ring.path(), problem)
}

fn without_roster(path: &Path) -> Error {
    let problem = "this list of logs is missing, damaged or out of date, and the log ring, which may \
                   hold the only copy of acknowledged writes, cannot be replayed without it. \
                   To open the directory without them, set discard_undrained";
    Error::at(ErrorKind::Mismatch, path, problem)
}

fn rotten(path: &Path) -> Error {
    let problem = "the log is damaged before a point that was synced. \
                   To keep what comes before the damage, set salvage_logs";
    Error::at(ErrorKind::Damaged, path, problem)
}
