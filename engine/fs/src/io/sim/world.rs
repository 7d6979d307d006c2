//! The devices and everything on them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use fastrand::Rng;
use rustix::io::Errno;

use super::contents::{Contents, SECTOR, WORD};
use super::memory::Memory;
use super::names::{Change, Id, Name, Names};
use super::{Crash, Medium};
use crate::io::Stat;
use crate::page::PAGE_BYTES;

const ROOT: Id = Id(0);

#[derive(Clone, Copy)]
pub(super) struct Device {
    pub medium: Medium,
    pub capacity: u64,
}

#[derive(Clone, Default)]
pub(super) struct Inode {
    pub device: usize,
    pub is_dir: bool,
    pub contents: Contents,
    /// Whether unsynced bytes tear in words instead of sectors.
    pub is_persistent_memory: bool,
    /// Open files, locks and mappings.
    pub handles: u64,
    pub locked: bool,
    number: u64,
    links: u64,
    born: u64,
    modified: u64,
    changed: u64,
}

pub(super) struct World {
    pub rng: Rng,
    pub clock: u64,
    pub devices: Vec<Device>,
    pub names: Names,
    /// The files that are mapped. Their bytes in here may be newer than their `contents`.
    pub memories: BTreeMap<Id, Memory>,
    inodes: BTreeMap<Id, Inode>,
    next_id: u64,
    /// Devices are numbered from here, differently after each power loss.
    first_device_number: u64,
}

/// The absolute form of `path`, without `.` and `..`.
pub(super) fn normalized(path: &Path) -> PathBuf {
    let mut result = PathBuf::from("/");
    for component in path.components() {
        match component {
            Component::Normal(name) => result.push(name),
            Component::ParentDir => drop(result.pop()),
            _ => {}
        }
    }
    result
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut world = Self {
            rng: Rng::with_seed(seed),
            clock: 1,
            devices: vec![Device { medium: Medium::Ssd, capacity: 16 << 40 }],
            names: Names::default(),
            memories: BTreeMap::new(),
            inodes: BTreeMap::new(),
            next_id: ROOT.0,
            first_device_number: 1,
        };
        world.new_inode(0, true);
        world
    }

    pub fn inode(&self, id: Id) -> &Inode {
        &self.inodes[&id]
    }

    pub fn inode_mut(&mut self, id: Id) -> &mut Inode {
        self.inodes.get_mut(&id).expect("names and handles keep their inodes")
    }

    /// A file's contents, to be changed now.
    pub fn modify(&mut self, id: Id) -> &mut Contents {
        let now = self.clock;
        let inode = self.inode_mut(id);
        (inode.modified, inode.changed) = (now, now);
        &mut inode.contents
    }

    /// A file's contents and the chance that decides their fate.
    pub fn gamble(&mut self, id: Id) -> (&mut Contents, Rng) {
        let rng = self.rng.fork();
        (&mut self.inode_mut(id).contents, rng)
    }

    fn new_inode(&mut self, device: usize, is_dir: bool) -> Id {
        // The lowest free number, so that reuse is as common as it can be.
        let neighbours = self.inodes.values().filter(|inode| inode.device == device);
        let taken = BTreeSet::from_iter(neighbours.map(|inode| inode.number));
        let (id, now) = (Id(self.next_id), self.clock);
        self.next_id += 1;
        let inode = Inode {
            device,
            is_dir,
            is_persistent_memory: self.devices[device].medium == Medium::PersistentMemory,
            number: (1..).find(|number| !taken.contains(number)).unwrap_or_default(),
            born: now,
            modified: now,
            changed: now,
            ..Inode::default()
        };
        self.inodes.insert(id, inode);
        id
    }

    pub fn find(&self, path: &Path) -> io::Result<Id> {
        normalized(path).iter().skip(1).try_fold(ROOT, |dir, name| {
            Ok(self.names.get(&(self.as_dir(dir)?, name.to_owned())).ok_or(Errno::NOENT)?)
        })
    }

    pub fn as_dir(&self, id: Id) -> io::Result<Id> {
        if self.inode(id).is_dir { Ok(id) } else { Err(Errno::NOTDIR.into()) }
    }

    /// The place of `path` in its directory, which must exist.
    pub fn name_of(&self, path: &Path) -> io::Result<Name> {
        let path = normalized(path);
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::EXIST)?;
        Ok((self.as_dir(self.find(parent)?)?, name.to_owned()))
    }

    pub fn free_name(&self, path: &Path) -> io::Result<Name> {
        let name = self.name_of(path)?;
        if self.names.get(&name).is_some() { Err(Errno::EXIST.into()) } else { Ok(name) }
    }

    pub fn device_of(&self, path: &Path) -> io::Result<usize> {
        Ok(self.inode(self.find(path)?).device)
    }

    pub fn create(&mut self, path: &Path, is_dir: bool) -> io::Result<Id> {
        let name = self.free_name(path)?;
        let id = self.new_inode(self.inode(name.0).device, is_dir);
        self.change_names(vec![(name, Some(id))]);
        Ok(id)
    }

    pub fn mount(&mut self, path: &Path, device: Device) -> io::Result<()> {
        let name = self.free_name(path)?;
        let parent = name.0;
        self.devices.push(device);
        let root = self.new_inode(self.devices.len() - 1, true);
        self.change_names(vec![(name, Some(root))]);
        self.names.sync(parent);
        Ok(())
    }

    pub fn change_names(&mut self, change: Change) {
        let now = self.clock;
        for (name, target) in &change {
            self.modify(name.0);
            for (id, links) in [(self.names.get(name), -1), (*target, 1)] {
                if let Some(inode) = id.map(|id| self.inode_mut(id)) {
                    inode.links = inode.links.wrapping_add_signed(links);
                    inode.changed = now;
                }
            }
        }
        self.names.change(change);
    }

    /// Forgets the inodes that nothing can reach, now or after a crash.
    pub fn collect_garbage(&mut self) {
        let reachable = self.names.retain_reachable(ROOT);
        self.inodes.retain(|id, inode| inode.handles > 0 || reachable.contains(id));
    }

    pub fn used(&self, device: usize) -> u64 {
        let live = |inode: &&Inode| inode.device == device && inode.links + inode.handles > 0;
        let pages = self.inodes.values().filter(live).map(|inode| inode.contents.footprint());
        pages.sum::<u64>() * PAGE_BYTES
    }

    pub fn free_space(&self, device: usize) -> u64 {
        self.devices[device].capacity.saturating_sub(self.used(device))
    }

    pub fn stat(&self, id: Id) -> Stat {
        // A millisecond a tick, from a day in 2020.
        let time = |tick| 1_600_000_000_000_000_000 + tick * 1_000_000;
        let inode = self.inode(id);
        Stat {
            device: self.first_device_number + inode.device as u64,
            inode: inode.number,
            is_dir: inode.is_dir,
            len: inode.contents.len(),
            links: inode.links,
            born: time(inode.born),
            modified: time(inode.modified),
            changed: time(inode.changed),
        }
    }

    /// Brings `pages` of a file up to date with its mappings, and says whether that changed any.
    pub fn observe(&mut self, id: Id, pages: Range<u64>) -> bool {
        let (Some(memory), Some(inode)) = (self.memories.get(&id), self.inodes.get_mut(&id)) else {
            return false;
        };
        let mut changed = false;
        memory.visit(pages, |number, page| changed |= inode.contents.observe(number, page));
        changed
    }

    /// The world after a crash.
    pub fn image(&mut self, crash: Crash) -> Self {
        // Other threads may be storing. Two equal passes are a state that memory really was in;
        // they come soon, since those threads stop at their next call.
        const PASSES: usize = 1000;
        let mapped = Vec::from_iter(self.memories.keys().copied());
        for _ in 0..PASSES {
            if mapped.iter().filter(|&&id| self.observe(id, 0..u64::MAX)).count() == 0 {
                break;
            }
        }
        let mut image = Self {
            rng: self.rng.fork(),
            devices: self.devices.clone(),
            names: self.names.clone(),
            memories: BTreeMap::new(),
            inodes: self.inodes.clone(),
            ..*self
        };
        for inode in image.inodes.values_mut() {
            (inode.handles, inode.locked) = (0, false);
        }
        if crash == Crash::PowerLoss {
            image.lose_power();
        }
        image
    }

    fn lose_power(&mut self) {
        let Self { names, inodes, devices, rng, .. } = self;
        names.lose_power(rng, |dir| {
            inodes.get(&dir).is_none_or(|dir| devices[dir.device].medium == Medium::Volatile)
        });
        self.collect_garbage();
        for inode in self.inodes.values_mut() {
            let piece = if inode.is_persistent_memory { WORD } else { SECTOR };
            inode.contents.lose_power(piece, &mut self.rng);
            inode.links = 0;
        }
        for id in Vec::from_iter(self.names.targets()) {
            self.inode_mut(id).links += 1;
        }
        self.first_device_number = self.rng.u64(1..4);
    }
}
