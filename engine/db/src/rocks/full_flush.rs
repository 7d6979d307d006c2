//! Knowing a flush that covers every write in the closed logs.
//!
//! RocksDB syncs those logs before it flushes, lest a power loss keep one namespace's writes and
//! lose earlier ones of another. A flush of all namespaces at once cannot do that, and the sync
//! would write every value a second time. Such a flush announces itself on its thread just before
//! the sync, and is done with the logs once it touches a table or the directory.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tierkv_fs::LogRing;

/// Tells one call of [`FullFlush::during`] from all others in the process. It orders nothing.
static CALLS: AtomicU64 = AtomicU64::new(1);

thread_local! {
    static ANNOUNCED: Cell<u64> = const { Cell::new(0) };
}

#[derive(Default)]
pub(crate) struct FullFlush(Mutex<State>);

#[derive(Default)]
struct State {
    call: Option<Call>,
    /// The ring, while it has logs that RocksDB takes for synced and no flush has made obsolete.
    owed: Option<LogRing>,
}

struct Call {
    number: u64,
    /// The newest log that it covers. Another flush may close more before this one runs.
    last_log: u64,
    ring: LogRing,
}

impl FullFlush {
    /// `flush` lists the namespaces and flushes them all, and nobody else asks for a flush meanwhile.
    pub fn during<E>(
        &self,
        (ring, last_log): (&LogRing, u64),
        flush: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        let number = CALLS.fetch_add(1, Relaxed);
        self.0.lock().call = Some(Call { number, last_log, ring: ring.clone() });
        let outcome = flush();
        let mut state = self.0.lock();
        if state.call.take().is_some() && outcome.is_ok() {
            state.owed = None;
        }
        outcome
    }

    /// A namespace is about to appear that the flush may lack.
    pub fn cancel(&self) {
        self.0.lock().call = None;
    }

    /// Comes before any flush writes a table.
    pub(super) fn note_flush_begun(&self, was_asked_for: bool) {
        let mut state = self.0.lock();
        ANNOUNCED.set(state.call.as_ref().filter(|_| was_asked_for).map_or(0, |call| call.number));
        let owed = state.owed.take_if(|_| ANNOUNCED.get() == 0);
        drop(state);
        // A failure sticks to the ring, and so fails this flush's entry in the MANIFEST.
        let _ = owed.map(|ring| ring.sync());
    }

    /// Whether this thread's sync of log number `log` is that flush's, and so is not needed.
    pub fn covers(&self, log: u64) -> bool {
        if ANNOUNCED.get() == 0 {
            return false;
        }
        let mut state = self.0.lock();
        let call =
            state.call.as_ref().filter(|it| it.number == ANNOUNCED.get() && log <= it.last_log);
        let Some(ring) = call.map(|call| call.ring.clone()) else { return false };
        state.owed = Some(ring);
        true
    }
}

/// This thread has gone on to other files.
pub(crate) fn note_logs_passed() {
    ANNOUNCED.set(0);
}
