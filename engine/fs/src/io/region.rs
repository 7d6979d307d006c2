//! Parts of a shared mapping.

use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use super::{Handle, Mapping, Persistence};
use crate::error::{Context, Error, ErrorKind, Result};

/// A range of a mapped file that no other `Region` of the mapping overlaps.
///
/// Bytes are only ever copied in or out, so no reference points at memory that the kernel or
/// another process can change. Threads that share a region keep to ranges of their own.
pub(crate) struct Region {
    mapping: Arc<dyn Mapping>,
    handle: Handle,
    range: Range<usize>,
}

/// Tells which bytes of a region have been lost, after the region has gone to another owner.
pub(crate) struct Losses(Arc<dyn Mapping>, usize);

impl Losses {
    /// As [`Region::has_lost`].
    #[inline]
    pub fn include(&self, offset: usize, len: usize) -> bool {
        self.0.has_lost(self.1 + offset..self.1 + offset + len)
    }
}

impl Region {
    /// The first `len` bytes of the file, which must have them.
    pub fn map(handle: &Handle, len: usize, assume_persistent: bool) -> Result<Self> {
        let mapping = handle.file.map(len, assume_persistent).context(&handle.path, "map")?;
        Ok(Self { mapping: mapping.into(), handle: handle.clone(), range: 0..len })
    }

    /// Cuts the first `len` bytes off.
    pub fn split_front(&mut self, len: usize) -> Self {
        let range = self.absolute(0, len);
        self.range.start = range.end;
        Self { mapping: self.mapping.clone(), handle: self.handle.clone(), range }
    }

    /// Gives the range up to an owner that will point into it.
    pub fn into_parts(self) -> (Arc<dyn Mapping>, Range<usize>) {
        (self.mapping, self.range)
    }

    pub fn len(&self) -> usize {
        self.range.len()
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    pub fn persistence(&self) -> Persistence {
        self.mapping.persistence()
    }

    #[inline]
    fn absolute(&self, offset: usize, len: usize) -> Range<usize> {
        assert!(offset <= self.len() && len <= self.len() - offset);
        self.range.start + offset..self.range.start + offset + len
    }

    #[inline]
    pub fn read(&self, offset: usize, buffer: &mut [u8]) {
        let from = self.absolute(offset, buffer.len()).start;
        // SAFETY: `absolute` keeps the range inside the mapping, and `buffer` cannot overlap it
        // because nothing refers into a region.
        unsafe {
            let from = self.mapping.base().as_ptr().add(from);
            ptr::copy_nonoverlapping(from, buffer.as_mut_ptr(), buffer.len());
        }
    }

    #[inline]
    pub fn read_array<const N: usize>(&self, offset: usize) -> [u8; N] {
        let mut bytes = [0; N];
        self.read(offset, &mut bytes);
        bytes
    }

    #[inline]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let to = self.absolute(offset, bytes.len()).start;
        // SAFETY: as in `read`.
        unsafe {
            let to = self.mapping.base().as_ptr().add(to);
            ptr::copy_nonoverlapping(bytes.as_ptr(), to, bytes.len());
        }
    }

    /// Whether earlier reads of these bytes may have given zeros, and writes missed the file.
    #[inline]
    pub fn has_lost(&self, offset: usize, len: usize) -> bool {
        self.mapping.has_lost(self.absolute(offset, len))
    }

    /// The same as an error.
    #[inline]
    pub fn check(&self, offset: usize, len: usize) -> Result<()> {
        if !self.has_lost(offset, len) {
            return Ok(());
        }
        let problem = "cannot access its mapping: the medium or the file system has failed, or the \
                       file has been cut short";
        Err(Error::at(ErrorKind::Io, &self.handle.path, problem))
    }

    pub fn losses(&self) -> Losses {
        Losses(self.mapping.clone(), self.range.start)
    }

    pub fn persist(&self, offset: usize, len: usize) -> Result<()> {
        self.mapping.persist(self.absolute(offset, len)).context(&self.handle.path, "sync")?;
        self.check(offset, len)
    }

    pub fn prepare_for_small_writes(&self) {
        self.mapping.prepare_for_small_writes(self.range.clone());
    }
}
