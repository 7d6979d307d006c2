//! Waking threads that wait for something to change.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::Wake;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Take `now`, look for work, and `wait` if there is none: a raise in between is not lost.
#[derive(Default)]
pub(crate) struct Signal {
    raised: AtomicU64,
    lock: Mutex<()>,
    sleepers: Condvar,
}

impl Signal {
    pub fn now(&self) -> u64 {
        self.raised.load(SeqCst)
    }

    pub fn raise(&self) {
        self.raised.fetch_add(1, SeqCst);
        drop(self.lock.lock());
        self.sleepers.notify_all();
    }

    /// Wakes one sleeper, where any one of them can do the work.
    pub fn raise_one(&self) {
        self.raised.fetch_add(1, SeqCst);
        drop(self.lock.lock());
        self.sleepers.notify_one();
    }

    /// Returns at once if there has been a raise since `seen`.
    pub fn wait(&self, seen: u64, at_most: Duration) {
        let mut lock = self.lock.lock();
        if self.now() == seen {
            self.sleepers.wait_for(&mut lock, at_most);
        }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raise();
    }
}
