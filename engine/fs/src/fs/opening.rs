//! Creating and opening files.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::file::{Body, File, Ordinary};
use super::nodes::NodeRef;
use super::{Fs, Shared, maintenance};
use crate::error::{Error, ErrorKind, Result, optional};
use crate::io::{Handle, Open, Stat};
use crate::names;
use crate::options::FileKind;
use crate::volume::{Descriptor, DeviceKey, Expect, Label, Part, Store, Volume, read_descriptor};

impl Fs {
    /// Creates an empty file, open for reading and writing. A file of that name is removed first,
    /// so its handles and its other links keep their bytes.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<File> {
        let path = path.as_ref();
        let kind = (self.shared().context.options.classify)(user_name(path)?);
        self.create_as(path, kind, None)
    }

    /// Opens an existing file for reading.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<File> {
        self.open_as(path.as_ref(), false, None)
    }

    /// Opens an existing file for reading and writing.
    pub fn open_writable(&self, path: impl AsRef<Path>) -> Result<File> {
        user_name(path.as_ref())?;
        self.open_as(path.as_ref(), true, None)
    }

    /// `avoid` is a device that must get no part.
    pub(super) fn create_as(
        &self,
        path: &Path,
        kind: FileKind,
        avoid: Option<u64>,
    ) -> Result<File> {
        let shared = self.shared();
        if shared.stat_if_present(path)?.is_some() {
            optional(shared.remove(path))?;
        }
        let is_made = match (kind, shared.directory_of(path)?) {
            (FileKind::Log | FileKind::Manifest, Some(directory)) => {
                directory.ring.create(names::file_name(path)?).map(|_| true)?
            }
            (FileKind::Data, Some(directory)) => {
                directory.volume().create(path, &shared.context.options, avoid)?
            }
            _ => false,
        };
        if !is_made {
            Handle::open(shared.disk(), path, Open::CREATE)?;
        }
        self.open_as(path, true, Some(kind))
    }

    fn open_as(&self, path: &Path, writable: bool, kind: Option<FileKind>) -> Result<File> {
        let (shared, name) = (self.shared(), names::file_name(path)?);
        let kind = kind.unwrap_or_else(|| (shared.context.options.classify)(name));
        if kind.is_log()
            && let Some(directory) = shared.directory_of(path)?
            && let Some(log) = directory.ring.find(name)
        {
            if directory.ring.has_given_up(name) {
                return Err(Error::at(ErrorKind::NotFound, path, "this log is being removed"));
            }
            let (ring, drains_on_sync) = (directory.ring.clone(), kind == FileKind::Manifest);
            let body = Body::Log { _opening: log.openings.clone(), ring, log, drains_on_sync };
            return Ok(File::new(self, body, writable));
        }
        let how = if writable { Open::WRITE } else { Open::READ };
        let Some(node) = shared.open_node(path, kind == FileKind::Data, how)? else {
            let file = Ordinary::new(Handle::open(shared.disk(), path, how)?);
            return Ok(File::new(self, Body::Ordinary(file), writable));
        };
        let directory = shared.directory_of(path)?;
        node.file.is_attached.fetch_or(directory.is_some(), SeqCst);
        if writable {
            self.prepare_to_write(&node)?;
        }
        if directory.is_some_and(|directory| directory.has_tier) {
            shared.cache().enrol(&node.file);
        }
        Ok(File::new(self, Body::Cached(node), writable))
    }

    fn prepare_to_write(&self, NodeRef { file, .. }: &NodeRef) -> Result<()> {
        for part in &file.store.parts {
            maintenance::ensure_flusher(self, &part.device)?;
        }
        self.shared().cache().begin_writing(file)?;
        file.writers.fetch_add(1, SeqCst);
        Ok(())
    }
}

/// The name at the end of a path that the user may write to.
pub(super) fn user_name(path: &Path) -> Result<&std::ffi::OsStr> {
    let name = names::file_name(path)?;
    if names::is_own(name) {
        return Err(Error::at(ErrorKind::InvalidInput, path, "this name is reserved for tierkv"));
    }
    Ok(name)
}

impl Shared {
    /// `None` for a file that is left to the kernel. A striped file never is, whatever its name.
    pub(super) fn open_node(
        self: &Arc<Self>,
        path: &Path,
        is_data: bool,
        how: Open,
    ) -> Result<Option<NodeRef>> {
        loop {
            let stat = self.stat(path)?;
            if stat.is_dir {
                return Err(Error::at(ErrorKind::InvalidInput, path, "this is a directory"));
            }
            let node = self.acquire(stat.key());
            if node.as_ref().is_some_and(|node| !how.write || node.file.store.is_writable()) {
                return Ok(node);
            }
            let descriptor = read_descriptor(self.disk(), path, &stat)?;
            if descriptor.is_none() && !is_data && node.is_none() {
                return Ok(None);
            }
            let store = self.open_store(path, &stat, descriptor.clone(), how);
            // If the name has gone to another file meanwhile, the parts are not that one's.
            let now = self.stat(path)?;
            // An inode's number may be reused at once, but not a descriptor's.
            let id_of = |descriptor: Descriptor| descriptor.id;
            let id = read_descriptor(self.disk(), path, &now)?.map(id_of);
            if now.key() == stat.key() && id == descriptor.map(id_of) {
                return self.register(store?, self.stat(names::parent(path))?.key()).map(Some);
            }
        }
    }

    fn open_store(
        &self,
        path: &Path,
        stat: &Stat,
        descriptor: Option<Descriptor>,
        how: Open,
    ) -> Result<Store> {
        if let Some(descriptor) = descriptor {
            return self.volume_holding(path)?.open(path, descriptor, how);
        }
        let device =
            self.context.devices.get(DeviceKey::FileSystem(stat.device), names::parent(path));
        let handle = Handle::open(self.disk(), path, how.direct())?.into();
        Ok(Store::plain(Part { handle, device }, how))
    }

    /// The volume of any directory that has a label, attached or not.
    pub(super) fn volume_of(&self, dir: &Path) -> Result<Option<Arc<Volume>>> {
        if let Some(directory) = self.attached.find(self.stat(dir)?.key()) {
            return Ok(Some(directory.volume()));
        }
        let (context, label) = (&self.context, Label::read(self.disk(), dir)?);
        let given = (&context.options.devices[..], Expect::Perhaps);
        let verify = |label| Volume::verify(&context.disk, &context.devices, dir, label, given);
        label.map(|label| verify(label).map(Arc::new)).transpose()
    }

    pub(super) fn volume_holding(&self, striped: &Path) -> Result<Arc<Volume>> {
        self.volume_of(names::parent(striped))?.ok_or_else(|| {
            let problem = "this only describes a striped file, and its directory has no TIERKV label \
                           to say where the parts are";
            Error::at(ErrorKind::Mismatch, striped, problem)
        })
    }
}
