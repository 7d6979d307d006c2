//! Address space that is reserved at once, and made writable as the budget rises.
//!
//! Strict overcommit and `ulimit -d` count all writable memory, used or not.

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::LazyLock;

use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};

/// The largest huge page that we use. One touch takes a whole one, and those that go with pages of
/// 16 and 64 KiB, of 32 and 512 MiB, would overrun a budget.
const HUGE_PAGE: usize = 2 << 20;

/// The sizes of the kernel's pages.
#[derive(Clone, Copy)]
pub(super) struct Paging {
    base: usize,
    huge: usize,
}

impl Paging {
    pub fn of_this_machine() -> Self {
        static PAGING: LazyLock<Paging> = LazyLock::new(|| {
            let base = rustix::param::page_size();
            let told =
                std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size");
            // Usually it is what one page of 8-byte entries maps.
            let huge = told.ok().and_then(|it| it.trim().parse().ok()).unwrap_or(base / 8 * base);
            Paging { base, huge }
        });
        *PAGING
    }
}

/// Zeroed, private memory aligned for huge pages. All of it can be read.
pub(super) struct Reservation {
    mapped: *mut c_void,
    mapped_len: usize,
    pub start: NonNull<u8>,
    /// From `start`, in whole huge pages.
    len: usize,
    paging: Paging,
}

impl Reservation {
    pub fn new(len: usize, node: Option<usize>, paging: Paging) -> io::Result<Self> {
        let len = len.next_multiple_of(HUGE_PAGE);
        let (mapped_len, flags) = (len + HUGE_PAGE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        let mapped =
            unsafe { mm::mmap_anonymous(ptr::null_mut(), mapped_len, ProtFlags::READ, flags) }?;
        let start = mapped.cast::<u8>().map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        let start = NonNull::new(start).ok_or_else(|| io::Error::other("mapped at zero"))?;
        let reservation = Self { mapped, mapped_len, start, len, paging };
        // A child must not share the pages: direct reads in flight would land in its copy.
        reservation.advise(0..len, Advice::LinuxDontFork);
        if paging.huge > HUGE_PAGE {
            reservation.advise(0..len, Advice::LinuxNoHugepage);
        }
        if let Some(node) = node.filter(|&node| node < 64) {
            const MPOL_PREFERRED: libc::c_ulong = 1;
            let mask: u64 = 1 << node;
            // SAFETY: the range is the one just mapped, and the call reads the 64 bits of `mask`.
            // A refusal costs locality.
            unsafe {
                libc::syscall(libc::SYS_mbind, mapped, mapped_len, MPOL_PREFERRED, &mask, 65_u64, 0)
            };
        }
        Ok(reservation)
    }

    pub fn prefer_huge_pages(&self) {
        if self.paging.huge <= HUGE_PAGE {
            self.advise(0..self.len, Advice::LinuxHugepage);
        }
    }

    /// Makes at least the first `len` bytes writable, for good. The kernel fills them on first use.
    pub fn commit(&self, len: usize) -> io::Result<()> {
        let (start, len) = self.locate(0..len.next_multiple_of(HUGE_PAGE));
        // SAFETY: the range is inside the reservation, and only gains a right.
        Ok(unsafe { mm::mprotect(start, len, MprotectFlags::READ | MprotectFlags::WRITE) }?)
    }

    /// Has the kernel supply committed bytes now. Before Linux 5.14 they come on first use.
    pub fn populate(&self, bytes: Range<usize>) {
        let start = bytes.start - bytes.start % self.paging.base;
        self.advise(start..bytes.end, Advice::LinuxPopulateWrite);
    }

    /// Gives the bytes back to the kernel, except for a page of its that begins before them.
    ///
    /// # Safety
    /// Nobody may be using them, or any that follow.
    pub unsafe fn release(&self, bytes: Range<usize>) {
        let [start, end] = [bytes.start, bytes.end].map(|it| it.next_multiple_of(self.paging.base));
        let (start, len) = self.locate(start..end);
        // SAFETY: the range is inside the reservation, and the caller promises that nobody uses it.
        let _ = unsafe { mm::madvise(start, len, Advice::LinuxDontNeed) };
    }

    /// Only for advice that changes no contents. The kernel is free to refuse it.
    fn advise(&self, bytes: Range<usize>, advice: Advice) {
        let (start, len) = self.locate(bytes);
        // SAFETY: the range is inside the reservation, and its contents stay.
        let _ = unsafe { mm::madvise(start, len, advice) };
    }

    fn locate(&self, bytes: Range<usize>) -> (*mut c_void, usize) {
        assert!(bytes.start <= bytes.end && bytes.end <= self.len);
        (self.start.as_ptr().wrapping_add(bytes.start).cast(), bytes.len())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and every reference into it borrows its owner.
        let _ = unsafe { mm::munmap(self.mapped, self.mapped_len) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LARGE: Paging = Paging { base: 64 << 10, huge: 512 << 20 };

    fn has_flag(memory: &Reservation, flag: &str) -> bool {
        let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
        let holds_it = |line: &str| {
            let (start, rest) = line.split_once('-')?;
            let [start, end] =
                [start, rest.split_once(' ')?.0].map(|it| usize::from_str_radix(it, 16));
            Some((start.ok()?..end.ok()?).contains(&memory.start.addr().get()))
        };
        let mut lines = maps.lines().skip_while(|line| holds_it(line) != Some(true));
        lines.find(|line| line.starts_with("VmFlags")).unwrap().split(' ').any(|it| it == flag)
    }

    #[test]
    fn huge_pages_are_declined_if_they_are_larger_than_2_mib() {
        let has_huge_pages = std::path::Path::new("/sys/kernel/mm/transparent_hugepage").exists();
        for (paging, flag) in [(Paging { base: 4096, huge: 2 << 20 }, "hg"), (LARGE, "nh")] {
            let memory = Reservation::new(8 << 20, None, paging).unwrap();
            memory.prefer_huge_pages();
            assert_eq!(has_flag(&memory, flag), has_huge_pages, "{flag}");
        }
    }

    #[test]
    fn shrinking_in_small_steps_frees_large_pages_but_not_a_shared_one() {
        let memory = Reservation::new(1 << 20, None, LARGE).unwrap();
        memory.commit(1 << 20).unwrap();
        // SAFETY: the bytes are committed, and no reference to them lives during a release.
        let bytes = unsafe {
            memory.start.write_bytes(1, 1 << 20);
            (20..256).rev().for_each(|page| memory.release(page * 4096..(page + 1) * 4096));
            std::slice::from_raw_parts(memory.start.as_ptr(), 1 << 20)
        };
        assert!(bytes == [vec![1; 128 << 10], vec![0; 896 << 10]].concat());
    }
}
