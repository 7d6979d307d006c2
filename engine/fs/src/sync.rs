//! The atomics of lock-free code. Under `make loom` they are loom's, so that the model checker
//! runs the code that ships.

#[cfg(all(loom, test))]
use loom::sync::atomic;
#[cfg(not(all(loom, test)))]
use std::sync::atomic;

pub(crate) use atomic::{AtomicU32, AtomicU64, Ordering, fence};

/// A `SeqCst` load. Loom weakens `SeqCst` accesses to acquire and release but models `SeqCst`
/// fences, so there a fence stands in for the missing order.
#[inline]
pub(crate) fn load_seq_cst(atomic: &AtomicU64) -> u64 {
    if cfg!(all(loom, test)) {
        fence(Ordering::SeqCst);
    }
    atomic.load(Ordering::SeqCst)
}
