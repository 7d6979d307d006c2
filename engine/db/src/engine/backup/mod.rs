//! Copying a database's files, for backup and for restore.

pub(crate) mod destination;

use std::ops::ControlFlow;
use std::path::Path;

use serde::Serialize;
use tierkv_fs::Fs;

use self::destination::{CURRENT, UNFINISHED};
use crate::base::error::{Error, ErrorKind, Result};
use crate::engine::Engine;
use crate::parts::clock::CLOCK_FILE;
use crate::parts::files;
use crate::parts::values::PLACEMENT_FILE;
use crate::rocks::LiveFile;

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

pub(crate) fn back_up(engine: &Engine, to: &Path, observer: Observer) -> Result<Progress> {
    let fs = &engine.fs;
    let _one_at_a_time = engine.backing_up.lock();
    destination::check(fs, to)?;
    engine.upkeep.save_options()?;
    engine.flush()?;
    let frozen = engine.rocks.freeze_files()?;
    let mut live = engine.way_back.adapt_backup(frozen.list()?)?;
    // Files that are made and become obsolete during the copy go as usual.
    let _pinned = engine.ledger.pin(fs, live.iter().map(|file| engine.dir.join(&file.name)));
    drop(frozen);
    let mut add = |name: &str, text: String| {
        live.push(LiveFile {
            name: name.into(),
            size: text.len() as u64,
            contents: Some(text.into()),
        });
    };
    if engine.has_expiring_keys() {
        add(CLOCK_FILE, engine.clock.text());
    }
    let placements = engine.upkeep.configuration().lock().placements.clone();
    if !placements.is_empty() {
        add(PLACEMENT_FILE, placements.text());
    }
    destination::remove_abandoned_beside(fs, to);
    destination::fill(fs, to, false, |dir| copy_all(fs, &engine.dir, dir, &live, observer))
}

/// Copies `live` durably, with CURRENT under the name that marks the copy as unfinished.
pub(crate) fn copy_all(
    fs: &Fs,
    from: &Path,
    to: &Path,
    live: &[LiveFile],
    observer: Observer,
) -> Result<Progress> {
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
    // CURRENT goes last, since writing the marker anew may end the lock on it.
    let (current, others): (Vec<_>, Vec<_>) = live.iter().partition(|file| file.name == CURRENT);
    for file in others.into_iter().chain(current) {
        let target = to.join(if file.name == CURRENT { UNFINISHED } else { &file.name });
        match &file.contents {
            Some(contents) => {
                files::write(fs, &target, contents).and_then(|()| advanced(file.size))?
            }
            None => {
                files::copy(fs, &from.join(&file.name), &target, Some(file.size), &mut advanced)?
            }
        }
    }
    Ok(progress)
}
