//! Looking after a folder of backups.

use std::fmt;
use std::ops::ControlFlow;
use std::path::Path;

use tierkv_fs::{Fs, FsOptions};

use crate::base::error::Result;
use crate::engine::backup::{BackupInfo, Folder, Progress};

/// Files are read once, in order, so this is only room to read ahead.
const CACHE_BYTES: u64 = 16 << 20;

/// The backups in one folder. [`Db::backups`](crate::Db::backups) gives one that works within the
/// database's memory budget.
///
/// ```
/// use std::ops::ControlFlow::Continue;
///
/// # let scratch = tempfile::tempdir()?;
/// # let folder = scratch.path().join("backups");
/// # let db = tierkv::Db::open(scratch.path().join("db"), tierkv::Options::new())?;
/// for day in ["monday", "tuesday", "wednesday"] {
///     db.put("day", day)?;
///     db.backup_incremental(folder.join(day), |_| Continue(()))?;
/// }
/// let backups = db.backups(&folder);
/// assert_eq!(backups.prune(2)?, ["monday"]);
/// for backup in backups.list()? {
///     backups.verify(&backup.name, |_| Continue(()))?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Backups(pub(crate) Folder);

impl Backups {
    /// The backups in `folder`, with no database open.
    ///
    /// # Errors
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such folder.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let fs = Fs::new(FsOptions::new().cache_size(CACHE_BYTES))?;
        fs.list(&folder)?;
        Ok(Self(Folder { fs, path: folder.as_ref().to_owned() }))
    }

    /// The full backups by name, and then the incremental ones from the oldest.
    ///
    /// # Errors
    /// [`Io`](crate::ErrorKind::Io) if the folder cannot be read.
    pub fn list(&self) -> Result<Vec<BackupInfo>> {
        self.0.list()
    }

    /// Reads every file of an incremental backup against its checksum, and returns their size.
    /// If it finds damage, the next incremental backup shares nothing with the earlier ones.
    ///
    /// # Errors
    /// [`Corruption`](crate::ErrorKind::Corruption) names a file that is damaged or missing.
    /// [`Cancelled`](crate::ErrorKind::Cancelled) if `progress` breaks. Otherwise as for
    /// [`remove`](Self::remove).
    pub fn verify(
        &self,
        name: &str,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<u64> {
        self.0.verify(name, &mut progress)
    }

    /// Removes one incremental backup. The others stay whole, whenever this is cut short.
    ///
    /// # Errors
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is none of that name.
    /// [`InvalidArgument`](crate::ErrorKind::InvalidArgument) if it is a full backup, or has been
    /// opened as a database.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.0.remove(name)
    }

    /// Removes all but the newest `keep` incremental backups, and returns their names.
    ///
    /// # Errors
    /// [`InvalidArgument`](crate::ErrorKind::InvalidArgument) if `keep` is 0.
    pub fn prune(&self, keep: usize) -> Result<Vec<String>> {
        self.0.prune(keep)
    }
}

impl fmt::Debug for Backups {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backups").field("folder", &self.0.path).finish_non_exhaustive()
    }
}
