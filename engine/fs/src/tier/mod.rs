//! The persistent-memory tier as a file: its layout, what makes its pages believable after a
//! restart, and the bookkeeping that decides which of them are hot. The cache moves the pages.
//!
//! ```text
//! | header | log ring, on true persistent memory | file table | a tag per slot | slots |
//! ```
//!
//! The tier never holds the only copy of a synced page: a sync writes dirty slots to the SSD. So
//! anything doubtful is dropped. After a restart a slot is believed only if all of these hold:
//!
//! 1. the header has the epoch of the directory's last attach;
//! 2. the file table maps the key in the slot's tag to the fingerprint that the file has now;
//! 3. the tag's checksum matches the bytes, the key and the page number. Every read checks this.
//!
//! A slot is *lost* once the kernel has failed to supply its bytes or its tag. That can happen
//! during any access, so each copy out of a slot is followed by a look at `has_lost`.

mod file_table;
mod flex_zone;
mod header;
pub(crate) mod history;
mod tags;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

pub(crate) use file_table::Tenant;
pub(crate) use flex_zone::FlexZone;
pub(crate) use header::RING_OFFSET;
use header::{Geometry, Header};
use parking_lot::Mutex;

use crate::error::{Context, Error, ErrorKind, Result};
use crate::io::{Disk, Handle, Losses, Open, Persistence, Region, sync_dir};
use crate::names;
use crate::options::TierOptions;

pub(crate) struct Tier {
    pub options: TierOptions,
    geometry: Geometry,
    header: Region,
    /// Room for the log ring, if stores to this memory can be made durable without the kernel.
    pub ring: Option<Arc<Region>>,
    table: Region,
    tags: Region,
    lost_slots: Losses,
    /// Mixed into every checksum, and drawn afresh whenever the contents are given up.
    salt: AtomicU64,
    /// No tag beyond this has been written under the present salt.
    tagged_slots: AtomicU32,
    entries: Mutex<file_table::Entries>,
    _lock: Box<dyn Send + Sync>,
}

impl Tier {
    /// Refuses a file that is neither a tier, damaged or not, nor empty. `was_ours` says that the
    /// directory last used a tier at this path. Writes nothing.
    pub fn vet(disk: &dyn Disk, options: &TierOptions, was_ours: bool) -> Result<()> {
        let path = &options.path;
        let parent = names::parent(path);
        disk.stat(parent).context(parent, "find the tier's directory")?;
        let Ok(stat) = disk.stat(path) else { return Ok(()) };
        let mut start = [0; 64];
        Handle::open(disk, path, Open::WRITE)?.read_at(&mut start, 0)?;
        if Header::marks(&start) || start == [0; 64] || stat.len == options.size || was_ours {
            return Header::read(&Handle::open(disk, path, Open::READ)?).map(drop);
        }
        let problem =
            "this file is not a tier and would be overwritten; remove it if it is unwanted";
        Err(Error::at(ErrorKind::InvalidInput, path, problem))
    }

    /// Maps the file, creating or resizing it. Also gives the slots.
    pub fn open(
        disk: &dyn Disk,
        options: &TierOptions,
        ring_size: u64,
        lock: Box<dyn Send + Sync>,
    ) -> Result<(Self, Region)> {
        let handle = Handle::open(disk, &options.path, Open::CREATE)?;
        let before = handle.stat()?.len;
        if before > options.size {
            handle.set_len(options.size)?;
        }
        // A store to a sparse mapping would raise SIGBUS on a full disk.
        handle
            .allocate(options.size)
            .inspect_err(|_| _ = handle.set_len(before.min(options.size)))?;
        handle.sync()?;
        sync_dir(disk, names::parent(&options.path))?;
        let mut rest = Region::map(&handle, options.size as usize, options.assume_persistent)?;
        let holds_ring = rest.persistence() != Persistence::Msync;
        let geometry = Geometry::new(options.size, holds_ring.then_some(ring_size));
        let tier = Self {
            options: options.clone(),
            geometry,
            header: rest.split_front(RING_OFFSET),
            ring: holds_ring.then(|| Arc::new(rest.split_front(geometry.ring_bytes))),
            table: rest.split_front(geometry.table_bytes()),
            tags: rest.split_front(geometry.tag_bytes()),
            lost_slots: rest.losses(),
            salt: 0.into(),
            tagged_slots: 0.into(),
            entries: Mutex::default(),
            _lock: lock,
        };
        let (persistence, assumed) = tier.persistence();
        tracing::info!(path = ?options.path, persistence, assumed, holds_ring, "mapped the tier");
        Ok((tier, rest.split_front(geometry.slots as usize * crate::page::PAGE_SIZE)))
    }

    /// How stores are made durable, and whether that is only on the user's word.
    pub fn persistence(&self) -> (&'static str, bool) {
        match self.header.persistence() {
            Persistence::CacheLine { instruction, assumed } => (instruction, assumed),
            Persistence::Msync => ("msync", false),
        }
    }

    pub fn slots(&self) -> u32 {
        self.geometry.slots
    }

    /// Moves the tier from the directory's last attach to this one. Unless it served that one, its
    /// contents are given up, which takes no more than a new salt.
    pub fn begin(&self, last_epoch: u64, epoch: u64) -> Result<()> {
        let found = Header::read(self.header.handle())?
            .filter(|header| header.epoch == last_epoch && header.geometry == self.geometry);
        let salt = found.map_or(epoch, |header| header.salt);
        if found.is_none() {
            self.record_tagged_slots(0);
            self.record_used_entries(0);
        }
        self.salt.store(salt, SeqCst);
        self.tagged_slots.store(self.recorded_tagged_slots(), SeqCst);
        self.header.write(0, &Header { epoch, salt, geometry: self.geometry }.encode());
        self.header.persist(0, RING_OFFSET)
    }

    /// Makes every tag durable, the erased ones above all.
    pub fn persist_tags(&self) -> Result<()> {
        self.tags.persist(0, self.tagged_slots.load(SeqCst) as usize * tags::TAG_BYTES)?;
        self.header.persist(0, RING_OFFSET)
    }

    /// Stands in for slower memory.
    #[inline]
    pub fn add_latency(&self) {
        if !self.options.added_latency.is_zero() {
            let start = Instant::now();
            while start.elapsed() < self.options.added_latency {
                std::hint::spin_loop();
            }
        }
    }
}
