//! The calls that take a path.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;

use super::SimDisk;
use super::faults::{self, Call, Fault};
use super::file::{SimFile, SimLock};
use super::names::{Id, Name};
use super::queue::SimQueue;
use super::world::{World, normalized};
use crate::io::{Disk, DiskFile, Op, Open, ReadQueue, Request, Stat};
use crate::stats::IoStats;

impl SimDisk {
    fn open_file(&self, path: &Path, how: Open) -> io::Result<SimFile> {
        let call = if how.create { Call::Create } else { Call::Open };
        let world = &mut self.attempt(call, path, format_args!(""))?.world;
        let id = match world.find(path) {
            Err(_) if how.create => world.create(path, false)?,
            found => found?,
        };
        refuse_if(world.inode(id).is_dir, Errno::ISDIR)?;
        Ok(SimFile::new(self, world, id, path, how))
    }

    fn inspect<T>(
        &self,
        path: &Path,
        look: impl FnOnce(&mut World, Id) -> io::Result<T>,
    ) -> io::Result<T> {
        let world = &mut self.attempt(Call::Inspect, path, format_args!(""))?.world;
        let id = world.find(path)?;
        look(world, id)
    }

    fn unlink(&self, path: &Path, is_dir: bool) -> io::Result<()> {
        let world = &mut self.attempt(Call::Name, path, format_args!("remove"))?.world;
        check_removable(world, world.find(path)?, is_dir)?;
        world.change_names(vec![(world.name_of(path)?, None)]);
        Ok(())
    }
}

pub(super) fn refuse_if(condition: bool, errno: Errno) -> io::Result<()> {
    if condition { Err(errno.into()) } else { Ok(()) }
}

fn check_removable(world: &World, id: Id, as_dir: bool) -> io::Result<()> {
    let wrong_kind = if as_dir { Errno::NOTDIR } else { Errno::ISDIR };
    refuse_if(world.inode(id).is_dir != as_dir, wrong_kind)?;
    refuse_if(world.names.list(id).next().is_some(), Errno::NOTEMPTY)
}

fn check_same_device(world: &World, from: &Name, to: &Name) -> io::Result<()> {
    refuse_if(world.inode(from.0).device != world.inode(to.0).device, Errno::XDEV)
}

impl Disk for SimDisk {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        if how.write {
            self.admit_interloper(path);
        }
        Ok(Arc::new(self.open_file(path, how)?))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.inspect(path, |world, id| Ok(world.stat(id)))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.inspect(dir, |world, id| {
            let entries = world.names.list(world.as_dir(id)?);
            let mut names = Vec::from_iter(entries.map(|(name, _)| name.clone()));
            world.rng.shuffle(&mut names);
            Ok(names)
        })
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.attempt(Call::Name, path, format_args!("create"))?.world.create(path, true).map(drop)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.unlink(path, true)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.admit_interloper(path);
        self.unlink(path, false)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let world = &mut self.attempt(Call::Name, from, format_args!("rename to {to:?}"))?.world;
        let (id, old, new) = (world.find(from)?, world.name_of(from)?, world.name_of(to)?);
        check_same_device(world, &old, &new)?;
        match world.names.get(&new) {
            // POSIX leaves both names in place.
            Some(replaced) if replaced == id => return Ok(()),
            Some(replaced) => check_removable(world, replaced, world.inode(id).is_dir)?,
            None => {}
        }
        refuse_if(normalized(to).starts_with(normalized(from)), Errno::INVAL)?;
        world.change_names(vec![(old, None), (new, Some(id))]);
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let world = &mut self.attempt(Call::Name, from, format_args!("link as {to:?}"))?.world;
        let (id, new) = (world.find(from)?, world.free_name(to)?);
        refuse_if(world.inode(id).is_dir, Errno::PERM)?;
        check_same_device(world, &world.name_of(from)?, &new)?;
        world.change_names(vec![(new, Some(id))]);
        Ok(())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let (mut machine, fault) = self.begin(Call::SyncDir, dir, format_args!(""));
        faults::outcome(fault)?;
        let id = machine.world.as_dir(machine.world.find(dir)?)?;
        if fault != Some(Fault::Skipped) {
            machine.world.names.sync(id);
            machine.world.collect_garbage();
        }
        Ok(())
    }

    fn free_space(&self, path: &Path) -> io::Result<u64> {
        self.inspect(path, |world, id| Ok(world.free_space(world.inode(id).device)))
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        self.inspect(path, |_, _| Ok(normalized(path)))
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Send + Sync>> {
        Ok(Box::new(SimLock::new(self.open_file(path, Open::CREATE)?)?))
    }

    fn submit(&self, batch: &mut [&mut Request<'_>]) {
        let mut order = Vec::from_iter(0..batch.len());
        let mut machine = self.machine();
        machine.batches += 1;
        machine.requests += batch.len() as u64;
        machine.world.rng.shuffle(&mut order);
        drop(machine);
        order.into_iter().for_each(|index| batch[index].run());
    }

    fn read(&self, file: &dyn DiskFile, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut request = Request::new(file, offset, Op::Read(vec![io::IoSliceMut::new(buffer)]));
        self.submit(&mut [&mut request]);
        request.result
    }

    fn read_queue(&self) -> Option<Box<dyn ReadQueue + '_>> {
        Some(Box::new(SimQueue { disk: self, in_flight: Vec::new() }))
    }

    fn random(&self) -> u64 {
        self.machine().world.rng.u64(..)
    }

    fn stats(&self) -> IoStats {
        let machine = self.machine();
        IoStats {
            backend: "simulated",
            direct: true,
            batches: machine.batches,
            requests: machine.requests,
            ..IoStats::default()
        }
    }
}
