//! What the Env knows of a database's files that RocksDB does not tell.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tierkv_fs::{FileKind, Fs};

use super::late_syncs::LateSyncs;
use super::manifest_state::ManifestState;
use super::open_blobs::OpenBlobs;
use crate::rocks::full_flush::FullFlush;

/// Its atomics are independent counts, and order nothing.
#[derive(Default)]
pub(crate) struct Ledger {
    /// The logs that have been created and not yet removed or forgotten, oldest first.
    logs: Mutex<Vec<PathBuf>>,
    log_count: AtomicUsize,
    /// How often a table or blob file has been opened or removed.
    data_changes: AtomicU64,
    /// Each open table and blob file holds a reference.
    open_tables: Arc<()>,
    pinned: Mutex<Pinned>,
    pub open_blobs: OpenBlobs,
    pub late_syncs: Arc<LateSyncs>,
    pub manifest: Arc<ManifestState>,
    pub full_flush: Arc<FullFlush>,
}

#[derive(Default)]
struct Pinned {
    names: BTreeSet<PathBuf>,
    /// Those that RocksDB has removed, or renamed to something.
    put_off: BTreeMap<PathBuf, Option<PathBuf>>,
}

/// Keeps some files where they are, whatever RocksDB asks for, until it is dropped.
pub(crate) struct Pin<'a>(&'a Ledger, &'a Fs);

impl Ledger {
    #[inline]
    pub fn log_count(&self) -> usize {
        self.log_count.load(Relaxed)
    }

    pub fn log_bytes(&self, fs: &Fs) -> u64 {
        let logs = self.logs.lock().clone();
        logs.iter().filter_map(|log| fs.metadata(log).ok()).map(|it| it.len).sum()
    }

    /// After every memtable was flushed. Older logs that stay are none that a flush can remove.
    pub fn forget_logs_before(&self, kept: &Path) {
        self.change_logs(|logs| {
            _ = logs.drain(..logs.iter().position(|it| it == kept).unwrap_or(0))
        });
    }

    pub fn newest_log(&self) -> Option<PathBuf> {
        self.logs.lock().last().cloned()
    }

    pub fn data_changes(&self) -> u64 {
        self.data_changes.load(Relaxed)
    }

    pub fn open_tables(&self) -> u64 {
        Arc::strong_count(&self.open_tables) as u64 - 1
    }

    /// One caller at a time.
    pub fn pin<'a>(&'a self, fs: &'a Fs, paths: impl Iterator<Item = PathBuf>) -> Pin<'a> {
        self.pinned.lock().names = paths.collect();
        Pin(self, fs)
    }

    /// The table counts as open while the result lives.
    pub(super) fn note_open_table(&self) -> Arc<()> {
        self.data_changes.fetch_add(1, Relaxed);
        self.open_tables.clone()
    }

    pub(super) fn note_created(&self, path: &Path, kind: FileKind) {
        if kind == FileKind::Log {
            self.change_logs(|logs| logs.push(path.to_owned()));
        }
    }

    /// RocksDB removes `path`, or renames it to `to`. Says whether that has been put off.
    pub(super) fn note_leaving(&self, path: &Path, kind: FileKind, to: Option<&Path>) -> bool {
        match kind {
            FileKind::Log => self.change_logs(|logs| logs.retain(|log| log != path)),
            FileKind::Data => {
                self.data_changes.fetch_add(1, Relaxed);
                self.late_syncs.cancel(path);
            }
            _ => {}
        }
        let mut pinned = self.pinned.lock();
        let is_pinned = pinned.names.contains(path);
        if is_pinned {
            pinned.put_off.insert(path.to_owned(), to.map(Path::to_owned));
        }
        is_pinned
    }

    fn change_logs(&self, change: impl FnOnce(&mut Vec<PathBuf>)) {
        let mut logs = self.logs.lock();
        change(&mut logs);
        self.log_count.store(logs.len(), Relaxed);
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let Self(ledger, fs) = self;
        let Pinned { put_off, .. } = std::mem::take(&mut *ledger.pinned.lock());
        for (path, to) in put_off {
            if let Err(error) = to.map_or_else(|| fs.remove(&path), |to| fs.rename(&path, to)) {
                tracing::debug!(%error, "an obsolete file is left to RocksDB's next sweep");
            }
        }
    }
}
