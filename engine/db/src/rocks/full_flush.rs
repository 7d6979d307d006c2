//! Knowing a flush that covers every write in the closed logs.
//!
//! RocksDB syncs those logs before it flushes, lest a power loss keep one namespace's writes and
//! lose earlier ones of another. A flush of all namespaces at once cannot do that, and the sync
//! would write every value a second time. Such a flush announces itself on its thread just before
//! the sync, and is done with the logs once it touches a table or the directory.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Tells one call of [`FullFlush::during`] from all others in the process.
static CALLS: AtomicU64 = AtomicU64::new(1);

thread_local! {
    static ANNOUNCED: Cell<u64> = const { Cell::new(0) };
}

/// The call that is under way, or 0.
#[derive(Default)]
pub(crate) struct FullFlush(AtomicU64);

impl FullFlush {
    /// `flush` lists the namespaces and flushes them all, and nobody else asks for a flush meanwhile.
    pub fn during<T>(&self, flush: impl FnOnce() -> T) -> T {
        self.0.store(CALLS.fetch_add(1, SeqCst), SeqCst);
        let outcome = flush();
        self.cancel();
        outcome
    }

    /// A namespace is about to appear that the flush may lack.
    pub fn cancel(&self) {
        self.0.store(0, SeqCst);
    }

    pub(super) fn note_flush_begun(&self, was_asked_for: bool) {
        ANNOUNCED.set(if was_asked_for { self.0.load(SeqCst) } else { 0 });
    }

    /// Whether this thread's sync of a log is that flush's, and so is not needed.
    pub fn covers_logs(&self) -> bool {
        ANNOUNCED.get() != 0 && ANNOUNCED.get() == self.0.load(SeqCst)
    }
}

/// This thread has gone on to other files.
pub(crate) fn note_logs_passed() {
    ANNOUNCED.set(0);
}
