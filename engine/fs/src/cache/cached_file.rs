//! What the cache keeps for one file.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};

use super::Cache;
use super::claims::Claims;
use super::writeback::Postponed;
use crate::error::{Error, ErrorKind, Result};
use crate::page::{MAX_PAGES, PAGE_BYTES};
use crate::tier::Tenant;
use crate::volume::Store;
use crate::xarray::{Mark, NodeCount, XArray};

/// Bytes of a cached page that lie beyond `len` are always zero.
pub(crate) struct CachedFile {
    /// Never 0, and never reused, unlike an inode number.
    pub id: u64,
    pub(super) index: XArray,
    pub store: Store,
    /// Raised while the page that it covers is still locked.
    pub(super) len: AtomicU64,
    /// The store has nothing but zeros from here on.
    pub(super) stored_len: AtomicU64,
    /// Shared by writers, and exclusive to whoever needs the length to stand still.
    /// Apart, so that taking it does not cost the readers of `len` their cache line.
    pub(super) resizing: CachePadded<RwLock<()>>,
    pub(super) appending: Mutex<()>,
    pub(super) syncing: Mutex<()>,
    pub(super) claims: Claims,
    pub(super) postponed: Postponed,
    /// It has grown by appends, so it is likely to go on doing so.
    pub(super) is_appended_to: AtomicBool,
    /// Changed since the last sync began.
    pub(super) unsynced: AtomicBool,
    /// On the list of dirty files.
    pub(super) listed: AtomicBool,
    /// The lanes that the background threads should write back even below their threshold.
    pub(super) eager: AtomicU32,
    /// Closed for good: no page may be added.
    pub(super) retired: AtomicBool,
    /// It has been opened in an attached directory, so its failure is that of the whole layer.
    pub is_attached: AtomicBool,
    /// Writable handles.
    pub writers: AtomicU32,
    /// Raised before any bytes below `stored_len` are replaced or cut off.
    pub(super) rewrites: AtomicU64,
    /// The lowest page written back since the last good sync.
    pub(super) volatile_from: AtomicU64,
    /// From this page on, the store may lack acknowledged writes.
    lost_from: AtomicU64,
    failure: OnceLock<Error>,
    pub tenant: Tenant,
    /// Pages that replace hot ones, and whether they have yet to be called for.
    pub(super) heirs: Mutex<Vec<u64>>,
    pub(super) has_heirs: AtomicBool,
}

impl CachedFile {
    pub fn new(id: u64, store: Store, nodes: NodeCount) -> Result<Self> {
        let len = store.len()?;
        if len > MAX_PAGES * PAGE_BYTES {
            return Err(Error::at(
                ErrorKind::Unsupported,
                store.path(),
                "it is longer than 16 TiB",
            ));
        }
        Ok(Self {
            id,
            index: XArray::counted_in(nodes),
            claims: Claims::new(store.parts.len()),
            postponed: Postponed::default(),
            store,
            len: len.into(),
            stored_len: len.into(),
            resizing: CachePadded::default(),
            appending: Mutex::new(()),
            syncing: Mutex::new(()),
            is_appended_to: false.into(),
            unsynced: false.into(),
            listed: false.into(),
            eager: 0.into(),
            retired: false.into(),
            is_attached: false.into(),
            writers: 0.into(),
            rewrites: 0.into(),
            volatile_from: u64::MAX.into(),
            lost_from: u64::MAX.into(),
            failure: OnceLock::new(),
            tenant: Tenant::default(),
            heirs: Mutex::default(),
            has_heirs: false.into(),
        })
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.len.load(SeqCst)
    }

    /// How much of the file the store may have bytes for.
    pub(super) fn stored(&self) -> u64 {
        self.stored_len.load(SeqCst).min(self.len())
    }

    pub(super) fn pages(&self) -> u64 {
        self.len().div_ceil(PAGE_BYTES)
    }

    pub fn has_pages(&self) -> bool {
        self.index.range(0..u64::MAX).next().is_some()
    }

    pub fn has_dirty_pages(&self) -> bool {
        self.index.any_marked(Mark::Dirty)
    }

    /// About what it takes without its pages and index. Never changes.
    pub fn memory_bytes(&self) -> u64 {
        /// A handle, its entries in the pool of descriptors, and its paths.
        const HANDLE_BYTES: usize = 640;
        (size_of::<Self>() + self.store.handles().count() * HANDLE_BYTES) as u64
    }

    pub fn healthy(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    /// Fails if the store's copy of the page cannot be trusted.
    pub(super) fn check_stored(&self, page: u64) -> Result<()> {
        if page < self.lost_from.load(SeqCst) { Ok(()) } else { self.healthy() }
    }
}

impl Cache {
    /// From now on every write and sync of the file fails, and so does loading a page that may be
    /// lost. Retrying would prove nothing: the kernel may have dropped what it could not write.
    pub(super) fn fail(&self, file: &CachedFile, lost_from: u64, error: Error) -> Error {
        // A call that got no descriptor has done nothing, and can be repeated.
        if error.is_shortage() {
            file.unsynced.store(true, SeqCst);
            file.volatile_from.fetch_min(lost_from, SeqCst);
            return error;
        }
        // A bad disk under a backup says nothing about the database.
        if error.kind() != ErrorKind::NoSpace && file.is_attached.load(SeqCst) {
            self.stuck_error.get_or_init(|| error.clone());
        }
        let error = file.failure.get_or_init(|| {
            tracing::error!(%error, "writes to a file have been lost");
            error
        });
        file.lost_from.fetch_min(lost_from, SeqCst);
        error.clone()
    }
}
