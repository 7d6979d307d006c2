//! A folder of backups: listing, verifying and removing them.

use std::ffi::OsStr;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use tierkv_fs::Fs;

use super::copier::{Counter, Observer, new_checksum};
use super::destination::{self, CURRENT, INVENTORY};
use super::inventory::{Inventory, Item};
use crate::base::error::{Error, ErrorKind, Result};
use crate::parts::files;

/// A backup that is being removed has this after its name, and a dot before it.
const REMOVED_SUFFIX: &str = ".tierkv-removed";
/// An empty file with this name and a number says that the backups up to it may share a damaged file.
const DAMAGE_MARK: &str = ".tierkv-damaged-";

/// One finished backup.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BackupInfo {
    /// The name of its directory.
    pub name: String,
    /// Whether it was taken by [`Db::backup_incremental`](crate::Db::backup_incremental).
    pub is_incremental: bool,
    /// When it was taken.
    pub taken_at: SystemTime,
    /// The size of all its files.
    pub bytes: u64,
    /// The part of that which it shares with no other backup, and which removing it would free.
    pub own_bytes: u64,
}

#[derive(Clone)]
pub(crate) struct Folder {
    pub fs: Fs,
    pub path: PathBuf,
}

/// What orders an incremental backup among the others.
pub(super) struct Rank {
    pub number: u64,
    pub source: u64,
    pub name: String,
    taken_at: SystemTime,
}

impl Folder {
    /// The full ones by name, and then the incremental ones from the oldest.
    pub fn list(&self) -> Result<Vec<BackupInfo>> {
        let mut full = self.names()?;
        let ranks = self.incremental()?;
        full.retain(|name| ranks.iter().all(|rank| rank.name != *name));
        let all = full.into_iter().map(|name| (name, None));
        let all = all.chain(ranks.into_iter().map(|rank| (rank.name, Some(rank.taken_at))));
        all.filter_map(|(name, taken_at)| unless_gone(self.describe(name, taken_at)).transpose())
            .collect()
    }

    /// Returns the bytes that were read.
    pub fn verify(&self, name: &str, observer: Observer) -> Result<u64> {
        let dir = self.find(name)?;
        let inventory = Inventory::read(&self.fs, &dir)?;
        let mut counter = Counter::new(inventory.files.values().map(|it| it.size).sum(), observer);
        for (file, item) in &inventory.files {
            self.verify_file(&dir.join(file), item, &mut counter).inspect_err(|error| {
                if matches!(error.kind(), ErrorKind::Corruption | ErrorKind::Io) {
                    // A folder that cannot be written gets no next backup either.
                    let _ = self.mark_damage(&dir, file);
                }
            })?;
        }
        Ok(counter.progress.copied_bytes)
    }

    /// It loses its name first, so a half-removed backup is never taken for whole.
    pub fn remove(&self, name: &str) -> Result<()> {
        let dir = self.find(name)?;
        self.finish_removals();
        // An earlier one of that name may have left a file that is not ours to remove.
        let suffix = format!(".{:x}{REMOVED_SUFFIX}", RandomState::new().hash_one(name) as u32);
        let hidden = destination::hidden_name(&dir, &suffix).ok_or_else(|| not_a_name(name))?;
        self.fs.rename(&dir, &hidden)?;
        self.fs.sync_dir(&self.path)?;
        destination::discard(&self.fs, &hidden, false)?;
        if let Err(error) = self.fs.remove_dir(&hidden) {
            tracing::warn!(%error, "the backup is gone, but its directory holds other files");
        }
        Ok(())
    }

    pub fn prune(&self, keep: usize) -> Result<Vec<String>> {
        if keep == 0 {
            return Err(Error::invalid("at least one backup must be kept"));
        }
        self.finish_removals();
        let mut old = self.incremental()?;
        old.truncate(old.len().saturating_sub(keep));
        old.into_iter().map(|Rank { name, .. }| self.remove(&name).map(|()| name)).collect()
    }

    /// From the oldest. One whose inventory cannot be read has no place in the order, and is left out.
    pub(super) fn incremental(&self) -> Result<Vec<Rank>> {
        let mut ranks = Vec::new();
        for name in self.names()? {
            let dir = self.path.join(&name);
            if !self.is_incremental(&dir)? {
                continue;
            }
            match Inventory::read(&self.fs, &dir) {
                Ok(Inventory { number, source, taken_at, .. }) => {
                    let taken_at = SystemTime::UNIX_EPOCH + Duration::from_millis(taken_at);
                    ranks.push(Rank { number, source, name, taken_at });
                }
                Err(error) => {
                    tracing::warn!(%error, "this backup is neither shared with nor pruned")
                }
            }
        }
        ranks.sort_by_key(|rank| rank.number);
        Ok(ranks)
    }

    /// No backup up to this number is to be shared with.
    pub(super) fn last_suspect(&self) -> Result<u64> {
        let names = files::list(&self.fs, &self.path)?;
        Ok(names
            .iter()
            .filter_map(|it| it.strip_prefix(DAMAGE_MARK)?.parse().ok())
            .max()
            .unwrap_or(0))
    }

    fn mark_damage(&self, dir: &Path, file: &str) -> Result<()> {
        let damaged = self.fs.metadata(dir.join(file))?.id;
        let shares_it = |rank: &&Rank| {
            self.fs.metadata(self.path.join(&rank.name).join(file)).is_ok_and(|it| it.id == damaged)
        };
        let Some(last) = self.incremental()?.iter().rfind(shares_it).map(|it| it.number) else {
            return Ok(());
        };
        files::write(&self.fs, &self.path.join(format!("{DAMAGE_MARK}{last}")), &[])?;
        Ok(self.fs.sync_dir(&self.path)?)
    }

    fn names(&self) -> Result<Vec<String>> {
        let mut names = files::list(&self.fs, &self.path)?;
        let is_whole = |name| self.fs.exists(self.path.join(name).join(CURRENT)).unwrap_or(false);
        names.retain(|name| {
            !name.starts_with('.') && is_whole(name.clone()) && !self.path.join(name).is_symlink()
        });
        names.sort();
        Ok(names)
    }

    /// One that has been opened for writing has a LOCK, and is somebody's database from then on.
    fn is_incremental(&self, dir: &Path) -> Result<bool> {
        Ok(self.fs.exists(dir.join(INVENTORY))? && !self.fs.exists(dir.join("LOCK"))?)
    }

    fn find(&self, name: &str) -> Result<PathBuf> {
        if Path::new(name).file_name() != Some(OsStr::new(name)) || name.starts_with('.') {
            return Err(not_a_name(name));
        }
        let dir = self.path.join(name);
        if !self.fs.exists(&dir)? {
            return Err(Error::new(ErrorKind::NotFound, format!("there is no backup {name:?}")));
        }
        if dir.is_symlink() {
            return Err(Error::invalid(format!("{name:?} is a symbolic link, not a backup")));
        }
        if !self.is_incremental(&dir)? {
            return Err(Error::invalid(format!(
                "{name:?} is a full backup, or has been opened as a database: \
                 verify it with `tierkv check`, and remove it as any directory"
            )));
        }
        Ok(dir)
    }

    fn describe(&self, name: String, taken_at: Option<SystemTime>) -> Result<BackupInfo> {
        let dir = self.path.join(&name);
        let (mut bytes, mut own_bytes) = (0, 0);
        for file in files::list(&self.fs, &dir)? {
            let metadata = self.fs.metadata(dir.join(file))?;
            bytes += metadata.len;
            own_bytes += if metadata.links > 1 { 0 } else { metadata.len };
        }
        let written = self.fs.metadata(dir.join(CURRENT))?.modified;
        let (is_incremental, taken_at) = (self.is_incremental(&dir)?, taken_at.unwrap_or(written));
        Ok(BackupInfo { name, is_incremental, taken_at, bytes, own_bytes })
    }

    fn verify_file(&self, path: &Path, item: &Item, counter: &mut Counter) -> Result<()> {
        let damaged = |how| Error::new(ErrorKind::Corruption, format!("{path:?} {how}"));
        let metadata = unless_gone(self.fs.metadata(path).map_err(Error::from))?;
        if metadata.ok_or_else(|| damaged("is missing"))?.len != item.size {
            return Err(damaged("has the wrong length"));
        }
        // It is the disk's copy that is in question.
        self.fs.open(path)?.invalidate(0, item.size);
        let mut checksum = new_checksum();
        files::read_once(&self.fs, path, item.size, &mut |piece| {
            checksum.update(piece);
            counter.advance(piece.len() as u64)
        })?;
        if checksum.finalize() == u64::from(item.checksum) {
            Ok(())
        } else {
            Err(damaged("is damaged"))
        }
    }

    /// Clears what a crash has left of earlier removals.
    fn finish_removals(&self) {
        let names = files::list(&self.fs, &self.path).unwrap_or_default();
        for name in names.iter().filter(|it| it.starts_with('.') && it.ends_with(REMOVED_SUFFIX)) {
            let _ = destination::discard(&self.fs, &self.path.join(name), true);
        }
    }
}

fn not_a_name(name: &str) -> Error {
    Error::invalid(format!("{name:?} is not the name of a backup"))
}

/// Another process may be pruning the folder.
fn unless_gone<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
