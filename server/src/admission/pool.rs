//! A count of bytes in use, and a fair queue for more.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use tokio::sync::{Mutex, Notify};

/// Like a semaphore, but it can be resized and overdrawn, and an empty pool admits any one
/// request, so that no message is too large ever to be served.
#[derive(Default)]
pub struct Pool {
    used: AtomicU64,
    waiting: AtomicUsize,
    /// Held by the first in line.
    turn: Mutex<()>,
    freed: Notify,
}

impl Pool {
    pub fn used(&self) -> u64 {
        self.used.load(SeqCst)
    }

    pub fn has_waiters(&self) -> bool {
        self.waiting.load(SeqCst) > 0
    }

    /// Takes `bytes` if they fit and nobody is ahead.
    pub fn try_take(&self, bytes: u64, capacity: u64) -> bool {
        !self.has_waiters() && self.take_if_room(bytes, capacity)
    }

    /// Waits in line for `bytes`. Takes nothing if cancelled.
    pub async fn take(&self, bytes: u64, capacity: impl Fn() -> u64) {
        self.waiting.fetch_add(1, SeqCst);
        let _in_line = InLine(&self.waiting);
        let _turn = self.turn.lock().await;
        while !self.take_if_room(bytes, capacity()) {
            self.freed.notified().await;
        }
    }

    pub fn overdraw(&self, bytes: u64) {
        self.used.fetch_add(bytes, SeqCst);
    }

    pub fn give_back(&self, bytes: u64) {
        self.used.fetch_sub(bytes, SeqCst);
        if self.has_waiters() {
            self.freed.notify_one();
        }
    }

    fn take_if_room(&self, bytes: u64, capacity: u64) -> bool {
        let after = |used: u64| (used == 0 || used + bytes <= capacity).then(|| used + bytes);
        self.used.fetch_update(SeqCst, SeqCst, after).is_ok()
    }
}

struct InLine<'a>(&'a AtomicUsize);

impl Drop for InLine<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use std::{
        pin::{Pin, pin},
        task::{Context, Waker},
    };

    use super::*;

    fn is_ready(future: Pin<&mut impl Future>) -> bool {
        future.poll(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    #[test]
    fn an_oversized_request_runs_alone() {
        let pool = Pool::default();
        assert!(pool.try_take(500, 100));
        assert!(!pool.try_take(1, 100));
        pool.give_back(500);
        assert!(pool.try_take(1, 100));
        assert!(!pool.try_take(500, 100));
    }

    #[test]
    fn small_requests_do_not_overtake_a_waiting_large_one() {
        let pool = Pool::default();
        assert!(pool.try_take(50, 100));
        let mut large = pin!(pool.take(90, || 100));
        assert!(!is_ready(large.as_mut()));
        assert!(!pool.try_take(10, 100));
        pool.give_back(50);
        assert!(is_ready(large));
        assert_eq!(pool.used(), 90);
    }

    #[test]
    fn a_cancelled_waiter_takes_nothing_and_leaves_the_line() {
        let pool = Pool::default();
        assert!(pool.try_take(50, 100));
        assert!(!is_ready(pin!(pool.take(90, || 100))));
        assert!(pool.try_take(10, 100));
        assert_eq!(pool.used(), 60);
    }
}
