//! What RocksDB reports from its own threads: errors that stop writes, and stalls.

use std::ffi::{CStr, c_char, c_void};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rocksdb::{AsRawPtr, Options};

use super::ffi;
use crate::error::{Error, ErrorKind};

/// RocksDB tries a failed compaction again after a second, so it may fail again until about then.
const RETRY_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Events {
    /// Why writes are refused, and since when.
    failure: Mutex<Option<(Error, Instant)>>,
    /// The last compaction that had no room, and when RocksDB went back to trying it, if it has.
    starvation: Mutex<Option<(Error, Option<Instant>)>>,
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
        let callbacks = ffi::EventCallbacks {
            state,
            writes_stopped,
            compaction_starved,
            writes_resumed,
            stall_changed,
            release,
        };
        // SAFETY: the listener owns the reference in `state`, and gives it back through `release`.
        unsafe { ffi::tierkv_add_listener(options.as_raw_ptr(), callbacks) };
        events
    }

    /// Why writes are refused, if they are.
    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().as_ref().map(|(error, _)| error.clone())
    }

    pub(super) fn stopped_since(&self) -> Option<Instant> {
        self.failure.lock().as_ref().map(|&(_, since)| since)
    }

    /// The error of a compaction that has no room, as far as anybody knows.
    pub(super) fn starved_compaction(&self) -> Option<Error> {
        let (error, retried) = self.starvation.lock().clone()?;
        retried.is_none_or(|at| at.elapsed() < RETRY_TIME).then_some(error)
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
    let (cause, _) = failure.get_or_insert_with(|| (error.clone(), Instant::now()));
    if cause.kind() == ErrorKind::NoSpace {
        *cause = error;
    }
}

unsafe extern "C" fn compaction_starved(state: *const c_void, status: *const c_char) {
    // SAFETY: the listener passes the reference that it owns, and a terminated string.
    let (events, status) = unsafe { (&*state.cast::<Events>(), CStr::from_ptr(status)) };
    let error = Error::from_status(status.to_string_lossy().into_owned());
    *events.starvation.lock() = Some((error, None));
}

unsafe extern "C" fn writes_resumed(state: *const c_void) {
    // SAFETY: the listener passes the reference that it owns.
    let events = unsafe { &*state.cast::<Events>() };
    if let Some((_, retried)) = &mut *events.starvation.lock() {
        retried.get_or_insert_with(Instant::now);
    }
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
