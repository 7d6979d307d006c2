//! Copying a database's files, for backup and for restore.

use std::ops::ControlFlow;
use std::path::Path;

use serde::Serialize;
use tierkv_fs::Fs;

use crate::base::error::{Error, ErrorKind, Result};
use crate::engine::Engine;
use crate::parts::files;
use crate::rocks::LiveFile;

/// A copy is a database only once this file, which is written last, is there.
const CURRENT: &str = "CURRENT";

/// How far a long copy has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Progress {
    /// Bytes copied so far.
    pub copied_bytes: u64,
    /// Bytes to copy in all.
    pub total_bytes: u64,
}

pub(crate) type Observer<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

pub(crate) fn back_up(engine: &Engine, destination: &Path, observer: Observer) -> Result<Progress> {
    let fs = &engine.fs;
    // Two backups to one place would both find it empty, and a failed one remove the other's files.
    let _one_at_a_time = engine.backing_up.lock();
    require_empty(fs, destination)?;
    let frozen = engine.rocks.freeze_files()?;
    let live = frozen.list()?;
    let existed = fs.exists(destination)?;
    fs.create_dir_all(destination)?;
    let copied = copy_all(fs, &engine.dir, destination, &live, observer);
    if copied.is_err() && !existed {
        // An empty directory would pass for a backup, and keep its name taken.
        let _ = fs.remove_dir(destination);
    }
    copied
}

pub(crate) fn require_empty(fs: &Fs, dir: &Path) -> Result<()> {
    if dir.as_os_str().is_empty() {
        return Err(Error::invalid("the destination's path is empty"));
    }
    // The root of a new file system is as good as empty.
    match files::list(fs, dir)?.iter().find(|name| *name != "lost+found") {
        None => Ok(()),
        Some(name) => {
            let message = format!("the destination {dir:?} is not empty: it holds {name:?}");
            Err(Error::new(ErrorKind::AlreadyExists, message))
        }
    }
}

/// Copies `live` durably, or removes what it has copied.
pub(crate) fn copy_all(
    fs: &Fs,
    from: &Path,
    to: &Path,
    live: &[LiveFile],
    observer: Observer,
) -> Result<Progress> {
    let staged_current = to.join("CURRENT.unfinished");
    let target = |file: &LiveFile| match file.name.as_str() {
        CURRENT => staged_current.clone(),
        name => to.join(name),
    };
    let mut progress =
        Progress { copied_bytes: 0, total_bytes: live.iter().map(|it| it.size).sum() };
    let mut advanced = |bytes| {
        progress.copied_bytes += bytes;
        match observer(progress) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => {
                Err(Error::new(ErrorKind::Cancelled, "the copy was cancelled"))
            }
        }
    };
    let mut copy = || {
        for file in live {
            match &file.contents {
                Some(contents) => {
                    files::write(fs, &target(file), contents).and_then(|()| advanced(file.size))?
                }
                None => files::copy(
                    fs,
                    &from.join(&file.name),
                    &target(file),
                    Some(file.size),
                    &mut advanced,
                )?,
            }
        }
        fs.sync_dir(to)?;
        fs.rename(&staged_current, to.join(CURRENT))?;
        Ok::<_, Error>(fs.sync_dir(to)?)
    };
    if let Err(error) = copy() {
        for path in [to.join(CURRENT)].into_iter().chain(live.iter().map(target)) {
            let _ = fs.remove(&path);
        }
        return Err(error);
    }
    Ok(progress)
}
