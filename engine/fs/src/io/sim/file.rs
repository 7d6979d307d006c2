//! Open files, locks and mappings.

use std::collections::btree_map::Entry;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;

use rustix::io::Errno;

use super::contents::{SECTOR, pages_of};
use super::disk::refuse_if;
use super::faults::{self, Call, Fault};
use super::memory::{Memory, View};
use super::names::Id;
use super::world::World;
use super::{Medium, SimDisk};
use crate::io::{DiskFile, Mapping, Open, Persistence, Stat};
use crate::page::{PAGE_BYTES, PAGE_SIZE};

const CACHE_LINE: u64 = 64;
/// Linux's `IOV_MAX`.
const MAX_BUFFERS: usize = 1024;
const ALL_PAGES: Range<u64> = 0..u64::MAX;

pub(super) struct SimFile {
    disk: SimDisk,
    id: Id,
    pub path: PathBuf,
    how: Open,
}

impl SimFile {
    pub fn new(disk: &SimDisk, world: &mut World, id: Id, path: &Path, how: Open) -> Self {
        world.inode_mut(id).handles += 1;
        Self { disk: disk.clone(), id, path: path.to_owned(), how }
    }

    /// The length of a transfer that the kernel would accept.
    fn checked_len(&self, buffers: &[impl Deref<Target = [u8]>], offset: u64) -> io::Result<usize> {
        let aligned = offset.is_multiple_of(PAGE_BYTES)
            && buffers.iter().all(|it| (it.as_ptr().addr() | it.len()).is_multiple_of(PAGE_SIZE));
        refuse_if(buffers.len() > MAX_BUFFERS || self.how.direct && !aligned, Errno::INVAL)?;
        Ok(buffers.iter().map(|buffer| buffer.len()).sum())
    }

    /// Less than `len`, if there is such a length, but not nothing.
    fn shorten(&self, len: usize, world: &mut World) -> usize {
        let unit = if self.how.direct { SECTOR } else { 1 };
        len.min(world.rng.usize(1..(len / unit).max(2)) * unit)
    }

    /// How much of a write the device has room for.
    fn fitting(&self, world: &World, offset: u64, len: usize) -> usize {
        let inode = world.inode(self.id);
        let mut holes = pages_of(offset..offset + len as u64)
            .filter(|&page| inode.contents.unallocated(page..page + 1) > 0);
        let first_refused = holes.nth((world.free_space(inode.device) / PAGE_BYTES) as usize);
        first_refused.map_or(len, |page| (page * PAGE_BYTES).saturating_sub(offset) as usize)
    }

    fn resize(&self, len: u64, reserve: bool) -> io::Result<()> {
        let world = &mut self.disk.attempt(Call::Resize, &self.path, format_args!("{len}"))?.world;
        refuse_if(!self.how.write, Errno::BADF)?;
        world.observe(self.id, len / PAGE_BYTES..u64::MAX);
        if reserve {
            let inode = world.inode(self.id);
            let needed = inode.contents.unallocated(pages_of(0..len)) * PAGE_BYTES;
            refuse_if(needed > world.free_space(inode.device), Errno::NOSPC)?;
            world.modify(self.id).allocate(len);
        } else {
            world.modify(self.id).set_len(len);
        }
        let len = world.inode(self.id).contents.len();
        world.memories.get(&self.id).inspect(|memory| memory.set_len(len));
        Ok(())
    }

    fn sync_pages(&self, call: Call, pages: Range<u64>) -> io::Result<()> {
        let (mut machine, fault) = self.disk.begin(call, &self.path, format_args!(""));
        let world = &mut machine.world;
        world.observe(self.id, pages.clone());
        let (contents, mut rng) = world.gamble(self.id);
        match fault {
            None => contents.sync(pages),
            Some(Fault::Io | Fault::NoSpace) => contents.fail_sync(pages, &mut rng),
            Some(_) => {}
        }
        faults::outcome(fault)
    }
}

impl DiskFile for SimFile {
    fn read_at(&self, buffers: &mut [IoSliceMut<'_>], offset: u64) -> io::Result<usize> {
        self.disk.wait_while_held(&self.path);
        let mut len = self.checked_len(buffers, offset)?;
        let (mut machine, fault) = self.disk.begin(Call::Read, &self.path, format_args!(""));
        faults::outcome(fault)?;
        let world = &mut machine.world;
        if fault == Some(Fault::Short) {
            len = self.shorten(len, world);
        }
        world.observe(self.id, pages_of(offset..offset + len as u64));
        let contents = &world.inode(self.id).contents;
        Ok(buffers.iter_mut().fold(0, |done, buffer| {
            let wanted = buffer.len().min(len - done);
            done + contents.read(&mut buffer[..wanted], offset + done as u64)
        }))
    }

    fn write_at(&self, buffers: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        refuse_if(!self.how.write, Errno::BADF)?;
        let wanted = self.checked_len(buffers, offset)?;
        let detail = format_args!("{wanted} bytes at {offset}");
        let (mut machine, fault) = self.disk.begin(Call::Write, &self.path, detail);
        let world = &mut machine.world;
        let len = match fault {
            None => wanted,
            // Linux copies at least a page at a time, so a single sector is never cut in two.
            Some(Fault::Short) if offset as usize % SECTOR + wanted <= SECTOR => wanted,
            Some(Fault::Short) => self.shorten(wanted, world),
            Some(Fault::Io) => world.rng.usize(..=wanted / SECTOR) * SECTOR,
            Some(_) => 0,
        };
        let len = self.fitting(world, offset, len);
        let data = &Vec::from_iter(buffers.iter().map(|buffer| &**buffer)).concat()[..len];
        if len > 0 {
            world.observe(self.id, pages_of(offset..offset + len as u64));
            world.modify(self.id).write(data, offset);
            world.memories.get(&self.id).inspect(|memory| memory.write(data, offset));
        }
        faults::outcome(fault)?;
        refuse_if(len == 0 && wanted > 0, Errno::NOSPC).map(|()| len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_pages(Call::Sync, ALL_PAGES)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.resize(len, false)?;
        self.disk.machine().lost_pages.retain(|(path, at)| *path != self.path || len > *at as u64);
        Ok(())
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.resize(len, true)
    }

    fn stat(&self) -> io::Result<Stat> {
        Ok(self.disk.attempt(Call::Inspect, &self.path, format_args!(""))?.world.stat(self.id))
    }

    fn map(&self, len: usize, assume_persistent: bool) -> io::Result<Box<dyn Mapping>> {
        refuse_if(!self.how.write, Errno::ACCESS)?;
        let world = &mut self.disk.attempt(Call::Open, &self.path, format_args!("map"))?.world;
        let inode = world.inode(self.id);
        let contents = &inode.contents;
        if contents.len() < len as u64 || contents.unallocated(pages_of(0..len as u64)) > 0 {
            return Err(io::Error::other("a store to an unallocated page could raise SIGBUS"));
        }
        let granted = world.devices[inode.device].medium == Medium::PersistentMemory;
        let contents = contents.clone();
        let view = match world.memories.entry(self.id) {
            Entry::Occupied(known) => known.get().view(len)?,
            Entry::Vacant(place) => place.insert(Memory::new(&contents)?).view(len)?,
        };
        let persistence = match granted || assume_persistent {
            true => Persistence::CacheLine { instruction: "simulated", assumed: !granted },
            false => Persistence::Msync,
        };
        world.inode_mut(self.id).is_persistent_memory = persistence != Persistence::Msync;
        let file = SimFile::new(&self.disk, world, self.id, &self.path, self.how);
        Ok(Box::new(SimMapping { view, persistence, file }))
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        let world = &mut self.disk.machine().world;
        world.inode_mut(self.id).handles -= 1;
        if world.inode(self.id).handles == 0 {
            world.observe(self.id, ALL_PAGES);
            world.memories.remove(&self.id);
        }
    }
}

struct SimMapping {
    view: View,
    persistence: Persistence,
    file: SimFile,
}

// SAFETY: the view is a page-aligned mapping of the length asked for, and lives as long as `self`.
unsafe impl Mapping for SimMapping {
    fn base(&self) -> NonNull<u8> {
        self.view.base()
    }

    fn persistence(&self) -> Persistence {
        self.persistence
    }

    fn has_lost(&self, range: Range<usize>) -> bool {
        self.file.disk.machine().lost_pages.iter().any(|(path, at)| {
            *path == self.file.path && range.start.max(*at) < range.end.min(at + PAGE_SIZE)
        })
    }

    fn persist(&self, range: Range<usize>) -> io::Result<()> {
        assert!(range.start <= range.end && range.end <= self.view.len(), "outside the mapping");
        self.file.disk.admit_interloper(&self.file.path);
        let (start, end) = (range.start as u64, range.end as u64);
        if self.persistence == Persistence::Msync {
            return self.file.sync_pages(Call::Persist, pages_of(start..end));
        }
        let SimFile { disk, id, path, .. } = &self.file;
        let (mut machine, fault) = disk.begin(Call::Persist, path, format_args!("{range:?}"));
        if fault != Some(Fault::Skipped) {
            let lines = start - start % CACHE_LINE..end.next_multiple_of(CACHE_LINE);
            machine.world.observe(*id, pages_of(lines.clone()));
            machine.world.inode_mut(*id).contents.fence(lines);
        }
        Ok(())
    }
}

pub(super) struct SimLock(SimFile);

impl SimLock {
    pub fn new(file: SimFile) -> io::Result<Self> {
        let held =
            std::mem::replace(&mut file.disk.machine().world.inode_mut(file.id).locked, true);
        refuse_if(held, Errno::WOULDBLOCK).map(|()| Self(file))
    }
}

impl Drop for SimLock {
    fn drop(&mut self) {
        self.0.disk.machine().world.inode_mut(self.0.id).locked = false;
    }
}
