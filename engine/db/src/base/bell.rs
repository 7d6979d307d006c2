//! Waking a background thread.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

/// A ring is remembered until the thread next waits. Once it is closed, no wait lasts.
#[derive(Default)]
pub(crate) struct Bell {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    rung: bool,
    closed: bool,
}

impl Bell {
    pub fn ring(&self) {
        self.state.lock().rung = true;
        self.changed.notify_all();
    }

    pub fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_all();
    }

    /// Waits for a ring or the deadline, and says whether the bell is still open.
    pub fn wait(&self, deadline: Option<Instant>) -> bool {
        let mut state = self.state.lock();
        let is_quiet = |state: &mut State| !state.rung && !state.closed;
        match deadline {
            Some(deadline) => _ = self.changed.wait_while_until(&mut state, is_quiet, deadline),
            None => self.changed.wait_while(&mut state, is_quiet),
        }
        state.rung = false;
        !state.closed
    }

    /// Waits for the deadline whatever rings, and says whether the bell is still open.
    pub fn rest_until(&self, deadline: Instant) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_until(&mut state, |state| !state.closed, deadline);
        !state.closed
    }
}
