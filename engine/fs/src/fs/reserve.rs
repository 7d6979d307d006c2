//! Free space: measuring it, and holding some back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Fs;
use crate::error::{Context, Result};
use crate::io::{DiskFile, Open};
use crate::names;

/// One of the file systems that a directory writes to.
#[doc(hidden)]
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Place {
    /// A folder of the directory's own on it.
    pub path: PathBuf,
    /// Its free space.
    pub free_bytes: u64,
    /// Whether data files go there. If not, only logs and small files do.
    pub holds_data: bool,
}

/// Disk space that nothing else can take until this is dropped or the process ends.
#[doc(hidden)]
pub struct HeldSpace(Arc<dyn DiskFile>, PathBuf);

impl HeldSpace {
    /// Holds more or less. If that fails, it holds nothing.
    pub fn resize(&self, bytes: u64) -> Result<()> {
        let outcome = match self.0.stat() {
            Ok(stat) if stat.len < bytes => self.0.allocate(bytes),
            _ => self.0.set_len(bytes),
        };
        outcome.inspect_err(|_| drop(self.0.set_len(0))).context(&self.1, "reserve space in")
    }
}

impl Fs {
    /// The file system of `dir` and then those of its devices, each once.
    #[doc(hidden)]
    pub fn places(&self, dir: &Path) -> Result<Vec<Place>> {
        let shared = self.shared();
        let own = shared.stat(dir)?;
        let volume = shared.attached.find(own.key()).map(|it| it.volume());
        let folders: Vec<_> = volume.iter().flat_map(|it| it.folders()).collect();
        let place = |path: &Path, holds_data| {
            let free_bytes = shared.disk().free_space(path).context(path, "inspect")?;
            Ok(Place { path: path.to_owned(), free_bytes, holds_data })
        };
        let mut places = vec![(own.device, place(dir, folders.is_empty())?)];
        for folder in folders {
            let file_system = shared.stat(folder)?.device;
            match places.iter_mut().find(|(known, _)| *known == file_system) {
                Some((_, known)) => known.holds_data = true,
                None => places.push((file_system, place(folder, true)?)),
            }
        }
        Ok(places.into_iter().map(|(_, place)| place).collect())
    }

    /// Starts an empty file with no name in `place`.
    #[doc(hidden)]
    pub fn hold_space(&self, place: &Place) -> Result<HeldSpace> {
        let (disk, path) =
            (self.shared().disk(), place.path.join(format!("{}reserve", names::DRAFT)));
        let file = disk.open(&path, Open::CREATE).context(&path, "create")?;
        disk.remove(&path).context(&path, "remove")?;
        Ok(HeldSpace(file, place.path.clone()))
    }

    /// Locks a file, creating it if need be, until the result is dropped. Fails with
    /// [`Locked`](crate::ErrorKind::Locked) if anybody holds the lock.
    #[doc(hidden)]
    pub fn lock_file(&self, path: &Path) -> Result<Box<dyn Send + Sync>> {
        crate::directory::lock(self.shared().disk(), path, names::parent(path))
    }
}
