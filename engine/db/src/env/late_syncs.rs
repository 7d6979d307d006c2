//! Syncs the tables of one flush side by side.
//!
//! A flush of many namespaces writes a small table for each, and RocksDB would wait for the disk after
//! every one. So all but the last only seem to be synced, and the last syncs them all. A failure then
//! fails the flush as a whole. Should the last be missing, they are synced with their directory, which
//! RocksDB does on the same thread before the MANIFEST names any of them. That is no good as the rule,
//! since RocksDB cannot repeat a flush of several namespaces that has failed so late.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, ThreadId};

use parking_lot::Mutex;
use tierkv_fs::{File, Result};

/// A flush that has written this many syncs them without waiting for the rest.
const MOST_TABLES: usize = 64;
const THREADS: usize = 8;

#[derive(Default)]
pub(crate) struct LateSyncs {
    one_at_a_time: Mutex<()>,
    are_wanted: AtomicBool,
    /// How many more tables are sure to be followed by another.
    allowance: AtomicUsize,
    owed: Mutex<Vec<(ThreadId, PathBuf, File)>>,
}

impl LateSyncs {
    /// Runs a flush of several namespaces. `tables` says how many tables it writes at least.
    pub fn during<T>(&self, tables: impl FnOnce() -> usize, flush: impl FnOnce() -> T) -> T {
        let _one_at_a_time = self.one_at_a_time.lock();
        self.are_wanted.store(true, SeqCst);
        self.allowance.store(tables().saturating_sub(1), SeqCst);
        let outcome = flush();
        self.allowance.store(0, SeqCst);
        self.are_wanted.store(false, SeqCst);
        outcome
    }

    pub(super) fn are_wanted(&self) -> bool {
        self.are_wanted.load(SeqCst)
    }

    /// Whether the table that a flush has just finished may wait.
    pub(super) fn allow_one(&self) -> bool {
        self.allowance.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok()
    }

    /// Takes over a table that this thread has finished, and believes to be synced and closed.
    pub(super) fn owe(&self, path: PathBuf, file: File) -> Result<()> {
        let mut owed = self.owed.lock();
        owed.push((thread::current().id(), path, file));
        let are_many = owed.len() >= MOST_TABLES;
        drop(owed);
        if are_many { self.settle() } else { Ok(()) }
    }

    /// The table of a flush that has failed is being removed.
    pub(super) fn cancel(&self, path: &Path) {
        let cancelled: Vec<_> = self.owed.lock().extract_if(.., |(_, it, _)| it == path).collect();
        drop(cancelled);
    }

    /// Syncs and closes the tables of this thread.
    pub(super) fn settle(&self) -> Result<()> {
        let this = thread::current().id();
        let files: Vec<_> = self.owed.lock().extract_if(.., |(owner, ..)| *owner == this).collect();
        let (helpers, files) = (files.len().min(THREADS).saturating_sub(1), Mutex::new(files));
        let next = || files.lock().pop();
        let work = || {
            std::iter::from_fn(next)
                .try_for_each(|(.., file)| file.sync().and_then(|()| file.close()))
        };
        thread::scope(|scope| {
            // One that cannot be started only leaves more to the others.
            let start =
                |_| thread::Builder::new().name("tierkv-sync".into()).spawn_scoped(scope, work);
            let helpers: Vec<_> = (0..helpers).flat_map(start).collect();
            let own = work();
            let join = |helper: thread::ScopedJoinHandle<_>| {
                helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            helpers.into_iter().map(join).fold(own, Result::and)
        })
    }
}
