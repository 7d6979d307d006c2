//! What RocksDB reports from its own threads: errors that stop writes, and stalls.

use std::ffi::{CStr, c_char, c_void};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rocksdb::{AsRawPtr, Options};

use super::ffi;
use crate::error::{Error, ErrorKind};

#[derive(Default)]
pub(crate) struct Events {
    failure: Mutex<Option<Error>>,
    stalls: Mutex<Stalls>,
}

#[derive(Default)]
struct Stalls {
    count: u64,
    /// How many column families are stalled, and since when any has been.
    families: u64,
    since: Option<Instant>,
    finished: Duration,
}

impl Events {
    /// Hears from any database that is opened with `options`.
    pub fn listen(options: &mut Options) -> Arc<Self> {
        let events = Arc::new(Self::default());
        let state = Arc::into_raw(events.clone()).cast();
        let callbacks =
            ffi::EventCallbacks { state, writes_stopped, writes_resumed, stall_changed, release };
        // SAFETY: the listener owns the reference in `state`, and gives it back through `release`.
        unsafe { ffi::tierkv_add_listener(options.as_raw_ptr(), callbacks) };
        events
    }

    /// Why writes are refused, if they are.
    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().clone()
    }

    /// How often writes were slowed or stopped, for how long in all, and whether they are now.
    pub fn stalls(&self) -> (u64, Duration, bool) {
        let stalls = self.stalls.lock();
        let running = stalls.since.map_or(Duration::ZERO, |since| since.elapsed());
        (stalls.count, stalls.finished + running, stalls.since.is_some())
    }
}

unsafe extern "C" fn writes_stopped(state: *const c_void, status: *const c_char) {
    // SAFETY: the listener passes the reference that it owns, and a terminated string.
    let (events, status) = unsafe { (&*state.cast::<Events>(), CStr::from_ptr(status)) };
    let error = Error::from_status(status.to_string_lossy().into_owned());
    let mut failure = events.failure.lock();
    if failure.is_none() {
        tracing::error!(%error, "writes are stopped");
    }
    // The first cause explains the later ones, unless it was one that can pass.
    if failure.as_ref().is_none_or(|first| first.kind() == ErrorKind::NoSpace) {
        *failure = Some(error);
    }
}

unsafe extern "C" fn writes_resumed(state: *const c_void) {
    // SAFETY: the listener passes the reference that it owns.
    let events = unsafe { &*state.cast::<Events>() };
    if events.failure.lock().take().is_some() {
        tracing::info!("writes have resumed");
    }
}

unsafe extern "C" fn stall_changed(state: *const c_void, stalled: bool) {
    // SAFETY: the listener passes the reference that it owns.
    let mut stalls = unsafe { &*state.cast::<Events>() }.stalls.lock();
    if stalled {
        stalls.count += 1;
        stalls.families += 1;
        stalls.since.get_or_insert_with(Instant::now);
    } else {
        stalls.families = stalls.families.saturating_sub(1);
        if stalls.families == 0
            && let Some(since) = stalls.since.take()
        {
            stalls.finished += since.elapsed();
        }
    }
}

unsafe extern "C" fn release(state: *const c_void) {
    // SAFETY: called once, by the listener's destructor, with the pointer from `Arc::into_raw`.
    drop(unsafe { Arc::from_raw(state.cast::<Events>()) });
}
