//! The memory of a pool: the bytes and the descriptor of each frame.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::frame::Frame;
use super::reservation::{Paging, Reservation};
use crate::io::{Mapping, Region};
use crate::page::PAGE_SIZE;

enum Backing {
    Dram(Reservation),
    Mapped { _mapping: Arc<dyn Mapping> },
}

pub(super) struct Arena {
    pages: NonNull<u8>,
    frames: usize,
    /// Only so many frames may be written to.
    committed: AtomicU32,
    descriptors: Reservation,
    backing: Backing,
}

// SAFETY: descriptors are atomics, and the guards decide who may touch a frame's bytes.
unsafe impl Send for Arena {}
// SAFETY: as above.
unsafe impl Sync for Arena {}

fn bytes_of(frames: Range<u32>) -> Range<usize> {
    frames.start as usize * PAGE_SIZE..frames.end as usize * PAGE_SIZE
}

impl Arena {
    pub fn in_dram(frames: usize, node: Option<usize>) -> io::Result<Self> {
        let pages = Reservation::new(frames * PAGE_SIZE, node, Paging::of_this_machine())?;
        pages.prefer_huge_pages();
        Self::new(pages.start, frames, node, Backing::Dram(pages))
    }

    pub fn in_region(region: Region) -> io::Result<Self> {
        let (mapping, range) = region.into_parts();
        assert!(range.start.is_multiple_of(PAGE_SIZE));
        // SAFETY: a region lies inside its mapping, and nothing else has a claim on it.
        let pages = unsafe { mapping.base().add(range.start) };
        Self::new(pages, range.len() / PAGE_SIZE, None, Backing::Mapped { _mapping: mapping })
    }

    fn new(
        pages: NonNull<u8>,
        frames: usize,
        node: Option<usize>,
        backing: Backing,
    ) -> io::Result<Self> {
        let descriptors =
            Reservation::new(frames * size_of::<Frame>(), node, Paging::of_this_machine())?;
        Ok(Self { pages, frames, committed: 0.into(), descriptors, backing })
    }

    /// Makes so many frames usable, or all if there are fewer.
    pub fn commit(&self, frames: u64) -> io::Result<()> {
        let frames = frames.min(self.frames as u64) as usize;
        if frames > self.committed() as usize {
            if let Backing::Dram(pages) = &self.backing {
                pages.commit(frames * PAGE_SIZE)?;
            }
            self.descriptors.commit(frames * size_of::<Frame>())?;
            self.committed.fetch_max(frames as u32, SeqCst);
        }
        Ok(())
    }

    pub fn committed(&self) -> u32 {
        self.committed.load(SeqCst)
    }

    #[inline]
    pub fn descriptors(&self) -> &[Frame] {
        // SAFETY: the reservation is aligned and large enough, it lives as long as `self`, and a
        // `Frame` is atomic integers, for which zeros are valid. A pool changes only those of the
        // frames that it has grown into, which are committed.
        unsafe { std::slice::from_raw_parts(self.descriptors.start.as_ptr().cast(), self.frames) }
    }

    #[inline]
    pub fn page(&self, index: u32) -> NonNull<[u8; PAGE_SIZE]> {
        assert!((index as usize) < self.frames);
        // SAFETY: the index was just checked against the size of the memory.
        unsafe { self.pages.add(index as usize * PAGE_SIZE).cast() }
    }

    /// Has the kernel supply the frames' DRAM now.
    pub fn populate(&self, frames: Range<u32>) {
        if let Backing::Dram(pages) = &self.backing {
            pages.populate(bytes_of(frames));
        }
    }

    /// Gives the frames' DRAM back to the kernel.
    ///
    /// # Safety
    /// The frames and all that follow them must be free, and stay so during the call.
    pub unsafe fn release(&self, frames: Range<u32>) {
        if let Backing::Dram(pages) = &self.backing {
            // SAFETY: the caller's promise is the same.
            unsafe { pages.release(bytes_of(frames)) };
        }
    }
}
