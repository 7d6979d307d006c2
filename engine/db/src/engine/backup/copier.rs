//! Copies a list of files, and reports how far it has come.

use std::ops::ControlFlow;
use std::path::Path;

use crc_fast::{CrcAlgorithm, Digest};
use serde::Serialize;
use tierkv_fs::Fs;

use super::destination::{CURRENT, UNFINISHED};
use crate::base::error::{Error, ErrorKind, Result};
use crate::parts::files;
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

pub(super) struct Counter<'a> {
    pub progress: Progress,
    observer: Observer<'a>,
}

impl<'a> Counter<'a> {
    pub fn new(total_bytes: u64, observer: Observer<'a>) -> Self {
        Self { progress: Progress { copied_bytes: 0, total_bytes }, observer }
    }

    pub fn advance(&mut self, bytes: u64) -> Result<()> {
        self.progress.copied_bytes += bytes;
        match (self.observer)(self.progress) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => {
                Err(Error::new(ErrorKind::Cancelled, "the copy was cancelled"))
            }
        }
    }
}

pub(super) fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc32Iscsi)
}

/// Copies `live` durably, with CURRENT under the name that marks the copy as unfinished.
pub(crate) fn copy_all(
    fs: &Fs,
    from: &Path,
    to: &Path,
    live: &[LiveFile],
    observer: Observer,
) -> Result<Progress> {
    copy_counted(fs, (from, to), live, Counter::new(live.iter().map(|it| it.size).sum(), observer))
}

pub(super) fn copy_counted(
    fs: &Fs,
    (from, to): (&Path, &Path),
    live: &[LiveFile],
    mut counter: Counter,
) -> Result<Progress> {
    // CURRENT goes last, since writing the marker anew may end the lock on it.
    let (current, others): (Vec<_>, Vec<_>) = live.iter().partition(|file| file.name == CURRENT);
    for file in others.into_iter().chain(current) {
        copy_one(fs, (from, to), file, &mut counter)?;
    }
    Ok(counter.progress)
}

/// Returns the file's checksum.
pub(super) fn copy_one(
    fs: &Fs,
    (from, to): (&Path, &Path),
    file: &LiveFile,
    counter: &mut Counter,
) -> Result<u32> {
    let target = to.join(if file.name == CURRENT { UNFINISHED } else { &file.name });
    let mut checksum = new_checksum();
    let mut advanced = |piece: &[u8]| {
        checksum.update(piece);
        counter.advance(piece.len() as u64)
    };
    match &file.contents {
        Some(contents) => files::write(fs, &target, contents).and_then(|()| advanced(contents))?,
        None => files::copy(fs, &from.join(&file.name), &target, file.size, &mut advanced)?,
    }
    Ok(checksum.finalize() as u32)
}
