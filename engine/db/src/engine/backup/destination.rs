//! Where a copy goes, such that one that is cut short is never taken for whole and blocks no retry.
//!
//! A new directory is filled under a hidden name beside its own, and then renamed. One that exists
//! may be a mount point, so it is filled in place. Either way the first file is a locked marker, which
//! at the very end becomes CURRENT.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tierkv_fs::{Attachment, FileKind, Fs};

use crate::base::error::{Error, ErrorKind, Result};
use crate::env::classify;
use crate::parts::clock::CLOCK_FILE;
use crate::parts::files;
use crate::parts::values::PLACEMENT_FILE;

/// Marks a copy of a cluster's member whose sharded namespaces have been gathered.
pub(crate) const GATHERED_FILE: &str = "GATHERED";
pub(super) const CURRENT: &str = "CURRENT";
pub(super) const UNFINISHED: &str = "CURRENT.unfinished";
/// What makes a backup an incremental one. See [`Inventory`](super::inventory::Inventory).
pub(super) const INVENTORY: &str = "BACKUP";
const HIDDEN_SUFFIX: &str = ".tierkv-partial";
/// Far longer than renaming a whole copy takes.
const LAST_STEP: Duration = Duration::from_secs(600);
/// So that the hidden name fits in 255 bytes.
const LONGEST_STEM: usize = 220;

/// It must not exist, be empty, or hold only an unfinished copy.
pub(crate) fn check(fs: &Fs, dir: &Path) -> Result<()> {
    if dir.as_os_str().is_empty() {
        return Err(Error::invalid("the destination's path is empty"));
    }
    let names = files::list(fs, dir)?;
    let is_unfinished = is_unfinished(&names);
    // The root of a new file system is as good as empty.
    let is_harmless = |name: &str| name == "lost+found" || (is_unfinished && is_part_of_copy(name));
    match names.iter().find(|name| !is_harmless(name)) {
        None => Ok(()),
        Some(name) => {
            let message = format!("the destination {dir:?} is not empty: it holds {name:?}");
            Err(Error::new(ErrorKind::AlreadyExists, message))
        }
    }
}

/// Has `copy` fill a directory that then is `dir`. If that fails, what it copied is removed.
///
/// With `attach`, the directory gets the devices and the ring that the file layer was given.
pub(crate) fn fill<T>(
    fs: &Fs,
    dir: &Path,
    attach: bool,
    copy: impl FnOnce(&Path) -> Result<T>,
) -> Result<T> {
    let hidden = hidden_name(dir, HIDDEN_SUFFIX).filter(|_| !fs.exists(dir).unwrap_or(true));
    let work = hidden.as_deref().unwrap_or(dir);
    fs.create_dir_all(work)?;
    if hidden.is_none() {
        check(fs, dir)?;
    }
    let _lock = lock(fs, work, dir)?;
    let fill = || {
        fs.sync_dir(work)?;
        // First, since the ring of an earlier attempt expects that attempt's files.
        let attachment = attach.then(|| fs.attach(work)).transpose()?;
        remove_copied(fs, work)?;
        let outcome = copy(work)?;
        attachment.map(Attachment::close).transpose()?;
        fs.sync_dir(work)?;
        fs.rename(work.join(UNFINISHED), work.join(CURRENT))?;
        fs.sync_dir(work)?;
        if hidden.is_some() {
            fs.rename(work, dir)?;
            fs.sync_dir(parent(dir))?;
        }
        Ok(outcome)
    };
    fill().inspect_err(|_| drop(discard(fs, work, hidden.is_some())))
}

/// Whether a copy of a database includes the file.
pub(crate) fn belongs_to_database(name: &str) -> bool {
    [CURRENT, CLOCK_FILE, PLACEMENT_FILE, GATHERED_FILE].contains(&name)
        || name.starts_with("OPTIONS-")
        || classify(name.as_ref()) != FileKind::Ordinary
}

/// Opening it would create a database among the remains.
pub(crate) fn refuse_unfinished_copy(fs: &Fs, dir: &Path) -> Result<()> {
    if fs.exists(dir.join(UNFINISHED)).unwrap_or(false) && !fs.exists(dir.join(CURRENT))? {
        let message = format!("{dir:?} is an unfinished copy. Repeat the backup or the restore");
        return Err(Error::new(ErrorKind::Corruption, message));
    }
    Ok(())
}

/// Removes the hidden directories of backups beside `dir` whose processes have died.
pub(super) fn remove_abandoned_beside(fs: &Fs, dir: &Path) {
    let names = files::list(fs, parent(dir)).unwrap_or_default();
    for name in names.iter().filter(|name| name.starts_with('.') && name.ends_with(HIDDEN_SUFFIX)) {
        let path = parent(dir).join(name);
        // One whose marker has become CURRENT has no lock for the moment before it gets its name.
        let is_new = || {
            fs.metadata(&path)
                .is_ok_and(|it| it.modified.elapsed().is_ok_and(|age| age < LAST_STEP))
        };
        let may_be_finishing = || fs.exists(path.join(CURRENT)).unwrap_or(true) && is_new();
        if !may_be_finishing()
            && let was_whole = fs.exists(path.join(CURRENT)).unwrap_or(false)
            && let Ok(_lock) = lock(fs, &path, &path)
            && (was_whole || !may_be_finishing())
        {
            let _ = discard(fs, &path, true);
        }
    }
}

fn is_unfinished(names: &[String]) -> bool {
    names.iter().any(|name| name == UNFINISHED) && names.iter().all(|name| name != CURRENT)
}

fn is_part_of_copy(name: &str) -> bool {
    belongs_to_database(name) || [UNFINISHED, INVENTORY, "LOCK"].contains(&name)
}

fn lock(fs: &Fs, work: &Path, subject: &Path) -> Result<Box<dyn Send + Sync>> {
    fs.lock_file(&work.join(UNFINISHED)).map_err(|error| match Error::from(error) {
        error if error.kind() == ErrorKind::Locked => Error::new(
            ErrorKind::AlreadyExists,
            format!("another copy to {subject:?} is under way"),
        ),
        error => error,
    })
}

fn remove_copied(fs: &Fs, dir: &Path) -> Result<()> {
    // First, so that what is left is never taken for a database.
    if fs.exists(dir.join(CURRENT))? {
        fs.remove(dir.join(CURRENT))?;
    }
    let names = files::list(fs, dir)?;
    let mut copied = names.iter().filter(|name| belongs_to_database(name) || *name == INVENTORY);
    copied.try_for_each(|name| Ok(fs.remove(dir.join(name))?))
}

pub(super) fn discard(fs: &Fs, work: &Path, is_ours: bool) -> Result<()> {
    remove_copied(fs, work)?;
    for name in files::list(fs, work)?.iter().filter(|name| is_part_of_copy(name)).rev() {
        fs.remove(work.join(name))?;
    }
    if is_ours { Ok(fs.remove_dir(work)?) } else { Ok(()) }
}

pub(super) fn parent(dir: &Path) -> &Path {
    dir.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(super) fn hidden_name(dir: &Path, suffix: &str) -> Option<PathBuf> {
    let name = dir.file_name()?.as_bytes();
    let hidden = [b".", &name[..name.len().min(LONGEST_STEM)], suffix.as_bytes()].concat();
    Some(dir.with_file_name(OsStr::from_bytes(&hidden)))
}

#[cfg(test)]
mod tests {
    use super::belongs_to_database;

    #[test]
    fn a_copy_takes_every_file_that_a_database_reads_and_no_other() {
        let needed =
            ["CURRENT", "OPTIONS-7", "MANIFEST-5", "8.log", "9.sst", "10.ldb", "11.blob", "CLOCK"];
        assert!(needed.into_iter().all(belongs_to_database));
        assert!(!["LOCK", "LOG", "server.log"].into_iter().any(belongs_to_database));
    }
}
