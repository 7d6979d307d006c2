//! The memory of a pool: address space reserved at once and filled by the kernel on first use.

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use super::frame::Frame;
use crate::io::{Mapping, Region};
use crate::page::PAGE_SIZE;

const HUGE_PAGE: usize = 2 << 20;

/// Zeroed, private memory aligned for huge pages.
struct Reservation {
    mapped: *mut c_void,
    mapped_len: usize,
    start: NonNull<u8>,
}

impl Reservation {
    fn new(len: usize, node: Option<usize>) -> io::Result<Self> {
        let mapped_len = len + HUGE_PAGE;
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        let mapped = unsafe { mm::mmap_anonymous(ptr::null_mut(), mapped_len, access, flags) }?;
        let start = mapped.cast::<u8>().map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        let start = NonNull::new(start).ok_or_else(|| io::Error::other("mapped at zero"))?;
        // SAFETY: the range is the one just mapped, and this advice changes no contents.
        // A child must not share the pages: direct reads in flight would land in its copy.
        let _ = unsafe { mm::madvise(mapped, mapped_len, Advice::LinuxDontFork) };
        if let Some(node) = node.filter(|&node| node < 64) {
            const MPOL_PREFERRED: libc::c_ulong = 1;
            let mask: u64 = 1 << node;
            // SAFETY: as above, and the call reads the 64 bits of `mask`. A refusal costs locality.
            unsafe {
                libc::syscall(libc::SYS_mbind, mapped, mapped_len, MPOL_PREFERRED, &mask, 65_u64, 0)
            };
        }
        Ok(Self { mapped, mapped_len, start })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and every reference into it borrows the arena.
        let _ = unsafe { mm::munmap(self.mapped, self.mapped_len) };
    }
}

enum Backing {
    Dram(Reservation),
    Mapped { _mapping: Arc<dyn Mapping> },
}

/// The bytes and the descriptor of each frame.
pub(super) struct Arena {
    pages: NonNull<u8>,
    frames: usize,
    descriptors: Reservation,
    backing: Backing,
}

// SAFETY: descriptors are atomics, and the guards decide who may touch a frame's bytes.
unsafe impl Send for Arena {}
// SAFETY: as above.
unsafe impl Sync for Arena {}

impl Arena {
    pub fn in_dram(frames: usize, node: Option<usize>) -> io::Result<Self> {
        let pages = Reservation::new(frames * PAGE_SIZE, node)?;
        // SAFETY: the range is inside the reservation, and this advice changes no contents.
        let _ = unsafe {
            mm::madvise(pages.start.as_ptr().cast(), frames * PAGE_SIZE, Advice::LinuxHugepage)
        };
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
        let descriptors = Reservation::new(frames * size_of::<Frame>(), node)?;
        Ok(Self { pages, frames, descriptors, backing })
    }

    #[inline]
    pub fn descriptors(&self) -> &[Frame] {
        // SAFETY: the reservation is aligned and large enough, it lives as long as `self`, and a
        // `Frame` is atomic integers, for which zeros are valid.
        unsafe { std::slice::from_raw_parts(self.descriptors.start.as_ptr().cast(), self.frames) }
    }

    #[inline]
    pub fn page(&self, index: u32) -> NonNull<[u8; PAGE_SIZE]> {
        assert!((index as usize) < self.frames);
        // SAFETY: the index was just checked against the size of the memory.
        unsafe { self.pages.add(index as usize * PAGE_SIZE).cast() }
    }

    /// Has the kernel supply the frames' DRAM now. Before Linux 5.14 it comes on first use.
    pub fn populate(&self, frames: Range<u32>) {
        if frames.is_empty() || !matches!(self.backing, Backing::Dram(_)) {
            return;
        }
        let start = self.page(frames.start).as_ptr().cast();
        assert!(frames.end as usize <= self.frames);
        // SAFETY: the range is inside the arena, and this advice changes no contents.
        let _ = unsafe { mm::madvise(start, frames.len() * PAGE_SIZE, Advice::LinuxPopulateWrite) };
    }

    /// Gives the frames' DRAM back to the kernel.
    ///
    /// # Safety
    /// The frames must be free, and stay so during the call.
    pub unsafe fn release(&self, frames: Range<u32>) {
        let Backing::Dram(reservation) = &self.backing else { return };
        assert!(frames.end as usize <= self.frames);
        // The kernel's pages may be larger than ours, and a shared one must stay.
        let kernel_page = rustix::param::page_size();
        let start = (frames.start as usize * PAGE_SIZE).next_multiple_of(kernel_page);
        let len = (frames.end as usize * PAGE_SIZE).saturating_sub(start);
        let address = reservation.start.as_ptr().wrapping_add(start).cast();
        // SAFETY: the range is inside the reservation, and the caller promises that nobody uses it.
        let _ = unsafe { mm::madvise(address, len - len % kernel_page, Advice::LinuxDontNeed) };
    }
}
