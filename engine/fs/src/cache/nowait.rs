//! Reads that do not wait: they note what they lack, and fail.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use super::extent::Fetched;
use super::{Cache, CachedFile};
use crate::error::{Error, ErrorKind, Result};
use crate::page::{PAGE_BYTES, pages_of};
use crate::volume::Device;

/// Ranges beyond this many are not noted; repeating their reads notes them again.
const MOST_MISSES: usize = 64 << 10;

#[derive(Clone)]
pub(super) struct Miss {
    /// The cache's address, since one thread may use several.
    cache: usize,
    /// That of the thread that missed, where the pages belong.
    node: usize,
    pub file: Arc<CachedFile>,
    pages: Range<u64>,
    /// Pages to read ahead.
    ahead: u64,
    /// The bytes of a read that may be served without its pages.
    pub record: Option<Range<u64>>,
}

impl Miss {
    fn new(cache: &Cache, file: &Arc<CachedFile>, pages: Range<u64>, ahead: u64) -> Self {
        let (node, file) = (cache.topology.current(), file.clone());
        Self { cache: address(cache), node, file, pages, ahead, record: None }
    }

    pub fn with_ahead(&self) -> Range<u64> {
        self.pages.start..self.pages.end + self.ahead
    }
}

/// The ranges that reads lacked inside [`Fs::without_waiting`](crate::Fs::without_waiting).
#[derive(Clone, Default)]
pub struct Misses(pub(super) Vec<Miss>);

impl Misses {
    /// Whether every read was served.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many ranges there are.
    #[doc(hidden)]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The bytes that the longest read lacks, in whole pages. Read-ahead and prefetches do not count.
    #[doc(hidden)]
    pub fn longest(&self) -> u64 {
        self.0
            .iter()
            .map(|miss| (miss.pages.end - miss.pages.start) * PAGE_BYTES)
            .max()
            .unwrap_or(0)
    }

    /// Adds the ranges of `other`, so that one fetch serves both.
    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0.into_iter().take(MOST_MISSES - self.0.len()));
    }

    /// Adds a range of bytes to read ahead, unless all of it is cached.
    pub(crate) fn add(&mut self, cache: &Cache, file: &Arc<CachedFile>, offset: u64, len: u64) {
        let end = offset.saturating_add(len).min(file.len());
        let pages = pages_of(offset..end);
        if offset < end && pages.clone().any(|page| file.index.load(page).is_none()) {
            self.push(Miss::new(cache, file, pages.start..pages.start, pages.end - pages.start));
        }
    }

    fn push(&mut self, miss: Miss) {
        if self.0.len() < MOST_MISSES {
            self.0.push(miss);
        }
    }

    /// The NUMA node on which the first was noted.
    pub(crate) fn node(&self) -> usize {
        self.0.first().map_or(0, |miss| miss.node)
    }

    /// The device on which the first starts.
    pub(crate) fn device(&self) -> Option<&Device> {
        let Miss { file, pages, .. } = self.0.first()?;
        Some(&file.store.parts[file.store.locate(pages.start).lane].device)
    }
}

impl std::fmt::Debug for Misses {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.0.iter().map(|it| (it.file.store.path(), &it.pages))).finish()
    }
}

thread_local! {
    /// The address of the cache that this thread must not wait for, or 0.
    static IMPATIENT_WITH: Cell<usize> = const { Cell::new(0) };
    static NOTED: RefCell<Misses> = const { RefCell::new(Misses(Vec::new())) };
    /// What was fetched for the read that is being repeated.
    static LENT: RefCell<Fetched> = const { RefCell::new(Fetched::NOTHING) };
}

fn address(cache: &Cache) -> usize {
    ptr::from_ref(cache).addr()
}

/// Fails, noting the pages, if this thread must not wait for them.
pub(super) fn refuse(
    cache: &Cache,
    file: &Arc<CachedFile>,
    pages: Range<u64>,
    ahead: u64,
    record: Option<Range<u64>>,
) -> Result<()> {
    if !cache.is_impatient() {
        return Ok(());
    }
    NOTED.with_borrow_mut(|noted| {
        noted.push(Miss { record, ..Miss::new(cache, file, pages, ahead) })
    });
    Err(Error::new(ErrorKind::WouldBlock, "the read would wait for the disk"))
}

/// Fills `buffer` from what was fetched for this read, if that has the bytes.
pub(super) fn read_lent(file: &Arc<CachedFile>, buffer: &mut [u8], offset: u64) -> bool {
    LENT.with_borrow(|lent| lent.copy(file, buffer, offset))
}

/// Swaps fetched bytes with the thread's, and back again even after a panic.
struct Loan<'a>(&'a mut Fetched);

impl Loan<'_> {
    fn swap(&mut self) {
        LENT.with_borrow_mut(|lent| std::mem::swap(lent, self.0));
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.swap();
    }
}

/// Puts back the state of an enclosing call, even after a panic.
struct Scope(usize, Misses);

impl Drop for Scope {
    fn drop(&mut self) {
        IMPATIENT_WITH.set(self.0);
        NOTED.set(std::mem::take(&mut self.1));
    }
}

impl Cache {
    pub fn without_waiting<T>(&self, reads: impl FnOnce() -> T) -> (T, Misses) {
        let _outer = Scope(IMPATIENT_WITH.replace(address(self)), NOTED.take());
        (reads(), NOTED.take())
    }

    pub fn without_waiting_given<T>(
        &self,
        fetched: &mut Fetched,
        reads: impl FnOnce() -> T,
    ) -> (T, Misses) {
        let mut loan = Loan(fetched);
        loan.swap();
        self.without_waiting(reads)
    }

    pub(super) fn forget_lent(&self, file: &CachedFile, pages: &Range<u64>) {
        if self.is_impatient() {
            LENT.with_borrow_mut(|lent| lent.forget(file, pages));
        }
    }

    /// Drops the misses of other caches, and decides which records pass this one by. None does
    /// unless the caller `takes_bytes`, to lend them to the repeated read.
    pub fn prepare(&self, misses: &mut Misses, takes_bytes: bool) {
        misses.0.retain(|miss| miss.cache == address(self));
        for Miss { file, record, .. } in &mut misses.0 {
            record.take_if(|bytes| !takes_bytes || !self.passes_by(file, bytes.clone()));
        }
    }

    pub(super) fn is_impatient(&self) -> bool {
        IMPATIENT_WITH.get() == address(self)
    }

    pub fn fetch_or_note(&self, misses: Misses) -> Result<()> {
        if self.is_impatient() {
            NOTED.with_borrow_mut(|noted| noted.merge(misses));
            return Ok(());
        }
        self.fetch(misses)
    }

    pub fn fetch(&self, mut misses: Misses) -> Result<()> {
        misses.0.retain(|miss| miss.cache == address(self));
        // In file order, neighbours merge into one request.
        misses.0.sort_unstable_by_key(|miss| (miss.file.id, miss.pages.start));
        self.load_all(misses.0.iter().map(|miss| (&miss.file, miss.with_ahead())))
    }
}
