//! Appending to the ring and syncing it.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::header::{HEADER_BYTES, Header};
use super::record::{Record, Records};
use super::roster::Roster;
use super::table::Table;
use crate::counter::Counter;
use crate::error::{Error, Result};
use crate::io::{Disk, Handle, Open, Region, sync_dir};
use crate::names;
use crate::options::FsOptions;
use crate::signal::Signal;

/// One log file.
pub(crate) struct Log {
    pub(super) id: u32,
    pub(super) inode: u64,
    pub handle: Handle,
    /// Held for a whole append, which may be many records.
    pub(super) appending: Mutex<()>,
    /// What has been appended, drained or not.
    pub(super) len: AtomicU64,
    /// What the file durably holds: a length and its checksum. Changed under the ring's `table`.
    pub(super) drained: Mutex<(u64, u32)>,
    /// No record that the file lacks lies before this position.
    pub(super) first_undrained: AtomicU64,
    /// It has lost its name in the directory, or the ring has closed: the kernel takes over.
    pub(super) released: AtomicBool,
    /// Each open file holds a clone.
    pub openings: Arc<()>,
}

impl Log {
    pub fn len(&self) -> u64 {
        self.len.load(Acquire)
    }

    pub(super) fn is_drained(&self) -> bool {
        self.drained.lock().0 == self.len()
    }
}

/// Shared by all the rings of a file layer.
#[derive(Default)]
pub(crate) struct RingCounters {
    pub appended: Counter,
    pub drained: Counter,
    pub sync_calls: Counter,
    pub syncs: Counter,
    pub stalls: Counter,
}

pub(crate) struct Ring {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) dir: PathBuf,
    /// Replaced only while the ring is empty, under all the other locks.
    pub(super) records: RwLock<Records>,
    pub(super) capacity: AtomicU64,
    /// Whether it is a file of its own, and not part of the tier.
    pub(super) is_resizable: bool,
    /// Whether records are left where they are until the room is needed.
    pub(super) is_holding: AtomicBool,
    /// With more logs than this, the header names a roster.
    pub(super) logs_in_header: usize,
    /// Stored with release once a record is whole, so that whoever acquires it may read the record.
    pub(super) head: AtomicU64,
    /// Stored with release once the header is durable, so that whoever acquires it may overwrite.
    pub(super) tail: AtomicU64,
    pub(super) synced: AtomicU64,
    pub(super) writer: Mutex<()>,
    pub(super) syncing: Mutex<()>,
    pub(super) changing: Mutex<()>,
    pub(super) draining: Mutex<()>,
    pub(super) table: Mutex<Table>,
    pub(super) failure: OnceLock<Error>,
    /// Raised when the ring is worth draining.
    pub filling: Arc<Signal>,
    pub(super) counters: Arc<RingCounters>,
}

impl Ring {
    /// Maps a ring file in `dir`, every block of which has been written, so that syncing a record
    /// never has to commit an allocation.
    pub fn file_in(disk: &dyn Disk, dir: &Path, options: &FsOptions) -> Result<Region> {
        let handle = Handle::open(disk, &dir.join(names::RING), Open::CREATE)?;
        let len = HEADER_BYTES as u64 + options.ring_size / 4096 * 4096;
        // Writing it afresh gets rid of a sector that cannot be read.
        let is_ready = !options.salvage_logs
            && handle.stat()?.len == len
            && Header::read(&handle, 0)?.is_some();
        if !is_ready {
            handle.set_len(0)?;
            let zeros = vec![0; len.min(1 << 20) as usize];
            for offset in (0..len).step_by(zeros.len()) {
                handle.write_at(&zeros[..zeros.len().min((len - offset) as usize)], offset)?;
            }
        }
        // A copy of the file may have been made sparse.
        handle.allocate(len)?;
        handle.sync()?;
        sync_dir(disk, dir)?;
        handle.file.drop_kernel_cache();
        let region = Region::map(&handle, len as usize, false)?;
        region.prepare_for_small_writes();
        Ok(region)
    }

    /// Starts an empty ring that vouches for the logs now in `dir`.
    pub fn start(
        disk: &Arc<dyn Disk>,
        dir: &Path,
        (region, is_resizable, epoch): (Arc<Region>, bool, u64),
        options: &FsOptions,
        counters: Arc<RingCounters>,
    ) -> Result<Self> {
        Header::erase(&region)?;
        Roster::remove_all(&**disk, dir);
        let capacity = (region.len() - HEADER_BYTES) as u64;
        let ring = Self {
            disk: disk.clone(),
            dir: dir.to_owned(),
            records: Records { capacity, region, epoch }.into(),
            capacity: capacity.into(),
            is_resizable,
            is_holding: false.into(),
            logs_in_header: options.logs_in_header,
            head: 0.into(),
            tail: 0.into(),
            synced: 0.into(),
            writer: Mutex::new(()),
            syncing: Mutex::new(()),
            changing: Mutex::new(()),
            draining: Mutex::new(()),
            table: Mutex::default(),
            failure: OnceLock::new(),
            filling: Arc::default(),
            counters,
        };
        ring.adopt_all(|name| options.is_log(name))?;
        Ok(ring)
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Acquire)
    }

    pub fn used(&self) -> u64 {
        let tail = self.tail.load(Acquire);
        self.head.load(Acquire) - tail
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    pub(super) fn healthy(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    /// After a failed sync nobody knows what the disk holds, so the failure is for good.
    pub(super) fn fail(&self, error: Error) -> Error {
        self.failure
            .get_or_init(|| {
                tracing::error!(%error, "the log ring has failed, and takes no more writes");
                error
            })
            .clone()
    }

    /// Says where the bytes went. Makes no system call unless the ring is full.
    pub fn append(&self, log: &Log, mut data: &[u8]) -> Result<u64> {
        let _appending = log.appending.lock();
        let start = log.len();
        if log.released.load(SeqCst) {
            log.handle.write_at(data, start)?;
            log.len.store(start + data.len() as u64, Release);
            return Ok(start);
        }
        while !data.is_empty() {
            self.healthy()?;
            let mut writer = self.writer.lock();
            // Room for all of it if that is possible, so that a full disk cuts no append in two.
            let wanted = (data.len() as u64 + 1024).min(self.capacity() / 2);
            if self.used() + wanted > self.capacity() {
                self.counters.stalls.add(1);
                MutexGuard::unlocked(&mut writer, || self.make_room(wanted))?;
                continue;
            }
            let (head, records) = (self.head.load(Acquire), self.records.read());
            let (payload, rest) = data.split_at(data.len().min(records.room_at(head) as usize));
            let record = Record {
                len: payload.len() as u32,
                log: log.id,
                unsynced: (head - self.synced.load(Acquire)) as u32,
                offset: log.len(),
            };
            records.write(head, record, payload).map_err(|error| self.fail(error))?;
            let next = records.after(head, payload.len() as u64);
            self.head.store(next, Release);
            log.len.store(record.offset + payload.len() as u64, Release);
            drop((records, writer));
            self.counters.appended.add(payload.len() as u64);
            let share = self.capacity() / 4;
            if head / share != next / share {
                self.filling.raise();
            }
            data = rest;
        }
        Ok(start)
    }

    pub fn sync(&self, log: &Log) -> Result<()> {
        self.counters.sync_calls.add(1);
        if log.released.load(SeqCst) { log.handle.sync() } else { self.sync_all() }
    }

    /// Makes everything appended so far, to any log, durable.
    pub fn sync_all(&self) -> Result<()> {
        let wanted = self.head.load(Acquire);
        let syncing = self.syncing.lock();
        self.healthy()?;
        let from = self.synced.load(Acquire);
        if from < wanted {
            let to = self.head.load(Acquire);
            self.records.read().persist(from, to).map_err(|error| self.fail(error))?;
            self.synced.fetch_max(to, Release);
            self.counters.syncs.add(1);
        }
        // Those who waited are probably covered, and should not queue behind the next sync.
        MutexGuard::unlock_fair(syncing);
        Ok(())
    }

    /// Makes the log durable, and its file complete. A ring that is holding does no more than that.
    pub fn sync_to_file(&self, log: &Log) -> Result<()> {
        if log.released.load(SeqCst) {
            log.handle.sync()
        } else if self.is_holding.load(SeqCst) {
            self.drain_alone(log)
        } else {
            self.drain()
        }
    }

    pub fn read(&self, log: &Log, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let len = log.len().saturating_sub(offset).min(buffer.len() as u64);
        if !log.released.load(SeqCst) && len > 0 && offset + len > log.drained.lock().0 {
            self.drain()?;
        }
        log.handle.read_at(&mut buffer[..len as usize], offset)
    }
}
