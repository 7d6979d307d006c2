//! Reads that end one by one, while the thread that started them does other work.
//!
//! A read owns its buffer, so a queue can be dropped at any time.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::task::Waker;

use super::DiskFile;
use crate::page::PAGE_SIZE;

/// The most reads that one queue has in flight.
pub const QUEUE_DEPTH: usize = 128;

/// One thread's reads in flight.
pub trait ReadQueue {
    /// Starts all of `starting`, and adds reads that have ended to `ended`. With `wait` it sleeps
    /// until there is one, though it may return early.
    fn exchange(&mut self, starting: &mut Vec<QueuedRead>, ended: &mut Vec<EndedRead>, wait: bool);

    /// Lets another thread end a wait early, if that can be had.
    fn waker(&mut self) -> Option<Waker> {
        None
    }
}

/// A read for a [`ReadQueue`].
pub struct QueuedRead {
    /// Below [`QUEUE_DEPTH`], and not that of another read in flight.
    pub tag: usize,
    /// The file.
    pub file: Arc<dyn DiskFile>,
    /// Where the transfer starts.
    pub offset: u64,
    /// What to fill.
    pub buffer: Buffer,
}

/// What has become of a [`QueuedRead`].
pub struct EndedRead {
    /// As it was given.
    pub tag: usize,
    /// As it was given.
    pub buffer: Buffer,
    /// Bytes moved, which may be too few.
    pub result: io::Result<usize>,
}

impl QueuedRead {
    pub(super) fn end(self, result: io::Result<usize>) -> EndedRead {
        EndedRead { tag: self.tag, buffer: self.buffer, result }
    }
}

#[derive(Clone)]
#[repr(C, align(4096))]
struct Page([u8; PAGE_SIZE]);

/// Bytes on the heap that are aligned for direct I/O, and share no page with anything else.
pub struct Buffer {
    pages: Vec<Page>,
    len: usize,
}

impl Buffer {
    pub(crate) fn zeroed(len: usize) -> Self {
        Self { pages: vec![Page([0; _]); len.div_ceil(PAGE_SIZE)], len }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: pages are initialised bytes with no padding, and there are at least `len`.
        unsafe { std::slice::from_raw_parts(self.pages.as_ptr().cast(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and the pages are borrowed mutably.
        unsafe { std::slice::from_raw_parts_mut(self.pages.as_mut_ptr().cast(), self.len) }
    }
}
