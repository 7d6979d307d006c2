//! How many descriptors the file layer may hold, and which file gives one up.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::file::PooledFile;
use super::renaming::Names;
use crate::error::is_shortage;

/// Each open file pins about 1 KiB of the kernel's memory, so a huge limit is not used up.
const MOST_DESCRIPTORS: u64 = 64 << 10;
/// Left out of our half for the files of `/sys`, which are read without a permit.
const UNCOUNTED: u64 = 2;
const PAUSE: Duration = Duration::from_micros(500);
/// When the process has no descriptor left, those that other threads are using are awaited for
/// this many pauses.
const PAUSES_IN_SHORTAGE: u32 = 200;

/// What to do if every descriptor is in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    Wait,
    GiveUp,
}

pub(crate) struct FdPool {
    /// `None` follows the process's limit, which may change at any time.
    fixed_limit: Option<usize>,
    taken: AtomicUsize,
    /// Those of `taken` that cannot be closed on demand.
    kept: AtomicUsize,
    /// Those of `taken` that would need a sync first.
    pub(super) unsynced: AtomicUsize,
    /// The files that could give up a descriptor, by id, and the id that was looked at last.
    closable: Mutex<(BTreeMap<u64, Weak<PooledFile>>, u64)>,
    last_id: AtomicU64,
    pub(super) names: Names,
}

/// The right to one descriptor.
pub(crate) struct Permit(Arc<FdPool>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, SeqCst);
    }
}

/// Counts a permit as one that nobody should wait for.
pub(crate) struct Kept(Arc<FdPool>);

impl Kept {
    pub(super) fn new(pool: &Arc<FdPool>) -> Self {
        pool.kept.fetch_add(1, SeqCst);
        Self(pool.clone())
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.0.kept.fetch_sub(1, SeqCst);
    }
}

impl FdPool {
    /// The limit is the process's, so all its file layers share one pool.
    pub fn of_process() -> &'static Arc<Self> {
        static POOL: LazyLock<Arc<FdPool>> =
            LazyLock::new(|| FdPool::new(None, RandomState::new().hash_one(0)));
        &POOL
    }

    /// `token` tells this pool's hidden names from those that an earlier one left.
    pub fn new(fixed_limit: Option<usize>, token: u64) -> Arc<Self> {
        Arc::new(Self {
            fixed_limit,
            taken: 0.into(),
            kept: 0.into(),
            unsynced: 0.into(),
            closable: Mutex::default(),
            last_id: 0.into(),
            names: Names::new(token),
        })
    }

    pub(super) fn taken(&self) -> usize {
        self.taken.load(SeqCst)
    }

    pub(super) fn limit(&self) -> usize {
        self.fixed_limit.unwrap_or_else(|| {
            let half = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2;
            half.saturating_sub(UNCOUNTED).min(MOST_DESCRIPTORS) as usize
        })
    }

    pub(super) fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, SeqCst) + 1
    }

    /// Whether so many more files without a name would leave half of the pool to the others.
    pub(super) fn can_keep(&self, files: usize) -> bool {
        self.kept.load(SeqCst) + files <= self.limit() / 2
    }

    /// Opens something that a thread keeps but can do without, in a quarter of the pool at most.
    pub fn open_spare<T>(
        self: &Arc<Self>,
        open: impl FnMut() -> io::Result<T>,
    ) -> io::Result<(T, Permit, Kept)> {
        let kept = Kept::new(self);
        if self.kept.load(SeqCst) > self.limit() / 4 {
            return Err(Errno::MFILE.into());
        }
        let permit = self.permit(Patience::GiveUp)?;
        Ok((self.retrying(open)?, permit, kept))
    }

    pub(super) fn permit(self: &Arc<Self>, patience: Patience) -> io::Result<Permit> {
        loop {
            let limit = self.limit();
            let one_more = |taken| (taken < limit).then_some(taken + 1);
            if self.taken.fetch_update(SeqCst, SeqCst, one_more).is_ok() {
                return Ok(Permit(self.clone()));
            }
            if self.close_one(limit) {
                continue;
            }
            if patience == Patience::GiveUp || self.kept.load(SeqCst) >= limit {
                return Err(Errno::MFILE.into());
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Repeats `open` for as long as the process lacks descriptors and the pool has one to give up.
    pub fn retrying<T>(&self, mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let mut pauses = 0;
        loop {
            match open() {
                Err(error) if is_shortage(&error) => {
                    if self.close_one(self.limit()) {
                        continue;
                    }
                    // One permit is the caller's own.
                    let are_some_in_use = self.taken.load(SeqCst) > self.kept.load(SeqCst) + 1;
                    if !are_some_in_use || pauses == PAUSES_IN_SHORTAGE {
                        return Err(error);
                    }
                    pauses += 1;
                    std::thread::sleep(PAUSE);
                }
                outcome => return outcome,
            }
        }
    }

    pub(super) fn enlist(&self, id: u64, file: Weak<PooledFile>) {
        self.closable.lock().0.insert(id, file);
    }

    pub(super) fn delist(&self, id: u64) {
        self.closable.lock().0.remove(&id);
    }

    /// CLOCK. A file with unsynced writes costs a sync, so it goes only if such files fill half of
    /// the pool, or if two rounds have found no other.
    fn close_one(&self, limit: usize) -> bool {
        let round = self.closable.lock().0.len();
        (0..3 * round).any(|step| {
            let is_last_round = step >= 2 * round;
            let may_sync = is_last_round || self.unsynced.load(SeqCst) > limit / 2;
            self.advance().is_some_and(|file| {
                (!file.take_recent_use() || is_last_round) && file.try_close(may_sync)
            })
        })
    }

    fn advance(&self) -> Option<Arc<PooledFile>> {
        let (files, hand) = &mut *self.closable.lock();
        let (&id, file) = files.range(*hand + 1..).next().or_else(|| files.first_key_value())?;
        *hand = id;
        file.upgrade()
    }
}

impl std::fmt::Debug for FdPool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("FdPool").field("taken", &self.taken).finish_non_exhaustive()
    }
}
