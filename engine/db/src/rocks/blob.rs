//! Where a large value is stored. The parent module has the safety argument.

use super::{Column, Snapshot, ffi};
use crate::base::error::{Error, ErrorKind};

pub(super) struct Blob {
    file: u64,
    /// As stored, which is less than the value's size if blobs are compressed.
    pub size: u64,
}

impl Blob {
    /// A reference is a tag of 1, then the file's number, the offset and the size as varints.
    pub fn parse(reference: &[u8]) -> Option<Self> {
        let varints = reference.strip_prefix(&[1])?.split_inclusive(|byte| *byte < 0x80);
        let mut numbers = varints.map(|varint| {
            varint.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f))
        });
        Some(Self { file: numbers.next()?, size: numbers.nth(1)? })
    }
}

impl Column {
    /// The blob that holds `key`'s value, if that is among its newest `max_versions`.
    pub(super) fn find_blob(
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
