//! Blob files, and where a value lies in them. The parent module has the safety argument.

use std::cell::Cell;
use std::ffi::{c_char, c_void};
use std::num::NonZeroUsize;
use std::ops::Range;

use super::ffi::{self, BlobFile};
use super::read_options::ReadOptions;
use super::{Column, Snapshot};
use crate::base::error::{Error, ErrorKind};

/// One value in a blob file.
pub(crate) struct Blob {
    pub file: u64,
    /// Of the value. Its key comes just before it.
    pub offset: u64,
    /// As stored, which is less than the value's size if blobs are compressed.
    pub size: u64,
    pub compression: u8,
}

impl Blob {
    /// A reference is a tag of 1; the file's number, the offset and the size as varints; and the
    /// kind of compression.
    pub(super) fn parse(reference: &[u8]) -> Option<Self> {
        let (&compression, varints) = reference.strip_prefix(&[1])?.split_last()?;
        let mut numbers = varints.split_inclusive(|byte| *byte < 0x80).map(|varint| {
            varint.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f))
        });
        let (file, offset, size) = (numbers.next()?, numbers.next()?, numbers.next()?);
        Some(Self { file, offset, size, compression })
    }
}

/// A blob is read with its key and a header of this size.
pub(crate) const BLOB_HEADER_BYTES: u64 = 32;

thread_local! {
    /// The longest read of a blob file that this thread may make, and then the one that was refused.
    static READ_LIMIT: Cell<u64> = const { Cell::new(u64::MAX) };
}

/// The Env asks this before each read of a blob file.
#[inline]
pub(crate) fn may_read_blob(bytes: u64) -> bool {
    let may = bytes <= READ_LIMIT.get();
    if !may {
        READ_LIMIT.set(bytes);
    }
    may
}

/// Runs the `read` of one value, which fails if that is stored in more than `limit` bytes. Gives the
/// stored size then, and otherwise `limit`.
pub(super) fn within_limit<T>(key: &[u8], limit: u64, read: impl FnOnce() -> T) -> (T, u64) {
    let overhead = BLOB_HEADER_BYTES + key.len() as u64;
    READ_LIMIT.set(limit.saturating_add(overhead));
    (read(), READ_LIMIT.replace(u64::MAX) - overhead)
}

/// How long `bytes` would be in a compressed blob file. Only the first 4 KiB are tried.
pub(crate) fn compressed_percent(bytes: &[u8]) -> u32 {
    let (bytes, mut room) = (&bytes[..bytes.len().min(4096)], [0u8; 4096]);
    // SAFETY: it reads and writes no more than the two lengths.
    let size = unsafe {
        let (from, to) = (bytes.as_ptr().cast(), room.as_mut_ptr().cast());
        lz4_sys::LZ4_compress_default(from, to, bytes.len() as i32, bytes.len() as i32)
    };
    if size > 0 { 100 * size as u32 / bytes.len() as u32 } else { 100 }
}

impl Column {
    /// Oldest first.
    pub fn blob_files(&self) -> Vec<BlobFile> {
        unsafe extern "C" fn take(state: *mut c_void, file: &BlobFile) {
            // SAFETY: `state` is the list below.
            unsafe { (*state.cast::<Vec<BlobFile>>()).push(*file) };
        }
        let mut files = Vec::<BlobFile>::new();
        // SAFETY: see the parent module.
        unsafe {
            ffi::tierkv_list_blob_files(self.rocks.raw, self.raw, (&raw mut files).cast(), take);
        }
        files
    }

    /// The file and the bytes that a cursor would read for each separate value among its first
    /// `count` entries. It gives up at a failure, or at a long run of dead entries.
    pub fn blobs_ahead(
        &self,
        range: (&[u8], Option<&[u8]>),
        snapshot: &Snapshot,
        reverse: bool,
        count: NonZeroUsize,
    ) -> Vec<(u64, Range<u64>)> {
        const MOST_SKIPPED: u64 = 64;
        unsafe extern "C" fn take(state: *mut c_void, key: usize, at: *const c_char, size: usize) {
            // SAFETY: `state` is the list below, and the reference is lent for this call.
            let (found, reference) =
                unsafe { (&mut *state.cast::<Vec<(u64, Range<u64>)>>(), ffi::bytes(at, size)) };
            found.extend(Blob::parse(reference).map(|blob| {
                let start = blob.offset.saturating_sub(BLOB_HEADER_BYTES + key as u64);
                (blob.file, start..blob.offset.saturating_add(blob.size))
            }));
        }
        let options = ReadOptions::for_range(range, Some(snapshot), reverse, Some(MOST_SKIPPED));
        let mut found = Vec::<(u64, Range<u64>)>::with_capacity(count.get());
        // SAFETY: see the parent module. The iterator ends within the call, while the bounds live.
        unsafe {
            ffi::tierkv_list_blobs(
                self.rocks.raw,
                self.raw,
                options.raw,
                range.0.as_ptr().cast(),
                range.0.len(),
                reverse,
                count.get(),
                (&raw mut found).cast(),
                take,
            );
        }
        found
    }

    /// The blob that holds `key`'s value, if that is among its newest `max_versions`.
    pub fn find_blob(
        &self,
        key: &[u8],
        snapshot: Option<&Snapshot>,
        max_versions: usize,
    ) -> Option<Blob> {
        let sequence = snapshot.map_or(u64::MAX, Snapshot::sequence);
        let mut reference = [0u8; 32];
        // SAFETY: see the parent module. It writes at most the capacity that it is given.
        let length = unsafe {
            let (db, data, out) =
                (self.rocks.raw, key.as_ptr().cast(), reference.as_mut_ptr().cast());
            ffi::tierkv_blob_reference(
                db,
                self.raw,
                data,
                key.len(),
                sequence,
                max_versions,
                out,
                32,
            )
        };
        Blob::parse(&reference[..length])
    }

    /// RocksDB names a damaged table, but not a damaged blob file.
    #[cold]
    pub(super) fn name_blob_file(
        &self,
        error: Error,
        key: &[u8],
        snapshot: Option<&Snapshot>,
    ) -> Error {
        let blob =
            (error.kind() == ErrorKind::Corruption).then(|| self.find_blob(key, snapshot, 16));
        match blob.flatten() {
            Some(Blob { file, .. }) => error.context(format_args!("{file:06}.blob")),
            None => error,
        }
    }
}
