//! Shared mappings of real files, and making stores to them durable.

use std::io;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::{self, NonNull};

use rustix::mm::{self, Advice, MapFlags, MsyncFlags, ProtFlags};

use super::bus_error::Watch;
use super::{Mapping, Persistence};

pub(super) struct HostMapping {
    base: NonNull<u8>,
    len: usize,
    write_back: Option<WriteBack>,
    synchronous: bool,
    watch: ManuallyDrop<Watch>,
}

// SAFETY: the mapping is plain memory that belongs to no thread, and this type never reads it.
unsafe impl Send for HostMapping {}
// SAFETY: as above.
unsafe impl Sync for HostMapping {}

impl HostMapping {
    pub fn new(fd: BorrowedFd<'_>, len: usize, assume_persistent: bool) -> io::Result<Self> {
        let map = |flags| {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            // SAFETY: the kernel picks the address, so no existing memory is replaced.
            unsafe { mm::mmap(ptr::null_mut(), len, access, flags, fd, 0) }
        };
        // Without SHARED_VALIDATE, a file system that cannot grant SYNC would ignore it.
        let (base, synchronous) = match map(MapFlags::SHARED_VALIDATE | MapFlags::SYNC) {
            Ok(base) => (base, true),
            Err(_) => (map(MapFlags::SHARED)?, false),
        };
        let base = NonNull::new(base.cast()).ok_or_else(|| io::Error::other("mapped at zero"))?;
        let write_back = WriteBack::detect().filter(|_| synchronous || assume_persistent);
        // SAFETY: `drop` ends the watch first. The file can change under its users anyway, so
        // they trust no byte without a checksum and a look at `has_lost`.
        let watch = ManuallyDrop::new(unsafe { Watch::new(base.as_ptr(), len) });
        Ok(Self { base, len, write_back, synchronous, watch })
    }

    /// The address and length of the blocks of `align` bytes that hold `range`.
    fn blocks(&self, range: Range<usize>, align: usize) -> (*mut u8, usize) {
        assert!(range.start <= range.end && range.end <= self.len);
        let start = range.start - range.start % align;
        (self.base.as_ptr().wrapping_add(start), range.end - start)
    }
}

// SAFETY: `mmap` returned `len` aligned bytes at `base`, and only `drop` unmaps them.
unsafe impl Mapping for HostMapping {
    fn base(&self) -> NonNull<u8> {
        self.base
    }

    fn persistence(&self) -> Persistence {
        self.write_back.map_or(Persistence::Msync, |how| Persistence::CacheLine {
            instruction: how.name(),
            assumed: !self.synchronous,
        })
    }

    fn persist(&self, range: Range<usize>) -> io::Result<()> {
        if let Some(how) = self.write_back {
            let (start, len) = self.blocks(range, CACHE_LINE);
            // SAFETY: `blocks` stays inside the mapping.
            unsafe { how.write_back_and_fence(start, len) };
            return Ok(());
        }
        let (start, len) = self.blocks(range, rustix::param::page_size());
        // SAFETY: `blocks` stays inside the mapping, and `msync` changes no contents.
        Ok(unsafe { mm::msync(start.cast(), len, MsyncFlags::SYNC) }?)
    }

    fn has_lost(&self, range: Range<usize>) -> bool {
        self.watch.has_lost(range)
    }

    fn prepare_for_small_writes(&self, range: Range<usize>) {
        // Read-ahead on a fault would bring in large folios, and then a sync of one record would
        // write a whole folio. WILLNEED reads single pages, a window at a time.
        const WINDOW: usize = 128 << 10;
        let advise = |range, advice| {
            let (start, len) = self.blocks(range, rustix::param::page_size());
            // SAFETY: `blocks` stays inside the mapping, and this advice changes no contents.
            let _ = unsafe { mm::madvise(start.cast(), len, advice) };
        };
        advise(range.clone(), Advice::Random);
        for start in range.clone().step_by(WINDOW) {
            advise(start..range.end.min(start + WINDOW), Advice::WillNeed);
        }
    }
}

impl Drop for HostMapping {
    fn drop(&mut self) {
        // SAFETY: it is not used again. It goes first, since the addresses may be reused at once.
        unsafe { ManuallyDrop::drop(&mut self.watch) };
        // SAFETY: this is the range that `new` mapped, and its users hold `self`.
        let _ = unsafe { mm::munmap(self.base.as_ptr().cast(), self.len) };
    }
}

const CACHE_LINE: usize = 64;

/// The best instruction that this processor has for writing a cache line back.
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
enum WriteBack {
    Clwb,
    Clflushopt,
    Clflush,
}

impl WriteBack {
    fn name(self) -> &'static str {
        match self {
            Self::Clwb => "clwb",
            Self::Clflushopt => "clflushopt",
            Self::Clflush => "clflush",
        }
    }

    #[cfg(target_arch = "x86_64")]
    fn detect() -> Option<Self> {
        use std::arch::x86_64::{__cpuid, __cpuid_count};
        let features = if __cpuid(0).eax >= 7 { __cpuid_count(7, 0).ebx } else { 0 };
        Some(match (features >> 24 & 1, features >> 23 & 1) {
            (1, _) => Self::Clwb,
            (_, 1) => Self::Clflushopt,
            _ => Self::Clflush,
        })
    }

    /// Other processors use `msync`, which is right for persistent memory too.
    #[cfg(not(target_arch = "x86_64"))]
    fn detect() -> Option<Self> {
        None
    }

    /// # Safety
    /// The `len` bytes at `start` must be mapped.
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
    unsafe fn write_back_and_fence(self, start: *mut u8, len: usize) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: each line is mapped, `detect` found the instruction, and none changes contents.
        unsafe {
            use std::arch::asm;
            for line in (0..len).step_by(CACHE_LINE).map(|offset| start.add(offset)) {
                match self {
                    Self::Clwb => asm!("clwb [{}]", in(reg) line, options(nostack)),
                    Self::Clflushopt => asm!("clflushopt [{}]", in(reg) line, options(nostack)),
                    Self::Clflush => asm!("clflush [{}]", in(reg) line, options(nostack)),
                }
            }
            asm!("sfence", options(nostack));
        }
    }
}
