//! Pages, and byte ranges in terms of them.

use std::ops::Range;

/// The size of a page, and the alignment of every direct request.
pub const PAGE_SIZE: usize = 4096;
pub(crate) const PAGE_BYTES: u64 = PAGE_SIZE as u64;

/// DRAM that a cached page of either tier costs beside its bytes: descriptor, queues and index.
pub(crate) const BOOKKEEPING_BYTES: u64 = 64;

/// Page numbers fit in 32 bits, which makes the longest cached file 16 TiB.
pub(crate) const MAX_PAGES: u64 = 1 << 32;

/// The pages that hold any of `bytes`.
pub(crate) fn pages_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES)
}

/// The share of one page in a transfer.
pub(crate) struct Overlap {
    pub in_page: Range<usize>,
    pub in_buffer: Range<usize>,
}

impl Overlap {
    /// Where `page` meets the `len` bytes at `offset`, which it must.
    #[inline]
    pub fn of(page: u64, offset: u64, len: usize) -> Self {
        let base = page * PAGE_BYTES;
        let start = offset.max(base);
        let end = (offset + len as u64).min(base + PAGE_BYTES);
        Self {
            in_page: (start - base) as usize..(end - base) as usize,
            in_buffer: (start - offset) as usize..(end - offset) as usize,
        }
    }
}
