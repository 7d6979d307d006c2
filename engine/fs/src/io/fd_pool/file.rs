//! An open file that may be without a descriptor for a while.

use std::io::{self, IoSlice, IoSliceMut};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::budget::{FdPool, Kept, Patience, Permit};
use super::identity::Identity;
use super::renaming::HiddenName;
use crate::io::transfer::patiently;
use crate::io::{Disk, DiskFile, Mapping, Open, Stat};

/// An open descriptor. It is not closed while anybody else has a clone of its `Arc`.
pub(super) struct Lease {
    pub file: Arc<dyn DiskFile>,
    _permit: Permit,
}

pub(super) struct PooledFile {
    pub id: u64,
    this: Weak<Self>,
    disk: Arc<dyn Disk>,
    pool: Arc<FdPool>,
    how: Open,
    sector_size: usize,
    /// Relaxed: it only steers the choice of a file to close.
    is_recently_used: AtomicBool,
    /// Changed only by somebody who holds the descriptor.
    is_unsynced: AtomicBool,
    pub state: Mutex<State>,
}

pub(super) struct State {
    /// With links resolved.
    pub path: Arc<Path>,
    pub lease: Option<Arc<Lease>>,
    /// How the file looked when it last lost its descriptor.
    last_seen: Identity,
    /// What the sync before closing reported, for the next caller of `sync`.
    failed_sync: Option<io::Error>,
    /// It has no name to be opened by, so it keeps its descriptor.
    nameless: Option<Kept>,
    /// `path` is not the user's name but this.
    pub hidden: Option<Arc<HiddenName>>,
}

fn gone() -> io::Error {
    let problem = "another program has removed, renamed or replaced it since it was opened";
    io::Error::new(io::ErrorKind::StaleNetworkFileHandle, problem)
}

fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

impl PooledFile {
    pub fn open(
        disk: &Arc<dyn Disk>,
        pool: &Arc<FdPool>,
        path: &Path,
        how: Open,
    ) -> io::Result<Arc<Self>> {
        let permit = pool.permit(Patience::Wait)?;
        let file = pool.retrying(|| disk.open(path, how))?;
        // A file that has just lost its name is found out before it loses its descriptor.
        let path: Arc<Path> = match patiently(|| disk.canonical(path)) {
            Ok(resolved) => resolved.into(),
            Err(_) => std::path::absolute(path)?.into(),
        };
        let pooled = Arc::new_cyclic(|this| Self {
            id: pool.next_id(),
            this: this.clone(),
            disk: disk.clone(),
            pool: pool.clone(),
            how: Open { create: false, ..how },
            sector_size: file.sector_size(),
            is_recently_used: true.into(),
            is_unsynced: false.into(),
            state: Mutex::new(State {
                path: path.clone(),
                lease: Some(Arc::new(Lease { file, _permit: permit })),
                last_seen: Default::default(),
                failed_sync: None,
                nameless: None,
                hidden: None,
            }),
        });
        pool.names.insert(path, pooled.id, pooled.this.clone());
        pool.enlist(pooled.id, pooled.this.clone());
        Ok(pooled)
    }

    pub fn lease(&self, patience: Patience) -> io::Result<Arc<Lease>> {
        self.is_recently_used.store(true, Relaxed);
        if let Some(lease) = &self.state.lock().lease {
            return Ok(lease.clone());
        }
        let permit = self.pool.permit(patience)?;
        self.open_again(&mut self.state.lock(), permit)
    }

    pub fn open_again(&self, state: &mut State, permit: Permit) -> io::Result<Arc<Lease>> {
        if let Some(lease) = &state.lease {
            return Ok(lease.clone());
        }
        let file = self.pool.retrying(|| self.disk.open(&state.path, self.how));
        let file = file.map_err(|error| if is_missing(&error) { gone() } else { error })?;
        let found = Identity { stat: file.stat()?, generation: file.generation() };
        if !state.last_seen.matches(&found, || file.may_change_inode()) {
            return Err(gone());
        }
        self.pool.enlist(self.id, self.this.clone());
        Ok(state.lease.insert(Arc::new(Lease { file, _permit: permit })).clone())
    }

    pub fn take_recent_use(&self) -> bool {
        self.is_recently_used.swap(false, Relaxed)
    }

    /// Says whether it gave a descriptor up. Never waits for another thread.
    pub fn try_close(&self, may_sync: bool) -> bool {
        let Some(mut state) = self.state.try_lock() else { return false };
        let Some(lease) = state.lease.as_ref().filter(|it| Arc::strong_count(it) == 1) else {
            return false;
        };
        let (file, is_unsynced) = (lease.file.clone(), self.is_unsynced.load(SeqCst));
        if state.nameless.is_some()
            || is_unsynced && !may_sync
            || self.pool.names.is_changing(&state.path)
        {
            return false;
        }
        // A file that cannot even be inspected must not clog the pool. It is never found again.
        let stat = patiently(|| file.stat()).unwrap_or(state.last_seen.stat);
        let seen = Identity { stat, generation: file.generation() };
        let is_named = match patiently(|| self.disk.stat(&state.path)) {
            Ok(stat) => seen.matches(&Identity { stat, ..seen }, || file.may_change_inode()),
            Err(error) => !is_missing(&error),
        };
        if !is_named && self.pool.can_keep(1) {
            self.keep_open(&mut state);
            return false;
        }
        // The kernel may forget a failed write once nobody has the file open.
        if is_unsynced && let Err(error) = patiently(|| file.sync()) {
            state.failed_sync.get_or_insert(error);
        }
        self.set_unsynced(false);
        state.last_seen = seen;
        self.pool.delist(self.id);
        drop(file);
        state.lease = None;
        true
    }

    pub fn keep_open(&self, state: &mut State) {
        if state.lease.is_some() && state.nameless.is_none() {
            state.nameless = Some(Kept::new(&self.pool));
            self.pool.delist(self.id);
        }
    }

    pub fn move_to(&self, state: &mut State, path: Arc<Path>) {
        self.pool.names.remove(std::mem::replace(&mut state.path, path.clone()), self.id);
        self.pool.names.insert(path, self.id, self.this.clone());
    }

    fn set_unsynced(&self, is_unsynced: bool) {
        // Counted first, so that a racing thread cannot take the count below zero.
        self.pool.unsynced.fetch_add(is_unsynced.into(), SeqCst);
        let was_unsynced = self.is_unsynced.swap(is_unsynced, SeqCst);
        self.pool.unsynced.fetch_sub(was_unsynced.into(), SeqCst);
    }

    /// Called with the lease still held, like the next two.
    pub fn end_change<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        if !self.is_unsynced.load(SeqCst) {
            self.set_unsynced(true);
        }
        outcome
    }

    pub fn begin_sync(&self) {
        self.set_unsynced(false);
    }

    pub fn end_sync<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        if outcome.is_err() {
            return self.end_change(outcome);
        }
        self.state.lock().failed_sync.take().map_or(outcome, Err)
    }

    fn change<T>(&self, change: impl FnOnce(&dyn DiskFile) -> io::Result<T>) -> io::Result<T> {
        let lease = self.lease(Patience::Wait)?;
        self.end_change(change(&*lease.file))
    }

    /// Takes no descriptor, unless only that can tell whether the name still holds this file.
    fn stat_with_hidden_name(&self) -> io::Result<Stat> {
        let state = self.state.lock();
        if let Some(lease) = state.lease.clone() {
            drop(state);
            return lease.file.stat();
        }
        match self.disk.stat(&state.path) {
            Ok(stat) if stat == state.last_seen.stat => return Ok(stat),
            Err(error) if is_missing(&error) => return Err(gone()),
            _ => drop(state),
        }
        self.lease(Patience::Wait)?.file.stat()
    }
}

impl DiskFile for PooledFile {
    fn read_at(&self, buffers: &mut [IoSliceMut<'_>], offset: u64) -> io::Result<usize> {
        self.lease(Patience::Wait)?.file.read_at(buffers, offset)
    }

    fn write_at(&self, buffers: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        self.change(|file| file.write_at(buffers, offset))
    }

    fn sync(&self) -> io::Result<()> {
        let lease = self.lease(Patience::Wait)?;
        self.begin_sync();
        self.end_sync(lease.file.sync())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(|file| file.set_len(len))
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.change(|file| file.allocate(len))
    }

    fn preallocate(&self, bytes: std::ops::Range<u64>) {
        if let Ok(lease) = self.lease(Patience::GiveUp) {
            lease.file.preallocate(bytes);
        }
    }

    fn stat(&self) -> io::Result<Stat> {
        let stat = self.stat_with_hidden_name()?;
        let hidden = self.state.lock().hidden.is_some();
        Ok(Stat { links: stat.links.saturating_sub(hidden.into()), ..stat })
    }

    fn map(&self, len: usize, assume_persistent: bool) -> io::Result<Box<dyn Mapping>> {
        self.lease(Patience::Wait)?.file.map(len, assume_persistent)
    }

    fn sector_size(&self) -> usize {
        self.sector_size
    }

    fn reopen(&self) -> io::Result<()> {
        self.lease(Patience::Wait).map(drop)
    }

    fn drop_kernel_cache(&self) {
        if let Ok(lease) = self.lease(Patience::GiveUp) {
            lease.file.drop_kernel_cache();
        }
    }
}

impl Drop for PooledFile {
    fn drop(&mut self) {
        self.set_unsynced(false);
        self.pool.delist(self.id);
        self.pool.names.remove(self.state.get_mut().path.clone(), self.id);
    }
}
