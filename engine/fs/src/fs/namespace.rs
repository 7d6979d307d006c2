//! Names and directories. The host keeps them, and `relink` keeps parts, rings and nodes in step.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::opening::user_name;
use super::{Fs, Shared};
use crate::directory::Directory;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::io::{Stat, ensure_dir, list_sorted, sync_dir};
use crate::names;
use crate::volume::read_descriptor;

/// What [`Fs::metadata`] says about a path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Metadata {
    /// Whether it is a directory.
    pub is_dir: bool,
    /// The length as a reader would find it, with cached and undrained bytes.
    pub len: u64,
    /// How many names it has.
    pub links: u64,
    /// When its bytes last reached the device.
    pub modified: SystemTime,
    /// Equal for two names of one file, and for no others that exist at the same time.
    pub id: (u64, u64),
}

impl Fs {
    /// Describes a file or directory.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        let (shared, path) = (self.shared(), path.as_ref());
        let stat = shared.stat(path)?;
        Ok(Metadata {
            is_dir: stat.is_dir,
            len: if stat.is_dir { 0 } else { shared.logical_len(path, &stat)? },
            links: stat.links,
            modified: SystemTime::UNIX_EPOCH + Duration::from_nanos(stat.modified),
            id: stat.key(),
        })
    }

    /// Whether anything has this name.
    pub fn exists(&self, path: impl AsRef<Path>) -> Result<bool> {
        Ok(self.shared().stat_if_present(path.as_ref())?.is_some())
    }

    /// The names in a directory, sorted, without the file layer's own.
    pub fn list(&self, dir: impl AsRef<Path>) -> Result<Vec<OsString>> {
        let mut names = list_sorted(self.shared().disk(), dir.as_ref())?;
        names.retain(|name| !names::is_own(name));
        Ok(names)
    }

    /// Creates one directory, private to its owner.
    pub fn create_dir(&self, dir: impl AsRef<Path>) -> Result<()> {
        self.shared().disk().create_dir(dir.as_ref()).context(dir.as_ref(), "create")
    }

    /// Makes sure, durably, that a directory and those above it exist.
    pub fn create_dir_all(&self, dir: impl AsRef<Path>) -> Result<()> {
        ensure_dir(self.shared().disk(), dir.as_ref())
    }

    /// Removes a directory that lists as empty and is not attached, with its folders on the devices.
    pub fn remove_dir(&self, dir: impl AsRef<Path>) -> Result<()> {
        let (shared, dir) = (self.shared(), dir.as_ref());
        shared.refuse_attached(dir, &shared.stat(dir)?)?;
        if self.list(dir)?.is_empty() {
            shared.volume_of(dir)?.map(|volume| volume.dissolve()).transpose()?;
            for path in list_sorted(shared.disk(), dir)?.iter().map(|name| dir.join(name)) {
                shared.disk().remove(&path).context(&path, "remove")?;
            }
        }
        shared.disk().remove_dir(dir).context(dir, "remove")
    }

    /// Makes the creations, links, renames and removals in a directory durable.
    pub fn sync_dir(&self, dir: impl AsRef<Path>) -> Result<()> {
        sync_dir(self.shared().disk(), dir.as_ref())
    }

    /// The bytes that new files in `dir` can take. With devices that is all their free space, but
    /// no more than the directory's own file system has if that is nearly full: logs go there.
    pub fn free_space(&self, dir: impl AsRef<Path>) -> Result<u64> {
        let (shared, dir) = (self.shared(), dir.as_ref());
        let own = shared.disk().free_space(dir).context(dir, "inspect")?;
        let volume = shared.attached.find(shared.stat(dir)?.key()).map(|it| it.volume());
        match volume.filter(|volume| volume.has_devices()) {
            Some(volume) if own < shared.context.options.device_reserve => {
                Ok(volume.free_space()?.min(own))
            }
            Some(volume) => volume.free_space(),
            None => Ok(own),
        }
    }

    /// Removes a name. The space comes back once the file has no name and no handle.
    pub fn remove(&self, path: impl AsRef<Path>) -> Result<()> {
        user_name(path.as_ref())?;
        self.shared().remove(path.as_ref())
    }

    /// Gives a file a second name. A directory that receives a file of a volume gets folders of its
    /// own on the devices, so neither directory can harm the other.
    /// Fails with [`Unsupported`](ErrorKind::Unsupported) where only a copy is possible.
    pub fn link(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let (shared, from, to) = (self.shared(), from.as_ref(), to.as_ref());
        user_name(from).and(user_name(to))?;
        let mut twins = shared.relinking.lock();
        if shared.stat_if_present(to)?.is_some() {
            return Err(Error::at(ErrorKind::AlreadyExists, to, "it exists already"));
        }
        let stat = shared.stat(from)?;
        twins.forget(&stat);
        shared.renaming(&[stat.key()], || {
            shared.prepare_new_name(from, &stat, to)?;
            shared.with_rings(from, to, || shared.disk().link(from, to).context(to, "link"))
        })
    }

    /// Renames a file, replacing any at `to`, or a directory that is not attached.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        user_name(from.as_ref()).and(user_name(to.as_ref()))?;
        self.shared().rename(from.as_ref(), to.as_ref())
    }
}

impl Shared {
    /// The attached directory that holds `path`.
    pub(super) fn directory_of(&self, path: &Path) -> Result<Option<Arc<Directory>>> {
        let parent = self.stat_if_present(names::parent(path))?;
        Ok(parent.and_then(|stat| self.attached.find(stat.key())))
    }

    /// The same, if the name is that of a log.
    pub(super) fn ring_of(&self, path: &Path) -> Result<Option<Arc<Directory>>> {
        match self.context.options.is_log(names::file_name(path)?) {
            true => self.directory_of(path),
            false => Ok(None),
        }
    }

    pub(super) fn refuse_attached(&self, dir: &Path, stat: &Stat) -> Result<()> {
        match self.attached.find(stat.key()) {
            Some(_) => Err(Error::at(ErrorKind::Locked, dir, "it is attached")),
            None => Ok(()),
        }
    }

    fn logical_len(&self, path: &Path, stat: &Stat) -> Result<u64> {
        if let Some(file) = self.nodes.get_open(stat.key()) {
            return Ok(file.len());
        }
        let name = names::file_name(path)?;
        if let Some(log) = self.ring_of(path)?.and_then(|directory| directory.ring.find(name)) {
            return Ok(log.len());
        }
        Ok(read_descriptor(self.disk(), path, stat)?.map_or(stat.len, |descriptor| descriptor.len))
    }
}
