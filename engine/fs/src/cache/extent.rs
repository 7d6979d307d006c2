//! Bytes that are read from the device with no frame to guard them.
//!
//! Nothing stops a write meanwhile, so such bytes are checked when they are used. They are the
//! file's if none of their pages was cached when the read was planned, none is now, and nothing
//! that was stored has been replaced in between. A page stays cached until it is written back.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::CachedFile;
use super::writeback::run_len;
use crate::io::Buffer;
use crate::page::{PAGE_BYTES, pages_of};
use crate::volume::Part;

/// A read keeps no more than one piece for each level that it looks in.
const MOST_PIECES: usize = 8;

/// One request to one device.
pub(super) struct Extent {
    /// What is wanted of the file.
    pub bytes: Range<u64>,
    /// Bytes of the request that come before those.
    skipped: usize,
    lane: usize,
    /// Of the request, in the part.
    pub offset: u64,
    pub len: usize,
    rewrites: u64,
}

impl Extent {
    /// `None` unless the device alone has all the bytes, and in one place.
    pub fn of(file: &CachedFile, bytes: Range<u64>) -> Option<Self> {
        let (pages, rewrites) = (pages_of(bytes.clone()), file.rewrites.load(SeqCst));
        // In this order, since a write-back raises the stored length before it has any bytes there.
        let is_stored = bytes.end <= file.stored() && is_only_on_device(file, pages.clone());
        if !is_stored || run_len(file, pages.clone()) < pages.clone().count() {
            return None;
        }
        let location = file.store.locate(pages.start);
        let sector = file.store.parts[location.lane].handle.file.sector_size();
        let in_page = (bytes.start % PAGE_BYTES) as usize;
        let skipped = in_page % sector;
        Some(Self {
            skipped,
            lane: location.lane,
            offset: location.offset + (in_page - skipped) as u64,
            len: (skipped + (bytes.end - bytes.start) as usize).next_multiple_of(sector),
            bytes,
            rewrites,
        })
    }

    pub fn part<'f>(&self, file: &'f CachedFile) -> &'f Part {
        &file.store.parts[self.lane]
    }

    pub fn pages(&self) -> Range<u64> {
        pages_of(self.bytes.clone())
    }

    /// Where the wanted bytes are in the request's buffer.
    pub fn in_buffer(&self) -> Range<usize> {
        self.skipped..self.skipped + (self.bytes.end - self.bytes.start) as usize
    }

    pub fn is_whole(&self, result: &std::io::Result<usize>) -> bool {
        result.as_ref().is_ok_and(|&moved| moved >= self.in_buffer().end)
    }

    /// Whether the device still has what it had. Ask after making sure of the pages.
    pub fn is_unchanged(&self, file: &CachedFile) -> bool {
        file.rewrites.load(SeqCst) == self.rewrites && file.healthy().is_ok()
    }

    pub fn is_current(&self, file: &CachedFile) -> bool {
        is_only_on_device(file, self.pages()) && self.is_unchanged(file)
    }
}

fn is_only_on_device(file: &CachedFile, mut pages: Range<u64>) -> bool {
    pages.all(|page| file.index.load(page).is_none()) && file.healthy().is_ok()
}

pub(super) struct Piece {
    pub file: Arc<CachedFile>,
    pub extent: Extent,
    pub buffer: Buffer,
}

/// Bytes that were fetched for one read alone, and are in no cache. They are lent to it when it is
/// repeated, through [`Fs::without_waiting_given`](crate::Fs::without_waiting_given).
#[derive(Default)]
pub struct Fetched(Vec<Piece>);

impl Fetched {
    pub(super) const NOTHING: Self = Self(Vec::new());

    /// Adds what a later fetch has brought. Only the latest few pieces are kept.
    pub fn merge(&mut self, later: Self) {
        if self.0.is_empty() {
            *self = later;
        } else {
            later.0.into_iter().for_each(|piece| self.push(piece));
        }
    }

    pub(super) fn push(&mut self, piece: Piece) {
        if self.0.len() == MOST_PIECES {
            self.0.remove(0);
        }
        self.0.push(piece);
    }

    /// Says whether it had the bytes.
    pub(super) fn copy(&self, file: &Arc<CachedFile>, buffer: &mut [u8], offset: u64) -> bool {
        let bytes = offset..offset + buffer.len() as u64;
        let serves = |piece: &&Piece| {
            Arc::ptr_eq(&piece.file, file)
                && piece.extent.bytes == bytes
                && piece.extent.is_current(file)
        };
        let piece = self.0.iter().find(serves);
        piece.inspect(|it| buffer.copy_from_slice(&it.buffer[it.extent.in_buffer()])).is_some()
    }

    pub(super) fn forget(&mut self, file: &CachedFile, pages: &Range<u64>) {
        self.0.retain(|piece| {
            let has = piece.extent.pages();
            piece.file.id != file.id || has.end <= pages.start || pages.end <= has.start
        });
    }
}

impl std::fmt::Debug for Fetched {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let pieces = self.0.iter().map(|it| (it.file.store.path(), &it.extent.bytes));
        f.debug_list().entries(pieces).finish()
    }
}
