//! Keeps a connection's task from waking itself.
//!
//! `h2` wakes the connection whenever a reply is queued. For a reply made on that very task, the
//! runtime would answer by polling it once more and rousing an idle thread to steal it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Wake, Waker},
};

/// A task's waker that can be silenced.
pub struct MutingWaker {
    task: Waker,
    muted: AtomicBool,
}

impl MutingWaker {
    pub fn new(task: Waker) -> Arc<Self> {
        Arc::new(Self { task, muted: AtomicBool::new(false) })
    }

    /// Drops every wake-up during `work`, from any thread. So afterwards the caller must poll all
    /// that holds this waker.
    pub fn muted<T>(&self, work: impl FnOnce() -> T) -> T {
        self.muted.store(true, SeqCst);
        let outcome = work();
        self.muted.store(false, SeqCst);
        outcome
    }
}

impl Wake for MutingWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.muted.load(SeqCst) {
            self.task.wake_by_ref();
        }
    }
}
