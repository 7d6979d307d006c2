//! Syncs the tables of one flush side by side.
//!
//! A flush of many namespaces writes a small table for each, and RocksDB would wait for the disk after
//! every one. It syncs their directory, on the same thread, before the MANIFEST names any of them. So
//! their own syncs can wait until then, and a failure still fails that flush.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, ThreadId};

use parking_lot::Mutex;
use tierkv_fs::{File, Result};

/// A flush that has written this many syncs them without waiting for the rest.
const MOST_TABLES: usize = 64;
const THREADS: usize = 8;

#[derive(Default)]
pub(crate) struct LateSyncs {
    /// How many callers want it. Any flush is safe either way, so this orders nothing.
    wanted: AtomicUsize,
    owed: Mutex<Vec<(ThreadId, PathBuf, File)>>,
}

impl LateSyncs {
    /// Applies to the flushes that begin a table while `work` runs.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.wanted.fetch_add(1, Relaxed);
        let outcome = work();
        self.wanted.fetch_sub(1, Relaxed);
        outcome
    }

    pub(super) fn are_wanted(&self) -> bool {
        self.wanted.load(Relaxed) > 0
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
