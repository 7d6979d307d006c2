//! What RocksDB reports from its own threads: errors that stop writes, and stalls.

use std::collections::BTreeSet;
use std::ffi::{CStr, c_char, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rocksdb::{AsRawPtr, Options};

use super::ffi;
use super::full_flush::FullFlush;
use crate::base::bell::Bell;
use crate::base::error::{Error, ErrorKind};

/// RocksDB tries a failed compaction again after a second, so it may fail again until about then.
const RETRY_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Events {
    /// Rung when writes stop.
    pub alarm: Bell,
    pub full_flush: Arc<FullFlush>,
    may_resume: AtomicBool,
    /// Why writes are refused, and since when.
    failure: Mutex<Option<(Error, Instant)>>,
    starvation: Mutex<Option<Starvation>>,
    stalls: Mutex<Stalls>,
}

/// Compactions that had no room, one soon after the other.
#[derive(Clone)]
struct Starvation {
    error: Error,
    since: Instant,
    last: Instant,
}

#[derive(Default)]
struct Stalls {
    count: u64,
    /// The column families that are stalled, and since when any has been.
    columns: BTreeSet<String>,
    since: Option<Instant>,
    finished: Duration,
}

impl Events {
    /// Hears from any database that is opened with `options` on `env`.
    pub fn listen(
        options: &mut Options,
        env: &rocksdb::Env,
        full_flush: Arc<FullFlush>,
    ) -> Arc<Self> {
        let events = Arc::new(Self { full_flush, ..Self::default() });
        let state = Arc::into_raw(events.clone()).cast();
        let callbacks = ffi::EventCallbacks {
            state,
            writes_stopped,
            compaction_starved,
            writes_resumed,
            stall_changed,
            flush_begins,
            release,
        };
        // SAFETY: the listener owns the reference in `state`, and gives it back through `release`.
        unsafe { ffi::tierkv_add_listener(options.as_raw_ptr(), callbacks) };
        options.set_env(env);
        let state = Arc::into_raw(events.clone()).cast();
        let callbacks = ffi::RecoveryCallbacks { state, may_resume, release };
        // SAFETY: the same, with the gate as the owner.
        unsafe { ffi::tierkv_gate_recovery(options.as_raw_ptr(), callbacks) };
        events
    }

    /// Lets RocksDB try once to resume writes that a full disk has stopped. That flushes every
    /// memtable, and begins within a quarter of a second.
    pub fn allow_resuming(&self) {
        self.may_resume.store(true, SeqCst);
    }

    /// Fails while writes are stopped. A flush that is asked for then only delays the recovery.
    pub fn check_running(&self) -> Result<(), Error> {
        self.failure().map_or(Ok(()), Err)
    }

    /// Why writes are refused, if they are.
    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().as_ref().map(|(error, _)| error.clone())
    }

    /// Whether writes are refused for lack of space, which can pass.
    pub fn is_out_of_space(&self) -> bool {
        self.failure().is_some_and(|error| error.kind() == ErrorKind::NoSpace)
    }

    /// Since when writes have been refused, or compactions have had no room.
    pub(super) fn troubled_since(&self) -> Option<Instant> {
        let stopped = self.failure.lock().as_ref().map(|&(_, since)| since);
        stopped.or_else(|| Some(self.starvation()?.since))
    }

    /// The error of a compaction that has no room, as far as anybody knows.
    pub fn starved_compaction(&self) -> Option<Error> {
        Some(self.starvation()?.error)
    }

    fn starvation(&self) -> Option<Starvation> {
        let last = self.starvation.lock().clone();
        last.filter(|it| it.last.elapsed() < RETRY_TIME)
    }

    /// How often writes were slowed or stopped, for how long in all, and whether they are now.
    pub fn stalls(&self) -> (u64, Duration, bool) {
        let stalls = self.stalls.lock();
        let running = stalls.since.map_or(Duration::ZERO, |since| since.elapsed());
        (stalls.count, stalls.finished + running, stalls.since.is_some())
    }

    pub(super) fn has_heard_of_stall(&self) -> bool {
        self.stalls.lock().since.is_some()
    }

    /// RocksDB does not report the end of a stall that ends with its column family.
    pub fn end_stall(&self, column: &str) {
        let mut stalls = self.stalls.lock();
        stalls.columns.remove(column);
        if stalls.columns.is_empty()
            && let Some(since) = stalls.since.take()
        {
            stalls.finished += since.elapsed();
        }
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
    events.alarm.ring();
}

unsafe extern "C" fn compaction_starved(state: *const c_void, status: *const c_char) {
    // SAFETY: the listener passes the reference that it owns, and a terminated string.
    let (events, status) = unsafe { (&*state.cast::<Events>(), CStr::from_ptr(status)) };
    let error = Error::from_status(status.to_string_lossy().into_owned());
    let since = events.starvation().map_or_else(Instant::now, |earlier| earlier.since);
    *events.starvation.lock() = Some(Starvation { error, since, last: Instant::now() });
}

unsafe extern "C" fn writes_resumed(state: *const c_void) {
    // SAFETY: the listener passes the reference that it owns.
    let events = unsafe { &*state.cast::<Events>() };
    if events.failure.lock().take().is_some() {
        tracing::info!("writes have resumed");
    }
}

unsafe extern "C" fn may_resume(state: *const c_void) -> bool {
    // SAFETY: the gate passes the reference that it owns.
    let events = unsafe { &*state.cast::<Events>() };
    events.may_resume.swap(false, SeqCst) || !events.is_out_of_space()
}

unsafe extern "C" fn stall_changed(state: *const c_void, column: *const c_char, stalled: bool) {
    // SAFETY: the listener passes the reference that it owns, and a terminated string.
    let (events, column) = unsafe { (&*state.cast::<Events>(), CStr::from_ptr(column)) };
    let column = column.to_string_lossy();
    if !stalled {
        return events.end_stall(&column);
    }
    let mut stalls = events.stalls.lock();
    stalls.count += 1;
    stalls.columns.insert(column.into_owned());
    stalls.since.get_or_insert_with(Instant::now);
}

unsafe extern "C" fn flush_begins(state: *const c_void, is_manual: bool) {
    // SAFETY: the listener passes the reference that it owns.
    unsafe { &*state.cast::<Events>() }.full_flush.note_flush_begun(is_manual);
}

unsafe extern "C" fn release(state: *const c_void) {
    // SAFETY: called once, by its owner's destructor, with the pointer from `Arc::into_raw`.
    drop(unsafe { Arc::from_raw(state.cast::<Events>()) });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_starved_compaction_is_trouble_from_its_first_failure() {
        let events = Events::default();
        let (state, status) = ((&raw const events).cast(), c"IO error: No space left".as_ptr());
        // SAFETY: `state` is a live `Events`, and `status` a terminated string.
        let starve = || unsafe { compaction_starved(state, status) };
        assert_eq!(events.troubled_since(), None);
        starve();
        let since = events.troubled_since().unwrap();
        starve();
        assert_eq!(events.troubled_since(), Some(since));
    }
}
